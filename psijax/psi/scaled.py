"""The A of the adaptive and calibrated variants, with a ridge for each coordinate, as in LoFi.

A = D^½ (I + WᵀW) D^½. A row is the stable variant's update on D^-½ x. What compression cuts from
WᵀW leaves its diagonal in D, so the diagonal of A is always the true one.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax._xla.control_flow import tree_where, when
from psijax.linalg import column_norms, core_product, diagonal_of, matmul, pad_rows
from psijax.psi import basis as bases
from psijax.psi.base import PSI
from psijax.psi.stable import StablePSI
from psijax.state import ScoreBounds

# Where a Gram matrix would amplify rounding errors by more, orthogonal transformations take over.
# That is while D is far below the columns' scales, so mostly at the first compression.
_CUT_AMPLIFICATION = 1000.0
_BASIS_AMPLIFICATION = 20.0


class Spectrum(NamedTuple):
    """The eigenpairs of WᵀW, strongest first."""

    directions: Array  # as columns, in the basis
    rotated: Array  # the root times those
    strengths: Array
    is_cut: Array


class ScaledPSI(StablePSI):
    """D = λ/`scales`, and μ stays λ. The module `basis` says how the scales enter the basis."""

    _dense: ClassVar[type[PSI]]  # the form for sizes at which nothing is compressed

    scales: Array
    load: Array  # a bound on the largest eigenvalue of WᵀW

    @classmethod
    def _form(cls, dim: int, rank: int, buffer: int) -> type[PSI]:
        # With room for nearly all directions, the dense form is the smaller one.
        return cls._dense if rank + buffer + 2 > dim else cls

    @classmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        return super()._factors(dim, rank, buffer, ridge) | {
            "scales": jnp.ones(dim, ridge.dtype),
            "load": jnp.zeros((), ridge.dtype),
        }

    @property
    def _scales(self) -> Array:
        return self.scales

    def _conditioning(self) -> tuple[Array, Array]:
        # Once D follows the columns, rounding errors no longer depend on their scales.
        inflation = _inflation(self.basis, self.root, self.scales)
        condition = 1 + jnp.where(jnp.all(self.scales == 1, axis=-1), self.load, inflation)
        return condition, super()._conditioning()[1]

    def _score_bounds(self) -> ScoreBounds:
        variances = 1 / (self.floor * (1 + self.load)), 1 / self.floor
        mean_error = jnp.sqrt(linalg.squared_norms(self.shift))
        return ScoreBounds(self.theta, mean_error, *variances, self.scales)

    def _add_row(self, x: Array, reward: Array) -> Self:
        return super()._add_row(x, reward)._add_load(x)

    def _add_rows(self, xs: Array, rewards: Array, count: Array) -> Self:
        return super()._add_rows(xs, rewards, count)._add_load(xs)

    def _add_load(self, xs: Array) -> Self:
        added = jnp.sum(bases.scale(xs, self.scales) * xs) / self.ridge
        return self._replace(load=self.load + added)

    def _reach(self) -> Array:
        """A coordinate in the basis is up to this many times the θ that it stands for."""
        return jnp.sqrt(self.dim + self.mass / self.ridge)

    def _is_full(self) -> Array:
        # Beside rows this large, others' new directions pass for rounding, and would never fill it.
        return super()._is_full() | (self.load * bases.rounding_share(self.dtype) > 1)

    def _spectrum(self) -> Spectrum:
        directions = _strongest_first(self.root, self.count, self.rank)
        rotated = core_product(self.root, directions)
        # From the rotated root the eigenvalues are precise even where they are huge.
        strengths = jnp.maximum(jnp.fmin(1 / column_norms(rotated) - 1, self.load), 0)
        is_cut = jnp.arange(len(self.basis), dtype=jnp.int32) >= self.rank
        return Spectrum(directions, rotated, strengths, is_cut)

    def _cut(self, spectrum: Spectrum, rows: Array) -> tuple[Self, Array, Array]:
        """Keep the `rank` strongest directions, given as rows, and move the others' diagonal to D.

        Also return the share by which each entry of D rose, and the rise of log det A.
        """
        (_, rotated, strengths, is_cut), rank, info = spectrum, self.rank, jnp.finfo(self.dtype)
        # A kept direction raises D too, once it outweighs D by what the dtype can carry.
        lifts = jnp.where(is_cut, strengths, jnp.maximum(strengths * (8 * float(info.eps)) - 1, 0))
        rise = matmul(lifts, bases.unscale(rows, self.scales) * rows)
        scales = jnp.maximum(self.scales / (1 + rise), info.tiny)
        count, kept = jnp.minimum(self.count, rank), bases.unscale(rows[:rank], 1 + rise)
        new = _orthonormalise(kept, linalg.qr_triangle(rotated[:, :rank]), scales, count)
        # A row 10⁹ times the size of D can leave a root that makes no sense. D has risen
        # all the same, and the next rows bring the directions back.
        blank = jax.tree.map(jnp.zeros_like, new)._replace(root=linalg.identity_like(new.root))
        new, count = tree_where(jnp.all(jnp.abs(new.root) < 2), (new, count), (blank, 0 * count))

        state = self._replace(
            basis=pad_rows(new.basis, len(rows)),
            root=linalg.pad_identity(new.root, len(rows)),
            scales=scales,
            load=jnp.minimum(jnp.max(strengths), matmul(strengths[:rank], new.lengths)),
            count=count,
        )
        cut = jnp.where(is_cut, strengths, 0)
        return state, rise, jnp.sum(jnp.log1p(rise)) - jnp.sum(jnp.log1p(cut)) + new.log_gain

    def _decay(self, factor: Array) -> Self:
        # D becomes λ + γ(D − λ), which is D times `shrinkage`. Each coordinate may have its own γ.
        shrinkage = factor + (1 - factor) * self.scales
        scales = jnp.minimum(self.scales / shrinkage, 1)
        kept = bases.scale(self.basis, jnp.sqrt(factor) / shrinkage)
        new = _orthonormalise(kept, self.root, scales, self.count)
        return self._replace(
            basis=new.basis,
            root=new.root,
            scales=scales,
            load=self.load * jnp.max(factor / shrinkage),
        )


@jax.jit
@partial(jnp.vectorize, signature="(r,d),(r,r),(d)->()")
def _inflation(basis: Array, root: Array, scales: Array) -> Array:
    """Return Σ (A_jj · (A⁻¹)_jj − 1), which is 0 for uncorrelated columns of any scales."""
    rows = bases.scale(basis, lax.rsqrt(scales))
    outside = jnp.maximum(1 - column_norms(rows), 0)
    forward = column_norms(matmul(linalg.invert_lower(linalg.qr_triangle(root).T), rows))
    factors = (outside + forward) * (outside + column_norms(matmul(root, rows)))
    return jnp.maximum(jnp.sum(factors - 1), 0)


def _strongest_first(root: Array, count: Array, rank: int) -> Array:
    """Return the eigenvectors of (TᵀT)⁻¹ as columns. Coordinates that are not in use come last."""
    unused = jnp.arange(len(root), dtype=count.dtype) >= count
    root = root * jnp.where(unused, 2, 1).astype(root.dtype)[None, :]
    values, vectors = linalg.eigenpairs(core_product(root.T, root))

    def by_svd(_: Array, root: Array) -> Array:
        return linalg.right_singular(root)[1][::-1].T

    return when(~(values[rank] * _CUT_AMPLIFICATION > 1), by_svd, vectors, root)


class _Orthonormalised(NamedTuple):
    basis: Array
    root: Array
    lengths: Array  # the squared lengths that the rows had
    log_gain: Array  # the change of log det (TᵀT)⁻¹


def _orthonormalise(rows: Array, root: Array, scales: Array, count: Array) -> _Orthonormalised:
    """Make the first `count` rows orthonormal again, after their coordinates have shrunk.

    The new basis and root stand for the same matrix, I + rowsᵀ((TᵀT)⁻¹ − I)rows.
    """
    eye, used = linalg.identity_like(root), jnp.arange(len(rows), dtype=jnp.int32) < count
    gram = matmul(bases.unscale(rows, scales), rows.T)
    lengths, gram = diagonal_of(gram), jnp.where(used[None, :], gram, eye)
    inverse = linalg.invert_lower(linalg.cholesky(gram))

    def by_qr(_: Any, rows: Array, scales: Array, used: Array) -> tuple[Array, Array]:
        columns, triangle = linalg.qr(bases.scale(rows, lax.rsqrt(scales)).T)
        basis = jnp.where(used[:, None], bases.scale(columns.T, jnp.sqrt(scales)), 0)
        # Otherwise XLA may keep a scan's basis transposed, and turn it twice in every round.
        basis = lax.optimization_barrier(basis.ravel()).reshape(basis.shape)
        triangle = jnp.where(used[None, :], triangle, linalg.identity_like(triangle))
        return basis, linalg.invert_lower(triangle.T)

    unsound = ~(linalg.amplification(diagonal_of(gram), inverse) < _BASIS_AMPLIFICATION)
    basis, inverse = when(unsound, by_qr, (matmul(inverse, rows), inverse), rows, scales, used)
    # With rows = L · basis and F = T L⁻ᵀ, the new TᵀT is Fᵀ(I + FFᵀ − TTᵀ)⁻¹F. Nothing in this
    # inverts T, and the matrix in brackets is near I.
    carried = core_product(root, inverse.T)
    mixed = linalg.cholesky(eye + (core_product(carried, carried.T) - core_product(root, root.T)))
    log_gain = 2 * jnp.sum(jnp.log(jnp.abs(diagonal_of(mixed) / diagonal_of(inverse))))
    root = core_product(linalg.invert_lower(mixed), carried)
    return _Orthonormalised(basis, root, lengths, log_gain)
