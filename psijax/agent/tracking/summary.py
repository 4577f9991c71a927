"""Counts and mean rewards of a tracker, which its database adds up without the model."""

import datetime
import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from psijax.agent.tracking import records, silence
from psijax.agent.tracking.stores.schema import Tally
from psijax.agent.tracking.stores.store import Store

FIGURES = "decisions", "waiting", "mean_reward", "late_rewards", "share", "cancelled", "skipped"
# A warning needs so many late rewards on the last two days, and this share of all on those.
_MANY_LATE, _LATE_SHARE = 10, 0.1


def read(store: Store) -> dict[str, Any]:
    """Return the figures of a store that is being read: in all, by arm, by day and by both.

    A mean is of the decisions that are finished, and neither cancelled nor skipped. A share is of
    all decisions, or for an arm on a day of that day's.
    """
    with store.decoding("a decision"):
        over = store.log.span()[1]
        tallies = sorted(store.log.tallies(over), key=lambda each: (each.day, each.arm))
        total = sum(each.decisions for each in tallies)
        days = {day: _figures(own, total) for day, own in _grouped(tallies, lambda t: t.day)}
        arms = [(arm, _figures(own, total)) for arm, own in _grouped(tallies, lambda t: t.arm)]
        arms.sort(key=lambda each: (-each[1]["decisions"], each[0]))
        return {
            **_figures(tallies, total),
            "unknown_rewards": store.log.unknown_rewards(),
            "pruned": store.progress().last - total,
            "arms": [{"arm": records.load_arm(arm)} | own for arm, own in arms],
            "days": [{"day": _date(day)} | own for day, own in days.items()],
            "arms_by_day": [
                {"arm": records.load_arm(each.arm), "day": _date(each.day)}
                | _figures([each], days[each.day]["decisions"])
                for each in tallies
            ],
            "replacements": [
                {"time": _utc(time).isoformat(timespec="seconds")} | json.loads(value)
                for time, value in store.log.replacements()
            ],
            "warnings": [*filter(None, [silence.check(store, over)[0], _lateness(tallies)])],
        }


def _grouped(
    tallies: list[Tally], key: Callable[[Tally], Hashable]
) -> Iterator[tuple[Any, list[Tally]]]:
    groups = defaultdict(list)
    for each in tallies:
        groups[key(each)].append(each)
    return iter(groups.items())


def _sum(tallies: list[Tally]) -> Tally:
    sums = [sum(getattr(each, name) for each in tallies) for name in Tally._fields[2:]]
    return Tally("", 0, *sums)


def _figures(tallies: list[Tally], total: int) -> dict[str, Any]:
    own = _sum(tallies)
    mean, share = own.reward / own.counted if own.counted else None, own.decisions / (total or 1)
    skipped = own.decisions - own.waiting - own.cancelled - own.counted
    found = own.decisions, own.waiting, mean, own.late_rewards, share, own.cancelled, skipped
    return dict(zip(FIGURES, found, strict=True))


def _lateness(tallies: list[Tally]) -> str | None:
    days = sorted({each.day for each in tallies})[-2:]
    own = _sum([each for each in tallies if each.day in days])
    late, all_rewards = own.late_rewards, own.late_rewards + own.rewards
    if late < max(_MANY_LATE, _LATE_SHARE * all_rewards):
        return None
    return (
        f"many rewards are late: {late:,} of the {all_rewards:,} for decisions since "
        f"{_date(days[0])} came after the wait, and were not learnt. Choose a longer wait"
    )


def _utc(seconds: float) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC)


def _date(day: int) -> str:
    return _utc(86_400 * day).date().isoformat()
