"""Noticing that rewards have stopped, which a model would take for a fall in every arm's worth."""

import datetime
import math
import warnings
from collections.abc import Sequence

from psijax.agent.tracking.stores.schema import Finished
from psijax.agent.tracking.stores.store import Store

_MISSING_REWARDS = 30  # that the earlier rate would have brought. Chance gives none once in e³⁰
_WINDOW = 10_000  # the decisions from which that rate is taken


def check(store: Store, last: int) -> tuple[str | None, float]:
    """Return a warning if rewards have stopped by this decision, and their earlier rate."""
    since, rate, when = store.log.silence(last, _WINDOW)
    if since * rate < _MISSING_REWARDS:
        return None, rate
    began = datetime.datetime.fromtimestamp(when, datetime.UTC)
    share = f"{rate:.0%}" if rate > 0.1 else f"{rate:.2%}"
    return (
        f"rewards seem to have stopped: none of the {since:,} decisions since "
        f"{began:%Y-%m-%d %H:%M} UTC has had one, where {share} had before"
    ), rate


class SilenceWatch:
    """It asks the store only after a run of decisions without a reward that could be too long."""

    def __init__(self, store: Store) -> None:
        self._store, self._run = store, 0
        self._usual = self._patience = float(_MISSING_REWARDS)

    def see(self, rows: Sequence[Finished]) -> None:
        """Warn once for each silence."""
        for row in rows:
            self._run = 0 if row.rewards else self._run + 1
            self._patience = self._usual if row.rewards else self._patience
        if self._run >= self._patience:
            problem, rate = check(self._store, rows[-1].number)
            self._usual = _MISSING_REWARDS / (rate or 1)
            self._patience = math.inf if problem else max(self._usual, 1.5 * self._run)
            if problem:
                warnings.warn(f"{self._store.label}: {problem}", stacklevel=1)
