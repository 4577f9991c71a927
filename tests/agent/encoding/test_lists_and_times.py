"""Tags, vectors, times and nested values, and the warnings about a sample that does not fit."""

import csv
import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax._tables import lists
from psijax.agent import Agent
from psijax.agent.agent import core_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GENRES = ["Café", "drama", "Sci-Fi", "film noir", "kids", "war"]


def log_of(rows, seed=0):
    """The first arm pays for drama, and the second by the vector's first number."""
    rng, log = np.random.default_rng(seed), []
    for _ in range(rows):
        tags = rng.choice(GENRES, rng.integers(4), replace=False).tolist()
        vector, arm = rng.normal(size=8).round(3).tolist(), int(rng.integers(2))
        reward = [2 * ("drama" in tags) - 1, vector[0]][arm]
        log.append({"tags": tags, "vector": vector, "arm": arm, "reward": reward})
    return log


def contexts(log):
    return [{"tags": row["tags"], "vector": row["vector"]} for row in log]


LOG, LATER = log_of(400), contexts(log_of(200, 1))


def taught(source):
    agent = Agent([0, 1], source, kinds={"arm": "ignore", "reward": "ignore"}, gamma=1)
    agent.learn_log(source)
    return agent


@pytest.mark.slow
def test_tags_and_vectors_are_learnt(tmp_path):
    taught(LOG).save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent")
    assert (agent.kinds["tags"], agent.kinds["vector"]) == ("tags", "vector")
    best = [row["vector"][0] > 2 * ("drama" in row["tags"]) - 1 for row in LATER]
    assert np.mean(agent.probabilities(LATER).argmax(1) == best) > 0.95
    np.testing.assert_allclose(
        [*map(agent.probabilities, LATER)], agent.probabilities(LATER), atol=1e-4
    )


def as_csv(tags, vector, encoding="utf-8", **dialect):
    def write(path):
        with path.open("w", encoding=encoding, newline="") as file:
            rows = ([tags(r["tags"]), vector(r["vector"]), r["arm"], r["reward"]] for r in LOG)
            csv.writer(file, **dialect).writerows([list(LOG[0]), *rows])

    return write


def joined(mark, each=str):
    return lambda cell: mark.join(map(each, cell))


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    "write",
    [
        as_csv(joined("|"), str),
        as_csv(joined(","), joined(","), "utf-16", delimiter="\t"),
        as_csv(joined(", ", str.upper), joined(" "), "utf-8-sig", quoting=csv.QUOTE_ALL),
        as_csv(joined("; "), joined(";", lambda n: str(n).replace(".", ",")), delimiter=";"),
        as_csv(str, lambda cell: str(tuple(cell)), delimiter="|"),
        as_csv(json.dumps, lambda cell: repr(np.array(cell, np.float32))),
        as_csv(lambda cell: str(np.array(cell)), lambda cell: str(np.array(cell))),
        as_csv(lambda cell: str(set(cell)), lambda cell: str(list(np.array(cell)))),
        as_csv(lambda cell: f"{{{','.join(cell)}}}", lambda cell: f"c({joined(', ')(cell)})"),
        lambda path: path.write_text("\n".join(map(json.dumps, LOG))),
        lambda path: pl.DataFrame(LOG, infer_schema_length=None).write_parquet(path),
        lambda path: pd.DataFrame(LOG).to_excel(path, index=False, engine="openpyxl"),
        lambda path: pd.DataFrame([row | {"vector": np.array(row["vector"])} for row in LOG]),
        lambda path: pl.DataFrame(
            LOG, schema_overrides={"vector": pl.Array(pl.Float32, 8)}, infer_schema_length=None
        ),
        lambda path: [row | {key: tuple(row[key]) for key in ("tags", "vector")} for row in LOG],
    ],
)
def test_a_log_gives_the_same_agent_however_it_is_saved(tmp_path, write):
    frame = write(path := tmp_path / "log.xlsx")
    found = taught(path if path.exists() else frame).probabilities(LATER)
    np.testing.assert_allclose(found, taught(LOG).probabilities(LATER), atol=1e-4)


TAG = st.text(
    st.characters(codec="utf-8", exclude_categories=["C", "Z", "M"]), min_size=1, max_size=6
)


@given(
    st.lists(TAG.map(lambda tag: f"t{tag}"), max_size=4),
    st.lists(st.floats(-1e30, 1e30), max_size=5),
)
def test_lists_come_back_from_their_text(tags, numbers):
    for spell in (str, json.dumps):
        assert lists.items(spell(tags)) == lists.items(tags)
        assert lists.numbers(spell(numbers)).tolist() == numbers


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["a|b"], "tags"),
        (["a,b", "c"], "tags"),
        (["red, blue", "blue, green", "red", "green, red"], "tags"),
        ([[3, 17], [5]], "tags"),
        (["1|2|3", "2|5"], "tags"),
        ([[0, 1, 0], [1, 0, 0]], "vector"),
        (["[0.1, 0.2]", None], "vector"),
        (["59.9,10.7", "41.9,12.5"], "vector"),
        (["1,5", "2,25"], "number"),
        (["Paris, TX", "Austin, TX", "Reno, NV"] * 9, "category"),
        (["oslo|ios", "rome|ios", "oslo|web"] * 9, "category"),
        ([("oslo", 1), ("rome", 2)] * 9, "category"),
        (["(none)", "google", "(direct)"] * 9, "category"),
        (["well, I would like a refund, please", "my card is lost, what do I do"], "text"),
        (["退款申请", "订单查询", "修改地址"], "text"),
        (["北京", "哈尔滨", "乌鲁木齐"] * 9, "category"),
    ],
)
def test_kinds_are_inferred(cells, kind):
    for sample in ([{"c": cell} for cell in cells], pd.DataFrame({"c": cells})):
        assert Agent([0], sample).kinds == {"c": kind}


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        ([0.5] * 7, "expected 8 numbers, got 7"),
        ("[0.1 ... 0.2]", "expected a list of finite numbers"),
        ([np.inf] * 8, "expected a list of finite numbers"),
        (np.ones((2, 4)), "expected a list of finite numbers"),
    ],
)
def test_a_bad_vector_is_named(cell, problem):
    agent, rows = Agent([0], LATER), [LATER[0], LATER[0], {"tags": [], "vector": cell}]
    with pytest.raises(ValueError, match=f"column 'vector': {problem}"):
        agent.choose(rows[2])
    with pytest.raises(ValueError, match=f"row 3, column 'vector': {problem}"):
        agent.choose_many(rows)
    with pytest.raises(ValueError, match=f"row 201, column 'vector': {problem}"):
        Agent([0], [*LATER, rows[2]])


