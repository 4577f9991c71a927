import math

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from scipy.spatial import distance
from support import assert_close

from psijax.datasets import read_log, synthetic_log
from psijax.recommend import Recommender, Settings, Study, evaluate, metrics
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.evaluation import baseline_tuning, item_baselines, protocol, summary
from psijax.recommend.model.ranking import BlendRanker

FIXED = Settings(
    rank=4, features=3, ridge=2.0, alpha=0.2, half_life=0.5, intercept=0.3, whitening=0.5
)


def test_metrics_worked_out_by_hand():
    targets = sparse.csr_array(np.array([[0, 1, 0, 1, 0], [1, 0, 0, 0, 0], [1, 1, 1, 1, 0]], bool))
    values = metrics.measure(np.array([[0, 1, 3], [2, -1, -1], [3, 2, 1]]), targets)
    second = 1 / math.log2(3)
    assert_close(values, [[1, (second + 1 / 2) / (1 + second), 1 / 2], [0, 0, 0], [1, 1, 1]], 1e-12)


def test_the_interval_is_near_the_binomial_one_and_widens_for_repeated_users():
    hits = (np.arange(400) < 100)[:, None] * 1.0
    spread = 1.96 * math.sqrt(0.25 * 0.75 / 400)
    assert_close(
        metrics.intervals(hits, np.arange(400), 0), [[0.25 - spread, 0.25 + spread]], 0.006
    )
    assert_close(np.ptp(metrics.intervals(hits, np.arange(400) // 4, 0)), 4 * spread, 0.02)


def test_a_protocol_worked_out_by_hand():
    warm_up = [
        (f"w{n}", item)
        for item, count in (("a", 7), ("b", 5), ("c", 4), ("d", 2))
        for n in range(count)
    ]
    warm_up += [("p", "a"), ("q", "b")]  # a has 8 rows, b 6, c 4 and d 2
    first = [("p", "c"), ("cold", "d"), ("w0", "a")]  # p is offered b, c
    second = [("q", "new"), ("cold", "a")]  # q is offered a, c, and cold a, b
    log = pl.DataFrame(warm_up + first + second, ["user", "item"], orient="row")
    log = log.with_columns(time=pl.Series([*range(20), 100, 101, 102, 190, 200]))
    result = evaluate(log, FIXED, k=2, periods=2)
    assert (result["users_scored"], result["cold_users"], result["repeat_users"]) == (3, 1, 1)
    popular = result["models"]["popular"]
    assert [period["hit"] for period in popular["periods"]] == [1, 0.5]
    expected = [2 / 3, (1 / math.log2(3) + 1) / 3, (1 / 2 + 1) / 3, 3 / 4]
    assert_close([popular[name] for name in ("hit", "ndcg", "mrr", "coverage")], expected, 1e-12)
    assert list(result["models"]) == ["psi", *baseline_tuning.NAMES]
    hits, gap = {name: each["hit"] for name, each in result["models"].items()}, result["difference"]
    assert gap["hit"] == pytest.approx(hits.pop("psi") - max(hits.values()))
    assert gap["ci95"]["hit"][0] <= gap["hit"] <= gap["ci95"]["hit"][1]


def test_periods_are_equal_in_time_or_else_in_rows():
    log = pl.DataFrame({"user": range(50), "item": 0, "time": [*range(49), 140]})
    assert protocol.split(read_log(log), 2) == [40, 49, 50]
    assert protocol.split(read_log(log.drop("time")), 2) == [40, 45, 50]


@pytest.mark.slow
def test_no_test_row_reaches_the_features_the_settings_or_its_own_scores(monkeypatch):
    log = synthetic_log(users=150, items=30, rows=1500).drop("timestamp")
    rng = np.random.default_rng(0)
    # The same users come back in the test rows, but for other items and with other ratings.
    other = pl.concat(
        [
            log[:1200],
            log[1200:].with_columns(
                item=pl.Series(rng.permutation(log["item"].unique().sort())).gather(
                    rng.integers(3, size=300)
                ),
                rating=1.0,
            ),
        ]
    )
    fit, top, seen = SvdFeatures.fit, BlendRanker.top, []

    def spy_fit(history, *arguments, **options):
        seen[-1]["rows"].append(len(history))
        features = fit(history, *arguments, **options)
        seen[-1]["features"].append(features.items)
        return features

    def spy_top(ranker, users, k):
        if len(ranker._model.history) == 1200:
            seen[-1]["scores"] = top(ranker, np.arange(100), k)
        return top(ranker, users, k)

    monkeypatch.setattr(SvdFeatures, "fit", spy_fit)
    monkeypatch.setattr(BlendRanker, "top", spy_top)
    results = []
    for each in (log, other):
        seen.append({"rows": [], "features": []})
        results.append(evaluate(each, Settings(rank=4)))
    assert results[0]["settings"] == results[1]["settings"]
    assert results[0]["models"]["psi"]["hit"] != results[1]["models"]["psi"]["hit"]
    assert set(seen[0]["rows"]) == {720, 960, 1200}
    np.testing.assert_equal(seen[0], seen[1])
    assert "scores" in seen[0]


@pytest.mark.slow
def test_chosen_settings_find_tastes_that_popularity_cannot():
    rng = np.random.default_rng(0)
    users = rng.integers(300, size=2400)
    log = pl.DataFrame({"user": users, "item": users % 6 * 20 + rng.integers(20, size=2400)})
    hits = {name: each["hit"] for name, each in evaluate(log, periods=2)["models"].items()}
    assert min(hits["psi"], hits["ease"], hits["itemknn"]) > 0.6 > 3 * hits["popular"]


def decayed(users, items, half_life):
    """Return a history, and its matrix of weights as the docs define it."""
    rng = np.random.default_rng(0)
    log = pl.DataFrame(
        {"user": rng.integers(users, size=150), "item": rng.integers(items, size=150)}
    )
    history = History.of(read_log(log.with_columns(rating=rng.integers(4, size=150))))
    matrix = np.zeros(history.shape)
    for row in np.flatnonzero(history.rewards):
        matrix[history.users[row], history.items[row]] = 0.5 ** ((149 - row) / (150 * half_life))
    return history, matrix


def assert_alike_where_unseen(found, expected, matrix):
    found, expected = (np.where(matrix == 0, each, 0) for each in (found, expected))
    scales = (found * expected).sum(1) / np.maximum((expected**2).sum(1), 1e-30)
    assert (scales[expected.any(1)] > 0).all()
    assert_close(found, expected * scales[:, None], 1e-4)


@pytest.mark.parametrize(("users", "items"), [(30, 12), (12, 30)])
def test_ease_is_a_ridge_regression_of_each_item_on_the_others(users, items):
    history, matrix = decayed(users, items, 0.5)
    ridge, expected = 0.3 * (matrix**2).sum(0).max(), []
    for item in range(history.shape[1]):
        others = np.delete(matrix, item, axis=1)
        gram = others.T @ others + ridge * np.eye(others.shape[1])
        expected.append(others @ np.linalg.solve(gram, others.T @ matrix[:, item]))
    found = item_baselines.ease(0.5, 0.3)(history, np.arange(history.shape[0]))
    assert_alike_where_unseen(found, np.transpose(expected), matrix)


def test_item_knn_without_decay_sums_cosines():
    history, matrix = decayed(30, 12, math.inf)
    cosines = 1 - distance.cdist(matrix.T, matrix.T, "cosine")
    found = item_baselines.item_knn(math.inf, 0.5)(history, np.arange(history.shape[0]))
    assert_alike_where_unseen(found, matrix @ cosines, matrix)


def test_ease_is_cut_down_or_skipped_with_a_note(monkeypatch):
    log = synthetic_log(users=40, items=14, rows=200)
    monkeypatch.setattr(item_baselines, "EASE_ITEMS", 5)
    with pytest.warns(UserWarning, match="ease ranks only the 5 items"):
        assert evaluate(log, FIXED, baselines=["ease"])["models"]["ease"]["hit"] > 0
    monkeypatch.setattr(item_baselines, "available", lambda: 100)
    with pytest.warns(UserWarning, match="ease is skipped, since it would not fit"):
        result = evaluate(log, FIXED, baselines=["ease"])
    assert (list(result["models"]), result["difference"]) == (["psi"], None)


def test_a_log_with_nobody_to_score_says_so():
    with pytest.raises(ValueError, match="nobody can be scored"):
        evaluate(pl.DataFrame({"user": range(50), "item": 1}))


def tastes(users=60, each=10):
    rng = np.random.default_rng(0)
    rows = [(u, u % 3 * 15 + i) for u in range(users) for i in rng.permutation(15)[:each]]
    return pl.DataFrame(rows, ["user", "item"], orient="row")


@pytest.mark.parametrize("time", [{}, {"time": 0}], ids=["no times", "one time"])
def test_a_log_grouped_by_user_holds_out_each_user_s_last_rows(time):
    log = pl.concat([tastes(), pl.DataFrame({"user": [98, 99, 99], "item": [0, 1, 2]})])
    with pytest.warns(UserWarning, match="each user's last rows"):
        result = evaluate(log.with_columns(**time), FIXED, periods=1, baselines=["itemknn"])
    assert (result["users_scored"], result["cold_users"], len(result["notes"])) == (61, 0, 1)
    assert result["models"]["itemknn"]["hit"] > 0.9
    offline = protocol.OfflineRun(read_log(log), 1)
    ids, held = offline.history, offline.history.take(slice(offline.cuts[0], None))
    found = zip(ids.user_ids.gather(held.users), ids.item_ids.gather(held.items), strict=True)
    last = pl.concat([tastes().group_by("user").tail(2), log.tail(1)])
    assert sorted(found) == sorted(last.cast(pl.String).rows())


def test_a_log_grouped_by_item_is_shuffled_and_one_in_order_of_time_is_not():
    with pytest.warns(UserWarning, match="grouped by item"):
        assert evaluate(tastes().sort("item"), FIXED, baselines=[])["models"]["psi"]["hit"] > 0.5
    for log in (tastes().with_row_index("time"), tastes().sample(fraction=1, shuffle=True, seed=0)):
        assert protocol.OfflineRun(read_log(log), 1).notes == []


@pytest.mark.parametrize(
    ("by", "note"), [(["user"], "within each user"), (["user", "item"], "shuffled")]
)
def test_a_fit_does_not_take_the_last_users_or_the_highest_ids_for_the_latest(by, note):
    notes, log = [], tastes().sort(by, maintain_order=True)
    recommender = Recommender.fit(log, Settings(features=3, rank=4), progress=notes.append)
    assert note in notes[1]
    assert recommender.users.to_list() == [str(user) for user in range(60)]
    history = recommender._model.history
    assert len(set(history.users[-60:])) > 50
    assert (history.item_ids.cast(int).gather(history.items[-60:]) % 15).mean() < 9


def test_a_study_chooses_what_its_runs_would():
    study, asked = (
        Study(tastes().sample(fraction=1, shuffle=True, seed=0)),
        Settings(features=3, rank=4),
    )
    chosen = study.choose(asked)
    first, second = (study.run(each, baselines=[]) for each in (asked, chosen))
    assert (first["models"], Settings(**first["settings"])) == (second["models"], chosen)
    rows = study.rows(45)
    assert_close(
        np.sum(rows.user_features[rows.users] * rows.item_features[rows.items], 1), 1, 1e-4
    )


@pytest.mark.parametrize("descending", [False, True])
def test_ids_that_are_sorted_within_users_do_not_flatter(descending):
    rng = np.random.default_rng(0)
    items = [sorted(rng.choice(600, 15, replace=False), reverse=descending) for _ in range(400)]
    log = pl.DataFrame({"user": np.repeat(np.arange(400), 15), "item": np.ravel(items)})
    with pytest.warns(UserWarning, match="sorted by item, so random rows of each user"):
        found = evaluate(log, FIXED, baselines=["recent"])
    # Chance is 10/588, for the one item or so that a user has in a period.
    assert max(each["hit"] for each in found["models"].values()) < 0.035


def test_a_row_dated_far_ahead_spoils_no_period():
    log = synthetic_log(users=40, items=14, rows=500).select(
        "user", "item", time=1.7e9 + 3600 * pl.int_range(500)
    )
    late = pl.concat([log[:7], log[:1].with_columns(time=4.08e9), log[7:]])
    with pytest.warns(UserWarning, match="long after the rest") as caught:
        run = protocol.OfflineRun(read_log(late), 5)
    assert "row 8, column 'time': 4080000000.0 is long" in str(caught[0].message)
    assert (np.diff(run.cuts).tolist(), log["user"][0] in run.notes[0]) == (
        [20, 20, 20, 20, 21],
        True,
    )


def test_the_rate_has_an_interval_and_a_paired_difference():
    users = np.arange(400)
    rewards = {
        "ours": [np.column_stack([users, users < 200])],
        "worse": [np.column_stack([users, users < 100])],
        "best": [np.column_stack([users, users < 196])],
        "unseen": [np.zeros((0, 2))],
    }
    models = {name: {"ci95": {}} for name in rewards}
    gap = summary._add_rates(models, rewards, seed=0)
    assert_close(models["ours"]["ci95"]["rate"], 0.5 + 1.96 * 0.025 * np.array([-1, 1]), 0.005)
    assert (models["unseen"]["ci95"]["rate"], gap["baseline"]) == ([None, None], "best")
    assert 0 <= gap["ci95"][0] < gap["rate"] == pytest.approx(0.01)
    assert gap["ci95"][1] < 0.025
