"""Times, ids, gaps and quotes in logs."""

import csv
import io
import uuid
from datetime import UTC, datetime, timedelta

import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax.datasets import read_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MOMENT = datetime(2012, 4, 3, 18, 0, 9, tzinfo=UTC).timestamp()


def times(values):
    return read_log(pl.DataFrame({"user": range(len(values)), "item": 5, "time": values})).frame


def read(folder, text, **options):
    (folder / "log").write_bytes(text.encode())
    return read_log(folder / "log", **options).frame.rows()


def test_a_column_has_one_unit_unless_mixed_ones_give_likely_dates():
    assert times([100_000_000_001, 99_999_999_999])["time"].to_list() == pytest.approx(
        [99_999_999.999, 100_000_000.001], abs=1e-4
    )
    mixed = times([1_700_000_002, 1_700_000_001_000, 0, 1_700_000_003_000_000])
    assert mixed["time"].to_list() == [0, 1_700_000_001, 1_700_000_002, 1_700_000_003]
    with pytest.warns(UserWarning, match="row 21.*seem mixed"):
        times([1_700_000_000, 1_700_000_000_000] * 10 + [5])


@given(start=st.sampled_from([1, 10**8, 10**11, 10**14]), steps=st.permutations(range(-1, 5)))
def test_neighbouring_numbers_keep_their_order(start, steps):
    users = times([start + step for step in steps])["user"]
    assert [steps[int(user)] for user in users] == sorted(steps)


@pytest.mark.parametrize(
    "text",
    [
        "Tue Apr 03 18:00:09 +0000 2012",
        "Tue Apr  3 18:00:09 2012",
        "Tue Apr 03 11:00:09 PDT 2012",
        "Tue, 03 Apr 2012 20:00:09 +0200",
        "Tue Apr 03 2012 20:00:09 GMT+0200 (Central European Summer Time)",
        "03/Apr/2012:11:00:09 -0700",
        "April 3rd, 2012 at 6:00:09 PM",
    ],
)
def test_dates_as_programs_write_them(text):
    assert times([text])["time"].item() == MOMENT


def test_a_separate_clock_is_never_dropped_in_silence():
    table = pl.DataFrame(
        {"user": [1], "item": 2, "date": "2012-04-03T00:00+02:00", "time": "20:00:09"}
    )
    assert read_log(table).frame["time"].item() == MOMENT
    with pytest.raises(ValueError, match="has its own time of day"):
        read_log(table.with_columns(date=pl.lit("2012-04-03 08:00")), "time=date+time")


def test_durations_are_seconds():
    spans = [timedelta(days=1, seconds=5), timedelta(seconds=1.5)]
    table = pd.DataFrame({"user": [0, 1], "item": 5, "time": spans})
    for log in (times(spans), read_log(table).frame, times([*table.time.astype(str)])):
        assert log.rows() == [("1", "5", 1.5), ("0", "5", 86_405)]


def titled(delimiter, titles):
    rows = [(f"u{n}", f"i{n % 7}", titles.get(n, "A film"), f"{n % 5}") for n in range(1000)]
    text = "\n".join(map(delimiter.join, [("user", "item", "title", "rating"), *rows]))
    return text, [(user, item, float(rating)) for user, item, _, rating in rows]


STRAYS = [
    {10: '"Heat', 120: 'Twelve"'},
    {10: '"Heat', 11: 'Twelve"'},
    {10: '"Heat', 120: '"Quoted"'},
    {10: '"Weird" Al', 999: '"'},
    dict.fromkeys(range(0, 1000, 3), '"'),
]


@pytest.mark.parametrize("titles", STRAYS)
def test_a_stray_quote_swallows_no_row(tmp_path, titles):
    text, rows = titled("\t", titles)
    assert read(tmp_path, text) == rows
    text, rows = titled(",", titles)
    with pytest.warns(UserWarning, match=f"line {min(titles) + 2}, has a stray quote"):
        assert read(tmp_path, text) == rows