def coordinates(agent, context):
    encoder = core_of(agent).encoder
    one = np.array(encoder.one(context))
    assert (encoder.requests([context], [], [])[1].dense() == one).all()
    return one


def test_a_time_gives_its_hour_and_its_weekday():
    with pytest.warns(UserWarning, match=r"kinds=\{'when': 'time'\}"):
        Agent([0], [{"when": "31/01/2024 08:00"}])
    agent = Agent([0], [{"when": "31/01/2024 08:00"}], kinds={"when": "time"})
    friday = datetime.datetime(2024, 3, 1, 17, 30)
    alike = [friday, pd.Timestamp(friday), np.datetime64(friday), "01/03/2024 5:59 pm", 1709314200]
    for when in [*alike, 1709314200_000, "2031-01-03T19:00:00+02:00"]:
        # After the intercept and the gap come the hours, and then the days from Thursday.
        assert np.flatnonzero(coordinates(agent, {"when": when})).tolist() == [0, 2 + 17, 26 + 1]
    assert np.flatnonzero(coordinates(agent, {"when": None})).tolist() == [0, 1]
    unsure = Agent([0], kinds={"when": "time"})
    for when, problem in (("01/03/2024", "is ambiguous"), ("soon", "expected a time")):
        with pytest.raises(ValueError, match=f"column 'when': .*{problem}"):
            unsure.choose({"when": when})


@pytest.mark.filterwarnings("ignore:the table lacks")
def test_nested_values_are_read_alike_everywhere(tmp_path):
    rows = [
        {"user": {"age": 31, "home": {"city": "Oslo"}}},
        {"user": {"age": 58, "home": None}},
        {"user": None},
    ]
    (tmp_path / "t.json").write_text("\n".join(map(json.dumps, rows)))
    flat = Agent([0], {"user.age": [31, 58, None], "user.home.city": ["Oslo", None, None]})
    expected = [coordinates(flat, row) for row in rows]
    assert (expected[0] == coordinates(flat, {"user.age": 31, "user.home.city": "Oslo"})).all()
    for sample in (rows, tmp_path / "t.json", pl.DataFrame(rows), pd.DataFrame(rows)):
        encoder = core_of(Agent([0], sample)).encoder
        np.testing.assert_array_equal(encoder.requests(sample, [], [])[1].dense(), expected)
        assert Agent([0], sample, kinds={"user": "ignore"}).choose(rows[0]).arm == 0
    assert flat.probabilities(rows[0]).shape == (1,)


@pytest.mark.parametrize("sample", [[{"price": None}], pd.DataFrame({"price": [np.nan]})])
def test_a_column_with_no_value_in_the_sample_is_named(sample):
    with pytest.warns(UserWarning, match=r"'price' has no value.*kinds=\{'price': 'number'\}"):
        Agent([0], sample)


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("usual", "unusual"),
    [
        (lambda n: f"city{n % 3}", lambda n: f"city{n}"),
        (lambda n: n % 7, lambda n: 1000 * n),
        (lambda n: [f"t{n % 3}", "a"], lambda n: [f"t{n}", f"u{n}"]),
        (lambda n: [n % 7 / 9, n % 5 / 9], lambda n: [n, n]),
    ],
)
@pytest.mark.parametrize("ask", [Agent.choose_many, lambda agent, rows: [*map(agent.choose, rows)]])
def test_values_unlike_the_sample_get_one_warning(usual, unusual, ask):
    agent = Agent([0], [{"c": usual(n)} for n in range(50)])
    ask(agent, [{"c": usual(n) if n % 10 else unusual(n)} for n in range(600)])
    with pytest.warns(UserWarning, match="many values of the column 'c' are .*kinds=") as caught:
        ask(agent, rows := [{"c": unusual(n)} for n in range(300)])
    ask(agent, rows)
    assert len(caught) == 1


@pytest.mark.parametrize("cell", [[0.5, 1.5], np.array([0.5, 1.5])])
def test_a_cell_that_was_changed_in_place_is_encoded_again(cell):
    encode = core_of(Agent([0], [{"v": [0.5, 2]}])).encoder.one
    before = encode(context := {"v": cell})
    assert encode(context) is before
    cell[0] = 2
    assert encode(context).tolist() == encode({"v": (2, 1.5)}).tolist() != before.tolist()
