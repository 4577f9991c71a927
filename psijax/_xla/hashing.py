"""Hashes of integers, which cost a few fused operations and are the same on every device."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike


def mix(words: Array) -> Array:
    """MurmurHash3's final step, which is one to one on uint32."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return words ^ (words >> 16)


def signs(stream: int, counts: Array, size: int, dtype: DTypeLike) -> Array:
    """Return `size` draws of ±1 for each count, along a new first axis."""
    salts = np.arange(1, size + 1, dtype=np.uint32) * np.uint32(0x9E3779B9) + np.uint32(stream)
    words = mix(mix(counts.astype(jnp.uint32))[None] + salts.reshape(-1, *[1] * counts.ndim))
    return 1 - 2 * (words >> 31).astype(dtype)
