"""Callers' arrays on the host: reading them, and copying them before JAX sees them.

JAX returns before it has read a NumPy argument, and on CPU it may go on using that memory for
good. A caller who refills the array would change rows that seem to have been learnt already.
"""

import math
from decimal import Decimal
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from psijax._xla.devices import is_on_cpu
from psijax._xla.jit import are_transfers_guarded

_ALIGNMENT = 64
# Below this size, a second copy by JAX costs less than finding an aligned address.
_SMALL_BYTES = 2**17


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros on a 64-byte boundary, which JAX on CPU uses without another copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)


def private_copy(value: Any) -> Any:
    """Return a copy of a NumPy array that nobody else can write to. Other values pass through."""
    if not isinstance(value, np.ndarray):
        return value
    if value.nbytes < _SMALL_BYTES:
        return value.copy()
    copy = aligned_zeros(value.shape, jax.dtypes.canonicalize_dtype(value.dtype))
    with np.errstate(over="ignore"):
        copy[...] = value
    return copy


def is_readable(array: Any) -> bool:
    """Whether a check may look at its values: it is not traced, and need not stay on a device."""
    return not (isinstance(array, jax.core.Tracer) or stays_on_device(array))


def stays_on_device(value: Any) -> bool:
    """Whether this is a JAX array that must not pass through NumPy, as a CPU's may for free."""
    is_array = isinstance(value, jax.Array)
    return is_array and (are_transfers_guarded() or not is_on_cpu(value))


def is_pandas_frame(value: Any) -> bool:
    """Tell a pandas frame without importing pandas."""
    return hasattr(value, "iloc") and hasattr(value, "columns")


def to_numpy(value: Any) -> np.ndarray:
    """Return an array-like as an array, with NaN for what a frame or a masked array lacks."""
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if np.ma.is_masked(value) and value.dtype.kind in "biuf":
        return value.astype(np.float64).filled(np.nan)
    if is_pandas_frame(value):
        # pandas makes an object of every cell if its columns are nullable, or of mixed kinds.
        kinds = {dtype.kind if hasattr(dtype, "kind") else "O" for dtype in value.dtypes}
        if kinds <= set("biuf") and value.iloc[:0].to_numpy().dtype == object:
            return value.to_numpy(np.float64, na_value=np.nan)
    array = np.asarray(value)
    if array.dtype != object or array.ndim == 0 or isinstance(value, list | tuple):
        return array
    cells = [math.nan if _is_missing(cell) else cell for cell in array.flat]
    if all(isinstance(cell, Real | Decimal | np.bool_) for cell in cells):
        return np.array(cells, np.float64).reshape(array.shape)
    return array


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType"


def has_integer_dtype(value: Any) -> bool:
    """Whether a column is declared to hold integers, even if its gaps turn it into floats."""
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "kind", "") in ("i", "u") or getattr(dtype, "is_integer", bool)()
