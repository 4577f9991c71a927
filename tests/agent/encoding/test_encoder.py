"""The kinds of columns, their encoding, and tables in every form."""

import datetime
import decimal
import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax._tables.named_columns import read_table
from psijax.agent import Agent
from psijax.agent.encoding import kind_inference, values
from psijax.agent.encoding.column_kinds import Number
from psijax.agent.encoding.encoder import Encoder


def infer(sample, **kinds):
    return kind_inference.infer(read_table(sample), kinds, has_rows=True)


def dense(encoder, table):
    return encoder.many(encoder.read(table, [])).dense()


pytestmark = pytest.mark.filterwarnings("ignore:many values of the column")

ENCODER = infer(
    {
        "age": [float(age) for age in range(20, 60)],
        "city": ["Oslo", "7", None, "Zoë"] * 10,
        "member": [True, False] * 20,
        "note": [f"note number {at}" for at in range(40)],
    }
)


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        ([1, 2.5, None], "number"),
        (["1", " 2.5", "NA", "1e3", "1,234,567"], "number"),
        ([0, 1, 1], "number"),
        ([decimal.Decimal("1.5")], "number"),
        ([True, None, False], "boolean"),
        (["TRUE", "false", ""], "boolean"),
        (["t", "f"], "category"),
        (["2", "3", "4", "5more"], "category"),
        (["01234", "90210"], "category"),
        (["Married-civ-spouse", "Never-married"], "category"),
        (["New York", "Los Angeles"] * 9, "category"),
        (["where is my card", "top up failed"], "text"),
        (["I would like a refund please"] * 9, "text"),
        (["カードが届きません", "返金をお願いします"], "text"),
    ],
)
def test_kinds_are_inferred_alike_from_every_form(cells, kind):
    for sample in ({"c": cells}, pd.DataFrame({"c": cells}), [{"c": cell} for cell in cells]):
        assert infer(sample).kinds == {"c": kind}


def test_declared_types_names_and_kinds_count():
    frame = pd.DataFrame(
        {"a": pd.Categorical([1, 2]), "storeId": [4, 5], "paid": [4, 5], 0: [1, 2]}
    )
    assert list(infer(frame).kinds.values()) == ["category", "category", "number", "number"]
    told = infer(frame, a="number", paid="ignore", storeId="text").kinds
    assert told == {"a": "number", "storeId": "text", "0": "number", "paid": "ignore"}
    for when in (datetime.datetime(2024, 1, 2), "2024-01-02T10:00:00Z", "2/1/2024"):
        with pytest.warns(UserWarning, match="'when' holds dates or times"):
            assert infer(pl.DataFrame({"when": [when]})).kinds == {"when": "ignore"}
    with pytest.warns(UserWarning, match=r"'\$0' is no plain number"):
        infer({"price": [f"${price}" for price in range(30)]})
    with pytest.raises(ValueError, match=r"row 31, column 'n'.*'ten'.*--kinds n=category"):
        infer({"n": [*range(30), "ten"]})


def test_a_number_worked_out_by_hand():
    encoder = Encoder([Number("n", 10, 2, 0.5, [8, 10, 14], 3)], [], 0)
    expected = {
        11: [0.25, 0, 0, 2.25, 0.75],
        7: [-0.75, 0, 3, 0, 0],
        10 + 2 * (1.5 + np.e): [1.5, 0, 0, 0, 3],
        1e200: [4, 0, 0, 0, 3],
        None: [0, 1, 0, 0, 0],
    }
    for value, row in expected.items():
        np.testing.assert_allclose(encoder.one({"n": value}), [8, *row], rtol=1e-6)


def test_outliers_and_units_do_not_set_the_scale():
    numbers = np.random.default_rng(0).normal(size=500)
    plain = dense(infer({"n": numbers}), {"n": numbers})
    far = 1.7e9 + 1e3 * numbers
    np.testing.assert_allclose(dense(infer({"n": [*far, 1e30]}), {"n": far}), plain, atol=0.2)


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        (
            "age",
            [31, 31.0, "31", " 3.1e1 ", np.int8(31), np.float32(31), decimal.Decimal(31), "３１"],
        ),
        ("age", [None, np.nan, pd.NA, "", "NA", "?", np.float32("nan")]),
        ("city", [7, "7", 7.0, "7.0", np.int64(7), b"7"]),
        ("city", ["Zoë", " Zoe\u0308 "]),
        ("city", ["Bern", np.str_("BERN")]),
        ("city", ["Oslo", "oslo", "Ｏｓｌｏ"]),
        ("city", ["\ud800", "\\ud800"]),
        ("city", ["@Zoë", "'@Zoë"]),
        ("city", ["=1+1", "'=1+1"]),
        ("city", [None, np.nan, pd.NaT, ""]),
        ("member", [True, np.True_, 1, 1.0, "TRUE", "yes"]),
        ("note", ["Größe, bitte!", "BITTE grösse bitte"]),
    ],
)
def test_spellings_of_one_value_are_one_context(name, spellings):
    rows = [{"age": 1, "city": "a", "member": 0, "note": "a"} | {name: each} for each in spellings]
    found = np.array([*map(ENCODER.one, rows), *dense(ENCODER, rows)])
    assert (found == found[0]).all()


