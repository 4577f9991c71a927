"""The calibrated variant where it compresses, against the truth and a dense float64 solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, ridge_regression, sample, scan_rows

import psijax as pj
from psijax._xla.hashing import signs

DIM, ROWS = 64, 24_000


def blank(variant="calibrated", **settings):
    return pj.init(DIM, 4, variant=variant, **settings)


def correlated(seed):
    """Rows with variances of 1/i² along random axes, θ from the prior, and a noise of 1."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(DIM, DIM)))[0] / np.arange(1, DIM + 1)[:, None]
    xs, theta = rng.normal(size=(ROWS + 500, DIM)) @ axes, rng.normal(size=DIM)
    return xs[:ROWS], xs[:ROWS] @ theta + rng.normal(size=ROWS), xs[ROWS:], xs[ROWS:] @ theta


def judged(learn, runs=4):
    """Return the error over that of ridge regression, and the coverage of ±1.96 widths."""
    errors, exact, covered = [], [], []
    for xs, rewards, queries, truth in map(correlated, range(runs)):
        mean, width = np.asarray(pj.predict(learn(xs, rewards), queries))
        errors.append(mean - truth)
        exact.append(ridge_regression(xs, rewards, queries, 1.0)[0] - truth)
        covered.append(np.abs(mean - truth) < 1.96 * width)
    return np.sqrt(np.mean(np.square(errors)) / np.mean(np.square(exact))), np.mean(covered)


def merged(xs, rewards):
    return pj.merge(*(pj.batch_update(blank(), xs[at::3], rewards[at::3]) for at in range(3)))


def on_devices(xs, rewards):
    state, mesh = blank(), jax.make_mesh((2,), ("rows",))
    for rows in np.split(np.arange(ROWS), 2):
        state = pj.sharding.batch_update(state, xs[rows], rewards[rows], mesh)
    return state


def rescaled(xs, rewards):
    factors = np.geomspace(0.5, 2, DIM)
    state = pj.batch_update(blank(), xs[: ROWS // 2] / factors, rewards[: ROWS // 2])
    state = pj.posterior.rescale(state, factors)
    return pj.batch_update(state, xs[ROWS // 2 :], rewards[ROWS // 2 :])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learn", "most"),
    [
        pytest.param(lambda *log: pj.batch_update(blank(), *log), 1.2, id="batch"),
        pytest.param(lambda *log: pj.batch_update(blank(buffer=0), *log), 1.2, id="unbuffered"),
        pytest.param(lambda *log: pj.posterior.fit(blank(), *log), 1.001, id="fit"),
        pytest.param(merged, 1.4, id="merged"),
        pytest.param(on_devices, 1.4, id="sharded", marks=pytest.mark.slow),
        pytest.param(rescaled, 1.3, id="rescaled", marks=pytest.mark.slow),
    ],
)
def test_a_long_run_ends_right_and_knows_how_right(learn, most):
    ratio, coverage = judged(learn)
    assert ratio < most
    assert 0.9 < coverage < 0.99


@pytest.mark.slow
def test_the_adaptive_variant_fails_that_test():
    ratio, coverage = judged(lambda *log: pj.batch_update(blank("adaptive"), *log))
    assert (ratio > 1.5, coverage < 0.85) == (True, True)


def test_under_forgetting_the_widths_are_near_the_exact_ones():
    xs, rewards, queries, _ = correlated(0)

    def step(state, batch):
        return pj.forget(pj.batch_update(state, *batch), 0.9), None

    state = jax.lax.scan(step, blank(), (xs.reshape(-1, 100, DIM), rewards.reshape(-1, 100)))[0]
    weights = np.repeat(0.9 ** np.arange(ROWS // 100, 0, -1), 100)
    ratios = pj.predict(state, queries)[1] / ridge_regression(xs, rewards, queries, 1.0, weights)[1]
    assert 1 < np.mean(ratios) < 1.4


@pytest.mark.as_users
@pytest.mark.parametrize("update", [scan_rows, pj.batch_update])
def test_one_hot_rows_are_exact_however_many_are_cut(update):
    rng = np.random.default_rng(0)
    xs, rewards = np.eye(DIM)[rng.integers(DIM, size=2000)], rng.normal(size=2000)
    expected = ridge_regression(xs, rewards, np.eye(DIM), 1.0)
    assert_close(pj.predict(update(blank(), xs, rewards), np.eye(DIM)), expected, 1e-4)


def test_means_are_linear_in_the_rewards_and_widths_ignore_them(x64):
    xs, rewards, queries = sample(0, 200, DIM, DIM)
    one, other, both = (
        np.asarray(pj.predict(pj.batch_update(blank(dtype=jnp.float64), xs, own), queries))
        for own in (rewards, xs[:, 0], 3 * rewards + xs[:, 0])
    )
    assert_close(both, [3 * one[0] + other[0], one[1]], 1e-9)


@pytest.mark.slow
def test_no_arm_of_a_fixed_set_is_far_underrated():
    def underrated(variant, seed):
        key, noise = jax.random.key(seed), DIM**-0.5
        env = pj.envs.linear(key, DIM, 6, noise=noise, arms=24)
        state, _ = pj.envs.rollout(key, blank(variant), env, 20_000, alpha=noise)
        arms = pj.envs.linear(key, DIM, 24, arms=24)(key, 0)
        mean, width = pj.predict(state, arms.contexts)
        return np.max((arms.means - mean) / (noise * width))

    own, adaptive = (
        np.median([underrated(variant, seed) for seed in range(5)])
        for variant in ("calibrated", "adaptive")
    )
    assert own < 4 < adaptive


def test_the_members_draws_are_fair_and_independent():
    counts = jnp.arange(40_000)
    draws = np.vstack([signs(stream, counts, 16, "float32") for stream in (0, 1)])
    draws = np.vstack([draws, np.roll(draws, 1, axis=1), np.ones(40_000)])
    assert np.abs(draws @ draws.T / 40_000 - np.eye(len(draws))).max() < 0.025


def test_settings():
    assert repr(blank(ensemble=3)) == (
        "CalibratedPSI(dim=64, rank=4, buffer=4, ensemble=3, dtype=float32)"
    )
    assert repr(pj.init(2, 2, variant="calibrated")).startswith("CalibratedPSI(dim=2, rank=2")
    sizes = [pj.init(784, 8, variant=variant).nbytes for variant in ("calibrated", "adaptive")]
    assert sizes[0] < 3 * sizes[1]
    with pytest.raises(ValueError, match="ensemble must be an integer of at least 1"):
        blank(ensemble=0)
    with pytest.raises(ValueError, match="ensemble is a setting of the calibrated variant"):
        blank("adaptive", ensemble=8)
    with pytest.raises(ValueError, match="rank must be an integer of at least 1"):
        pj.init(DIM, 0, variant="calibrated")
