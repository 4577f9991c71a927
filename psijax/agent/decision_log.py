"""Logged decisions: contexts, each with its arm, its reward and perhaps its probability."""

import math
import warnings
import zlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from psijax._tables import Table, cells, find, fold, listed, shown
from psijax.agent.allowed import ALL, AllowedArms, Offer
from psijax.agent.arm_ids import UNKNOWN, ArmIds, look_alikes
from psijax.agent.catalogue.pair_encoder import PairEncoder
from psijax.agent.encoding import values
from psijax.agent.encoding.encoder import EncodedRows
from psijax.agent.fingerprints import HashedRows

# The squares of rewards are summed in float32.
MOST_REWARD = 1e15
_PROBABILITIES = ("probability", "propensity", "propensityscore", "pscore", "prob")

# The columns of a tracker's log, after the context. One that the context also has gets the prefix.
TRACKED = ("allowed", "arms_above", "arm", "place", "probability", "reward", "time", "id")
TRACKED_PREFIX = "decision_"


class EncodedLog(NamedTuple):
    """A checked log. An arm that the agent does not have has a negative place."""

    contexts: EncodedRows
    places: np.ndarray
    codes: np.ndarray
    rewards: np.ndarray
    probabilities: np.ndarray | None
    allowed: AllowedArms
    positions: np.ndarray  # of each row's arm among those allowed, or negative
    features: np.ndarray | None  # of the arms that came with theirs, and NaN for the others

    @property
    def arms(self) -> Offer:
        """The arm of each row."""
        return Offer(self.places, self.features)

    @property
    def is_known(self) -> np.ndarray:
        """Whether the agent has a row's arm, or the row has its features."""
        return (self.places >= 0) | (self.features is not None and ~np.isnan(self.features[:, 0]))

    def take(self, rows: slice | np.ndarray) -> "EncodedLog":
        """Return some rows."""
        parts: tuple[Any, ...] = self
        return EncodedLog._make(None if part is None else part[rows] for part in parts)

    def of_known_arms(self) -> "EncodedLog":
        """Return the rows that can be learnt."""
        return self.take(self.is_known)

    def hashed(self) -> HashedRows:
        """Return what the fingerprints take."""
        return HashedRows.of(self.contexts, self.codes, self.rewards)


