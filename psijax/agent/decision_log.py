"""Logged decisions: contexts, each with its arm, its reward and perhaps its probability."""

import contextlib
import datetime
import json
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psijax._host.fingerprints import Fingerprints, HashedRows
from psijax._runtime.programs import Arms
from psijax._tables import Table, cells, find, fold, ids, listed, shown
from psijax.agent.arm_ids import UNKNOWN, ArmIds, code_of, look_alikes
from psijax.agent.encoding.encoder import EncodedRows
from psijax.agent.offers import Offer, Roster, RowOffers
from psijax.agent.outcomes import COST, PLACE, WEIGHT, Quantity

# Roles that a log need not have. One that was named once is found again in later logs.
OPTIONAL = ("allowed", "place", "weight", "cost")
_PROBABILITIES = ("probability", "propensity", "propensityscore", "pscore", "prob")

# The columns of a tracker's log, after the context. Each gets the prefix until the context does not
# have its name. Those that are there only if some row has them get it at least once.
TRACKED = ("allowed", "arms_above", "arm", "place", "probability", "reward", "time", "id")
OCCASIONAL = ("excluded", "cost", "features")
TRACKED_PREFIX = "decision_"


class EncodedLog(NamedTuple):
    """A checked log, with an entry for each row."""

    contexts: EncodedRows
    arms: Arms  # whose slot is `REMOVED` or `UNKNOWN` if the agent does not have it
    codes: np.ndarray
    rewards: np.ndarray
    weights: np.ndarray
    places: np.ndarray
    probabilities: np.ndarray | None
    offers: RowOffers
    positions: np.ndarray  # of the arm in its offer, or negative

    @property
    def is_known(self) -> np.ndarray:
        """Whether the agent has a row's arm, or the row has its features."""
        return (self.arms.slots >= 0) | self.arms.has_features

    def take(self, rows: slice | np.ndarray) -> "EncodedLog":
        """Return some rows."""
        others: tuple[Any, ...] = self[2:]
        taken = (None if part is None else part[rows] for part in others)
        return EncodedLog._make((self.contexts[rows], self.arms.take(rows), *taken))

    def of_known_arms(self) -> "EncodedLog":
        """Return the rows that can be learnt."""
        return self.take(self.is_known)

    def hashed(self, exact: bool = False) -> HashedRows:
        """Return what the fingerprints take."""
        encoder = self.contexts.encoder
        chunks = self.contexts.chunks(2**20 // encoder.dim + 1)
        firsts = (dense[:, : encoder.first_dim] for _, dense in chunks)
        return HashedRows.of(firsts, encoder.nnz, self.codes, self.rewards, exact)

    def overlaps(self, learnt: Fingerprints, hashed: HashedRows) -> bool:
        """Whether it holds rows that were learnt, by either way of hashing."""
        return learnt.overlaps(hashed, self.probabilities) or (
            learnt.has_exact and learnt.overlaps(self.hashed(True), self.probabilities, True)
        )


class DecisionLog(NamedTuple):
    """A table split into its contexts and the names of the other columns, by role."""

    table: Table
    roles: dict[str, str]
    taken: Collection[str]
    described: Table | None = None  # the features of each row's arm
    tracked: Mapping[str, str] = {}  # what a tracker's log calls its own columns
    trackers: Mapping[str, int] = {}  # as in `Fingerprints`, once it has been learnt

    @classmethod
    def split(
        cls,
        table: Table,
        asked: Mapping[str, object],
        remembered: Mapping[str, str],
        taken: Collection[str],
        arm_id: str | None = None,
    ) -> "DecisionLog":
        """Find the roles that are asked for, and a probability if there is one.

        A role that is asked for by its own name may also go by the name it had in an earlier log.
        `taken` holds the names of the contexts' columns. With an `arm_id`, the arms may be dicts.
        """
        tracked = _tracked_columns(table)
        asked = {
            role: tracked.get(role, name) if name == role else name for role, name in asked.items()
        }
        outer, described = str(asked["arm"]).removesuffix(f".{arm_id}") + ".", None
        if arm_id is not None and outer + arm_id in table.cells:
            inner = [name for name in table.cells if name.startswith(outer)]
            inner.remove(outer + arm_id)
            described = table.inside(outer, inner) if inner else None
            table, asked = table.without(inner), {**asked, "arm": outer + arm_id}
        header, roles = list(table.cells), dict[str, str]()
        logged = tracked.keys() - OCCASIONAL  # the costs of the past are not today's
        optional = (role for role in OPTIONAL if role in remembered or role in logged)
        for role in dict.fromkeys([*asked, "probability", *optional]):
            names: list[Any] = [asked.get(role, tracked[role] if role in logged else role)]
            if names[0] == role:
                usual = [name for name in header if fold(name) in _PROBABILITIES]
                names += [remembered.get(role, role), *usual * (role == "probability")]
            found = [own for name in names if (own := find(name, header)) is not None]
            found = [own for own in found if role in asked or own not in taken]
            clashes = [*roles.values(), *(() if role == "allowed" else taken)]
            if found and found[0] in clashes:
                other = "a part of the context" if found[0] in taken else "another role"
                raise ValueError(f"the column {found[0]!r} cannot be both the {role} and {other}")
            if found:
                roles[role] = found[0]
            elif role in asked:
                raise ValueError(
                    f"{table.source} has no column {names[0]!r}; it has {listed(table.labels)}. "
                    f"Name the {role}'s with --{role} (`{role}=` in Python)"
                )
        return cls(table, roles, taken, described, tracked)

    @property
    def contexts(self) -> Table:
        """The columns that have no role. That of the allowed arms can be a context too."""
        others = *self.roles.values(), *self.tracked.values()
        return self.table.without([name for name in others if name not in self.taken])

    def encoded(
        self,
        contexts: EncodedRows,
        roster: Roster,
        reward: Quantity,
        offer: Offer | None = None,
        by_place: bool = False,
    ) -> EncodedLog:
        """Find the arms, and those that were allowed: an `offer`, or else what the log says.

        With `by_place`, a row does not allow the arms above it in its slate, nor the excluded ones.
        """
        table, arm, known = self.table, self.roles["arm"], roster.ids
        keys, rows = cells.distinct_keys(table, arm, "arm")
        found = [known.find(key) for key in keys]
        codes = [
            code_of(known[at] if at >= 0 else key) for at, key in zip(found, keys, strict=True)
        ]
        positions = slots = np.array(found, np.int32)[rows]
        offers = RowOffers.in_all_rows(offer or roster.everyone, len(slots))
        if column := None if offer else self.roles.get("allowed"):
            offers = RowOffers.from_column(roster, table, column, is_log=True)
        if column or offer:
            each = zip(offers, rows.tolist(), strict=True)
            positions = np.array([own.position(keys[at]) for own, at in each])
        if column:
            could_be = (slots >= 0) | np.array([own.ids is not known for own in offers])
            problem = f"the arm {{}} is not among those in {column!r}"
            table.refuse(arm, could_be & (positions < 0), problem)
        arms = self._arms(roster, slots, offers, positions)
        for barred in map(self.tracked.get, ["arms_above", "excluded"] * by_place):
            if barred and barred in table.cells:
                offers = offers.without(roster, table, barred, is_log=True)
        outcomes = [
            each.column(table, self.roles.get(each.name)) for each in (reward, WEIGHT, PLACE)
        ]
        own = np.array(codes, np.uint64)[rows]
        return EncodedLog._make((contexts, arms, own, *outcomes, None, offers, positions))

    def _arms(
        self, roster: Roster, slots: np.ndarray, offers: RowOffers, positions: np.ndarray
    ) -> Arms:
        if self.described is not None:
            return Arms(slots, np.ones(len(slots), bool), roster.rows_of(self.described))
        arms = Arms.held(slots, roster.runtime.plan.row_dim)
        if offers.has_candidates(roster):
            arms = arms._replace(features=arms.features.copy())
            for row, (offer, at) in enumerate(zip(offers, positions, strict=True)):
                if offer.ids is not roster.ids:
                    _, arms.has_features[row], arms.features[row] = (
                        part[at] for part in offer.arms
                    )
        if roster.columns and (name := self.tracked.get("features", "")) in self.table.cells:
            return self._with_earlier_features(arms, roster, name)
        return arms

    def _with_earlier_features(self, arms: Arms, roster: Roster, name: str) -> Arms:
        def read(cell: object) -> np.ndarray | None:
            text = ids.cell_key(cell)
            return (
                roster.row_from(json.loads(text) if text.startswith("{") else text)
                if text
                else None
            )

        rows = cells.parse_each(self.table, name, read)
        is_read = np.array([row is not None for row in rows])
        self.table.warn(
            name,
            (cells.texts(self.table, name) != "").to_numpy() & ~is_read,
            "this agent cannot read the features that the arm had then, since it encodes them in "
            "another way than the tracker did, and takes its own",
        )
        features = arms.features.copy()
        features[is_read] = [row for row in rows if row is not None] or 0
        return Arms(arms.slots, arms.has_features | is_read, features)

    def without_served(self) -> "DecisionLog":
        """Leave out a tracker's rows whose arm it did not draw, which have no probability."""
        if not self.tracked or (name := self.roles["probability"]) != self.tracked["probability"]:
            return self
        is_drawn = pl.Series(~np.isnan(cells.numbers(self.table, name)))
        if not is_drawn.any():
            raise ValueError(f"{self.table.source} has no decision with a probability")
        return self._replace(table=self.table.keep(is_drawn))

    def last_row(self) -> list[tuple[str, float]]:
        """Return the id and the time of the latest row, if this is a tracker's log and has them."""
        id, time = (self.tracked.get(own, "") for own in ("id", "time"))
        if id in self.table.cells and time in self.table.cells:
            times = cells.texts(self.table, time)
            at = int((times == times.max()).arg_true()[-1])
            with contextlib.suppress(ValueError):
                when = datetime.datetime.fromisoformat(times[at])
                when = when if when.tzinfo else when.replace(tzinfo=datetime.UTC)
                return [(cells.texts(self.table, id)[at], when.timestamp())]
        return []

    def mean_costs(self, log: EncodedLog, arm_ids: ArmIds) -> list[tuple[object, float]]:
        """Return the mean cost of each arm that the agent has, if the log has costs."""
        if "cost" not in self.roles:
            return []
        costs = COST.column(self.table, self.roles["cost"])
        kept = (log.arms.slots >= 0) & (log.weights > 0)
        slots, rows = np.unique(log.arms.slots[kept], return_inverse=True)
        sums, weights = (
            np.bincount(rows, each[kept]) for each in (costs * log.weights, log.weights)
        )
        return [*zip(map(arm_ids.__getitem__, slots), (sums / weights).tolist(), strict=True)]

    def check_for_lacking_arms(self, log: EncodedLog, arm_ids: ArmIds) -> None:
        """Warn of rows whose arm is neither the agent's nor a candidate. Raise if all are such."""
        lacking = (log.arms.slots < 0) & (log.positions < 0)
        if lacking.all():
            raise ValueError(f"{self.table.source} has none of the arms {listed(arm_ids)}")
        if (unknown := lacking & (log.arms.slots == UNKNOWN)).any():
            first = cells.texts(self.table, self.roles["arm"])[int(np.argmax(unknown))]
            problem = f"{unknown.sum():,} rows have an arm that the agent would never choose"
            warnings.warn(f"{problem}: {first!r:.60}", stacklevel=3)

    def warn_of_misspelt_arms(self, arm_ids: ArmIds, rows_learnt: np.ndarray) -> None:
        """Warn of an arm that has learnt nothing, is rare here, and is spelt much like another."""
        keys, codes = cells.distinct_keys(self.table, self.roles["arm"])
        names, learnt = list(arm_ids), rows_learnt[arm_ids.slots].tolist()
        rows = [0] * len(names)
        for key, count in zip(keys, np.bincount(codes).tolist(), strict=True):
            if (slot := arm_ids.find(key)) >= 0:
                rows[arm_ids.ranks[slot]] += count
            else:
                names, learnt, rows = [*names, key], [*learnt, 0], [*rows, count]
        for pair in look_alikes(names):
            rare, usual = sorted(pair, key=lambda at: learnt[at] + rows[at])
            if rows[rare] and not learnt[rare] and 2 * rows[rare] < learnt[usual] + rows[usual]:
                warnings.warn(
                    f"{self.table.source} has the arm {shown(names[rare])} in {rows[rare]:,} of "
                    f"its rows, which is taken as another than {shown(names[usual])}. If they are "
                    "one arm, spell them alike: an arm with few rows is explored a lot",
                    stacklevel=3,
                )

    def probabilities(self) -> np.ndarray:
        """Return the logged probabilities."""
        found = cells.numbers(self.table, name := self.roles["probability"])
        self.table.refuse(name, np.isnan(found), "the probability is missing")
        wrong = (found < 1e-30) | (found > 1 + 1e-6)
        self.table.refuse(name, wrong, "a probability must be above 0 and at most 1, got {}")
        return np.minimum(found, 1)


def _tracked_columns(table: Table) -> dict[str, str]:
    """Return the names of a tracker's own columns, or nothing if this is another kind of log."""
    header, found = list(table.labels), dict[str, str]()
    for own in (*TRACKED, *OCCASIONAL):
        names = (
            find(TRACKED_PREFIX * count + own, header) for count in range(own in OCCASIONAL, 8)
        )
        # The context's columns come first.
        start = (
            header.index(found["arms_above"]) if own in OCCASIONAL and "arms_above" in found else -1
        )
        if (at := max((header.index(name) for name in names if name), default=-1)) > start:
            found[own] = header[at]
    return found if found.keys() >= {"arms_above", "place", "probability"} else {}
