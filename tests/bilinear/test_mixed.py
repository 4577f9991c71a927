"""The shared model with the arms' own, against the same filter in dense float64."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

import psijax as pj
from psijax.bilinear import mixed
from psijax.bilinear.matches import QueryLayout

LAYOUT = QueryLayout(dx=2, own=3, dz=3, vectors=1, context_slots=(3,), arm_slots=(2,))
PRIOR = np.array([4, 2, 2], np.float32)


def draw(rng, arms):
    """Return a context, the arms, and the arms' explicit rows."""
    x, own_x, vector, zs = (rng.normal(size=size) for size in (2, 3, 3, (arms, 3)))
    mine, theirs = rng.integers(1, 6, 3), rng.integers(1, 6, (arms, 2))
    weights = rng.random((arms, 2))
    table = np.column_stack([zs, theirs, weights, np.linalg.norm(zs, axis=1)])
    features = np.column_stack([zs, zs @ vector, np.sum(np.isin(theirs, mine) * weights, axis=1)])
    return np.float32([*x, *own_x, *vector, *mine]), np.float32(table), np.kron(x, features)


@jax.jit
def learn(state, own, slot, query, arm, reward, weight):
    return mixed.learn(state, own, slot, LAYOUT.split(query)[0], arm, reward, weight)


@jax.jit
def predict(state, query, arms, own):
    return mixed.predict(state, LAYOUT.split(query)[0], arms, own)


@given(st.integers(0, 2**32 - 1))
def test_it_is_the_decoupled_filter(seed):
    rng, state = np.random.default_rng(seed), pj.init(LAYOUT.dim, LAYOUT.dim, variant="adaptive")
    own = mixed.OwnModels(np.zeros((4, 2, 3), np.float32), PRIOR)
    matrix, moment = np.eye(LAYOUT.dim), np.zeros(LAYOUT.dim)
    means, precisions = np.zeros((4, 3)), np.tile(PRIOR.astype(float), (4, 1))
    for _ in range(15):
        query, arms, rows = draw(rng, 4)
        x, inverse = query[2:5], np.linalg.inv(matrix)
        shared, variances = rows @ inverse @ moment, np.sum(rows @ inverse * rows, axis=1)
        own_means, own_variances = means @ x, x**2 @ (1 / precisions).T
        expected = shared + own_means, np.sqrt(variances + own_variances)
        np.testing.assert_allclose(predict(state, query, arms, own), expected, atol=2e-3)

        arm, reward, weight = rng.integers(4), rng.normal(), rng.uniform(0.2, 1)
        given = np.int32(arm), query, arms[arm], np.float32(reward), np.float32(weight)
        state, own = learn(state, own, *given)
        noise = 1 / weight + own_variances[arm]
        matrix += np.outer(rows[arm], rows[arm]) / noise
        moment += rows[arm] * (reward - own_means[arm]) / noise
        means[arm] += x / precisions[arm] * (reward - expected[0][arm]) / (noise + variances[arm])
        precisions[arm] += x**2 / (1 / weight + variances[arm])


def test_an_own_model_forgets_as_ridge_regression_does():
    # Six rows of 1 with a ridge of 4 give 6/10. At half their weight they give 3/7.
    own = mixed.OwnModels(np.array([[[0.6], [6.0]]]), np.array([4.0]))
    mixed.forget(own, 0.5)
    np.testing.assert_allclose(own.table.ravel(), [3 / 7, 3])


def test_a_long_catalogue_s_shortlist_has_true_scores_and_the_best_means():
    rng, state = np.random.default_rng(0), pj.init(LAYOUT.dim, 2, variant="adaptive")
    query, arms, rows = draw(rng, 3000)
    state = pj.batch_update(state, rows[:50], rng.normal(size=50))
    own = mixed.OwnModels(rng.random((3000, 2, 3), np.float32), PRIOR)
    means, widths = np.array(predict(state, query, arms, own))[:, :2900]

    @jax.jit
    def best(alpha):
        add = mixed.Optimism(alpha, 0.0, 0.0)
        return mixed.shortlist(
            state, LAYOUT.split(query)[0], jnp.array(arms), jnp.array(arms.T), own, 2900, add, 32
        )

    assert best(0.0)[1].tolist() == np.argsort(-means)[:32].tolist()
    values, places = best(1.0)
    assert_close(values, (means + widths)[places], 1e-4)
    assert len(set(places.tolist())) == 32
    assert np.mean(values[:5]) > np.sort(means + widths)[-10]
