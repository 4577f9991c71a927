"""Where a plain call runs. An array that was put on a device decides, and otherwise the default."""

import functools
from typing import Any

import jax
import jax.extend.backend

_CONFIG: Any = jax.config


@functools.cache
def has_only_cpus() -> bool:
    """Whether this process has no accelerator, which spares each call a look at its arrays."""
    return all(each.platform == "cpu" for each in jax.extend.backend.backends().values())


def first_cpu() -> Any:
    """Return this process's first CPU device, or None if `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def chosen_default() -> Any:
    """Return the device or the platform that the caller has made JAX's default, or None."""
    return _CONFIG.jax_default_device


def is_on_cpu(array: Any) -> bool:
    """Whether this array is known to be in a CPU's memory."""
    if has_only_cpus():
        return True
    is_traced = isinstance(array, jax.core.Tracer)
    return not is_traced and next(iter(array.sharding.device_set)).platform == "cpu"


def runs_on_cpu(arguments: Any) -> bool:
    """Whether a plain call with these arguments does."""
    if has_only_cpus():
        return True
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return is_on_cpu(leaf)
    default = chosen_default() or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"
