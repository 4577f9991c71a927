"""`psijax.merge`: the checks, and the order in which many models are joined."""

import jax
import jax.numpy as jnp
import numpy as np

from psijax._inputs import host_arrays
from psijax._xla.forward_only import forward_only
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax._xla.vmap import sequential_vmap_on_cpu
from psijax.merging.sums import summed
from psijax.state import S, State, require_state, static_settings

# The models that are summed at once. That takes time cubic in their number, and compresses once.
MOST_PARTS = 16


def merge(*states: S) -> S:
    """Join models, or stacks, that learnt different rows, each starting from a blank model.

    A = Σ Aᵢ − (n − 1)λI and θ = A⁻¹ Σ Aᵢθᵢ, which is exact wherever the models are. A row that two
    of them have learnt counts twice. So before n copies of a trained model go their own ways, give
    it `psijax.forget(model, 1 / n)`.

    Args:
        states: One or more, with the same settings: any variant but the paper's, or `linucb`,
            `sherman_morrison` or `diagonal`.

    Returns:
        A state like them, compressed to their rank. They are unchanged.

    Raises:
        ValueError: If there is no state, their settings differ, or the algorithm cannot merge.

    Examples:
        >>> import psijax as pj
        >>> blank = pj.init(dim=3, rank=1)
        >>> monday, tuesday = (pj.rank1_update(blank, [1, 0, 0], reward) for reward in (1, 2))
        >>> round(float(pj.predict(pj.merge(monday, tuesday), [1, 0, 0])[0]), 4)
        1.0
    """
    if not states:
        raise ValueError("merge needs at least one state")
    for at, state in enumerate(states):
        require_mergeable(state, f"states[{at}]")
        _require_alike(states[0], state, at)
    while len(states) > 1:
        groups = (states[at : at + MOST_PARTS] for at in range(0, len(states), MOST_PARTS))
        states = tuple(_merge(group) if len(group) > 1 else group[0] for group in groups)
    return states[0]


def require_mergeable(state: State, name: str) -> None:
    """Refuse an algorithm that cannot be merged."""
    require_state(state, name)
    if summed.dispatch(type(state)) is summed.dispatch(object):
        raise ValueError(
            f"{name} cannot be merged: it must be of the calibrated, stable or adaptive variant, "
            f"or of the baselines linucb, sherman_morrison or diagonal, got {state!r}"
        )


def _require_alike(first: State, other: State, at: int) -> None:
    def settings(state: State) -> tuple[object, ...]:
        return type(state), static_settings(state), state.dtype, state.ridge.shape

    if settings(first) != settings(other):
        raise ValueError(f"states[{at}] must be like states[0], {first!r}, got {other!r}")
    ridges = first.ridge, other.ridge
    if not all(map(host_arrays.is_readable, ridges)):
        return
    if (differs := np.not_equal(*ridges)).any():
        own, found = (np.asarray(each)[differs][0] for each in ridges)
        raise ValueError(f"states[{at}] must have the ridge of states[0], {own:g}, got {found:g}")


@jit_with_options(FAST_COMPILE)
@forward_only
def _merge(states: tuple[S, ...]) -> S:
    def join(*states: S) -> S:
        return summed(jax.tree.map(lambda *parts: jnp.stack(parts), *states))

    each = join
    for _ in states[0].ridge.shape:
        each = jax.vmap(sequential_vmap_on_cpu(each))
    return each(*states)
