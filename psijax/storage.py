"""Saving and loading states."""

import os
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer

from psijax import arms, registry
from psijax._host import model_file
from psijax._host.errors import StorageError
from psijax._inputs import checks
from psijax.hybrid import Hybrid
from psijax.policy import Policy
from psijax.policy import files as policy_files
from psijax.state import KINDS, State, static_settings

_HOLDERS = {
    "state": ("a bandit state", "psijax.load"),
    "recommender": ("a recommender", "psijax.recommend.Recommender.load"),
    "agent": ("an agent", "psijax.agent.Agent.load"),
}


def save(path: str | os.PathLike[str], state: State | Hybrid | Policy) -> None:
    """Write a model, a stack, a hybrid model or a policy to one npz file, at exactly this path.

    The write is atomic: after a crash or a full disk, an older file at the path is still whole.

    Args:
        path: A local file. One that exists is replaced, and keeps its owner and permissions.
        state: What to save. It cannot be traced.

    Raises:
        ValueError: If `state` is not a model, is traced, or is spread over several processes.
        OSError: If the file cannot be written. An older one is then still whole.

    Examples:
        >>> import os
        >>> import tempfile
        >>> import psijax as pj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pj.save(f"{folder}/model.npz", pj.init(dim=5, rank=2))
        ...     os.listdir(folder)
        ['model.npz']
    """
    if not isinstance(state, State | Hybrid | Policy):
        raise ValueError(f"state must be a psijax state, got {type(state).__name__}")
    for leaf in jax.tree.leaves(state):
        if isinstance(leaf, Tracer):
            raise ValueError("save writes a file, so it cannot be called under jit, vmap or scan")
        if not getattr(leaf, "is_fully_addressable", True):
            raise ValueError("state is spread over several processes: use psijax.sharding.save")
    state = policy_files.without_index(state) if isinstance(state, Policy) else state
    description, arrays = describe(state), named_arrays(state)
    for name, leaf in named_arrays(template(description, "state")).items():
        if (leaf.shape, leaf.dtype) != (arrays[name].shape, arrays[name].dtype):
            raise ValueError(
                f"state could not be loaded again: '{name}' is {arrays[name].dtype} of shape "
                f"{arrays[name].shape}, not {leaf.dtype} of shape {leaf.shape}"
            )
    model_file.write(path, description, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in this release or an earlier one. Nothing is unpickled.

    Args:
        path: The model file.

    Returns:
        The model, stack, hybrid model or policy.

    Raises:
        ValueError: If the file is damaged, foreign or newer.
        OSError: If the file does not exist, or cannot be read.

    Examples:
        >>> import tempfile
        >>> import psijax as pj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pj.save(f"{folder}/model.npz", pj.init(dim=5, rank=2))
        ...     pj.load(f"{folder}/model.npz")
        StablePSI(dim=5, rank=2, buffer=2, dtype=float32)
    """
    with model_file.read(path) as reader:
        require_kind(reader, "state")
        state = read_state(reader, reader.meta)
    return policy_files.with_index(state) if isinstance(state, Policy) else state


class WrongKindError(StorageError):
    """A sound file holds another kind of model. The commands give their own advice."""

    def __init__(self, problem: str, found: str) -> None:
        super().__init__(problem, found)
        self.problem, self.found = problem, found

    def __str__(self) -> str:
        return f"{self.problem}: use {_HOLDERS[self.found][1]}"


def require_kind(reader: model_file.Reader, wanted: str) -> None:
    """Refuse a file that holds something else than a "state", a "recommender" or an "agent"."""
    kind = reader.meta.get("kind")
    found = kind if kind in ("recommender", "agent") else "state"
    if found != wanted:
        raise WrongKindError(
            f"{reader.path} holds {_HOLDERS[found][0]}, not {_HOLDERS[wanted][0]}", found
        )


def describe(state: State | Hybrid | Policy) -> dict[str, Any]:
    """Return what is needed to know the shape of every array."""
    if isinstance(state, Policy):
        return policy_files.describe(state)
    if isinstance(state, Hybrid):
        return {"kind": "hybrid", "shared": describe(state.shared), "arms": describe(state.arms)}
    return {
        "kind": state._kind,
        "settings": static_settings(state),
        "dtype": str(state.dtype),
        "stack": list(state.ridge.shape),
    }


def is_stack_of(
    states: object, count: int, algorithm: str, dim: int, rank: int, buffer: int | None = None
) -> bool:
    """Whether a loaded stack has at least `count` arms, of this algorithm and these sizes."""
    if not isinstance(states, State) or states.ridge.ndim != 1 or len(states.ridge) < count:
        return False
    try:
        arm = registry.shapes(algorithm, dim, rank, buffer)
    except model_file.INVALID_DESCRIPTION:
        return False
    return describe(arm) == describe(states) | {"stack": []}


def named_arrays(state: Any, prefix: str = "") -> dict[str, Any]:
    """Return the leaves in order, by their names in a file."""
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def template(description: Any, source: object) -> Any:
    """Return the described state with shapes in place of arrays."""
    try:
        return jax.eval_shape(lambda: _build(description))
    except _UnusableError as error:
        raise ValueError(f"{source}: {error}") from None
    except model_file.INVALID_DESCRIPTION as error:
        raise ValueError(f"{source} is damaged: its description is not valid: {error}") from None


class _UnusableError(ValueError):
    """The file may well be sound, but this process cannot open it."""


def _build(description: Any) -> Any:
    kind = description["kind"]
    if kind == "hybrid":
        return Hybrid._around(_build(description["shared"]), _build(description["arms"]))
    if kind not in KINDS and kind != policy_files.KIND:
        raise _UnusableError(f"the algorithm {kind!r} is unknown; a newer psijax may have it")
    if description["dtype"] == "float64":
        try:
            checks.float_dtype(jnp.float64)
        except ValueError as error:
            raise _UnusableError(error) from None
    stack = [checks.integer("stack", length, minimum=0) for length in description["stack"]]
    state: Any
    if kind == policy_files.KIND:
        state = policy_files.described(description)
    else:
        state = KINDS[kind]._blank(1.0, description["dtype"], **description["settings"])
        if static_settings(state) != description["settings"]:
            raise ValueError(f"impossible settings {description['settings']}")
        if stack:
            state = arms.take(arms.init(state, 1), jnp.zeros(stack.pop(), jnp.int32))
    # Further axes come from a user's own vmap.
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*stack, *leaf.shape)), state)


def read_state(reader: model_file.Reader, description: Any, prefix: str = "") -> Any:
    """Check the shapes of all the arrays of a state, and only then read them."""
    shapes = template(description, reader.path)
    wanted = named_arrays(shapes, prefix)
    for name, leaf in wanted.items():
        reader.expect(name, leaf.shape, leaf.dtype)
    leaves = [
        jnp.asarray(reader.array(name, leaf.shape, leaf.dtype)) for name, leaf in wanted.items()
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
