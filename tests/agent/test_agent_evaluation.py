"""Evaluating from a log, against the known truth of a simulation."""

import numpy as np
import polars as pl
import pytest
from shop import ARMS, SAMPLE, logged, rates

from psijax._host import fingerprints
from psijax._host.fingerprints import Fingerprints, HashedRows
from psijax.agent import Agent
from psijax.agent.agent import core_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROLES = "arm", "reward", "probability"


def assert_covers(found, truth, width):
    for each in found[3:]:
        assert each.low < truth < each.high < each.low + width


@pytest.mark.slow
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


@pytest.mark.slow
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


def overlaps(seen, log, rows):
    return seen.overlaps(HashedRows(*(part[rows] for part in log[:3])), log[3][rows])


@pytest.mark.parametrize("contexts", [1, 30, 2**32])
def test_the_footprint_tells_learnt_rows_from_like_ones(contexts, monkeypatch):
    monkeypatch.setattr(fingerprints, "_MOST_ENTRIES", 1024)
    rng, probs = np.random.default_rng(0), np.array([0.8, 0.15, 0.05])

    def log(marks):
        arms = rng.choice(3, len(marks), p=probs)
        return (
            marks,
            arms.astype(np.uint64),
            rng.integers(2, size=len(marks), dtype="u8"),
            probs[arms],
        )

    marks = rng.integers(contexts, size=6000).astype(np.uint64)
    learnt, seen = log(marks), Fingerprints(1)
    seen.extend(HashedRows(*learnt[:3]))
    assert len(seen.to_array()) <= 3 + 2 * 1024
    assert overlaps(seen, learnt, slice(2000, 4000))
    assert overlaps(seen, learnt, slice(None, None, -1))
    assert not any(overlaps(seen, log(marks), slice(None)) for _ in range(20))


@pytest.mark.parametrize("contexts", [5, 2**32])
def test_the_footprint_finds_rows_that_were_chosen_with_certainty(contexts):
    marks, seen = (
        np.random.default_rng(0).integers(contexts, size=3000).astype(np.uint64),
        Fingerprints(1),
    )
    log = marks, marks % np.uint64(3), marks % np.uint64(2), np.ones(3000)
    seen.extend(HashedRows(*(part[:1000] for part in log[:3])))
    assert overlaps(seen, log, slice(900, 1500))
    assert not overlaps(seen, log, slice(1000, None))


def test_rows_leave_the_same_footprint_singly_and_together(monkeypatch):
    monkeypatch.setattr(fingerprints, "_MOST_ENTRIES", 32)
    log, singly, together = logged(150), Agent(ARMS, SAMPLE), Agent(ARMS, SAMPLE)
    for row in log.iter_rows(named=True):
        singly.learn({name: row[name] for name in SAMPLE.columns}, row["arm"], row["reward"])
    together.learn_log(log[:7])
    together.learn_log(log[7:])
    np.testing.assert_array_equal(*(core_of(a).fingerprints.to_array() for a in (singly, together)))


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 3, 30])
def test_a_log_that_was_saved_with_fewer_digits_is_still_known(columns):
    rng = np.random.default_rng(columns)
    table = pl.DataFrame(rng.normal(size=(3000, columns)))
    agent = Agent(ARMS, table, floor=0.1)
    arms, probabilities = zip(*agent.choose_many(table), strict=True)
    log = table.with_columns(arm=pl.Series(arms), probability=pl.Series(probabilities))
    log = log.with_columns(reward=rng.integers(2, size=3000))
    agent.learn_log(log[:1500])
    floats, learnt = pl.col(pl.Float64), log[:1500]
    shuffled = learnt.sample(fraction=0.5, shuffle=True, seed=0)
    for change in (floats.cast(pl.Float32), floats.round(4), floats.round(2)):
        for rows in (learnt, shuffled):
            with pytest.raises(ValueError, match="has learnt from rows of this log"):
                agent.evaluate(rows.with_columns(change), policy="current")
    assert agent.evaluate(log[1500:]).policy == "current"


@pytest.mark.slow_but_first
@pytest.mark.parametrize("columns", [SAMPLE.columns, ["city"], []])
@pytest.mark.parametrize("rows", [slice(400), slice(700), slice(250, 700), slice(100, 300)])
def test_rows_that_are_learnt_twice_get_a_warning(columns, rows):
    log = logged(1500).select(*columns, "arm", "reward")
    agent = Agent(ARMS, SAMPLE.select(columns) if columns else None)
    agent.learn_log(log[:400])
    agent.learn_log(log[700:])
    with pytest.raises(UserWarning, match="count twice"):
        agent.learn_log(log[rows])
    assert agent.rows == 1200


