"""Working under a mesh that the caller has set with `jax.set_mesh`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from psijax._xla.jit import is_traced

F = TypeVar("F", bound=Callable[..., Any])


def is_set() -> bool:
    """Whether there is one."""
    return not jax.sharding.get_abstract_mesh().empty


def on_the_mesh(*arrays: Array) -> tuple[Array, ...]:
    """Return arrays that all have it, as a write into one of them needs.

    Constants and arrays that were made outside it have none, until an operation gives it to them.
    """
    return tuple(each * jax.numpy.ones((), each.dtype) for each in arrays) if is_set() else arrays


def split_along(mesh: Any, axes: tuple[str, ...], array: Array, axis: int) -> Array:
    """Lay an array out for `shard_map`, which does that itself only along automatic axes."""
    kinds = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    explicit = tuple(name for name in axes if kinds[name] == AxisType.Explicit)
    if not explicit or not hasattr(jax.sharding, "reshard"):  # older versions of JAX do not mind
        return array
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec(*[None] * axis, explicit)))


def without_mesh(function: F) -> F:
    """Run a plain call outside the caller's mesh. It is for code that places its own arrays."""

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        if not is_set() or is_traced():
            return function(*args, **named)
        with _no_mesh():
            return function(*args, **named)

    return call  # type: ignore[return-value]


@contextlib.contextmanager
def _no_mesh() -> Iterator[None]:
    setter: Any = jax.set_mesh if hasattr(jax, "set_mesh") else jax.sharding.set_mesh
    before = setter(None)
    try:
        yield
    finally:
        # Older versions of JAX return the mesh that was set, and newer ones a context manager.
        if isinstance(before, jax.sharding.Mesh):
            setter(before)
        else:
            before.__exit__(None, None, None)
