import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIM, RANK, assert_close, make, ridge_regression, sample

import psijax as pj

ARMS, ROWS, PER_STACK = 3, 50, 9


@pytest.mark.slow_but_first
@pytest.mark.as_users
@pytest.mark.parametrize(
    ("shared", "arm"),
    [("linucb", "sherman-morrison"), ("psi", "linucb"), ("linucb", "paper"), ("psi", "psi")],
)
def test_equals_one_joint_ridge_regression(x64, shared, arm):
    rng = np.random.default_rng(0)
    zs, rewards, z_queries = sample(1, ROWS, RANK, PER_STACK)
    xs, _, _ = sample(2, ROWS, RANK)
    ids, weights = rng.integers(ARMS, size=ROWS), rng.choice([0, 0.5, 2], ROWS)
    x_queries = rng.normal(size=(len(z_queries), ARMS, DIM))
    model = pj.hybrid.init(
        make(shared, 0.7, jnp.float64, PER_STACK), make(arm, 0.7, jnp.float64), ARMS
    )
    model = pj.hybrid.update(model, ids, zs, xs, rewards, weights)

    def joint(zs, ids, xs):
        return np.hstack([zs, (np.eye(ARMS)[ids][:, :, None] * xs[:, None]).reshape(len(xs), -1)])

    scores = pj.hybrid.ucb_scores(model, z_queries, x_queries, 0.3)
    for a in range(ARMS):
        queries = joint(z_queries, [a] * len(z_queries), x_queries[:, a])
        mean, width = ridge_regression(joint(zs, ids, xs), rewards, queries, 0.7, weights)
        assert_close(scores[:, a], mean + 0.3 * width, 1e-8)


def test_bad_rows_are_left_out_of_both_parts():
    fresh = pj.hybrid.init(pj.baselines.linucb(2), pj.baselines.linucb(1), ARMS)
    zs = [[np.nan, 0], [1, 0], [1, 0], [1, 0], [np.nan, 0]]
    model = pj.hybrid.update(
        fresh, [0, 3, 1, 1, 0], zs, [[1], [1], [np.inf], [1], [1]], [3] * 5, [1, 1, 1, 1, 0]
    )
    assert model.skipped == 3
    assert_close(pj.hybrid.predict(model, [[1, 0]], [[1]])[0], [[1, 2, 1]], 1e-6)


def test_a_donated_model_is_updated_without_a_copy():
    model = jax.eval_shape(lambda: pj.hybrid.init(make("psi", dim=PER_STACK), make("psi"), 100_000))
    log = jnp.zeros(5, jnp.int32), jnp.ones((5, PER_STACK)), jnp.ones((5, DIM)), jnp.ones(5)
    compiled = jax.jit(pj.hybrid.update, donate_argnums=0).lower(model, *log).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100_000


def test_mistakes_are_named():
    model = pj.hybrid.init(pj.init(4, 2), pj.init(3, 2), ARMS)
    with pytest.raises(ValueError, match="zs"):
        pj.hybrid.predict(model, np.ones((2, 3)), np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"hybrid\.init"):
        pj.hybrid.predict(model.shared, np.ones((2, 4)), np.ones((2, 3)))
