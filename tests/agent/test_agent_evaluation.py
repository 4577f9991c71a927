"""Evaluating from a log, against the known truth of a simulation."""

import numpy as np
import polars as pl
import pytest
from shop import ARMS, SAMPLE, logged, rates

from psijax.agent import Agent, fingerprints
from psijax.agent.fingerprints import Fingerprints

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROLES = "arm", "reward", "probability"


def assert_covers(found, truth, width):
    for each in found[3:]:
        assert each.low < truth < each.high < each.low + width


def test_a_trained_agent_is_judged_as_it_stands_on_a_new_log():
    agent, log = Agent(ARMS, SAMPLE), logged(20_000, seed=2)
    agent.learn_log(logged(2000))
    probs = agent.probabilities(log, ignore=ROLES)
    found = agent.evaluate(log)
    assert (found.policy, found.rows, agent.rows) == ("current", 20_000, 2000)
    assert found.logged.value == pytest.approx(log["reward"].mean())
    assert_covers(found, np.mean(np.sum(probs * rates(log), axis=1)), 0.04)
    own = probs[np.arange(len(log)), [ARMS.index(arm) for arm in log["arm"]]]
    assert found.ips.value == pytest.approx((log["reward"] * own / log["probability"]).mean(), 1e-5)
    assert found.doubly_robust.high - found.doubly_robust.low < found.ips.high - found.ips.low


def test_other_policies():
    agent, log = Agent(ARMS, SAMPLE), logged(8000)
    assert_covers(agent.evaluate(log, policy="uniform"), rates(log).mean(), 0.04)
    assert_covers(agent.evaluate(log, policy=[0, 0, 1]), 0.3, 0.07)
    best = np.eye(3)[rates(log).argmax(1)]
    assert_covers(agent.evaluate(log, policy=best), rates(log).max(1).mean(), 0.06)
    learning = agent.evaluate(log)
    assert learning.policy == "learning"
    assert 0.45 < learning.snips.low < rates(log).max(1).mean()


def noise(rows, seed):
    """A log in which nothing predicts a click, and which a model can learn by heart."""
    rng = np.random.default_rng(seed)
    columns = {"user": rng.integers(400, size=rows).astype(str), "arm": rng.choice(ARMS, rows)}
    return pl.DataFrame(columns | {"reward": 1 * (rng.random(rows) < 0.3), "probability": 1 / 3})


@pytest.mark.parametrize(
    "overlapping",
    [
        lambda log: log,
        lambda log: log.sample(fraction=0.6, shuffle=True, seed=0),
        lambda log: pl.concat([log[1000:], noise(1500, 1)]),
    ],
)
def test_a_model_is_never_judged_on_rows_that_it_learnt(tmp_path, overlapping):
    log = noise(1500, 0)
    agent = Agent(ARMS, log.drop(ROLES), kinds={"user": "category"})
    agent.learn_log(log[:1200])
    for row in log[1200:].iter_rows(named=True):
        agent.learn({"user": row["user"]}, row["arm"], row["reward"])
    agent.save(tmp_path / "agent")
    agent, judged = Agent.load(tmp_path / "agent"), overlapping(log)
    flattered = agent.evaluate(judged, policy=agent.probabilities(judged, ignore=ROLES))
    assert flattered.snips.low > 0.3
    with pytest.warns(UserWarning, match="has learnt from rows of this log"):
        assert_covers(agent.evaluate(judged), 0.3, 0.2)
    with pytest.raises(ValueError, match="has learnt from rows of this log"):
        agent.evaluate(judged, policy="current")
    assert agent.evaluate(noise(1500, 2)).policy == "current"


@pytest.mark.parametrize("contexts", [1, 30, 2**32])
def test_the_footprint_tells_learnt_rows_from_like_ones(contexts, monkeypatch):
    monkeypatch.setattr(fingerprints, "_MOST_ENTRIES", 1024)
    rng, probs = np.random.default_rng(0), np.array([0.8, 0.15, 0.05])

    def log(marks):
        arms = rng.choice(3, len(marks), p=probs)
        return marks, arms.astype(np.uint64), probs[arms]

    marks = rng.integers(contexts, size=6000).astype(np.uint64)
    learnt, seen = log(marks), Fingerprints()
    seen.extend(*learnt[:2])
    assert len(seen.to_array()) <= 3 + 2 * 1024
    assert seen.overlaps(*(part[2000:4000] for part in learnt))
    assert seen.overlaps(*(part[::-1] for part in learnt))
    assert not any(seen.overlaps(*log(marks)) for _ in range(20))


@pytest.mark.parametrize("contexts", [5, 2**32])
def test_the_footprint_finds_rows_that_were_chosen_with_certainty(contexts):
    marks, seen = (
        np.random.default_rng(0).integers(contexts, size=3000).astype(np.uint64),
        Fingerprints(),
    )
    log = marks, marks % np.uint64(3), np.ones(3000)
    seen.extend(*(part[:1000] for part in log[:2]))
    assert seen.overlaps(*(part[900:1500] for part in log))
    assert not seen.overlaps(*(part[1000:] for part in log))


def test_rows_leave_the_same_footprint_singly_and_together(monkeypatch):
    monkeypatch.setattr(fingerprints, "_MOST_ENTRIES", 32)
    xs, arms = (
        np.random.default_rng(0).random((150, 3), np.float32),
        np.arange(150, dtype=np.uint64) % 3,
    )
    singly, together = Fingerprints(), Fingerprints()
    for x, arm in zip(xs, arms.tolist(), strict=True):
        singly.add(x, arm)
    for rows in (slice(7), slice(7, None)):
        together.extend(fingerprints.row_hashes(xs[rows]), arms[rows])
    np.testing.assert_array_equal(singly.to_array(), together.to_array())


def test_doubts_are_voiced():
    agent = Agent(ARMS, SAMPLE)
    log = logged(1000, 4, (0.5, 0.49, 0.01))
    films = (log["arm"] == "film").sum()
    with pytest.warns(UserWarning, match=f"rest on {films} effective rows of 1,000"):
        found = agent.evaluate(log, policy=[0, 0, 1])
    assert f"{films} effective rows: too few" in repr(found)
    with pytest.warns(UserWarning, match=r"about 3\d% of the policy's choices"):
        agent.evaluate(logged(1000, 1, (0.5, 0.5, 0)), policy="uniform")
    rare = logged(1000).with_columns(reward=pl.int_range(1000) % 200 == 0)
    with pytest.warns(UserWarning, match="rewards that differ so seldom"):
        agent.evaluate(rare, policy=[0, 0, 1])
    with pytest.warns(UserWarning, match="arm that the agent would never choose: 'film'"):
        found = Agent(ARMS[:2], SAMPLE).evaluate(logged(3000), policy="uniform")
    assert_covers(found, rates(logged(3000))[:, :2].mean(), 0.07)


@pytest.mark.parametrize("value", [0, 1.5, -0.1, None, float("nan")])
def test_a_bad_probability_is_an_error(value):
    log = logged(9).with_columns(probability=pl.Series([0.5] * 8 + [value], dtype=pl.Float64))
    with pytest.raises(ValueError, match=r"row 9, column 'probability': (a|the) probability"):
        Agent(ARMS, SAMPLE).evaluate(log)


@pytest.mark.parametrize(
    ("policy", "message"),
    [("best", "must be current, "), ([1, 0], "must have shape"), ([1, 1, 0], "sum of policy")],
)
def test_a_bad_policy_is_named(policy, message):
    with pytest.raises(ValueError, match=message):
        Agent(ARMS, SAMPLE).evaluate(logged(9), policy=policy)
