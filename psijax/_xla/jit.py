"""Which program a call gets: the form for its platform and, on a CPU, a quicker compilation.

A plain call is a whole program, and its platform is known. So it can pass options to XLA, which a
`jit` inside the caller's own cannot, and it need not trace the forms meant for accelerators.
"""

import functools
import os
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.extend.core
import numpy as np

from psijax._xla import devices, one_kernel

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# An update is a hundred tiny kernels around library calls, and runs no faster for being polished.
FAST_COMPILE = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 2}
if jax.__version_info__ < (0, 12):
    FAST_COMPILE["xla_cpu_use_fusion_emitters"] = False
# For a program that runs seldom and on little data. It compiles three times as fast again.
FASTEST_COMPILE = FAST_COMPILE | {"xla_backend_optimization_level": 0}
# For kernels that take less time than handing half of one to another thread.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For a short program that is called very often. Each call sets up some buffers for each sum in it,
# and XLA would split every long sum in two.
OFTEN_CALLED = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_backend_optimization_level": 2,
}
# For a program so short that running two kernels at once costs more than it saves.
IN_ORDER = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
# For a loop of passes over long arrays, where computing a thing again is quicker than reading it.
NO_HOISTING = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
# Older versions of JAX call a program that has a callback by a far slower way.
CALLBACKS_ARE_FREE = jax.__version_info__ >= (0, 10)

_CONFIG: Any = jax.config
_refused: set[str] = set()
_for_cpu = ContextVar("for_cpu", default=False)

# Each inner `jit` keeps its traces, and must not reuse one for a CPU on an accelerator. This makes
# a part of their key. Older versions of JAX lack it, so they get a setting that a CPU ignores.
_own_traces: Any = lambda _: jax.default_matmul_precision("float32")  # noqa: E731
if hasattr(jax, "make_user_context"):
    _own_traces = jax.make_user_context(False)

# Older versions of JAX have it in another place, and need the name of a convention.
_home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
_trace_state = functools.partial(_home.get_opaque_trace_state, "flax")
with jax.core.eval_context():
    _UNTRACED = _trace_state()


def tracing_for_cpu() -> bool:
    """Whether the program being traced is sure to run on a CPU."""
    return _for_cpu.get()


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *operands: Any) -> T:
    """Call one of two equivalent functions. The choice is made when the program is lowered."""
    if tracing_for_cpu():
        return on_cpu(*operands)
    return jax.lax.platform_dependent(*operands, cpu=on_cpu, default=elsewhere)


def stay_on_this_thread(result: jax.Array) -> list[Callable[..., jax.Array]]:
    """Return a branch for a `switch`, which must never be taken, or none where it would not help.

    JAX runs a program that has a callback on the caller's own thread. Waking another and waiting
    for it would double the time of a short one.
    """
    if not (tracing_for_cpu() and CALLBACKS_ARE_FREE):
        return []
    return [lambda *_: jax.pure_callback(np.copy, result, result)]


def is_traced() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return bool(_trace_state() != _UNTRACED)


def is_jit_disabled() -> bool:
    """Whether the caller is inside `jax.disable_jit`."""
    return bool(_CONFIG.jax_disable_jit)


def are_transfers_guarded() -> bool:
    """Whether the caller has asked `jax.transfer_guard` to look out for copies to the device."""
    return _CONFIG.jax_transfer_guard_host_to_device not in (None, "allow")


def _wanted(name: str) -> bool:
    """The user's own settings win."""
    unoptimised = "level" in name and jax.config.read("jax_disable_most_optimizations")
    return not (unoptimised or name in _refused or name in os.environ.get("XLA_FLAGS", ""))


def jit_with_options(
    options: Mapping[str, Any], donate: bool = False, static: tuple[int, ...] = ()
) -> Callable[[F], F]:
    """Return a `jit` for functions of positional arguments, with these options for a plain call.

    Once a plain call has worked, `.plain()` gives the bare `jit` for the default device.
    """
    jit = functools.partial(jax.jit, donate_argnums=(0,) if donate else (), static_argnums=static)

    def decorate(function: F) -> F:
        portable = jit(function)

        @functools.cache
        def plain() -> tuple[Callable[..., Any], dict[str, Any]]:
            wanted = {name: value for name, value in options.items() if _wanted(name)}

            @functools.wraps(function)
            def for_cpu(*args: Any) -> Any:
                token = _for_cpu.set(True)
                joins = one_kernel.OPTION in wanted and not is_jit_disabled()
                try:
                    with _own_traces(True):
                        return one_kernel.joining_kernels(joins, lambda: function(*args))
                finally:
                    _for_cpu.reset(token)

            return jit(for_cpu, compiler_options=wanted), wanted

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if is_traced():
                return (function if tracing_for_cpu() else portable)(*args)
            if not devices.runs_on_cpu(args):
                return portable(*args)
            compiled, wanted = plain()
            try:
                return compiled(*args)
            except jax.errors.JaxRuntimeError as error:
                # XLA's options come and go between versions, and it names one that it refuses.
                named = {name for name in wanted if name in str(error)}
                if not (named := named or wanted.keys() & {one_kernel.OPTION}):
                    raise
            _refused.update(named)
            plain.cache_clear()
            return call(*args)

        call.plain = lambda: plain()[0] if devices.runs_on_cpu(()) else portable  # type: ignore[attr-defined]
        return call  # type: ignore[return-value]

    return decorate
