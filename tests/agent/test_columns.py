"""Columns that are added to a trained agent, and what it says of the columns that it has."""

import films
import numpy as np
import polars as pl
import pytest
from shop import ARMS, SAMPLE, logged, visitors

from psijax.agent import Agent

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ONE, WAR = {"age": 70, "city": "Oslo", "member": True}, {"genre": "war"}


def shop(**settings):
    agent = Agent(ARMS, SAMPLE, **settings)
    agent.learn_log(logged(2000))
    return agent


def means(agent, context):
    return agent.predict(context)["mean"].to_numpy()


def without_columns():
    agent = Agent(ARMS)
    agent.learn_log(logged(300)["arm", "reward"])
    return agent


def with_one_number():
    agent = Agent(ARMS, SAMPLE["age",])
    agent.learn_log(logged(300)["age", "arm", "reward"])
    return agent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "context"),
    [
        (shop, ONE),
        (films.trained, WAR),
        pytest.param(without_columns, {}, marks=pytest.mark.slow),
        pytest.param(with_one_number, {"age": 70}, marks=pytest.mark.slow),
        pytest.param(lambda: shop(rank=0), ONE, marks=pytest.mark.slow),
    ],
)
def test_a_new_column_keeps_what_was_learnt_and_is_learnt_in_turn(make, context, tmp_path):
    agent = make()
    before, arms = means(agent, context), agent.arms[:2]
    agent.add_columns([context | {"device": each} for each in ("phone", "laptop")] * 9)
    agent.save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent")
    for given in (context, context | {"device": "phone"}):
        np.testing.assert_allclose(means(agent, given), before, atol=1e-3)

    rng = np.random.default_rng(0)
    rows = zip(
        rng.choice(["phone", "laptop"], 1500).tolist(), rng.integers(2, size=1500), strict=True
    )
    rows = [
        (device, at, before[at] + 0.3 * (-1) ** (at + (device == "phone"))) for device, at in rows
    ]
    agent.learn_log(
        [context | {"device": own, "arm": arms[at], "reward": worth} for own, at, worth in rows]
    )
    gain = means(agent, context | {"device": "laptop"}) - means(
        agent, context | {"device": "phone"}
    )
    np.testing.assert_allclose(gain[:2], [0.6, -0.6], atol=0.2)


def test_rows_from_before_a_new_column_are_still_recognised_and_an_ignored_one_can_be_used():
    agent = Agent(ARMS, SAMPLE.with_columns(device=pl.lit("tv")), kinds={"device": "ignore"})
    agent.learn_log(log := logged(300))
    agent.add_columns({"device": ["phone", "laptop"] * 9}, kinds={"device": "category"})
    assert agent.kinds["device"] == "category"
    with pytest.raises(ValueError, match="has learnt from rows of this log"):
        agent.evaluate(log.with_columns(device=pl.lit("phone")), policy="current")


@pytest.mark.slow
def test_new_arms_may_bring_a_new_column():
    agent, rng = films.trained(), np.random.default_rng(0)
    before, stars = means(agent, WAR), rng.normal(size=4)
    agent.add_arms(films.films(4, first=60).with_columns(stars=stars))
    assert agent.arm_kinds["stars"] == "number"
    np.testing.assert_allclose(means(agent, WAR)[:60], before, atol=1e-3)
    new = {"film": "x", "genre": "war", "free": 0}
    agent.learn_log(
        [
            WAR | {"arm": new | {"stars": own}, "reward": 0.6 + 0.2 * own}
            for own in rng.normal(size=400)
        ]
    )
    offered = [new | {"film": at, "stars": at} for at in (-1, 100)]
    offered[1]["stars"] = 1
    assert np.diff(agent.predict(WAR, candidates=offered)["mean"]) == pytest.approx(0.4, abs=0.1)
    agent.unknown = "ignore"
    agent.add_arms([new | {"film": 0, "stars": 1, "other": 1}])
    assert "other" not in agent.arm_kinds


def test_an_explanation_adds_up_and_names_the_column_that_counts():
    agent = shop()
    for arm, mean, _ in agent.predict(ONE).rows():
        assert agent.explain(ONE, arm)["contribution"].sum() == pytest.approx(mean, abs=1e-5)
    # The rates are 0.1 + 0.6 · (age > 55) and 0.1 + 0.5 · (city is Oslo).
    for arm, column, base, part in (("news", "age", 0.34, 0.36), ("sport", "city", 0.27, 0.33)):
        found = agent.explain(ONE, arm)
        assert found["column"].to_list()[:2] == ["(base)", column]
        np.testing.assert_allclose(found["contribution"], [base, part, 0, 0], atol=0.09)
    assert agent.effects()["column"].to_list()[2] == "member"


@pytest.mark.slow
def test_an_explanation_of_an_arm_with_features_names_those_and_the_match():
    agent = films.trained(2000)
    for arm in (4, {"film": "new", "genre": "war", "free": 1}):
        found = dict(agent.explain(WAR, arm).rows())
        (mean,) = agent.predict(WAR, candidates=[arm if arm != 4 else {"film": 4}])["mean"]
        assert sum(found.values()) == pytest.approx(mean, abs=1e-5)
        assert set(found) == {"(base)", "genre", "arm.genre", "arm.free", "match.genre"}
        assert (found["arm.free"], found["match.genre"]) == pytest.approx((0.1, 0.5), abs=0.13)
    assert agent.effects()["column"][0] == "match.genre"


@pytest.mark.slow
def test_hashed_words_count_for_their_own_column():
    log = visitors(300).select(
        city="city", note=pl.lit("one of a few words on ") + pl.col("member").cast(pl.String)
    )
    agent = Agent(["a"], log)
    agent.learn_log(log.with_columns(arm=pl.lit("a"), reward=pl.col("note").str.contains("true")))
    found = agent.explain({"city": "Bern", "note": "one of a few words on true"}, "a")
    assert found.row(1) == ("note", pytest.approx(0.7, abs=0.2))
