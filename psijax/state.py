"""What every algorithm's state has in common, and the hooks in which it supplies its maths."""

import abc
import dataclasses
import typing
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks
from psijax._inputs.screening import TrainingRows
from psijax._xla.vmap import in_any_lane
from psijax.linalg import matmul, safe_sqrt

# Marks for dataclass fields: part of the pytree's structure, and held once by a stack of arms.
STATIC = {"static": True}
PER_STACK = {"per_stack": True}

# The class that builds each algorithm, by its name in model files. Where an algorithm has two
# classes, the one that is defined last builds both.
KINDS: dict[str, type["State"]] = {}

S = TypeVar("S", bound="State")


@typing.dataclass_transform(frozen_default=True, kw_only_default=True)
class Pytree:
    """Subclasses are frozen dataclasses and JAX pytrees."""

    def __init_subclass__(cls) -> None:
        # Newer versions of JAX take two dataclasses of one layout for the same pytree, and now and
        # then run the program of one for the other. So the class's name is a static field.
        cls.__annotations__ = {**cls.__annotations__, "_class": str}
        cls._class = dataclasses.field(default=cls.__qualname__, metadata=STATIC)  # type: ignore[attr-defined]
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @classmethod
    def _fields(cls, mark: str) -> list[str]:
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        return [field.name for field in fields if field.metadata.get(mark) and field.name[0] != "_"]

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self))


class State(Pytree, abc.ABC):
    """An immutable linear model, or a stack of them with a leading axis of arms.

    It is a pytree whose shapes never change. Make one with `psijax.init` or `psijax.baselines`.
    Attributes that are not listed here belong to the algorithm.

    Attributes:
        dim: Length of a context.
        ridge: λ in A = λI + Σxxᵀ.
        dtype: The dtype of the model and of its scores.
        nbytes: The memory that the arrays take.
        skipped: The number of bad rows left out so far.

    Examples:
        >>> import psijax as pj
        >>> state = pj.init(dim=5, rank=2)
        >>> isinstance(state, pj.State), state.dim, int(state.skipped)
        (True, 5, 0)
    """

    _kind: ClassVar[str]  # the algorithm's name in model files

    dim: int = dataclasses.field(metadata=STATIC)
    ridge: Array
    skipped: Array
    mass: Array  # Σ weight · ‖x‖², the trace of A − λI
    reward_mass: Array  # Σ weight · reward²

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            KINDS[cls._kind] = cls

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the model and of its scores."""
        return self.ridge.dtype

    def __repr__(self) -> str:
        parts = [f"{name}={value}" for name, value in static_settings(self).items()]
        if hasattr(self.ridge, "dtype"):
            parts.append(f"dtype={self.dtype}")
            parts += [f"arms={length}" for length in self.ridge.shape]
        return f"{class_name(self)}({', '.join(parts)})"

    # The hooks, which are the maths of one model. Their arguments are already checked, cast and
    # weighted, and a row of zeros must change nothing. The first six are required.

    @classmethod
    @abc.abstractmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> "State":
        """Check the static settings and build an untrained model from them."""

    @abc.abstractmethod
    def _moments(self, xs: Array) -> tuple[Array, Array]:
        """Return xᵀθ and xᵀA⁻¹x for each row of `xs`."""

    @abc.abstractmethod
    def _solve(self, x: Array) -> Array:
        """Return A⁻¹x."""

    @abc.abstractmethod
    def _noise(self, key: Array) -> Array:
        """Draw from N(0, A⁻¹)."""

    @abc.abstractmethod
    def _learn_row(self, x: Array, reward: Array) -> Self:
        """Learn one row."""

    @abc.abstractmethod
    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        """Learn a window, which is a slice of a batch. Its rows from `count` on are zero."""

    def _window_size(self) -> int:
        """The most rows that one window should hold."""
        return 64

    def _learn_batch(self, rows: TrainingRows) -> Self:
        """Learn any number of rows."""
        return learn_in_windows(self, rows)

    def _finish_batch(self) -> Self:
        """Do the work that a batch needs once, after its last window."""
        return self

    def _projected_dim(self) -> int | None:
        """How many numbers `_moments` projects a context onto, or None if it keeps all `dim`.

        With a number, `_moments` must take `SparseRows` too. With None, it gets them made dense.
        """
        return None

    def _conditioning(self) -> tuple[Array, Array | float]:
        """Return a bound on the condition number of A, and the algorithm's error factor.

        Scores may be 1% off once the product of the two reaches 1/eps. Each algorithm's factor is
        measured, on long runs of collinear rows against float64.
        """
        return 1 + self.mass / self.ridge, 1.0


class ScoreBounds(NamedTuple):
    """What bounds a model's scores at the cost of one product."""

    theta: Array
    mean_error: Array  # the mean is within this times ‖x‖ of xᵀ`theta`
    min_variance: Array  # xᵀA⁻¹x is at least this times ‖x‖²
    max_variance: Array  # and at most this times ‖x‖²
    scales: Array | None = None  # with these, ‖x‖² stands for Σ scales · x²

    @classmethod
    def of(cls, theta: Array, ridge: Array, mass: Array) -> "ScoreBounds":
        """For a model with this θ, and with ridge · I ⪯ A ⪯ (ridge + mass)I."""
        return cls(theta, jnp.zeros_like(ridge), 1 / (ridge + mass), 1 / ridge)


