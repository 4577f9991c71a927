"""The blend of the recommender."""

import dataclasses

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special
from small_log import FIXED, LOG
from support import assert_close

from psijax.datasets import read_log, synthetic_log
from psijax.recommend import Recommender, Settings, evaluate
from psijax.recommend.blend import signals as blend_signals
from psijax.recommend.blend.ease import EaseSignal
from psijax.recommend.blend.logit import Logit
from psijax.recommend.blend.neighbours import NeighbourGraph
from psijax.recommend.data.feedback import Feedback
from psijax.recommend.data.history import History
from psijax.recommend.model.ranking import ranker


@pytest.fixture(scope="module")
def graded():
    """A history with dislikes and no repeats, with its matrix of worths and that of row numbers."""
    log = LOG.unique(["user", "item"], maintain_order=True)
    history = History.of(read_log(log, worth="1=-1,5=2")).taken_as(Feedback.GRADED)
    worths, rows = np.zeros((2, *history.shape))
    worths[history.users, history.items] = history.rewards
    rows[history.users, history.items] = np.arange(len(log))
    return history, worths, rows


def test_a_user_s_surroundings_are_their_dense_formulas(graded):
    history, worths, rows = graded
    decayed = [worths * 0.5 ** ((rows.max() - rows) / span) for span in (30, np.inf)]
    damped, graph = worths / np.sqrt((worths != 0).sum(0)), NeighbourGraph(history)
    lists = [history.items[history.users == user].tolist() for user in range(len(worths))]
    for user, own in enumerate(lists):
        overlaps = worths @ damped[user] / np.sqrt((worths != 0).sum(1))
        overlaps[user] = 0
        expected = [overlaps**power @ each for each in decayed for power in (1, 3)]
        closeness = np.zeros_like(worths)
        for age, item in enumerate(own[::-1][:10]):
            for other, theirs in enumerate(lists):
                for at, near in enumerate(theirs if item in theirs and other != user else []):
                    step = at - theirs.index(item)
                    weight = (-5 <= step <= 10) * 0.5 ** (age / 3 + abs(step) / 5 + (step < 0))
                    closeness[other, near] += weight * damped[user, item] * worths[other, item]
        expected += [(closeness * each).sum(0) for each in decayed]
        found, (items, sums) = np.zeros((6, history.shape[1])), graph.around(user)
        found[:, items] = sums[2:]
        unseen = worths[user] == 0
        np.testing.assert_allclose(
            found[:, unseen], np.array(expected)[:, unseen], atol=1e-5, rtol=1e-5
        )


def test_the_regressions_are_each_item_s_on_the_others(graded):
    history, worths, _ = graded
    items, ridge = np.arange(history.shape[1]), (worths**2).sum(0).max()
    found = np.array([EaseSignal(history).scores(user, items) for user in range(len(worths))])
    for item in items:
        others = np.delete(worths, item, axis=1)
        gram = others.T @ others + ridge * np.eye(len(items) - 1)
        assert_close(
            found[:, item], others @ np.linalg.solve(gram, others.T @ worths[:, item]), 1e-4
        )


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_are_the_minimum_that_scipy_finds(seed):
    rng = np.random.default_rng(seed)
    signals, prior = rng.normal(size=(80, 9, 4)).astype(np.float32), rng.normal(size=4) * 3
    gains = (signals[..., 0] + rng.gumbel(size=(80, 9)) > 2).astype(np.float32)
    gains[:, 7:] = np.nan

    def loss(beta):
        logs = special.log_softmax(signals[:, :7] @ beta, axis=1)
        return 1.5 * np.sum((beta - prior) ** 2) - np.sum(gains[:, :7] * logs)

    found, best = Logit.around(prior).learn(signals, gains), optimize.minimize(loss, prior).x
    assert_close(found.beta, best, 1e-3)
    step = rng.normal(size=4) / 100
    curvature = loss(best + step) + loss(best - step) - 2 * loss(best)
    assert step @ found.design @ step == pytest.approx(curvature, rel=1e-2)
    halves = Logit.around(prior).learn(signals[:40], gains[:40]).learn(signals[40:], gains[40:])
    assert_close(halves.beta, best, 0.15)
    assert_close(found.forget(0.5).design, (found.design + 3 * np.eye(4)) / 2, 1e-9)