class DecisionLog(NamedTuple):
    """A table split into its contexts and the names of the other columns, by role."""

    table: Table
    roles: dict[str, str]
    taken: Collection[str]
    described: Table | None = None  # the features of each row's arm
    tracked: Mapping[str, str] = {}  # what a tracker's log calls its own columns

    @classmethod
    def split(
        cls,
        table: Table,
        asked: Mapping[str, Any],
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
        for role in dict.fromkeys([*asked, "probability", *{*remembered, *tracked} & {"allowed"}]):
            names: list[Any] = [asked.get(role, tracked.get(role, role))]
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
        arm_ids: ArmIds,
        pairs: PairEncoder | None,
        offer: Offer = ALL,
        by_place: bool = False,
    ) -> EncodedLog:
        """Find the arms, and those that were allowed: an `offer`, or else what the log says.

        With `by_place`, a later place of a slate does not allow the arms above it.
        """
        table, arm = self.table, self.roles["arm"]
        keys, rows = cells.distinct_keys(table, arm, "arm")
        found = [arm_ids.find(key) for key in keys]
        codes = [
            arm_ids.codes[at] if at >= 0 else zlib.crc32(key.encode())
            for at, key in zip(found, keys, strict=True)
        ]
        positions = places = np.array(found, np.int32)[rows]
        allowed = AllowedArms.in_all_rows(arm_ids, offer, len(places))
        if column := offer is ALL and self.roles.get("allowed"):
            allowed = AllowedArms.from_column(arm_ids, pairs, table, column, is_log=True)
        if by_place and (above := self.tracked.get("arms_above", "")) in table.cells:
            allowed = allowed.below(table, above)
        if column or offer is not ALL or allowed.above is not None:
            each = zip(allowed, rows.tolist(), strict=True)
            positions = np.array([own.position(found[at], keys[at]) for own, at in each])
        if column:
            could_be = (places >= 0) | np.array([own.ids is not None for own in allowed])
            problem = f"the arm {{}} is not among those in {column!r}"
            table.refuse(arm, could_be & (positions < 0), problem)
        features = self._features(pairs, allowed, positions) if pairs else None
        parts = places, np.array(codes, np.uint64)[rows], self.rewards(), None, allowed
        return EncodedLog(contexts, *parts, positions, features)

    def _features(
        self, pairs: PairEncoder, allowed: AllowedArms, positions: np.ndarray
    ) -> np.ndarray | None:
        if self.described is not None:
            return pairs.table_rows(self.described)
        if not allowed.has_candidates:
            return None
        features = np.full((len(positions), pairs.layout(False).arm_width), np.nan, np.float32)
        for row, offer, at in zip(features, allowed, positions, strict=True):
            row[:] = np.nan if offer.features is None else offer.features[at]
        return features

    def check_for_lacking_arms(self, log: EncodedLog, arm_ids: ArmIds) -> None:
        """Warn of rows whose arm is neither the agent's nor a candidate. Raise if all are such."""
        lacking = (log.places < 0) & (log.positions < 0)
        if lacking.all():
            raise ValueError(f"{self.table.source} has none of the arms {listed(arm_ids.arms)}")
        if (unknown := lacking & (log.places == UNKNOWN)).any():
            first = cells.texts(self.table, self.roles["arm"])[int(np.argmax(unknown))]
            problem = f"{unknown.sum():,} rows have an arm that the agent would never choose"
            warnings.warn(f"{problem}: {first!r:.60}", stacklevel=3)

    def warn_of_misspelt_arms(self, arm_ids: ArmIds, rows_learnt: np.ndarray) -> None:
        """Warn of an arm that has learnt nothing, is rare here, and is spelt much like another."""
        keys, codes = cells.distinct_keys(self.table, self.roles["arm"])
        names, learnt = list(arm_ids.arms), rows_learnt.tolist()
        rows = [0] * len(names)
        for key, count in zip(keys, np.bincount(codes).tolist(), strict=True):
            if (place := arm_ids.find(key)) >= 0:
                rows[place] += count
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

    def rewards(self) -> np.ndarray:
        """Return the rewards, refusing a gap."""
        found = cells.numbers(self.table, name := self.roles["reward"])
        self.table.refuse(name, np.isnan(found), "the reward is missing")
        too_large = np.abs(found) > MOST_REWARD
        self.table.refuse(name, too_large, f"the reward {{}} is beyond ±{MOST_REWARD:g}")
        return found

    def probabilities(self) -> np.ndarray:
        """Return the logged probabilities."""
        found = cells.numbers(self.table, name := self.roles["probability"])
        self.table.refuse(name, np.isnan(found), "the probability is missing")
        wrong = (found < 1e-30) | (found > 1 + 1e-6)
        self.table.refuse(name, wrong, "a probability must be above 0 and at most 1, got {}")
        return np.minimum(found, 1)


def _tracked_columns(table: Table) -> dict[str, str]:
    """Return the names of a tracker's own columns, or nothing if this is another kind of log."""
    header = list(table.labels)
    spelt = ((own, find(TRACKED_PREFIX + own, header) or find(own, header)) for own in TRACKED)
    found = {own: name for own, name in spelt if name}
    return found if found.keys() >= {"arms_above", "place", "probability"} else {}


def one_reward(value: Any, name: str = "reward") -> float:
    """Check a single reward, which may be a NumPy or JAX scalar."""
    if type(value) in (float, int, bool) and -MOST_REWARD <= value <= MOST_REWARD:
        return float(value)
    try:
        found = values.number(value.item() if getattr(value, "shape", None) == () else value)
    except ValueError:
        found = math.nan
    if not abs(found) <= MOST_REWARD:
        raise ValueError(f"{name} must be a number within ±{MOST_REWARD:g}, got {shown(value)}")
    return found
