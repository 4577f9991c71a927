"""The user's ids for the arms, and the slots of the policy in which those are held."""

import contextlib
import copy
import functools
import hashlib
import heapq
import math
import re
import unicodedata
import uuid
import warnings
import zlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import polars as pl

from psijax._inputs.host_arrays import is_pandas_frame
from psijax._tables import ids, listed, shown

ArmId = Hashable  # text, a number, a UUID or a tuple of those
REMOVED, UNKNOWN = -1, -2

_RECENT, FILTER_BYTES = 10_000, 2**19
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,999}")


class RemovedIds:
    """The keys of the latest arms that were removed, and a Bloom filter of the older ones.

    So its size is bounded and it never forgets. It can take an unknown id for an old one.
    """

    def __init__(self, keys: Iterable[str] = (), older: bytes = b"") -> None:
        self.recent, self.older = dict[str, None](), bytearray(older)
        self.extend(keys)

    def extend(self, keys: Iterable[str]) -> None:
        """Add some keys."""
        self.recent.update(dict.fromkeys(keys))
        if len(self.recent) > 2 * _RECENT:
            keys, self.older = list(self.recent), self.older or bytearray(FILTER_BYTES)
            for byte, bit in (each for key in keys[:-_RECENT] for each in _bits(key)):
                self.older[byte] |= bit
            self.recent = dict.fromkeys(keys[-_RECENT:])

    def __contains__(self, key: str) -> bool:
        older = self.older and all(self.older[byte] & bit for byte, bit in _bits(key))
        return key in self.recent or bool(older)


