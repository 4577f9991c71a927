import math

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from support import assert_close

from psijax.datasets import read_log, synthetic_log
from psijax.recommend import Settings, evaluate, metrics, protocol
from psijax.recommend.features import Features
from psijax.recommend.model import Model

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
    assert list(result["models"]) == ["psi", "popular", "recent", "puresvd", "random"]


def test_periods_are_equal_in_time_or_else_in_rows():
    log = pl.DataFrame({"user": range(50), "item": 0, "time": [*range(49), 140]})
    assert protocol.split(read_log(log), 2) == [40, 49, 50]
    assert protocol.split(read_log(log.drop("time")), 2) == [40, 45, 50]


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
    fit, top, seen = Features.fit, Model.top, []

    def spy_fit(history, *arguments, **options):
        seen[-1]["rows"].append(len(history))
        features = fit(history, *arguments, **options)
        seen[-1]["features"].append(features.items)
        return features

    def spy_top(model, users, k):
        if len(model.history) == 1200:
            seen[-1]["scores"] = top(model, np.arange(100), k)
        return top(model, users, k)

    monkeypatch.setattr(Features, "fit", spy_fit)
    monkeypatch.setattr(Model, "top", spy_top)
    results = []
    for each in (log, other):
        seen.append({"rows": [], "features": []})
        results.append(evaluate(each, Settings(rank=4)))
    assert results[0]["settings"] == results[1]["settings"]
    assert results[0]["models"]["psi"]["hit"] != results[1]["models"]["psi"]["hit"]
    assert set(seen[0]["rows"]) == {960, 1200}
    np.testing.assert_equal(seen[0], seen[1])
    assert "scores" in seen[0]


def test_chosen_settings_find_tastes_that_popularity_cannot():
    rng = np.random.default_rng(0)
    users = rng.integers(300, size=2400)
    log = pl.DataFrame({"user": users, "item": users % 6 * 20 + rng.integers(20, size=2400)})
    hits = {name: each["hit"] for name, each in evaluate(log, periods=2)["models"].items()}
    assert hits["psi"] > 0.6 > 3 * hits["popular"]


def test_a_log_with_nobody_to_score_says_so():
    with pytest.raises(ValueError, match="nobody can be scored"):
        evaluate(pl.DataFrame({"user": range(50), "item": 1}))
