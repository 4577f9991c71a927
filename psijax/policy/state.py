"""The policy's one pytree, and how it is made."""

import functools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psijax import psi
from psijax._inputs import checks, contexts, host_arrays
from psijax._inputs.contexts import ContextsLike
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax._xla.sparse_rows import dense
from psijax.policy.parts.attention import ArmPlaces, Attention
from psijax.policy.parts.budget import Budget
from psijax.policy.parts.catalogue import Catalogue, Product, picked
from psijax.policy.parts.columns import Columns, sampled
from psijax.policy.parts.own import OwnPrior
from psijax.policy.parts.rewards import RewardScale
from psijax.policy.parts.shared import SharedPart
from psijax.policy.parts.shifts import ArmShift, Shift
from psijax.policy.plan import SAMPLED_ARMS, Match, Plan, checked_matches, without_tokens
from psijax.state import STATIC, Pytree, State


class Start(NamedTuple):
    """The numbers that a policy starts from. The first five are those of `init`."""

    alpha: Any
    gamma: Any
    floor: Any
    half_life: Any
    budget: Any
    arms: Any  # that exist, where the plan has room for more
    breadth: Any = 1.0  # which multiplies the priors' variances
    trusted: Any = 0.0  # the range that rewards are known to have


class Samples(NamedTuple):
    """What a policy's scales come from."""

    contexts: Any
    features: Any  # of the first arms
    groups: Any  # numbered, without the coordinates of tokens
    arm_groups: Any
    products: Sequence[Product] | None = None  # if the vectors are not matched as they are


class PerArm(NamedTuple):
    """What each arm has to itself. The arms lie along the first axis of every array."""

    model: State
    shift: ArmShift
    places: ArmPlaces
    rows: Array  # the weight of those that it has learnt
    waiting: Array  # its choices whose rewards have not come


class Policy(Pytree):
    """An immutable policy, from `psijax.policy.init`. It is a pytree whose shapes never change.

    Attributes that are not listed here are internal.

    Attributes:
        rows: The number of rows learnt, which stops at 2³¹ − 1.
        skipped: The number of bad rows left out.
        outliers: The number of rewards that lay a hundred times outside the others' range.
        dtype: The dtype of its arrays and results.
        nbytes: The memory that the arrays take.

    Examples:
        >>> import psijax as pj
        >>> state = pj.policy.update(pj.policy.init(3, [[0], [1]]), [1], arm=0, reward=1)
        >>> isinstance(state, pj.policy.Policy), int(state.rows), int(state.skipped)
        (True, 1, 0)
    """

    plan: Plan = field(metadata=STATIC)
    alpha: Array
    gamma: Array
    floor: Array
    half_life: Array
    columns: Columns
    catalogue: Catalogue | None
    arms: PerArm
    prior: OwnPrior
    shared: SharedPart | None
    shift: Shift
    rewards: RewardScale
    attention: Attention
    budget: Budget
    rows: Array
    skipped: Array
    tuned_rows: Array  # the rows before the last tuning, less what has been forgotten
    fresh_rows: Array  # the rows since

    @property
    def dtype(self) -> np.dtype:
        """The dtype of its arrays and results."""
        return self.alpha.dtype

    @property
    def outliers(self) -> Array:
        """The number of rewards that lay far outside the others' range."""
        return self.rewards.outliers

    def __repr__(self) -> str:
        names = "arms", "dim", "arm_dim", "rank", "own"
        return f"Policy({', '.join(f'{name}={getattr(self.plan, name)!r}' for name in names)})"


