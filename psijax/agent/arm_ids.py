"""The user's ids for the arms."""

import contextlib
import math
import re
import unicodedata
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import polars as pl

from psijax._tables import ids, listed, shown

REMOVED, UNKNOWN = -1, -2


class ArmIds:
    """The arms in order, and those that were removed. It never changes.

    An id is also found by its text, so the arm 7 is the "7" of a CSV file.
    """

    def __init__(self, arms: Iterable[Any], removed: Iterable[str] = ()) -> None:
        checked = tuple(map(_checked, arms))
        keys = [str(arm) if type(arm) is int else ids.cell_key(arm) for arm in checked]
        self._index(checked, keys, [zlib.crc32(key.encode()) for key in keys], removed)

    def _index(
        self, arms: tuple[Any, ...], keys: list[str], codes: list[int], removed: Any
    ) -> Self:
        self.arms, self._keys = arms, keys
        self._by_id = dict(zip(arms, range(len(arms)), strict=True))
        self._by_key = dict(zip(keys, range(len(arms)), strict=True))
        if min(len(self._by_id), len(self._by_key)) < len(arms):
            for at, (arm, key) in enumerate(zip(arms, keys, strict=True)):
                if (twin := max(self._by_id[arm], self._by_key[key])) != at:
                    same = "" if repr(arm) == repr(arms[twin]) else f", as {arms[twin]!r} too"
                    raise ValueError(f"the arm {arm!r} is there twice{same}")
        self.removed = frozenset(key for key in removed if key not in self._by_key)
        # These stand for the arms wherever their places might change.
        self.codes, self.code = codes, zlib.crc32(np.array(codes, "<u4").tobytes())
        return self

    def __len__(self) -> int:
        return len(self.arms)

    def find(self, arm: Any) -> int:
        """Return the place of an arm, or `REMOVED` or `UNKNOWN`."""
        with contextlib.suppress(KeyError, TypeError):
            return self._by_id[arm]
        key = "" if ids.is_many(arm) else ids.cell_key(arm)
        if key not in self._by_key and "." in key:
            with contextlib.suppress(ValueError, KeyError):
                return self._by_id[float(key)]
        return self._by_key.get(key, REMOVED if key in self.removed else UNKNOWN)

    def place(self, arm: Any, advice: str = "") -> int:
        """Do `find`, refusing an arm that the agent never had."""
        if type(arm) in (str, int) and arm in self._by_id:
            return self._by_id[arm]
        if (place := self.find(arm)) == UNKNOWN:
            raise ValueError(self.unknown(shown(arm)) + advice)
        return place

    def unknown(self, text: str) -> str:
        """Say that an arm is unknown."""
        return f"the arm {text} is unknown. The arms are {listed(self.arms)}"

    def allowed_places(self, allowed: Any) -> np.ndarray:
        """Return them in order, given the arms' ids, one flag for each arm, or None for all."""
        given = self.arms if allowed is None else allowed
        is_flags = isinstance(given, np.ndarray) and given.dtype == bool and given.ndim == 1
        if not is_flags:
            given = self.as_list(given.tolist() if isinstance(given, np.ndarray) else given)
            is_flags = len(given) > 0 and all(isinstance(each, bool | np.bool_) for each in given)
        own = (self.arms[self._by_id[flag]] for flag in (False, True) if flag in self._by_id)
        if is_flags and not any(isinstance(arm, bool) for arm in own):
            if len(given) != len(self):
                raise ValueError(f"allowed has {len(given)} flags for {len(self)} arms")
            places = np.flatnonzero(given)
        else:
            places = np.array(sorted(set(map(self.place, given)) - {REMOVED}), int)
        if not len(places):
            raise ValueError("no arm is allowed" if self.arms else "the agent has no arms")
        return places

    def as_list(self, given: Any) -> list[Any]:
        """Take many ids, or one."""
        one = isinstance(given, str | bytes) or not isinstance(given, Iterable)
        is_tuple_id = isinstance(given, tuple) and given in self._by_id
        return [given] if one or is_tuple_id else in_order(given)

    def portable(self, places: Sequence[int]) -> list[Any]:
        """Return some ids as JSON can hold them, and `find` finds them: all numbers or all text."""
        arms = [self.arms[at] for at in places]
        return arms if set(map(type, arms)) == {int} else [self._keys[at] for at in places]

    def rearranged(self, kept: Sequence[int], new: "ArmIds") -> "ArmIds":
        """Return the arms at these places, and then new ones. The others count as removed."""
        pairs: Any = (self.arms, new.arms), (self._keys, new._keys), (self.codes, new.codes)
        arms, keys, codes = ([*map(old.__getitem__, kept), *more] for old, more in pairs)
        removed = [*self.removed, *(self._keys if len(kept) < len(self) else ())]
        return ArmIds(())._index(tuple(arms), keys, codes, removed)


def could_be_arms(distinct: int, rows: int) -> bool:
    """Whether a column has few enough distinct values to be the arms, and not ids of rows."""
    return distinct <= max(rows / 2, 200)


def look_alikes(arms: Iterable[Any]) -> Iterator[tuple[int, int]]:
    """Yield the places of texts that differ only in case, spacing or the marks around them."""
    first: dict[str, int] = {}
    for at, arm in enumerate(arms):
        if isinstance(arm, str):
            text = unicodedata.normalize("NFKC", arm).casefold()
            text = re.sub(r"(?<=[^\W\d_])[\s_-]+|[\s\u200b]+", "", text).strip(".,;:!?'\"`")
            if text and first.setdefault(text, at) != at:
                yield first[text], at


def in_order(arms: Iterable[Any]) -> list[Any]:
    """A set of texts has another order in each process, and so would give other decisions."""
    return sorted(arms, key=repr) if isinstance(arms, set | frozenset) else list(arms)


def _checked(arm: Any) -> Any:
    if type(arm) is int:
        return arm
    arm = arm.item() if isinstance(arm, np.number | np.bool_ | np.character) else arm
    if isinstance(arm, tuple):
        return tuple(map(_checked, arm))
    plain = isinstance(arm, str | bytes | int | uuid.UUID)
    if not (plain or (isinstance(arm, float) and math.isfinite(arm))) or not ids.cell_key(arm):
        raise ValueError(
            f"an arm must be text, a number, a UUID or a tuple of those, got {shown(arm)}"
        )
    return arm


def as_column(arms: Sequence[Any]) -> pl.Series:
    """Return ids as a column that gives them back as they are."""
    if len(kinds := set(map(type, arms))) == 1 and kinds <= {str, int, float, bool, bytes}:
        with contextlib.suppress(OverflowError, TypeError, UnicodeError):
            return pl.Series(list(arms))
    return ids.object_column(arms)


def to_json(arms: Sequence[Any]) -> list[Any]:
    """Spell ids so that they come back with their types."""

    def spelt(arm: Any) -> Any:
        if isinstance(arm, bytes | uuid.UUID):
            return {"bytes": arm.hex()} if isinstance(arm, bytes) else {"uuid": str(arm)}
        return to_json(arm) if isinstance(arm, tuple) else arm

    return list(arms) if set(map(type, arms)) <= {int, str} else [spelt(arm) for arm in arms]


def from_json(arms: list[Any]) -> tuple[Any, ...]:
    """Undo `to_json`."""

    def read(arm: Any) -> Any:
        if isinstance(arm, dict):
            return bytes.fromhex(arm["bytes"]) if "bytes" in arm else uuid.UUID(str(arm["uuid"]))
        return from_json(arm) if isinstance(arm, list) else arm

    return tuple(map(read, arms))