def test_the_arms_scores_enter_the_ranking():
    settings = dataclasses.replace(FIXED, alpha=0)
    alone, both = (
        Recommender.fit(LOG, dataclasses.replace(settings, shared=on)) for on in (False, True)
    )
    only_the_arm = Logit.around(np.eye(len(blend_signals.PRIOR))[-3])
    model, users = dataclasses.replace(both._model, blend=only_the_arm), np.arange(40)
    (means, items), (scores, found) = (ranker(each).top(users, 3) for each in (alone._model, model))
    np.testing.assert_array_equal(found, items)
    full = (items >= 0).all(axis=1)
    assert_close(scores[full], np.sqrt(means[full] / means[full, :1]), 1e-3)


@pytest.mark.slow
def test_rounding_is_no_signal_for_a_user_who_has_nothing_in_common_with_others():
    log = synthetic_log(600, 450, 5000)
    log = pl.concat([log, log[-1:].with_columns(user=pl.lit("hermit"), item=pl.lit("rare"))])
    model = Recommender.fit(log, Settings(features=3, rank=4))._model
    signals = next(ranker(model).shortlists(np.array([600]), 1)).signals
    assert np.abs(signals).max(axis=1).round(3).tolist() == [1] * 7 + [0] * 13


def test_alpha_lifts_the_items_that_are_least_known():
    recommender = Recommender.fit(LOG, Settings(features=3, rank=4)).add_items("new")
    assert "new" not in recommender.recommend(k=1)["item"]
    bold = recommender.refit(dataclasses.replace(recommender.settings, alpha=1e4))
    assert set(bold.recommend(k=1)["item"]) == {"new"}


def test_settings_that_shape_the_ranking_leave_it_to_the_arms():
    assert Recommender.fit(LOG, Settings(features=3, rank=4)).settings.shared
    assert not Recommender.fit(LOG, Settings(features=3, rank=4, half_life=0.5)).settings.shared
    with pytest.raises(ValueError, match="together"):
        Settings(shared=True, impressions=True)


def test_a_short_shortlist_keeps_scores_and_fills_any_request(monkeypatch):
    for name, size in (("_POPULAR", 20), ("_NEAREST", 10), ("_NEWEST", 2)):
        monkeypatch.setattr(blend_signals, name, size)
    recommender = Recommender.fit(synthetic_log(100, 200, 1500), Settings(features=3, rank=4))
    everything, some = recommender.recommend(k=999), recommender.recommend(k=3)
    assert len(everything) == 100 * 200 - recommender._model.history.ratings.nnz
    rare = recommender.recommend(k=9, exclude_seen=False, allowed=recommender.items[-50:-41])
    assert len(rare) == 900
    for table in (some, rare):
        both = table.join(everything, on=["user", "item"])
        assert_close(both["score"].to_numpy(), both["score_right"].to_numpy(), 1e-4)
    assert (some["item"] == everything.filter(pl.col("rank") <= 3)["item"]).mean() > 0.9


def sequences(rng):
    """Each user goes through the items in order, from a place of their own."""
    users, places = rng.integers(150, size=3000), rng.integers(300, size=150)
    steps = pl.DataFrame({"user": users}).select(pl.int_range(pl.len()).over("user")).to_series()
    return users, (places[users] + steps.to_numpy()) % 300


@pytest.mark.slow
def test_updates_teach_the_shared_part():
    log = pl.DataFrame(sequences(np.random.default_rng(0)), ["user", "item"], orient="col")
    recommender = Recommender.fit(log[:5], Settings(features=3, rank=4))
    assert_close(recommender._model.blend.beta, blend_signals.PRIOR, 1e-9)
    for rows in log[5:].iter_slices(300):
        recommender = recommender.update(rows)
    by_sequence = slice(13, 15)
    assert (
        recommender._model.blend.beta[by_sequence].sum()
        > 5 * blend_signals.PRIOR[by_sequence].sum()
    )


@pytest.mark.slow
def test_it_learns_whether_a_log_goes_by_sequence_or_by_fashion():
    rng = np.random.default_rng(0)
    users, in_sequence = sequences(rng)
    for items, least in (
        (in_sequence, 0.8),
        (np.arange(3000) // 300 * 5 + rng.integers(10, size=3000), 0.2),
    ):
        log = pl.DataFrame({"user": users, "item": items})
        result = evaluate(log, Settings(features=3, rank=4), k=2, periods=10, baselines=["popular"])
        assert result["models"]["psi"]["hit"] > least > 3 * result["models"]["popular"]["hit"]
