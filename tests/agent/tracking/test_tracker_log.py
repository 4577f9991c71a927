"""A tracker's log holds what was decided on, and goes into `evaluate` and `learn_log` as it is."""

import datetime
import decimal
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from films import cinema, viewers
from hypothesis import given, settings
from hypothesis import strategies as st
from shop import ARMS, SAMPLE
from tracked import START, on_both_stores, shop, traffic

from psijax.agent import Agent
from psijax.agent.agent import core_of
from psijax.agent.tracking import records, tracker_log

ANYONE = {"age": 30, "city": "Oslo"}


@on_both_stores
def test_the_columns(track, clock):
    tracker = track(shop(), wait=5)
    first, second = tracker.rank(ANYONE, 2, ["film", "news"], id="page")
    tracker.reward(second.id, 3)
    assert (empty := tracker.log()).is_empty()
    clock.now += 5
    request = ANYONE | {"member": None, "allowed": '["news", "film"]'}
    request["time"] = datetime.datetime.fromtimestamp(START, datetime.UTC)
    assert tracker.log().to_dicts() == [
        request | first._asdict() | {"arms_above": None, "place": 1, "reward": 0},
        request | second._asdict() | {"arms_above": f'["{first.arm}"]', "place": 2, "reward": 3},
    ]
    assert (first.probability, second.probability) == (0.5, 1)
    assert tracker.log().columns == empty.columns


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "catalogue", "candidates"])
def test_judged_on_its_own_slates_a_policy_has_weights_of_one(track, clock, kind, tmp_path):
    """That holds only if each row allows exactly the arms that the tracker drew it from."""
    agent = shop() if kind == "plain" else cinema()
    contexts = SAMPLE[:40].to_dicts() if kind == "plain" else viewers(40)
    for at, context in enumerate(contexts):
        agent.learn(context, agent.arms[at % 3], at % 5)
    tracker, some = track(agent), agent.arms[:3]
    offered = [{"film": "new", "genre": "war"}, {"film": 4}, {"film": 70, "free": 1}]
    for at, context in enumerate(contexts):
        options = {"candidates": offered} if kind == "candidates" else {"allowed": some}
        for place, ticket in enumerate(tracker.rank(context, 3, **options if at % 2 else {})):
            tracker.reward(ticket.id, place + at % 7)
    clock.now += 600
    (log := tracker.log()).write_csv(tmp_path / "log.csv")
    as_pandas = pd.DataFrame(log.rename(str.upper).to_dict(as_series=False))
    for source in (log, as_pandas, tmp_path / "log.csv", tmp_path / "shop.db"):
        found = agent.evaluate(source, policy="current")
        assert found.ips.value == pytest.approx(log["reward"].mean(), rel=1e-3)
        assert found.ips.effective_size == pytest.approx(120, rel=1e-3)


@on_both_stores
def test_a_row_allows_the_arms_of_its_time(track, clock):
    tracker = track(shop(gamma=0), wait=1)
    traffic([tracker], clock, 60)
    assert tracker.log()["allowed"].null_count() == 59
    tracker.add_arms(["radio"])
    traffic([tracker], clock, 60)
    clock.now += 1
    log = tracker.log()
    assert [*map(json.loads, log["allowed"])] == [ARMS] * 60 + [[*ARMS, "radio"]] * 60
    found = tracker.agent.evaluate(log, policy="uniform")
    assert found.ips.value == pytest.approx(log["reward"].mean())


@pytest.mark.slow
def test_a_context_may_have_the_names_of_the_log_s_own_columns(track, clock):
    context = {"time": 1.5, "Place": "Oslo", "arm": "left", "reward": 2.5, "allowed": "x", "id": 1}
    agent = Agent(["a", "b"], [context], kinds={"id": "ignore"})
    tracker = track(agent, default=4)
    tickets = tracker.rank(context, 2)
    clock.now += 600
    log = tracker.log()
    assert log[list(context)].to_dicts() == [context] * 2
    assert log["decision_id", "decision_arm"].rows() == [ticket[:2] for ticket in tickets]
    with pytest.warns(UserWarning, match="too few"):
        assert agent.evaluate(log).logged.value == 4
    agent.learn_log(log)
    assert agent.rows == 2


