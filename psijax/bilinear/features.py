"""Checks the two sides' features, and reads them a chunk at a time."""

from typing import Any

import numpy as np
from jax import Array

from psijax._inputs import contexts
from psijax._inputs.sparse import Sparse
from psijax._xla.indexing import sliced
from psijax._xla.sparse_rows import Contexts, dense
from psijax.state import State, require_single


def widths(state: State, xs: Any, zs: Any) -> tuple[int, int]:
    """Return dx and dz. A `Sparse` has no length of its own, so it gets what the other leaves."""
    require_single(state)
    if isinstance(xs, Sparse) and isinstance(zs, Sparse):
        raise ValueError("xs and zs cannot both be a Sparse, since their lengths would be unknown")
    dx, dz = (0 if isinstance(each, Sparse) else (0, *np.shape(each))[-1] for each in (xs, zs))
    dx = state.dim // max(dz, 1) if isinstance(xs, Sparse) else dx
    dz = state.dim // max(dx, 1) if isinstance(zs, Sparse) else dz
    if dx * dz != state.dim:
        raise ValueError(
            f"the lengths of a row of xs and a row of zs must multiply to the state's dim, "
            f"{state.dim}, got {dx} and {dz}"
        )
    return dx, dz


def check(state: State, xs: Any, zs: Any) -> tuple[Contexts, Contexts]:
    """Check the contexts and the arms that are to be scored, and cast them to the state's dtype."""
    dx, dz = widths(state, xs, zs)
    xs = contexts.check("xs", xs, state.dtype, ("n", dx))
    return xs, contexts.check("zs", zs, state.dtype, ("arms", dz), (len(xs), "arms", dz))


def chunk_of(zs: Contexts, first: Array, size: int) -> Array:
    """Return some of the arms, as a dense array."""
    return dense(sliced(zs, first, size, zs.ndim - 2))
