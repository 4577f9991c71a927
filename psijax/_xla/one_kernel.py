"""Compiling many tiny operations as one kernel, for a short program on a CPU.

XLA wakes another thread wherever more than eight kernels are ready at once, which doubles the time
of such a program. It already compiles a small loop as one kernel, and we ask the same for a
function. To run without this, name `OPTION` in `XLA_FLAGS`.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# One kernel cannot hold the fusions of XLA's own library. The trick is tested on these versions.
OPTION = "xla_cpu_experimental_ynn_fusion_type"
FEW_KERNELS = {OPTION: ""} if (0, 10) <= jax.__version_info__ < (0, 11) else {}

_is_on = ContextVar("is_on", default=False)


def joining_kernels(is_on: bool, trace: Callable[[], T]) -> T:
    """Trace with `one_kernel` switched on or off. It is off unless a program has `FEW_KERNELS`."""
    token = _is_on.set(is_on)
    try:
        return trace()
    finally:
        _is_on.reset(token)


def joins_kernels() -> bool:
    """Whether `one_kernel` does anything here."""
    return _is_on.get()


def one_kernel(function: F, uses_all: bool = False) -> F:
    """Mark a function that has no sort, top k or factorisation.

    XLA aborts if an operand of the kernel turns out to be unused. So the kernel also returns the
    first entry of each, unless it surely `uses_all`. That read would make it copy an operand that
    it writes to.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not _is_on.get():
            return function(*args)
        trace = jax.make_jaxpr(lambda: function(*args), return_shape=True)
        traced, shapes = joining_kernels(False, trace)
        given = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
        operands = {var: each for var, each in given.items() if _is_operand(each)}

        def kernel(*inside: Array) -> tuple[list[Array], list[Array]]:
            own = given | dict(zip(operands, inside, strict=True))
            consts = [
                each if each.size else jnp.zeros(each.shape, each.dtype) for each in own.values()
            ]
            firsts = [lax.slice(each, [0] * each.ndim, [1] * each.ndim) for each in inside]
            results = zip(
                traced.jaxpr.outvars, jax.core.eval_jaxpr(traced.jaxpr, consts), strict=True
            )
            return [each for var, each in results if is_new(var)], [] if uses_all else firsts

        def is_new(var: Any) -> bool:
            return isinstance(var, Literal) or var not in given

        found = jax.jit(kernel)(*operands.values())
        found = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
        new = iter(lax.optimization_barrier(found)[0])  # so that JAX drops none of them
        leaves = [next(new) if is_new(var) else given[var] for var in traced.jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return call  # type: ignore[return-value]


def _is_operand(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer) and array.size > 0