def test_different_values_are_different_contexts():
    cities = ["Oslo", "Bern", "Riga", "007", "7", None]
    assert len({ENCODER.one({"city": city}).tobytes() for city in cities}) == len(cities)
    codes = infer({"code": ["a", "A"]})
    assert (codes.one({"code": "a"}) != codes.one({"code": "A"})).any()
    assert values.words("हिन्दी भाषा, 東京都") == ["हिन्दी", "भाषा", "東京", "京都"]


def test_a_context_that_is_refilled_is_read_again():
    context, cell = {"city": 1}, np.array(20.0)
    first = ENCODER.one(context)
    context["city"] = True
    assert (ENCODER.one(context) != first).any()
    first = ENCODER.one({"age": cell})
    cell[()] = 50
    assert [*ENCODER.one({"age": cell})] == [*ENCODER.one({"age": 50})] != [*first]


ROW = st.fixed_dictionaries(
    {
        "age": st.none() | st.floats(allow_infinity=False) | st.integers(0, 70).map(float),
        "city": st.none() | st.sampled_from(["Oslo", "7"]) | st.text("abé =-.01\n", max_size=4),
        "member": st.none() | st.booleans(),
        "note": st.none() | st.text(st.characters(codec="utf-8"), max_size=30),
    }
)


@given(st.lists(ROW, min_size=1, max_size=5))
def test_rows_and_frames_give_the_same_bits(rows):
    expected = b"".join(map(ENCODER.one, rows))
    assert ENCODER.flat_many(rows).tobytes() == expected
    polars, pandas = pl.DataFrame(rows), pd.DataFrame(rows)
    for table in (rows, polars, polars.lazy(), pandas, pandas.set_index(pandas.index + 5)):
        assert dense(ENCODER, table).tobytes() == expected
    for row in (polars[:1], pandas[:1], pandas.iloc[0], next(pandas.itertuples(index=False))):
        assert expected.startswith(ENCODER.one(row).tobytes())


@given(st.lists(st.none() | st.integers() | st.sampled_from(["7", " 7.0", "NA", True]), min_size=1))
def test_dicts_of_mixed_types_give_the_same_bits_a_column_at_a_time(cells):
    rows = [{"age": cell, "city": cell, "note": cell} for cell in cells]
    assert ENCODER.flat_many(rows).tobytes() == b"".join(map(ENCODER.flat, rows))


ROWS = [
    {"age": 31.5, "city": "Zoë", "member": True, "note": 'a "quote", a comma\nand a line'},
    {"age": None, "city": None, "member": None, "note": None},
    {"age": 1200.0, "city": "7", "member": False, "note": "age city"},
]
CSV = pl.DataFrame(ROWS).write_csv()


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("./table.csv", CSV)
        archive.writestr("README.txt", "About this table\n")


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text(CSV + ",,,\n\n", "utf-16"),
        lambda path: path.write_bytes(gzip.compress(f"By age and city\n\n{CSV}".encode())),
        lambda path: path.write_text(CSV.replace("age,city", " Age ,CITY", 1), "utf-8-sig"),
        lambda path: pd.DataFrame(ROWS).to_csv(path, sep=";", decimal=","),
        lambda path: pl.DataFrame(ROWS).write_csv(path, separator="\t"),
        lambda path: pl.DataFrame(ROWS).write_parquet(path),
        lambda path: path.write_text(json.dumps(ROWS)),
        lambda path: pd.DataFrame(ROWS).to_excel(path, index=False, startrow=2, engine="openpyxl"),
        zipped,
    ],
)
def test_files_give_the_same_contexts(tmp_path, write):
    write(tmp_path / "table.xlsx")
    assert dense(ENCODER, tmp_path / "table.xlsx").tobytes() == b"".join(map(ENCODER.one, ROWS))


def test_a_single_column_is_never_split(tmp_path):
    (tmp_path / "t.csv").write_text('note\nwhere, oh where\n\n"is, it"\nlost; found\n')
    with pytest.warns(UserWarning, match="lacks 'age', 'city', 'member'"):
        found = dense(ENCODER, tmp_path / "t.csv")
    notes = ["where oh", None, "is it", "lost found"]
    assert found.tobytes() == b"".join(ENCODER.one({"note": note}) for note in notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,age\n1,2\n", "two columns named 'age'"),
        ("age,city\n1,a\nx,b\n", r"line 3, column 1 \(age\): expected a finite number, got 'x'"),
        ("age,city\n1,a\n2\n", "line 3, column 2: the row has 1 fields"),
        ('{"age": 1, "city": ["a"]}\n' * 2, "line 1, column 'city': expected one value"),
        ("age,town\n1,a\n", "unknown column 'town'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*lacks")
def test_bad_files_are_named(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        dense(ENCODER, tmp_path / "t.csv")


@pytest.mark.parametrize(("rows", "words"), [(12, 1), (1000, 150)])
def test_numbers_with_a_word_among_them_get_a_warning_that_names_the_cell(rows, words):
    prices = ["POA" if 3 <= at < 3 + words else str(at + 0.5) for at in range(rows)]
    with pytest.warns(UserWarning, match="row 4.*'price'.*category, since 'POA' is no number"):
        assert Agent([1], {"price": prices}).kinds == {"price": "category"}


def test_a_point_that_may_part_thousands_is_refused_beside_decimal_commas(tmp_path):
    (path := tmp_path / "arms.csv").write_text("id;price;views\n1;5,55;1.200\n2;1,94;800\n")
    with pytest.raises(ValueError, match=r"line 2, column 3 \(views\): '1\.200' could have"):
        Agent(path, arm_id="id")