class Members(NamedTuple):
    """An ensemble's rows: `scale` · (`errors` + `shifts` times the model's own rows)."""

    errors: Array
    shifts: Array
    scale: Array


class Factored(NamedTuple):
    """θ, and A⁻¹ = diag(`diagonal`) + `rows`ᵀ `core` `rows` + EᵀE, for the `members` E if any.

    A core of None is the identity.
    """

    theta: Array
    diagonal: Array  # (dim,), or a scalar
    rows: Array
    core: Array | None = None
    members: Members | None = None

    def variances(self) -> Array:
        """Return the diagonal of A⁻¹, without any members."""
        weighted = self.rows if self.core is None else matmul(self.core, self.rows)
        return jnp.maximum(self.diagonal + jnp.sum(self.rows * weighted, axis=0), 0)


@runtime_checkable
class CanFactor(Protocol):
    """A state for which `psijax.bilinear` never forms x ⊗ z to score."""

    def _factored(self) -> Factored:
        """Return the model in that form."""


@runtime_checkable
class CanForget(Protocol):
    """A state that `psijax.forget` takes."""

    def _forget(self, factor: Array) -> Self:
        """Scale A − λI and b by a factor of 1/16 or more. The two masses are already scaled."""


@runtime_checkable
class CanBoundScores(Protocol):
    """A state for which `psijax.arms.top_k` can skip most arms."""

    def _score_bounds(self) -> ScoreBounds:
        """Bound the scores, reading little more than θ."""


def learn_in_windows(state: S, rows: TrainingRows, room: Callable[[S], Array] | None = None) -> S:
    """Learn a batch in time that follows its real rows, not its padding.

    `room` returns how many rows a state can take before it must compress. No window has more.
    """
    size = min(state._window_size(), rows.limit)

    def step(carry: tuple[S, Array]) -> tuple[S, Array]:
        state, start = carry
        rest = rows._replace(start=start)
        count = jnp.minimum(rest.remaining, jnp.minimum(size, room(state)) if room else size)
        return state._learn_window(*rest.window(size, count), count), start + count

    # Under vmap, a lane that has finished gets empty windows, which is cheaper than a mask.
    first = state, rows.start
    state, _ = lax.while_loop(lambda carry: in_any_lane(carry[1] < rows.stop), step, first)
    return state._finish_batch()


def clip_theta(state: State, theta: Array, times: Array | float = 1.0) -> Array:
    """Clip θ at twice the largest norm that ridge regression can give it, or a multiple.

    The clip is idle while arithmetic is sound. Once precision has run out, it stops an update by
    residuals from diverging to infinity.
    """
    bound = safe_sqrt(state.reward_mass) * lax.rsqrt(state.ridge) * times
    return jnp.clip(theta, -bound, bound)


def decay_theta(state: S, theta: Array, factor: Array) -> S:
    """Finish forgetting, once A − λI has been scaled by γ: θ ← θ − (1 − γ)λA⁻¹θ."""
    step = ((1 - factor) * state.ridge) * state._solve(theta)
    return state._replace(theta=clip_theta(state, theta - step))


def lower_rewards(state: S, by: Array) -> S:
    """Return the model as if each past reward had been lower by xᵀ`by`: θ ← θ − (I − λA⁻¹)`by`."""
    theta = state.theta - (by - state.ridge * state._solve(by))  # type: ignore[attr-defined]
    bound = jnp.sqrt(state.reward_mass) + jnp.sqrt(state.mass) * jnp.linalg.norm(by)
    return state._replace(theta=theta, reward_mass=bound**2)


def error_factor(trace: Array, worst: int = 16) -> Array:
    """For `_conditioning`, from the trace of μA⁻¹. It is `worst` if a direction has little data."""
    return 1 + worst * jnp.minimum(trace, 1)


def projected_dim(state: State) -> int:
    """Return about how many numbers scoring holds for a context, which sets the size of chunks."""
    return state._projected_dim() or state.dim


def static_settings(state: State) -> dict[str, Any]:
    """Return the settings that fix the shapes."""
    return {name: getattr(state, name) for name in state._fields("static")}


def blank_like(state: S, ridge: Array) -> S:
    """Return one untrained model with these settings."""
    return typing.cast(S, state._blank(ridge, state.dtype, **static_settings(state)))


def class_name(state: State) -> str:
    """Return the name that users see, which is the same for both classes of one algorithm."""
    return KINDS.get(getattr(state, "_kind", ""), type(state)).__name__


def common_fields(dim: int, ridge: ArrayLike, dtype: DTypeLike) -> dict[str, Any]:
    """Check the settings that all algorithms have, and return the fields of `State`."""
    dtype = checks.float_dtype(dtype)
    return {
        "dim": checks.integer("dim", dim),
        "ridge": checks.positive("ridge", ridge, dtype),
        "skipped": jnp.zeros((), jnp.int32),
        "mass": jnp.zeros((), dtype),
        "reward_mass": jnp.zeros((), dtype),
    }


def require_state(state: State, name: str = "state") -> None:
    """Refuse anything but a model or a stack."""
    if not isinstance(state, State):
        raise ValueError(f"{name} must be a psijax state, got {type(state).__name__}")


def require_single(state: State, name: str = "state") -> None:
    """Refuse anything but one model."""
    require_state(state, name)
    if state.ridge.ndim:
        raise ValueError(
            f"{name} must be one model, got a stack of shape {state.ridge.shape}; "
            "use psijax.arms or jax.vmap"
        )
