"""Scores at full rank against two other libraries."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, sample

import psijax as pj

XS, REWARDS, QUERIES = sample(0, 90, rank=7, dim=7)
REWARDS = 1.0 * (REWARDS > 0)
IDS = np.random.default_rng(0).choice([0, 1, 3], 90, p=[0.7, 0.05, 0.25])

states = pytest.mark.parametrize(
    "make",
    [
        lambda ridge: pj.init(7, 7, ridge, dtype=jnp.float64),
        lambda ridge: pj.init(7, 7, ridge, "paper", dtype=jnp.float64),
        lambda ridge: pj.baselines.linucb(7, ridge, jnp.float64),
    ],
)


def scores(state):
    return pj.arms.ucb_scores(
        pj.arms.update(pj.arms.init(state, 4), IDS, XS, REWARDS), QUERIES, 0.6
    )


@pytest.mark.slow_but_first
@states
def test_contextualbandits(x64, make):
    peer = pytest.importorskip("contextualbandits.online").LinUCB(
        4,
        alpha=0.6,
        lambda_=2.5,
        fit_intercept=False,
        use_float=False,
        ucb_from_empty=True,
        beta_prior=None,
        njobs=1,
    )
    expected = peer.fit(XS, IDS, REWARDS).decision_function(QUERIES)
    # The peer adds noise of about 1e-12 to break ties between untrained arms.
    assert_close(scores(make(2.5)), expected, 1e-8)


@states
def test_mabwiser(x64, make):
    from mabwiser.mab import MAB, LearningPolicy

    peer = MAB([0, 1, 2, 3], LearningPolicy.LinUCB(alpha=0.6, l2_lambda=1.0))
    peer.fit(IDS, REWARDS, XS)
    expected = [list(row.values()) for row in peer.predict_expectations(QUERIES)]
    assert_close(scores(make(1.0)), expected, 1e-8)