def test_a_log_in_another_order_is_the_same_log():
    agent = Agent(ARMS, SAMPLE)
    agent.learn_log(logged(200))
    with pytest.warns(UserWarning, match="count twice"):
        agent.learn_log(logged(200).sort("age"))


@pytest.mark.parametrize("customers", [None, pl.DataFrame({"spend": np.linspace(0, 9, 500)})])
def test_new_logs_that_look_alike_get_no_warning(customers):
    agent, rng = Agent(list("abc"), customers), np.random.default_rng(0)
    log = pl.DataFrame({"arm": ["c"] * 500} | ({} if customers is None else customers.to_dict()))
    for rate in [0.01, 0.03, 0.1, 0.5] * 10:
        agent.learn_log(log.with_columns(reward=rng.random(500) < rate))
    assert agent.rows == 20_000


def members_log(rows, seed):
    """Gold is for members only, and pays most."""
    rng = np.random.default_rng(seed)
    member = rng.random(rows) < 0.2
    arms = np.array(["plain", "silver", "gold"])[rng.integers(2 + member)]
    shelves = [["plain", "silver", *["gold"] * int(each)] for each in member]
    reward = rng.random(rows) < np.select([arms == "gold", arms == "silver"], [0.5, 0.2], 0.1)
    return pl.DataFrame(
        {"shelf": shelves, "arm": arms, "reward": reward, "probability": 1 / (2 + member)}
    )


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("policy", "truth"),
    [("current", 0.26), ("learning", 0.255), ("uniform", 0.173), ([0, 0, 1], 0.22)],
)
def test_each_policy_keeps_to_what_was_allowed(policy, truth):
    agent, log = Agent(["plain", "silver", "gold"]), members_log(20_000, 1)
    agent.learn_log(members_log(5000, 0), allowed="shelf")
    assert_covers(agent.evaluate(log, policy=policy, allowed="shelf"), truth, 0.04)


def test_what_is_allowed_is_read_in_every_form():
    agent = Agent(["a", "b,c", 7], gamma=0)
    shelves = [["a", 7], "a|7", "a, 7", '["a", 7]', ("a", "7"), "b,c", None]
    rows = [{"shelf": each} for each in shelves]
    expected = [[0.5, 0, 0.5]] * 5 + [[0, 1, 0], [1 / 3] * 3]
    np.testing.assert_allclose(agent.probabilities(rows, "shelf"), expected, 1e-6)
    np.testing.assert_allclose(agent.probabilities(rows[1], "shelf"), expected[1], 1e-6)
    assert agent.choose_many(rows, "shelf")[5] == ("b,c", 1)
    for shelf, problem in (("a|d", "the arm 'd' is unknown"), ([], "no arm is allowed")):
        with pytest.raises(ValueError, match=f"row 2, column 'shelf': {problem}"):
            agent.choose_many([rows[0], {"shelf": shelf}], "shelf")
    log = [{"shelf": "a|7", "arm": "b,c", "reward": 1, "probability": 0.5}]
    with pytest.raises(ValueError, match="the arm 'b,c' is not among those in 'shelf'"):
        agent.evaluate(log, allowed="shelf")


@pytest.mark.slow
def test_a_leak_is_not_called_reliable():
    def leaky(seed):
        rng = np.random.default_rng(seed)
        arms, paid = rng.integers(3, size=6000), rng.random(6000) < 0.2
        columns = {"arm": arms, "reward": paid, "probability": 1 / 3}
        return pl.DataFrame({"revenue": paid * (arms + 1.0)} | columns)

    agent = Agent(range(3), leaky(0).select("revenue"))
    agent.learn_log(leaky(0))
    with pytest.warns(
        UserWarning, match=r"average 1\.\d.*probabilities are wrong, or there is a leak"
    ):
        found = agent.evaluate(leaky(1), policy=lambda row: max(int(row["revenue"]) - 1, 0))
    assert [each.reliable for each in found[2:]] == [True, False, False, False]
    assert "not reliable" in repr(found)
    with pytest.warns(UserWarning, match="known only after the choice"):
        own = agent.evaluate(leaky(1)).ips
    # It avoids the arm that was paid, so its interval must allow for all of those rows.
    assert own.high == pytest.approx(leaky(1)["reward"].mean(), abs=0.02)


@pytest.mark.slow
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
