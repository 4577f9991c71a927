"""Argument checks. They look at shapes and concrete values only, so they raise at trace time."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import DTypeLike

from psijax._inputs import host_arrays
from psijax._xla.jit import are_transfers_guarded


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return a static size as an int."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < minimum:
        hint = "; sizes are static and cannot be traced" if isinstance(value, Tracer) else ""
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}{hint}")
    return number


def float_dtype(dtype: DTypeLike) -> np.dtype:
    """Return float32 or float64, refusing a float64 that JAX would silently narrow."""
    try:
        resolved = np.dtype(dtype)
    except TypeError:
        resolved = np.dtype(object)
    if resolved not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    if jax.dtypes.canonicalize_dtype(resolved) != resolved:
        raise ValueError(
            "dtype float64 needs JAX's 64-bit mode: set JAX_ENABLE_X64=1 or call "
            "jax.config.update('jax_enable_x64', True) first"
        )
    return resolved


def positive(name: str, value: Any, dtype: DTypeLike) -> Array:
    """Return a positive scalar setting. A traced one can be checked for its shape only."""
    value = numeric(name, value)
    shape(name, value, ())
    limits = jnp.finfo(dtype)
    low, high = float(limits.tiny), float(limits.max)
    if not isinstance(value, Tracer) and not low <= float(value) <= high:
        raise ValueError(f"{name} must be positive and finite in {limits.dtype}, got {value}")
    return jnp.array(value, dtype)


def within(name: str, value: Any, low: float, high: float) -> Any:
    """Do `numeric` for values from `low` to `high`. Traced ones cannot be checked."""
    array = numeric(name, value)
    if not isinstance(array, Tracer):
        known = np.asarray(array)
        wanted = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        require(name, known, np.isreal(known) & (known >= low) & (known <= high), wanted)
    return array


def require(name: str, values: np.ndarray, good: np.ndarray, wanted: str) -> None:
    """Name the first value that is not good, and its place."""
    if not good.all():
        place = np.argwhere(~good)[0]
        where = f" at index {', '.join(map(str, place))}" * (len(place) > 0)
        raise ValueError(f"{name} must be {wanted}, got {values[tuple(place)]}{where}")


def numeric(name: str, value: Any) -> Any:
    """Turn an array-like into one array for `jit`, which the caller can no longer change."""
    # A service passes floats and float32 arrays on every request, so they take a short cut.
    if type(value) is float:
        return jax.device_put(value) if are_transfers_guarded() else value
    is_plain = type(value) is np.ndarray and value.dtype.char == "f"
    return host_arrays.private_copy(value if is_plain else numeric_view(name, value))


def numeric_view(name: str, value: Any) -> Any:
    """Do `numeric` without the copy, for an array that is not handed to JAX as it is."""
    if isinstance(value, Array | float):
        return value
    try:
        try:
            array = host_arrays.to_numpy(value)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}")
    if array.dtype.kind in "iu" and array.itemsize == 8:
        # JAX would wrap these to 32 bits.
        return array.astype(np.float64)
    return array


def indices(name: str, value: Any) -> Array:
    """Turn integers into an int32 array. Missing ones become −1, as do those that would wrap."""
    if not isinstance(value, Array):
        whole = host_arrays.has_integer_dtype(value)
        try:
            value = host_arrays.to_numpy(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of integers: {error}") from None
        if whole and value.dtype.kind == "f":
            value = np.where(np.abs(value) < 2**31, value, -1).astype(np.int32)
    if value.dtype.kind not in "iu" and value.size:
        raise ValueError(f"{name} must be integers, got dtype {value.dtype}")
    if value.dtype == np.int32:
        return host_arrays.private_copy(value)
    if not host_arrays.is_readable(value):
        return jax.jit(_narrowed, static_argnums=0)(jnp, value)
    return _narrowed(np, np.asarray(value))


def _narrowed(numpy: Any, wide: Any) -> Any:
    narrow = wide.astype(np.int32)
    return numpy.where(narrow.astype(wide.dtype) == wide, narrow, -1)


def shape(name: str, value: Any, *allowed: tuple[int | str, ...]) -> None:
    """Require one of the allowed shapes, in which a string stands for any length."""
    found = np.shape(value)
    for wanted in allowed:
        if len(wanted) == len(found) and all(
            isinstance(want, str) or want == have for want, have in zip(wanted, found, strict=True)
        ):
            return
    expected = " or ".join(str(wanted).replace("'", "") for wanted in allowed)
    raise ValueError(f"{name} must have shape {expected}, got {found}")


def floats(name: str, value: Any, dtype: DTypeLike, *allowed: tuple[int | str, ...]) -> Array:
    """Check the shape of a real array and cast it to the state's dtype."""
    shape(name, value, *allowed)
    if jnp.iscomplexobj(value):
        raise ValueError(f"{name} must hold real numbers, got complex ones")
    return jnp.asarray(value).astype(dtype)
