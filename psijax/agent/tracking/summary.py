"""Counts and mean rewards of a tracker's file, which SQLite adds up without the model."""

import os
import time
from typing import Any

from psijax.agent.tracking import records, schema
from psijax.agent.tracking.ledger import Ledger

FIGURES = ("decisions", "waiting", "mean_reward", "late_rewards")
_FIGURES = (
    "count(*), count(CASE WHEN number > :over THEN 1 END), "
    "avg(CASE WHEN number <= :over THEN reward END), coalesce(sum(late_rewards), 0)"
)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the figures in all, by arm and by day. A mean is of those whose wait is over."""
    with schema.reading(path) as (database, _), schema.decoding(database, "a decision"):
        ledger = Ledger(database)
        given = {"over": ledger.last_over(time.time())}

        def grouped(key: str, order: str) -> list[tuple[Any, dict[str, Any]]]:
            sql = f"SELECT {key}, {_FIGURES} FROM decisions GROUP BY 1 ORDER BY {order}"
            rows = database.rows(sql, given)
            return [(own, dict(zip(FIGURES, row, strict=True))) for own, *row in rows]

        total = database.one(f"SELECT {_FIGURES} FROM decisions", given)
        days = grouped("date(time, 'unixepoch')", "1")
        return {
            **dict(zip(FIGURES, total, strict=True)),
            "unknown_rewards": database.one("SELECT unknown_rewards FROM progress")[0],
            "pruned": ledger.progress().last - total[0],
            "arms": [
                {"arm": records.load_arm(arm)} | own for arm, own in grouped("arm", "2 DESC, 1")
            ],
            "days": [{"day": day} | own for day, own in days],
        }