def test_rows_inside_a_quote_that_cannot_be_undone_are_never_lost_in_silence(tmp_path):
    with pytest.raises(ValueError, match="line 12: a quote opens a cell that runs to line 122"):
        read(tmp_path, titled(",", {10: '"Heat, again', 120: 'Twelve"'})[0])
    with pytest.warns(UserWarning, match="lines 12 to 14, are one quoted cell"):
        read(tmp_path, titled(",", {10: '"Heat, again', 12: 'Twelve"'})[0])


def test_a_stray_quote_in_a_tab_separated_id_is_part_of_it(tmp_path):
    rows = read(tmp_path, 'user\titem\na\t"Heat\nb\tUp\nc\t7"\n')
    assert rows == [("a", '"Heat'), ("b", "Up"), ("c", '7"')]


@pytest.mark.filterwarnings("ignore:.*look like rows")
@given(
    notes=st.lists(st.text('ab1 ,\t"\n', max_size=12), min_size=1, max_size=5),
    delimiter=st.sampled_from(",\t"),
    position=st.integers(0, 3),
)
def test_quoted_text_of_several_lines_is_still_one_cell(tmp_path, notes, delimiter, position):
    rows = [[f"u{n}", f"i{n}", "5"] for n in range(len(notes) + 1)]
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(
        [*row[:position], note, *row[position:]]
        for row, note in zip(
            [["user", "item", "rating"], *rows], ["note", "x", *notes], strict=True
        )
    )
    assert read(tmp_path, buffer.getvalue()) == [(user, item, 5) for user, item, _ in rows]


def users(values):
    return read_log(pd.DataFrame({"user": values, "item": "a"})).frame["user"].to_list()


def test_whole_numbers_lose_the_point_that_pandas_gave_them():
    assert users(["151.0", "151", "007", "7"]) == ["151", "151", "007", "7"]
    assert users(["1,510", "1\xa0510", "22"]) == ["1510", "1510", "22"]
    assert users(["1.0", "1", "1.5"]) == ["1.0", "1", "1.5"]
    assert users(["2.0", "Heat"]) == ["2.0", "Heat"]
    with pytest.warns(UserWarning, match="may have lost digits"):
        users(["1.23457E+17"])


def test_bytes_and_uuids_are_text(tmp_path):
    one = uuid.UUID("12345678-1234-4678-9234-567812345678")
    raw, text = [b"ab", "zoë".encode(), one.bytes, b"\xff\0"], ["ab", "zoë", str(one), "ff00"]
    pl.DataFrame({"user": raw, "item": "a"}).write_parquet(tmp_path / "log")
    assert users(raw) == read_log(tmp_path / "log").frame["user"].to_list() == text
    assert users([one]) == [str(one)]


@pytest.mark.parametrize("gap", ["", "NA", "null", "\\N", "nan"])
def test_missing_ids_stop_and_can_be_left_out_and_counted(tmp_path, gap):
    text = "user,item,rating\n" + "".join(f"{n if n % 4 else gap},a,1\n" for n in range(100))
    with pytest.raises(ValueError, match=r"line 2, .*id is missing \(24 more.*--skip-missing"):
        read(tmp_path, text)
    with pytest.warns(UserWarning, match="left out 25 of 100 rows: 25 with no user"):
        rows = read(tmp_path, text, skip_missing=True)
    assert rows == [(str(n), "a", 1) for n in range(100) if n % 4]
    with pytest.warns(UserWarning, match="left out"), pytest.raises(ValueError, match="line 102"):
        read(tmp_path, text + "5,a,many\n", skip_missing=True)


def test_na_among_words_is_an_id_and_among_codes_is_pointed_out():
    assert users(["ann", "NA", "bo", "cy", "NA"]) == ["ann", "NA", "bo", "cy", "NA"]
    with pytest.warns(UserWarning, match="'NA' is taken as one user in 2 rows"):
        users(["C1", "NA", "C2", "NA"])


def test_long_nullable_ids_keep_their_digits():
    table = pd.DataFrame({"user": pd.array([2**53 + 1, None], "Int64"), "item": "a"})
    with pytest.warns(UserWarning, match="left out 1 of 2"):
        assert read_log(table, skip_missing=True).frame.rows() == [(str(2**53 + 1), "a")]