_SAMPLE = [
    {"n": 1.5, "c": "a", "b": True, "t": "x y", "g": ["p"], "v": [0.5, 2], "u": {"n": 1}}
] * 2
_KINDS = {"t": "text", "w": "time", "i": "ignore"}
_FLOATS = st.floats(-1e6, 1e6, width=32)
_NUMBERS = _FLOATS.map(np.float32) | st.floats(-1e9, 1e9) | st.integers(-(2**70), 2**70)
_ANY = st.one_of(
    _NUMBERS,
    st.text(st.characters(exclude_categories=["Cc"])),
    st.booleans().map(np.bool_),
    st.integers(0, 9).map(np.int8),
    st.binary(max_size=4),
    st.uuids(),
)
_CELLS = {
    "n": _NUMBERS | st.sampled_from(["2,5", " 7", "n/a", True, decimal.Decimal("0.1")]),
    "c": _ANY | st.tuples(st.integers(), st.just("a")),
    "b": st.sampled_from([True, np.False_, 0, 1.0, "yes"]),
    "t": _ANY,
    "g": st.lists(_ANY, max_size=3) | st.sampled_from(["p|q", {"p"}, np.array([1, 2])]),
    "v": st.lists(_FLOATS, min_size=2, max_size=2).map(np.float32)
    | st.sampled_from([[0.1, 3], (1, 2), "[1, 2]", []]),
    "u": st.fixed_dictionaries({"n": _NUMBERS}),
    "w": st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2090, 1, 1)),
    "i": _ANY | st.sampled_from([{"a": [1]}, [object()]]),
}
_GAPS = st.sampled_from([None, float("nan"), pd.NA])
_CONTEXTS = st.fixed_dictionaries({}, optional={key: own | _GAPS for key, own in _CELLS.items()})


@pytest.fixture(scope="module")
def encoder():
    sample = [row | {"w": "2024-01-31", "i": 0} for row in _SAMPLE]
    return core_of(Agent(["a"], sample, kinds=_KINDS)).encoder


@pytest.mark.filterwarnings("ignore:many values")
@settings(max_examples=60)
@given(st.lists(_CONTEXTS, min_size=1, max_size=4))
def test_a_context_is_encoded_alike_as_it_came_from_the_file_and_from_the_log(encoder, contexts):
    expected = np.array([encoder.one(each) for each in contexts])
    stored = [
        records.load_row(records.dumps(records.simplified(encoder, each))) for each in contexts
    ]
    np.testing.assert_array_equal([encoder.one(each) for each in stored], expected)
    columns = {
        name: tracker_log._column(kind, [each.get(name) for each in stored])
        for name, kind in encoder.kinds.items()
    }
    table = encoder.read(pl.DataFrame(columns), [])
    np.testing.assert_array_equal(encoder.many(table).dense(), expected)


def test_a_context_may_have_both_id_and_decision_id(track, clock):
    context = {"id": "user", "decision_id": "theirs"}
    tracker = track(Agent(["a", "b"], [context], kinds=dict.fromkeys(context, "ignore")), default=4)
    ticket = tracker.choose(context)
    clock.now += 600
    log = tracker.log()
    assert log["id", "decision_id", "decision_decision_id"].rows() == [
        ("user", "theirs", ticket.id)
    ]
    with pytest.warns(UserWarning, match="too few"):
        assert tracker.agent.evaluate(log, policy="uniform").logged.value == 4


@pytest.mark.slow
def test_a_log_with_tags_and_vectors_is_written_as_csv_and_learnt_alike(track, clock, tmp_path):
    contexts = [{"tags": ["a,b", "é"][: at % 3], "taste": [at / 7, -1]} for at in range(20)]
    tracker = track(agent := Agent(["a", "b"], contexts, kinds={"tags": "tags"}))
    for at, context in enumerate(contexts):
        tracker.reward(tracker.choose(context).id, at % 3)
    clock.now += 600
    tracker.log().write_csv(tmp_path / "log.csv")
    agent.learn_log(tmp_path / "log.csv")
    found, expected = (each.predict(contexts[2])["mean"] for each in (agent, tracker.agent))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@on_both_stores
def test_a_tracker_is_learnt_once_and_what_was_pruned_meanwhile_is_named(track, clock, home):
    tracker, agent = track(shop(), wait=1), shop()
    traffic([tracker], clock, 20)
    agent.learn_log(home)
    with pytest.warns(UserWarning, match="no new finished decisions"):
        agent.learn_log(home)
    traffic([tracker], clock, 30)
    assert (agent.rows, tracker.prune(older_than=9.5)) == (20, 40)
    with pytest.warns(UserWarning, match="20 decisions were pruned from .* before this agent"):
        agent.learn_log(home)
    assert agent.rows == 30
