"""What an agent has learnt, as frames with the user's own names."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import polars as pl

from psijax import policy
from psijax._runtime.device import on_its_device
from psijax._tables import TableLike
from psijax.agent.arm_ids import as_column
from psijax.agent.catalogue import arm_table, matching
from psijax.agent.core import Core
from psijax.agent.encoding.encoder import RARE
from psijax.agent.offers import Limits, Offer, RowOffers

BASE, ARM, MATCH = "(base)", "arm.", "match."


def predictions(core: Core, x: np.ndarray, offer: Offer) -> pl.DataFrame:
    """Return the mean and the width of each arm on offer."""
    ((_, found),), positions = core.forecasts([x], [offer], ["means", "widths"]), offer.in_order()
    arms = as_column([offer.ids[slot] for slot in offer.members[positions].tolist()])
    return pl.DataFrame({"arm": arms, "mean": found[0, positions], "width": found[1, positions]})


def probabilities(
    core: Core, contexts: TableLike, limits: Limits, budget: float | None, ignore: Sequence[str]
) -> np.ndarray:
    """Do `Agent.probabilities`."""
    roster, encoder = core.roster, core.encoder
    columns = {name: roster.column_in(getattr(limits, name)) for name in ("allowed", "exclude")}
    context: object = contexts if limits.candidates is not None else None
    if context is None and isinstance(contexts, Mapping):
        left_out = {*ignore, *columns.values()}.difference(
            set(columns.values()) & set(encoder.used)
        )
        own = {name: contexts[name] for name in contexts if name not in left_out}
        if encoder.is_one_context(own or contexts):
            named: dict[str, Any] = {
                role: roster.named_in(contexts[name])
                for role, name in columns.items()
                if name and name in contexts
            }
            context, limits = own, limits._replace(**named)
    if context is not None:
        xs, offers = iter([encoder.one(context)]), RowOffers.in_all_rows(roster.offer(limits), 1)
    else:
        table, rows = encoder.requests(contexts, ignore, list(columns.values()))
        xs, offers = rows.each(), RowOffers.of(roster, table, limits)
        if offers.has_candidates(roster):
            raise ValueError("probabilities takes candidates for one context at a time")
    ids = offers.offers[0].ids if offers.offers else core.ids
    found = np.zeros((len(offers.rows), max(ids.span, core.runtime.plan.arms)))
    for row, (offer, (probs,)) in zip(
        found, core.forecasts(xs, offers, ["probabilities"], budget), strict=True
    ):
        row[offer.members] = probs / (probs.sum() or 1)  # in float64, as NumPy's `choice` needs
    return found[slice(None) if context is None else 0, ids.slots]


def explanation(core: Core, context: object, arm: object) -> pl.DataFrame:
    """Split an arm's mean between the columns, largest part first."""
    x = core.encoder.one(context)
    if arm_table.is_row(arm):
        offer = core.roster.of_described(arm_table.one(arm, core.arm_columns))
    elif core.ids.slot(arm) < 0:
        raise ValueError(f"the arm {arm!r:.60} has been removed")
    else:
        offer = core.roster.offer(Limits([arm]))
    found = core.runtime.explain(x, offer.arms)
    parts = dict.fromkeys(core.encoder.used, 0.0)
    names = [*core.encoder.owners(context), *_arm_names(core)]
    for name, part in zip(names, np.concatenate(found[1:]).tolist(), strict=True):
        parts[name] = parts.get(name, 0.0) + part
    rare = sum(parts.pop(name) for name in list(parts) if name in (RARE, ARM + RARE))
    rows = sorted(parts.items(), key=lambda row: -abs(row[1]))
    rows.insert(0, (BASE, float(found.base) + core.offset + rare))
    return pl.DataFrame(rows, {"column": pl.String, "contribution": pl.Float64}, orient="row")


@on_its_device
def effects(core: Core) -> pl.DataFrame:
    """Return the size of each column's effects, with those that matter most to a choice first."""
    found = jax.device_get(policy.effects(core.runtime.policy()))
    of_arms = np.append(found.features, found.matches)
    rows = zip(
        [*core.encoder.group_names, *_arm_names(core)],
        np.append(found.own, of_arms).tolist(),
        np.append(found.common, 0 * of_arms).tolist(),
        strict=True,
    )
    distinct = {row[0]: row for row in rows if row[0] not in (RARE, ARM + RARE)}
    schema = {"column": pl.String, "choice": pl.Float64, "level": pl.Float64}
    return pl.DataFrame([*distinct.values()], schema, orient="row").sort(
        "choice", descending=True, maintain_order=True
    )


def _arm_names(core: Core) -> list[str]:
    """Name the arms' columns and the matches. Columns that were reduced together have one name."""
    if core.arm_columns is None or (catalogue := core.runtime.policy().catalogue) is None:
        return []
    names = core.arm_columns.encoder.group_names
    homes = np.asarray(catalogue.columns.homes).tolist()
    together: dict[int, list[str]] = {}
    for name, home in zip(names, homes, strict=True):
        together.setdefault(home, []).append(name)
    joined = (", ".join(name for name in together[home] if name != RARE) or RARE for home in homes)
    matched = matching.names_of(core.encoder, core.arm_columns.encoder)
    return [*(ARM + name for name in joined), *(MATCH + name for name in matched)]
