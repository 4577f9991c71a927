"""Preparing a catalogue once, so that `top_k` need not read all of it."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from psijax._inputs import checks, contexts
from psijax._inputs.sparse import Sparse
from psijax._xla.sparse_rows import SparseRows
from psijax.bilinear import groups
from psijax.bilinear.index_codes import Codes, Index, encode, typical_sizes
from psijax.bilinear.shards import ArmShards


def index(zs: ArrayLike) -> Index:
    """Prepare the arms' features for `top_k`, whose results stay those of scoring every arm.

    The index does not depend on any model, so it serves until the arms change.

    Args:
        zs: The arms' features, (arms, dz), as a dense array. If it is sharded along its arms, each
            device indexes its own.

    Returns:
        A pytree to pass in place of `zs`. Its field `zs` is that array, and the rest adds dz + 12
        bytes for each arm.

    Raises:
        ValueError: If `zs` is sparse, is not a matrix of real numbers, or has no column.

    Examples:
        >>> import psijax as pj
        >>> index = pj.bilinear.index([[1, 0], [3, 4], [0, 2]])
        >>> pj.bilinear.top_k(pj.init(dim=4, rank=1), [[1, 0]], index, k=2)[1].tolist()
        [[1, 2]]
    """
    if isinstance(zs, Index):
        return zs
    given = contexts.convert("zs", zs)
    if isinstance(given, Sparse | SparseRows):
        raise ValueError("zs must be dense to be indexed. Pass sparse arms to top_k as they are")
    checks.shape("zs", given, ("arms", "dz"))
    if not given.shape[1]:
        raise ValueError(f"zs must have at least one column, got shape {given.shape}")
    dtype = given.dtype if jnp.issubdtype(given.dtype, jnp.floating) else float
    held = checks.floats("zs", given, jax.dtypes.canonicalize_dtype(dtype), ("arms", "dz"))
    return Index(held, _codes(ArmShards.of(held), held))


@partial(jax.jit, static_argnums=0)
def _codes(shards: ArmShards | None, zs: Array) -> Codes:
    count, axes = (1, ()) if shards is None else (shards.number, shards.axes)
    # With a segment for each device, the index can also be sharded after it is made.
    segments = math.lcm(math.gcd(len(zs), jax.device_count()), count)

    def of_shard(own: Array) -> Codes:
        own = own if len(own) else jnp.full((segments, own.shape[1]), jnp.nan, own.dtype)
        return encode(own, typical_sizes(own, axes), segments // count, groups.size_for(len(own)))

    zs = lax.stop_gradient(zs)
    return of_shard(zs) if shards is None else shards.each(of_shard, zs)