def init(
    arms: int | ArrayLike,
    sample: ContextsLike | None,
    groups: Iterable[Hashable] | None = None,
    *,
    arm_groups: Iterable[Hashable] | None = None,
    matches: Sequence[Match] | None = None,
    rank: int = 8,
    own: str | None = None,
    alpha: ArrayLike = 0.6,
    gamma: ArrayLike = 100.0,
    floor: ArrayLike = 0.0,
    half_life: ArrayLike | None = None,
    budget: ArrayLike | None = None,
    dtype: DTypeLike = jnp.float32,
) -> Policy:
    """Create an untrained policy, which learns its own priors and the scale of the rewards.

    The arrays and the settings from `alpha` to `budget` may be traced.

    Args:
        arms: Their number, or their features, (arms, arm_dim). An arm whose features are not all
            finite is never chosen.
        sample: Some typical contexts, (n, dim), which set each column's centre and scale. Rows that
            are not finite are ignored. None if there is no context.
        groups: A label for each coordinate of a context, such as the name of its column.
            Coordinates with one label share a scale and a prior, as a category's one-hot ones or
            an embedding's should. By default, each is a column by itself.
        arm_groups: The same for the arms' features.
        matches: Which parts of a context and of an arm to compare, each as a `Match`. By default,
            a context and features of one length are compared by their product. Give [] for none.
        rank: The number of directions that each model keeps.
        own: What each arm learns for itself: a "full" model of the context, a "diagonal" one, or
            only a "bias". By default it is full for up to 1,024 arms and diagonal beyond. With
            features, it is full for up to 256 arms and a bias beyond.
        alpha: The weight of uncertainty in a score. With 0, scores are the means.
        gamma: How strongly the probabilities favour the best score. With 0, they are uniform.
        floor: The least probability of an arm that is allowed.
        half_life: The number of rows after which a row counts half. By default, it never does.
        budget: The most that a choice may cost on average. See `record`.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        A `Policy` for the other functions of this module.

    Raises:
        ValueError: If a shape does not fit, or a setting that is not traced is out of range.

    Examples:
        >>> import psijax as pj
        >>> pj.policy.init(3, [[25, 1, 0], [60, 0, 1]], groups=["age", "device", "device"])
        Policy(arms=3, dim=3, arm_dim=0, rank=8, own='full')
    """
    dtype = checks.float_dtype(dtype)
    given = contexts.convert("sample", np.zeros((0, 0)) if sample is None else sample)
    if isinstance(given, contexts.Sparse):
        raise ValueError("sample must be dense or a SciPy matrix, since a Sparse has no length")
    checks.shape("sample", given, ("n", "dim"))
    is_count = np.isscalar(arms) or getattr(arms, "ndim", None) == 0
    features = (
        np.zeros((checks.integer("arms", arms), 0)) if is_count else checks.numeric("arms", arms)
    )
    checks.shape("arms", features, ("arms", "arm_dim"))
    (count, arm_dim), dim = np.shape(features), given.shape[1]
    matches = checked_matches(matches, dim, arm_dim)
    sets = [each for each in matches if each.tokens]
    numbered = (
        numbered_groups("groups", groups, dim, [each.context for each in sets]),
        numbered_groups("arm_groups", arm_groups, arm_dim, [each.arm for each in sets]),
    )
    sizes: Any = tuple(len(set(each.tolist())) for each in numbered)
    start = Start(
        checks.within("alpha", alpha, -1e6, 1e6),
        checks.within("gamma", gamma, 0, 1e12),
        checks.within("floor", floor, 0, 1),
        checks.within("half_life", np.inf if half_life is None else half_life, 1, np.inf),
        checks.within("budget", np.inf if budget is None else budget, 0, np.inf),
        count,
    )
    plan = Plan.of(count, (dim, arm_dim), sizes, checks.integer("rank", rank, 0), own, matches)
    return untrained(plan, dtype, False, Samples(given, features, *numbered), start)


def numbered_groups(name: str, labels: Any, dim: int, tokens: list[Sequence[int]]) -> np.ndarray:
    """Number the groups in order of first appearance, without the coordinates of tokens."""
    try:
        labels = range(dim) if labels is None else labels
        labels = labels.tolist() if hasattr(labels, "tolist") else list(labels)
        checks.shape(name, np.empty(len(labels)), (dim,))
        numbers: dict[Any, int] = {}
        used = (labels[at] for at in without_tokens(dim, tokens))
        found = np.array([numbers.setdefault(each, len(numbers)) for each in used], np.int32)
    except TypeError:
        raise ValueError(f"{name} must be a list of labels, which cannot be traced") from None
    return host_arrays.private_copy(found)