def _bits(key: str) -> Iterator[tuple[int, int]]:
    digest = hashlib.blake2s(key.encode(), digest_size=16).digest()
    words = (int.from_bytes(digest[at : at + 4]) for at in range(0, 16, 4))
    return ((word // 8 % FILTER_BYTES, 1 << word % 8) for word in words)


class ArmIds:
    """The arms in the order in which they came. A change takes a time that depends only on it.

    An id is also found by its text, its *key*, so the arm 7 is the "7" of a CSV file.
    """

    def __init__(
        self,
        arms: Iterable[object] = (),
        slots: Sequence[int] | None = None,
        removed: RemovedIds | None = None,
    ) -> None:
        self._slots: dict[ArmId, int] = {}
        self._by_key: dict[str, int] = {}  # of all but whole numbers, and text that is its own key
        self._held: list[ArmId] = []  # by slot, with None in one that is free
        self._free: list[int] = []  # a heap
        self.removed, self.code = removed or RemovedIds(), 0  # which is the sum of `code_of` each
        if slots is not None:
            self._held = [None] * (max(slots, default=-1) + 1)
            self._free = sorted(set(range(len(self._held))).difference(slots))
        for at, arm in enumerate(map(_checked, arms)):
            self.refuse_twin(arm)
            self._put(arm, None if slots is None else slots[at])

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update({name: copy.copy(part) for name, part in vars(self).items()})
        twin.removed = RemovedIds(self.removed.recent, bytes(self.removed.older))
        return twin

    def __len__(self) -> int:
        return len(self._slots)

    def __iter__(self) -> Iterator[ArmId]:
        return iter(self._slots)

    def __getitem__(self, slot: int) -> ArmId:
        return self._held[slot]

    @property
    def span(self) -> int:
        """The number of slots up to the last that was ever used."""
        return len(self._held)

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """That of each arm."""
        return np.fromiter(self._slots.values(), np.int32, len(self))

    @functools.cached_property
    def ranks(self) -> np.ndarray:
        """The reverse: for each slot, which of the arms it holds, or 0."""
        ranks = np.zeros(max(self.span, 1), np.int32)
        ranks[self.slots] = np.arange(len(self))
        return ranks

    def refuse_twin(self, arm: ArmId) -> None:
        """Raise if it has this arm, or one with the same key."""
        if (slot := self._slots.get(arm, self._with_key(key_of(arm)))) is not None:
            same = "" if repr(arm) == repr(self[slot]) else f", as {arm!r} too"
            raise ValueError(f"the arm {self[slot]!r} is there twice{same}")

    def _put(self, arm: ArmId, slot: int | None) -> int:
        if slot is None and not self._free:
            self._held.append(arm)
            slot = len(self._held) - 1
        slot = heapq.heappop(self._free) if slot is None else slot
        self._slots[arm], self._held[slot], key = slot, arm, key_of(arm)
        if type(arm) is not int and key != arm:
            self._by_key[key] = slot
        self.removed.recent.pop(key, None)
        self.code += zlib.crc32(key.encode())
        return slot

    def add(self, arms: Iterable[ArmId]) -> list[int]:
        """Put arms that are checked and new into the first free slots, and return those."""
        self._forget_order()
        return [self._put(arm, None) for arm in arms]

    def remove(self, slots: Iterable[int]) -> None:
        """Free these slots."""
        self._forget_order()
        keys = []
        for slot in slots:
            arm, self._held[slot] = self._held[slot], None
            del self._slots[arm]
            keys.append(key_of(arm))
            self._by_key.pop(keys[-1], None)
            self.code -= zlib.crc32(keys[-1].encode())
            heapq.heappush(self._free, slot)
        self.removed.extend(keys)

    def _forget_order(self) -> None:
        for name in ("slots", "ranks"):
            vars(self).pop(name, None)

    def _with_key(self, key: str) -> int | None:
        slot = self._by_key.get(key, self._slots.get(key))
        if slot is None and _WHOLE.fullmatch(key):
            slot = self._slots.get(int(key))
            return slot if slot is not None and type(self[slot]) is int else None
        return slot

    def find(self, arm: object) -> int:
        """Return the slot of an arm, or `REMOVED` or `UNKNOWN`."""
        with contextlib.suppress(KeyError, TypeError):
            return self._slots[arm]
        key = "" if ids.is_many(arm) else ids.cell_key(arm)
        if (slot := self._with_key(key)) is not None:
            return slot
        if "." in key:
            with contextlib.suppress(ValueError, KeyError):
                return self._slots[float(key)]
        return REMOVED if key and key in self.removed else UNKNOWN

    def slot(self, arm: object, advice: str = "") -> int:
        """Do `find`, refusing an arm that the agent never had."""
        if type(arm) in (str, int) and arm in self._slots:
            return self._slots[arm]
        if (slot := self.find(arm)) == UNKNOWN:
            raise ValueError(self.unknown(shown(arm)) + advice)
        return slot

    def unknown(self, text: str) -> str:
        """Say that an arm is unknown."""
        return f"the arm {text} is unknown. The arms are {listed(self._slots)}"

    def allowed_slots(self, allowed: object) -> np.ndarray:
        """Return them in order, given the arms' ids or one flag for each arm."""
        is_flags = isinstance(allowed, np.ndarray) and allowed.dtype == bool and allowed.ndim == 1
        given = allowed if is_flags and isinstance(allowed, np.ndarray) else self.as_list(allowed)
        if not is_flags:
            is_flags = len(given) > 0 and all(isinstance(each, bool | np.bool_) for each in given)
        own = (self[self._slots[flag]] for flag in (False, True) if flag in self._slots)
        if is_flags and not any(isinstance(arm, bool) for arm in own):
            if len(given) != len(self):
                raise ValueError(f"allowed has {len(given)} flags for {len(self)} arms")
            return np.sort(self.slots[np.asarray(given, bool)])
        return np.array(sorted(set(map(self.slot, given)) - {REMOVED}), np.int32)

    def as_list(self, given: object) -> list[object]:
        """Take many ids, or one."""
        given = given.tolist() if isinstance(given, np.ndarray) else given
        is_one = isinstance(given, str | bytes) or (
            isinstance(given, tuple) and given in self._slots
        )
        return in_order(given) if isinstance(given, Iterable) and not is_one else [given]


def plain_ids(given: list[object], source: object) -> ArmIds:
    """Return the ids of arms that have no features. `source` is what they were listed from."""
    if isinstance(source, pl.DataFrame) or any(isinstance(each, dict) for each in given[:1]):
        raise ValueError("a table of arms needs an agent that was made with arm_id")
    if is_pandas_frame(source):
        message = "the frame's column names are taken as the arms. For its rows, give arm_id"
        warnings.warn(message, stacklevel=5)
    return ArmIds(given)


def key_of(arm: object) -> str:
    """Return the text by which an arm is found."""
    return str(arm) if type(arm) is int else ids.cell_key(arm)


@functools.lru_cache(maxsize=1024, typed=True)
def code_of(arm: object) -> int:
    """Return a number that stands for an arm wherever its slot might change."""
    return zlib.crc32(key_of(arm).encode())


def portable(arms: Iterable[ArmId]) -> list[ArmId]:
    """Return ids as JSON can hold them, and `find` finds them: all numbers or all text."""
    arms = list(arms)
    return arms if set(map(type, arms)) == {int} else [key_of(arm) for arm in arms]


def could_be_arms(distinct: int, rows: int) -> bool:
    """Whether a column has few enough distinct values to be the arms, and not ids of rows."""
    return distinct <= max(rows / 2, 200)


def look_alikes(arms: Iterable[object]) -> Iterator[tuple[int, int]]:
    """Yield the indices of texts that differ only in case, spacing or the marks around them."""
    first: dict[str, int] = {}
    for at, arm in enumerate(arms):
        if isinstance(arm, str):
            text = unicodedata.normalize("NFKC", arm).casefold()
            text = re.sub(r"(?<=[^\W\d_])[\s_-]+|[\s\u200b]+", "", text).strip(".,;:!?'\"`")
            if text and first.setdefault(text, at) != at:
                yield first[text], at


def in_order(arms: Iterable[object]) -> list[object]:
    """A set of texts has another order in each process, and so would give other decisions."""
    return sorted(arms, key=repr) if isinstance(arms, set | frozenset) else list(arms)


def _checked(arm: object) -> ArmId:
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


def as_column(arms: Sequence[ArmId]) -> pl.Series:
    """Return ids as a column that gives them back as they are."""
    if len(kinds := set(map(type, arms))) == 1 and kinds <= {str, int, float, bool, bytes}:
        with contextlib.suppress(OverflowError, TypeError, UnicodeError):
            return pl.Series(list(arms))
    return ids.object_column(arms)


def to_json(arms: Sequence[ArmId]) -> list[Any]:
    """Spell ids so that they come back with their types."""

    def spelt(arm: ArmId) -> object:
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
