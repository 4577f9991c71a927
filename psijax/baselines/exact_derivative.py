"""The derivative of an exact model's batch, from A′ = A + XᵀWX. It needs none of the loops."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psijax import linalg
from psijax._inputs.screening import without_bad_rows
from psijax._xla.sparse_rows import dense
from psijax.baselines.exact import LinUCB
from psijax.linalg import matmul


def batch_tangent(old: Any, new: Any, moved: Any, batch: Any, moved_batch: Any) -> Any:
    """Return the tangent of `new`, which is `old` after a batch, given those of the two."""

    def sums(xs: Any, rewards: Array, weights: Array) -> tuple[Array, Array]:
        xs, rewards, weights = without_bad_rows(dense(xs), rewards, weights, old.ridge)
        weighted = xs.T * weights[None]
        return matmul(weighted, xs), matmul(weighted, rewards - matmul(xs, new.theta))

    gram, pull = jax.jvp(sums, batch, moved_batch)[1]
    if isinstance(old, LinUCB):
        design, change = old.design, moved.design
    else:
        root = linalg.invert_lower(linalg.safe_cholesky(old.inverse))
        design = matmul(root.T, root)
        change = -matmul(matmul(design, moved.inverse), design)
    # From A′θ′ = Aθ + XᵀW · rewards.
    theta = new._solve(matmul(design, moved.theta) + matmul(change, old.theta - new.theta) + pull)
    change += gram
    if not isinstance(old, LinUCB):
        return moved._replace(
            theta=theta, inverse=-matmul(matmul(new.inverse, change), new.inverse)
        )
    # A root can turn without changing A. This tangent keeps a triangular one triangular.
    whitened = matmul(matmul(new.root, change), new.root.T)
    lower = jnp.tril(whitened) - whitened * linalg.identity_like(whitened) / 2
    moment = moved.moment + pull + matmul(gram, new.theta)
    return moved._replace(theta=theta, design=change, moment=moment, root=-matmul(lower, new.root))