@jit_with_options(FAST_COMPILE, static=(0, 1, 2))
def untrained(plan: Plan, dtype: Any, are_standard: bool, given: Samples, start: Start) -> Policy:
    """Do `init` for arrays. `are_standard` is as for `Columns.fit`."""
    sample = dense(contexts.check("sample", given.contexts, dtype, ("n", plan.dim)))
    columns = Columns.fit(
        used := picked(sample, plan.used), given.groups, plan.groups, are_standard
    )
    catalogue = None
    if plan.arm_dim:
        features = checks.floats("arms", given.features, dtype, ("arms", plan.arm_dim))
        some = picked(sampled(features, SAMPLED_ARMS), plan.arm_used)
        of_arms = Columns.fit(some, given.arm_groups, plan.arm_groups, are_standard)
        ones = [jnp.ones(len(each.arm), dtype) for each in plan.products]
        products = given.products or [Product(each, 0 * each) for each in ones]
        of_arms = of_arms.with_axes(some, plan.arm_axes, plan.is_matched)
        catalogue = Catalogue.fit(plan, of_arms, features, sample, products)
    return blank(plan, columns.with_axes(used, plan.axes), catalogue, start)


def blank(plan: Plan, columns: Columns, catalogue: Catalogue | None, start: Start) -> Policy:
    """Return a policy with these scales and arms that has learnt nothing."""
    dtype, shared = columns.centre.dtype, None
    start = Start(*(checks.floats(name, each, dtype, ()) for name, each in start._asdict().items()))
    if plan.has_shared:
        model = _model(plan, int(np.prod(plan.shared_shape)), plan.rank, dtype)
        shared = SharedPart.blank(plan, model, columns, catalogue, start.breadth)
    one = blank_arm(plan, dtype)
    counts = {name: jnp.zeros((), jnp.int32) for name in ("rows", "skipped", "fresh_rows")}
    return Policy(
        plan=plan,
        alpha=start.alpha,
        gamma=start.gamma,
        floor=start.floor,
        half_life=start.half_life,
        budget=Budget.of(start.budget),
        columns=columns,
        catalogue=catalogue,
        arms=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (plan.arms, *leaf.shape)), one),
        prior=OwnPrior.blank(plan, columns.groups, start.arms, start.breadth),
        shared=shared,
        shift=Shift.blank(dtype),
        rewards=RewardScale.blank(start.trusted),
        attention=Attention.blank(dtype),
        tuned_rows=jnp.zeros((), dtype),
        **counts,
    )


def _model(plan: Plan, dim: int, rank: int, dtype: DTypeLike) -> State:
    if rank and dim <= plan.exact_dim:
        rank = dim * (dim > 1)  # for one coordinate, the diagonal is all there is
    return psi.init(dim, rank, variant="adaptive", dtype=dtype)


def blank_arm(plan: Plan, dtype: DTypeLike) -> PerArm:
    """Return one arm that has learnt nothing."""
    zero, model = (
        jnp.zeros((), dtype),
        _model(plan, plan.own_dim, plan.rank * (plan.own == "full"), dtype),
    )
    places = ArmPlaces(Attention.blank(dtype).falls, zero, zero)
    return PerArm(model, ArmShift(zero, zero, zero + 1), places, zero, zero)


@functools.lru_cache(maxsize=32)
def arm_bytes(plan: Plan) -> int:
    """Return the memory that one arm has to itself, in float32."""
    return 4 * sum(
        leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: blank_arm(plan, jnp.float32)))
    )


def require_policy(state: Policy) -> None:
    """Refuse anything but one policy."""
    if not isinstance(state, Policy):
        raise ValueError(f"state must be from psijax.policy.init, got {type(state).__name__}")
    if state.rows.ndim:
        raise ValueError(f"state must be one policy, got {state.rows.shape} of them; use jax.vmap")
