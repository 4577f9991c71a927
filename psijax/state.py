"""What every algorithm's state has in common, and the maths that each must supply."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks
from psijax._inputs.screening import Rows, Screening
from psijax._xla.vmap import in_any_lane

# Marks for dataclass fields: part of the pytree's structure, and held once by a stack of arms.
STATIC = {"static": True}
SHARED = {"shared": True}

KINDS: dict[str, type["State"]] = {}


@dataclass_transform(frozen_default=True, kw_only_default=True)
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


class Outline(NamedTuple):
    """What bounds a model's scores at the cost of one product."""

    theta: Array
    doubt: Array  # the mean is within doubt · ‖x‖ of xᵀ`theta`
    least: Array  # xᵀA⁻¹x is at least least · ‖x‖²
    most: Array  # and at most most · ‖x‖²
    scales: Array | None = None  # with these, ‖x‖² stands for Σ scales · x²

    @classmethod
    def of(cls, theta: Array, floor: Array, mass: Array) -> "Outline":
        """For a model with this θ, and with floor · I ⪯ A ⪯ (floor + mass)I."""
        return cls(theta, jnp.zeros_like(floor), 1 / (floor + mass), 1 / floor)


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
    _gathers: ClassVar[bool] = False  # whether `_moments` also takes sparse `Entries`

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
        parts = [f"{name}={value}" for name, value in self._settings().items()]
        if hasattr(self.ridge, "dtype"):
            parts.append(f"dtype={self.dtype}")
            parts += [f"arms={length}" for length in self.ridge.shape]
        return f"{type(self).__name__}({', '.join(parts)})"

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields("static")}

    # The methods below are the algorithm's maths for one model. Their arguments are already
    # checked, cast and weighted, and a row of zeros must change nothing.

    @classmethod
    @abc.abstractmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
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
        """Learn the first `count` rows; the others are zero."""

    def _forget(self, factor: Array) -> Self:
        """Scale A − λI and b by a factor of 1/16 or more. The two masses are already scaled."""
        raise NotImplementedError

    def _window_size(self) -> int:
        """The most rows that one window should hold."""
        return 64

    def _room(self, size: int) -> Array | int:
        """The most rows that the next window of this size may hold."""
        return size

    def _finish_batch(self) -> Self:
        """Do the work that a batch needs once, after its last window."""
        return self

    def _breadth(self) -> int:
        """About how many numbers scoring holds for one context, which sets the size of chunks."""
        return self.dim

    def _outline(self) -> Outline | None:
        """Bound the scores, if that takes no more than reading θ. Ranking then skips most arms."""
        return None

    def _conditioning(self) -> Array:
        """Bound the condition number that rounding errors are multiplied by."""
        return 1 + self.mass / self.ridge

    def _fragility(self) -> Array | float:
        """Scores may be 1% off once this times the condition number reaches 1/eps.

        Each algorithm's factor is measured, on long runs of collinear rows against float64.
        """
        return 1.0

    def _gains_from_lookahead(self) -> bool:
        """Whether a rollout should score a whole block of rounds in one product."""
        return False

    def _arm_axes(self) -> Self:
        """For a stack: the axes to `vmap` over."""
        axes = jax.tree.map(lambda _: 0, self)
        return axes._replace(**dict.fromkeys(self._fields("shared")))

    def _learn_rows(self, rows: Rows) -> Self:
        """Learn a batch in windows, in time that follows the live rows and not the padding."""
        size = min(self._window_size(), rows.limit)

        def step(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            state, start = carry
            rest = rows._replace(start=start)
            count = jnp.minimum(rest.remaining, state._room(size))
            return state._learn_window(*rest.window(size, count), count), start + count

        # Under vmap, a lane that has finished gets empty windows, which is cheaper than a mask.
        first = self, rows.start
        state, _ = lax.while_loop(lambda carry: in_any_lane(carry[1] < rows.stop), step, first)
        return state._finish_batch()

    def _tally(self, screening: Screening) -> Self:
        """Add rows to the counters."""
        return self._replace(
            skipped=self.skipped + jnp.sum(screening.skipped, dtype=jnp.int32),
            mass=self.mass + jnp.sum(screening.mass),
            reward_mass=self.reward_mass + jnp.sum(screening.reward_mass),
        )

    def _bounded(self, theta: Array, times: Array | float = 1.0) -> Array:
        """Clip θ at twice the largest norm that ridge regression can give it, or a multiple.

        The clip is idle while arithmetic is sound. Once precision has run out, it stops an
        update by residuals from diverging to infinity.
        """
        bound = jnp.sqrt(self.reward_mass) * lax.rsqrt(self.ridge) * times
        return jnp.clip(theta, -bound, bound)

    def _nearer_the_prior(self, theta: Array, factor: Array) -> Array:
        """Return θ for b scaled by this factor, once A − λI has been: θ − (1 − γ)λA⁻¹θ."""
        return self._bounded(theta - ((1 - factor) * self.ridge) * self._solve(theta))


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


def unexplored(trace: Array) -> Array:
    """From the trace of μA⁻¹: 1 if some direction has next to no data, and small otherwise."""
    return jnp.minimum(trace, 1)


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
