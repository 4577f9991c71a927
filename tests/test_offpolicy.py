"""Off-policy estimates, against sums by hand and simulations with a known truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax import offpolicy

REWARDS, LOGGED, TARGET = [1, 0, 2, 1], [0.5, 0.25, 0.1, 1], [1, 0.25, 0.5, 0]  # weights 2, 1, 5, 0
PREDICTED, EXPECTED = [0.5, 0.5, 1, 0], [0.5, 1, 1, 0.5]


def all_three(rewards, logged, target, predicted, expected, clip=None):
    return (
        offpolicy.ips(rewards, logged, target, clip),
        offpolicy.snips(rewards, logged, target, clip),
        offpolicy.doubly_robust(rewards, logged, target, predicted, expected, clip),
    )


@pytest.mark.parametrize(
    ("clip", "values", "size"),
    [(None, [12 / 4, 12 / 8, 8.5 / 4], 64 / 30), (2, [6 / 4, 6 / 5, 5.5 / 4], 25 / 9)],
)
def test_values_worked_out_by_hand(clip, values, size):
    found = all_three(REWARDS, LOGGED, TARGET, PREDICTED, EXPECTED, clip)
    np.testing.assert_allclose([each.value for each in found], values, rtol=1e-6)
    np.testing.assert_allclose([each.effective_size for each in found], size, rtol=1e-6)
    assert "unreliable: few effective rows" in repr(found[0])


@given(st.integers(0, 1000), st.sampled_from([1e-12, 1, 1e18]))
def test_estimates_follow_the_scale_and_the_sign_of_the_rewards(seed, scale):
    rng = np.random.default_rng(seed)
    rewards, predicted, expected = rng.normal(size=(3, 30))
    logged, target = rng.uniform(0.01, 1, (2, 30))
    plain = all_three(rewards, logged, target, predicted, expected)
    scaled = all_three(-scale * rewards, logged, target, -scale * predicted, -scale * expected)
    assert plain[0].value == pytest.approx(np.mean(target / logged * rewards), abs=1e-5)
    for one, other in zip(plain, scaled, strict=True):
        assert one.low <= one.value <= one.high
        mirrored = np.array([other.value, other.high, other.low], float) / -scale
        np.testing.assert_allclose(mirrored, one[:3], atol=1e-4, rtol=1e-4)


def simulate(logging, target, rates, rows, runs=300, clip=None):
    """Return the truth, and the three estimates of each run."""
    rng = np.random.default_rng(0)
    logging, target, rates = map(np.array, (logging, target, rates))
    arms = rng.choice(len(logging), (runs, rows), p=logging)
    model = np.full(arms.shape, logging @ rates)
    log = 1.0 * (rng.random(arms.shape) < rates[arms]), logging[arms], target[arms], model, model
    return target @ rates, jax.device_get(jax.vmap(lambda *log: all_three(*log, clip))(*log))


@pytest.mark.slow_but_first
@pytest.mark.parametrize("rows", [300, 10_000])
@pytest.mark.parametrize("rates", [(0.01, 0.01), (0.03, 0.01), (0.5, 0.3), (0.99, 0.99)])
@pytest.mark.parametrize(
    ("logging", "target"),
    [((0.5, 0.5), (0.5, 0.5)), ((0.01, 0.99), (1, 0)), ((0.005, 0.995), (0.5, 0.5))],
)
def test_intervals_cover_the_truth(logging, target, rates, rows):
    truth, estimates = simulate(logging, target, rates, rows)
    for each in estimates:
        assert np.mean((each.low <= truth) & (truth <= each.high)) >= 0.9


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("logging", "target", "rates", "most"),
    [
        ((0.5, 0.5), (0.9, 0.1), (0.5, 0.3), 1.15),
        ((0.5, 0.5), (0.9, 0.1), (0.01, 0.01), 1.15),
        ((0.01, 0.99), (1, 0), (0.01, 0.01), 1.5),
    ],
)
def test_intervals_are_little_wider_than_the_estimates_vary(logging, target, rates, most):
    for each in simulate(logging, target, rates, 10_000)[1]:
        assert np.median(each.high - each.low) < most * 2 * 1.96 * np.std(each.value)


@pytest.mark.slow
def test_intervals_allow_for_clipping_and_for_arms_that_are_never_logged():
    for logging, clip in (((0.01, 0.99), 5), ((0, 1), None)):
        truth, estimates = simulate(logging, (0.5, 0.5), (0.8, 0.1), 10_000, clip=clip)
        for each in estimates:
            assert each.value.max() < truth - 0.1
            assert np.mean((each.low <= truth) & (truth <= each.high)) >= 0.9


def test_logs_that_say_next_to_nothing():
    ones = np.ones(300)
    clickless = offpolicy.ips(0 * ones, ones, ones)
    assert (clickless.low, clickless.high, bool(clickless.reliable)) == (
        0,
        pytest.approx(0.01, 0.05),
        True,
    )
    unweighted = offpolicy.snips(np.arange(300) % 2, ones / 2, 0 * ones)
    np.testing.assert_array_equal(unweighted, [np.nan, 0, 1, 0])


@pytest.mark.parametrize(
    ("position", "value"),
    [(1, 0), (1, 1.01), (1, np.nan), (1, -0.5), (2, 1.5), (2, np.nan), (0, np.inf), (0, np.nan)],
)
def test_bad_values_raise_or_give_nan_if_traced(position, value):
    log = np.array([REWARDS, LOGGED, TARGET, PREDICTED, EXPECTED], np.float32)
    log[position, 2] = value
    for arrays in (log, jnp.asarray(log)):
        name = ["rewards", "logged", "target"][position]
        with pytest.raises(ValueError, match=f"{name} must be .* at index 2"):
            all_three(*arrays)
    assert np.isnan(jax.jit(all_three)(*log)).all()


def test_bad_shapes_and_clips_are_named():
    with pytest.raises(ValueError, match=r"target must have shape \(4,\)"):
        offpolicy.ips(REWARDS, LOGGED, [1])
    with pytest.raises(ValueError, match="at least one row"):
        offpolicy.ips([], [], [])
    with pytest.raises(ValueError, match="clip must be positive"):
        offpolicy.ips(REWARDS, LOGGED, TARGET, clip=0)


def test_a_policy_can_be_trained_by_its_gradient(x64):
    found = jax.grad(lambda target: offpolicy.ips(REWARDS, LOGGED, target).value)(np.ones(4) / 2)
    np.testing.assert_allclose(found, np.divide(REWARDS, LOGGED) / 4, rtol=1e-12)


def test_the_doubly_robust_interval_does_not_trust_the_model_where_the_log_never_goes():
    seen = np.arange(4000) % 2
    rewards = np.random.default_rng(0).random(4000) < 0.1
    model = np.full(4000, 0.1), np.where(seen, 0.1, 0.9)
    found = offpolicy.doubly_robust(rewards, np.ones(4000), seen, *model)
    assert 0.03 < found.low < 0.05 < found.high < 0.6


@pytest.mark.parametrize(("logged", "reliable"), [(0.5, True), (0.495, True), (0.4, False)])
def test_weights_that_clearly_average_over_1_are_not_reliable(logged, reliable):
    log = np.arange(2000) % 3, np.full(2000, logged), np.arange(2000) % 2
    assert offpolicy.ips(*log).reliable == reliable
    assert jax.jit(lambda: offpolicy.snips(*log).reliable)() == reliable
    assert ("average over 1" in repr(offpolicy.ips(*log))) != reliable
