"""What the first values of a column say about its role."""

from functools import cached_property

import polars as pl

from psijax._tables import dates, times
from psijax._tables.cells import PLACEHOLDERS, TRUTHS
from psijax._tables.ids import is_many, to_text
from psijax._tables.raw_table import SAMPLE_ROWS

_ENOUGH_GROUPS = 10
_MOST_KINDS = 8


class ColumnProfile:
    """A column's name and its first cells. A kind holds if nearly all filled cells are of it."""

    def __init__(self, name: str, cells: pl.Series) -> None:
        self.name, self._cells = name.strip(), cells

    @cached_property
    def text(self) -> pl.Series:
        """The cells in lower case, with null for gaps."""
        has_lists = self._cells.dtype == pl.Object and any(map(is_many, self._cells))
        if has_lists or self._cells.dtype.is_nested():
            return pl.Series([None] * len(self._cells), dtype=pl.String)
        text = to_text(self._cells).str.to_lowercase()
        return text.set(text.is_in(["", *PLACEHOLDERS]).fill_null(False), None)

    @cached_property
    def _filled(self) -> pl.Series:
        return self.text.drop_nulls()

    def _mostly(self, matches: pl.Series) -> bool:
        return len(matches) > 0 and matches.fill_null(False).sum() >= 0.9 * len(matches)

    @property
    def _is_epoch(self) -> bool:
        return self._mostly(times.is_plausible_epoch(self._numbers))

    @property
    def is_empty(self) -> bool:
        """No cell is filled."""
        return self._filled.is_empty()

    @property
    def may_have_values(self) -> bool:
        """Some cell is filled, or there are more rows than these."""
        return not self.is_empty or len(self.text) >= SAMPLE_ROWS

    @cached_property
    def is_flag(self) -> bool:
        """Yes and no, in any spelling."""
        pattern = f"^(?:-?[01](?:[.,]0+)?|{'|'.join(TRUTHS)})$"
        flags = self._filled.str.contains(pattern)
        # A stray word is a bad cell, but a 2 makes this a column of counts.
        return self._mostly(flags) and self._numbers.filter(~flags).is_null().all()

    @cached_property
    def _numbers(self) -> pl.Series:
        return self._filled.str.replace(",", ".").cast(pl.Float64, strict=False)

    @property
    def is_number(self) -> bool:
        """Numbers."""
        return self._mostly(self._numbers.is_not_null())

    @property
    def has_fractions(self) -> bool:
        """Numbers that are not all whole, as ids would be."""
        return self.is_number and bool((self._numbers != self._numbers.floor()).any())

    @cached_property
    def is_date(self) -> bool:
        """Dates in words or with separators, with or without a time of day."""
        if self.is_number:
            return False
        some = self._filled.head(30)
        found = [len(cell) < 80 and dates.could_be_date(cell) for cell in some]
        return self._mostly(pl.Series(found, dtype=pl.Boolean))

    @cached_property
    def is_clock(self) -> bool:
        """Times of day."""
        found = [dates.time_of_day(cell) is not None for cell in self._filled.head(30)]
        return self._mostly(pl.Series(found, dtype=pl.Boolean))

    @property
    def has_time_of_day(self) -> bool:
        """Times that say more than their date."""
        clocks = times.is_past_midnight(self._filled)
        return bool(clocks.any()) or self._is_epoch

    @cached_property
    def is_moment(self) -> bool:
        """Dates, or numbers that would be likely ones."""
        is_days = self._mostly(self._numbers.is_between(*times.SPREADSHEET_DAYS))
        is_serial = is_days and "date" in self.name.lower()
        is_compact = self._mostly(self._filled.str.contains(f"^{times.COMPACT_DATE}$"))
        return self.is_date or is_serial or is_compact or self._is_epoch

    @property
    def is_few_words(self) -> bool:
        """A few words that repeat, such as view, cart and buy."""
        kinds = self._filled.n_unique()
        return not self.is_number and 1 < kinds <= min(_MOST_KINDS, len(self._filled) - 1)

    @property
    def kinds(self) -> list[str]:
        """The values, in order of first appearance."""
        return self._filled.unique(maintain_order=True).to_list()

    @property
    def is_unique(self) -> bool:
        """No value repeats in a fair number of rows."""
        return self._filled.n_unique() == len(self._filled) >= 5 * _ENOUGH_GROUPS

    @property
    def has_many_values(self) -> bool:
        """As many as ids would have."""
        return self._filled.n_unique() >= min(2 * _ENOUGH_GROUPS, len(self._filled) / 4)

    @property
    def has_digits(self) -> bool:
        """Text with digits in it."""
        return self._mostly(self._filled.str.contains(r"\d"))

    def is_at_most(self, other: "ColumnProfile") -> bool:
        """Whether both hold counts, and this one's are no larger."""
        own, others = (each.text.cast(pl.Float64, strict=False) for each in (self, other))
        return self._mostly(((own >= 0) & (own <= others) & (others % 1 == 0)).drop_nulls())

    def is_fixed_by(self, other: "ColumnProfile") -> bool | None:
        """Whether rows that agree in the other column agree in this. None if too few show it."""
        pairs = pl.DataFrame({"key": other.text, "value": self.text}).drop_nulls()
        groups = pairs.group_by("key").agg(rows=pl.len(), values=pl.col("value").n_unique())
        varied = groups.filter(pl.col("rows") > 1)["values"] > 1
        if varied.sum() > 0.02 * len(varied):
            return False
        return True if len(varied) >= _ENOUGH_GROUPS and self._filled.n_unique() > 1 else None
