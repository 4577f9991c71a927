"""Refusing a job that cannot fit, before it starts."""

from psijax import registry
from psijax._host.console import format_bytes
from psijax._host.memory import available
from psijax.recommend.data.history import History
from psijax.recommend.settings import Settings
from psijax.registry import stack_bytes

_WORKSPACE = 400e6  # compilation, and chunks of rows and of scores


def require(
    history: History, settings: Settings, features: int, arm_count: int, copies: int
) -> None:
    """Raise `MemoryError` unless this many copies of the stack, and the features, would fit."""
    algorithm = str(settings.algorithm)
    stack = stack_bytes(algorithm, features + 1, settings.rank, settings.buffer, arm_count)
    svd = 8 * features * (3 * sum(history.shape) + 2 * min(history.shape))
    needed = max(copies * stack + 24 * features * arm_count, svd) + 200 * len(history) + _WORKSPACE
    if needed > (free := available()):
        sized = algorithm in registry.SIZED
        advice = f"or --rank ({settings.rank})" if sized else "or use --algorithm psi"
        raise MemoryError(
            f"this job needs about {format_bytes(needed)} of memory and {format_bytes(free)} is "
            f"available. The {algorithm} models of {history.shape[1]:,} items take "
            f"{format_bytes(stack)}. Lower --features ({features}) {advice}, or drop rare items"
        )
