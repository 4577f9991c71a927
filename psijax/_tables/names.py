"""Matching and showing the names of columns."""

import re
import reprlib
from collections.abc import Iterable, Sequence

# As in "Rating (1-5)" and "price:float".
NOTE = re.compile(r"[(\[:].*")


def fold(name: str) -> str:
    """Drop case, spacing, punctuation and a note at the end."""
    return re.sub(r"[\W_]+", "", NOTE.sub("", name)).casefold()


def find(name: object, header: Sequence[str]) -> str | None:
    """Return a name as the header spells it, which may differ in case or punctuation."""
    if (text := str(name).strip()) in header:
        return text
    alike = [each for each in header if each.strip().casefold() == text.casefold()]
    alike = alike or [each for each in header if fold(each) == fold(text) != ""]
    return alike[0] if len(alike) == 1 else None


def shown(value: object) -> str:
    """Show the start of any value, however long or deeply nested."""
    return f"{value!r:.60}" if isinstance(value, str) else reprlib.repr(value)[:60]


def listed(names: Iterable[object]) -> str:
    """Show the first few names."""
    names = list(names)
    first = ", ".join(f"{name!r:.40}" for name in names[:12])
    return first + f" and {len(names) - 12} more" * (len(names) > 12) or "none"
