"""The Frequent Directions machinery: Â = ZᵀZ + μI from a sketch Z, and θ = Â⁻¹b."""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax._inputs.screening import TrainingRows
from psijax._xla.control_flow import once_if
from psijax._xla.forward_only import forward_only
from psijax._xla.indexing import write_rows
from psijax._xla.sparse_rows import Contexts
from psijax.linalg import identity_like, invert_lower, matmul, project, squared_norms
from psijax.state import STATIC, Factored, State, learn_in_windows

T = TypeVar("T")


class Block(NamedTuple):
    """Rows `start` to `stop` of the sketch. When they are full, a shrink leaves `keep` of them."""

    start: int
    stop: int
    keep: int


class Sketch(State):
    """A sketch of one or more blocks, of which the one that `count` points into takes the rows.

    Woodbury gives Â⁻¹ = (I − ZᵀHZ)/μ with H = (ZZᵀ + μI)⁻¹. H is kept as its triangular root C,
    H = CᵀC, which cannot turn indefinite. Rows from `count` on are zero in both Z and C.
    """

    _compensates: ClassVar[bool]  # whether μ rises by what a shrink takes

    size: int = dataclasses.field(metadata=STATIC)
    sketch: Array  # Z
    root: Array  # C
    moment: Array  # b
    sketched_moment: Array  # Zb
    floor: Array  # μ
    count: Array

    @staticmethod
    def _empty(rows: int, dim: int, ridge: Array) -> dict[str, Any]:
        return {
            "sketch": jnp.zeros((rows, dim), ridge.dtype),
            "root": jnp.zeros((rows, rows), ridge.dtype),
            "moment": jnp.zeros(dim, ridge.dtype),
            "sketched_moment": jnp.zeros(rows, ridge.dtype),
            "floor": jnp.array(ridge),
            "count": jnp.zeros((), jnp.int32),
        }

    @abc.abstractmethod
    def _blocks(self) -> list[Block]:
        """The blocks, in the order in which they are filled."""

    def _freezes(self, block: Block, energies: Array) -> Array | bool:
        """Whether a full block with these squared singular values is left for the next one."""
        return False

    def _level(self) -> Array:
        """The index of the active block."""
        starts = jnp.array([block.start for block in self._blocks()], jnp.int32)
        return jnp.sum(self.count >= starts, dtype=jnp.int32) - 1

    def _stop(self) -> Array:
        """The end of the active block."""
        return jnp.array([block.stop for block in self._blocks()], jnp.int32)[self._level()]

    def _on_live_rows(self, function: Callable[[int], T]) -> T:
        """Call with the end of the active block, so that later blocks cost nothing."""
        return lax.switch(self._level(), [partial(function, b.stop) for b in self._blocks()])

    def _projected_dim(self) -> int:
        return self.sketch.shape[-2]

    def _conditioning(self) -> tuple[Array, float]:
        # Means and widths are small differences between large products.
        return 1 + self.mass / self.floor, 256.0

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        def explained(rows: int) -> tuple[Array, ...]:
            root = self.root[:rows, :rows]
            whitened = project(root, project(self.sketch[:rows], xs).T)
            weights = matmul(root, self.sketched_moment[:rows])
            return linalg.column_sums(weights[:, None] * whitened, whitened**2)

        mean, variance = self._on_live_rows(explained)
        mean, variance = project(self.moment, xs) - mean, squared_norms(xs) - variance
        return mean / self.floor, variance / self.floor

    def _solve(self, x: Array) -> Array:
        whitened = matmul(self.root, matmul(self.sketch, x))
        return (x - matmul(matmul(whitened, self.root), self.sketch)) / self.floor

    def _noise(self, key: Array) -> Array:
        # Zᵀξ₁ + √μ ξ₂ has covariance Â, so Â⁻¹ times it has covariance Â⁻¹.
        rows = self.sketch.shape[0]
        normal = jax.random.normal(key, (rows + self.dim,), self.dtype)
        drawn = matmul(normal[:rows], self.sketch) + jnp.sqrt(self.floor) * normal[rows:]
        return self._solve(drawn)

    def _factored(self) -> Factored:
        core = -matmul(self.root.T, self.root) / self.floor
        return Factored(self._solve(self.moment), 1 / self.floor, self.sketch, core)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        size, total = squared_norms(x), self.sketch.shape[0]
        moment = self.moment + reward * x
        # The new row goes in first, so that XLA writes in place. Its column of C is still zero.
        sketch = write_rows(self.sketch, x[None], self.count)

        def products(rows: int) -> tuple[Array, Array, Array]:
            overlaps = matmul(sketch[:rows], x)
            whitened = matmul(self.root[:rows, :rows], overlaps)
            back = matmul(whitened, self.root[:rows, :rows])
            padding = (0, total - rows)
            return jnp.pad(overlaps, padding), jnp.pad(back, padding), squared_norms(whitened)

        overlaps, back, explained = self._on_live_rows(products)
        slot = jnp.arange(total, dtype=jnp.int32) == self.count
        # In exact arithmetic the pivot is at least μ. Below rounding level it would blow up C.
        pivot = jnp.maximum(size - explained, 0) + jnp.maximum(self.floor, self._noise_level(size))
        row = jnp.where(size > 0, jnp.where(slot, 1, -back) * lax.rsqrt(pivot), 0)
        root = write_rows(self.root, row[None], self.count)
        sketched = jnp.where(slot, matmul(x, moment), self.sketched_moment + reward * overlaps)
        state = self._replace(sketch=sketch, root=root, moment=moment, sketched_moment=sketched)
        return state._grow((size > 0).astype(jnp.int32), size)

    def _noise_level(self, size: Array) -> Array:
        return size * (8 * float(jnp.finfo(self.dtype).eps))

    def _window_size(self) -> int:
        return min(self.size + 1, 64)

    def _learn_batch(self, rows: TrainingRows) -> Self:
        return learn_in_windows(self, rows, room=lambda state: state._stop() - state.count)

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        sketch = write_rows(self.sketch, xs, self.count)
        state = self._replace(sketch=sketch, moment=self.moment + matmul(rewards, xs))
        return state._grow(count, jnp.sum(xs * xs))

    def _finish_batch(self) -> Self:
        root, sketched_moment = self._on_live_rows(self._factorise)
        return self._replace(root=root, sketched_moment=sketched_moment)

    def _grow(self, count: Array, mass: Array) -> Self:
        """Count the rows just written, of this mass, and make room if their block is full."""
        level, stop = self._level(), self._stop()
        branches = [partial(type(self)._make_room, block=block) for block in self._blocks()]
        state = self._replace(count=self.count + count)

        @forward_only
        def make_room(is_full: Array, level: Array, state: Self) -> Self:
            return once_if(is_full, partial(lax.switch, level, branches), state)

        return make_room(state.count == stop, level, state)

    def _make_room(self, block: Block) -> Self:
        """Shrink a full block, by an eigendecomposition of its Gram matrix, or freeze it."""
        rows = self.sketch[block.start : block.stop]
        energies, vectors = linalg.eigenpairs(matmul(rows, rows.T))
        energies, vectors = jnp.maximum(energies[::-1], 0), vectors[:, ::-1]
        cut = energies[block.keep] if block.keep < self.dim else jnp.zeros_like(self.floor)
        kept = energies[: block.keep]
        scales = jnp.sqrt(jnp.where(kept > cut, 1 - cut / kept, 0))
        shrunk = linalg.pad_rows(matmul(vectors.T[: block.keep] * scales[:, None], rows), len(rows))
        state = self._replace(
            sketch=self.sketch.at[block.start : block.stop].set(shrunk),
            floor=self.floor + cut if self._compensates else self.floor,
            count=jnp.full_like(self.count, block.start + block.keep),
        )
        root, sketched_moment = state._factorise(block.start + block.keep)
        state = state._replace(root=root, sketched_moment=sketched_moment)
        freezes = self._freezes(block, energies)
        if freezes is False:
            return state
        return lax.cond(freezes, lambda: self._freeze(), lambda: state)

    def _freeze(self) -> Self:
        """The state with its full block left as it is."""
        return self

    def _factorise(self, rows: int) -> tuple[Array, Array]:
        """Compute C and Zb afresh from the first `rows` rows."""
        sketch, extra = self.sketch[:rows], self.sketch.shape[0] - rows
        if rows == 0:
            return jnp.zeros_like(self.root), jnp.zeros_like(self.sketched_moment)
        gram = matmul(sketch, sketch.T)
        floors = jnp.maximum(self.floor, self._noise_level(jnp.diagonal(gram)))
        root = invert_lower(linalg.safe_cholesky(gram + identity_like(gram) * floors[None, :]))
        root = jnp.where((jnp.arange(rows, dtype=jnp.int32) < self.count)[:, None], root, 0)
        return jnp.pad(root, (0, extra)), jnp.pad(matmul(sketch, self.moment), (0, extra))
