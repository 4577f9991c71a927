"""The two policies for matching ids, which saved recommenders and agents depend on."""

import polars as pl
import pytest

from psijax._tables import ids


@pytest.mark.parametrize(
    ("written", "by_column", "by_cell"),
    [
        ("1.0", "1", "1"),
        ("1,510", "1510", "1,510"),
        ("TRUE", "TRUE", "true"),
        ("b'ab'", "ab", "b'ab'"),
        ("'=a", "=a", "=a"),
        ("007", "007", "007"),
    ],
)
def test_each_policy_keeps_its_keys(written, by_column, by_cell):
    assert ids.column_keys(pl.Series([written])).to_list() == [by_column]
    assert ids.cell_key(written) == by_cell


def test_beside_a_fraction_a_column_takes_whole_floats_for_versions():
    assert ids.column_keys(pl.Series(["1.0", "1.5"])).to_list() == ["1.0", "1.5"]
