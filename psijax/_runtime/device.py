"""Where an agent works: on the CPU, unless the caller has set JAX's default device.

A round is too short to gain from an accelerator, and would wait for it several times.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from psijax._xla import devices
from psijax._xla.mesh import without_mesh

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _cpu() -> Any:
    """Return it, or None if it is the default anyway, or `JAX_PLATFORMS` leaves it out."""
    return None if jax.default_backend() == "cpu" else devices.first_cpu()


def on_its_device(function: F) -> F:
    """Run the part of an agent that calls JAX there, and outside the caller's mesh."""
    function = without_mesh(function)

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        if (cpu := _cpu()) is None or devices.chosen_default() is not None:
            return function(*args, **named)
        with jax.default_device(cpu):
            return function(*args, **named)

    return call  # type: ignore[return-value]
