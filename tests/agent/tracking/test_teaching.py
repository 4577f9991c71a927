"""Many decisions are decoded a column at a time, which must teach what one at a time does."""

import numpy as np
import pytest
from films import cinema, films, viewers
from tracked import beliefs, shop, sql, traffic

from psijax.agent import Agent, StorageError
from psijax.agent.agent import core_of
from psijax.agent.core import Core
from psijax.agent.tracking.teaching import Teacher


@pytest.fixture
def batches(monkeypatch):
    """The length of each batch that is learnt a column at a time."""
    lengths, learn = [], Core.learn_held

    def counted(core, xs, *rest):
        lengths.append(len(xs))
        learn(core, xs, *rest)

    monkeypatch.setattr(Core, "learn_held", counted)
    return lengths


def started(track, clock, agent, context):
    """Return a worker that keeps up and one that lags. Both have seen two rewards differ."""
    keen, late = track(agent, wait=1, default=-5), track()
    for reward in (0, 1):
        keen.reward(keen.choose(context).id, reward)
    clock.now += 1
    assert keen.agent.rows == late.agent.rows == 2
    return keen, late


def play(tracker, clock, contexts):
    for at, context in enumerate(contexts):
        first, second = tracker.rank(context, 2)
        tracker.reward(first.id, at % 3 / 2)
        if not at % 10:
            tracker.cancel(second.id)
        clock.now += 1
        tracker.flush()


def assert_alike(keen, late, contexts):
    assert beliefs(late.agent, contexts) == beliefs(keen.agent, contexts)
    ours, theirs = (core_of(each.agent) for each in (late, keen))
    assert (ours.rows, ours.skipped) == (theirs.rows, theirs.skipped)
    np.testing.assert_array_equal(ours.fingerprints.to_array(), theirs.fingerprints.to_array())


def test_a_batch_of_every_kind_of_column_teaches_what_its_rows_do(track, clock, batches):
    rng = np.random.default_rng(0)
    contexts = [
        {
            "age": None if at % 7 == 0 else 20 + at,
            "city": ["Oslo", "Lima", None][at % 3],
            "member": at % 2 == 0,
            "tags": ["war", "jazz", "kids"][: at % 4],
            "taste": rng.normal(size=4),
            "seen": f"2024-03-{1 + at % 28:02} 10:00",
        }
        for at in range(30)
    ]
    agent = Agent([1, "1st", 2.5], contexts, kinds={"seen": "time"}, reward_range=(0, 1))
    keen, late = started(track, clock, agent, contexts[0])
    play(keen, clock, contexts)
    assert_alike(keen, late, contexts[:3])
    assert batches == [57]


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [None, "candidates", "removed", "updated"])
def test_a_catalogue_s_batch_is_only_of_arms_as_they_now_are(
    track, clock, batches, monkeypatch, trouble
):
    keen, late = started(track, clock, cinema(), viewers(1)[0])
    offer = {"candidates": films(2, first=70)} if trouble == "candidates" else {"allowed": [1, 2]}
    for viewer in viewers(15):
        keen.reward(keen.rank(viewer, 2, **offer)[0].id, 1)
    if trouble == "removed":
        keen.agent.remove_arms([1])
    elif trouble == "updated":
        keen.agent.add_arms([{"film": 1, "genre": "jazz", "free": 1}])
    clock.now += 1
    late.flush()
    monkeypatch.setattr(Teacher, "batch", lambda *_: None)
    assert_alike(keen, late, viewers(3))
    assert batches == ([] if trouble else [30])


@pytest.mark.parametrize(
    "damage",
    ["context = '{'", "context = '{},{}'", "context = '[]'", "arm = '\"radio\"'", "reward = 1e99"],
)
def test_a_damaged_row_of_a_batch_is_named(track, clock, home, damage):
    keen, late = started(track, clock, shop(), {})
    traffic([keen], clock, 40)
    sql(home, f"UPDATE decisions SET {damage} WHERE number = 20")
    with pytest.raises(StorageError, match="decision 20"):
        late.flush()
