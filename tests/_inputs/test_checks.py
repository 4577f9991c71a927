"""What the public functions accept, and how they refuse the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, enable_x64, run_python

import psijax as pj

STATE = pj.init(3, 2)
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *[
            (lambda ridge=ridge: pj.init(3, 2, ridge), "ridge")
            for ridge in (0, -1, np.nan, np.inf, 1e-60, [1, 2], "1", None)
        ],
        (lambda: pj.init(3, 0), "rank"),
        (lambda: pj.init(3, 2.5), "rank"),
        (lambda: pj.init(0, 2), "dim"),
        (lambda: jax.jit(lambda dim: pj.init(dim, 2))(3), "dim .* static"),
        (lambda: pj.init(3, 2, buffer=-1), "buffer"),
        (lambda: pj.init(3, 2, variant="fast"), "variant"),
        (lambda: pj.init(3, 2, dtype=jnp.bfloat16), "dtype"),
        (lambda: pj.init(3, 2, dtype=jnp.float64), "JAX_ENABLE_X64"),
        (lambda: pj.baselines.linucb(3, ridge=0), "ridge"),
        (lambda: pj.baselines.cbscfd(3, 0), "size"),
        (lambda: pj.baselines.cbrap(KEY, 3, 0), "size"),
        (lambda: pj.baselines.dbsl(9, 2, budget=0), "budget"),
        (lambda: pj.baselines.dbsl(9, 4, 1.0, max_size=2), "max_size"),
        (lambda: pj.rank1_update(STATE, [1, 2], 1), r"x must have shape \(3,\), got \(2,\)"),
        (lambda: pj.rank1_update(STATE, [1, 2, 3], [1, 2]), "reward"),
        (lambda: pj.rank1_update(STATE, [1, 2, 3], 1, [1]), "weight"),
        (lambda: pj.rank1_update(STATE, ["a", "b", "c"], 1), "x must hold real"),
        (lambda: pj.rank1_update(STATE, jnp.ones(3, jnp.complex64), 1), "x must hold real"),
        (lambda: pj.rank1_update([1, 2, 3], [1, 2, 3], 1), "state must be a psijax state"),
        (lambda: pj.batch_update(STATE, np.ones((3, 4)), np.ones(3)), "xs"),
        (lambda: pj.batch_update(STATE, 1.0, 1.0), "xs"),
        (lambda: pj.batch_update(STATE, [[1, 2, 3], [1]], [1, 1]), "xs must be a rectangular"),
        (lambda: pj.batch_update(STATE, np.ones((4, 3)), np.ones((4, 1))), "rewards"),
        (lambda: pj.batch_update(STATE, np.ones((4, 3)), np.ones(4), np.ones(5)), "weights"),
        (lambda: pj.ucb_scores(STATE, np.ones((3, 4))), "xs"),
        (lambda: pj.ucb_scores(STATE, np.ones((4, 3)), np.ones(4)), "alpha"),
        (lambda: pj.ucb_scores(pj.arms.init(STATE, 5), np.ones((4, 3))), "psijax.arms"),
        (lambda: pj.psi_step(*np.ones((3, 5, 2)), np.ones((5, 3))), "delta_v"),
        (lambda: pj.psi_step(*np.ones((4, 2, 5))), "rank ≤ dim"),
        (lambda: pj.select(KEY, [1.0, 2.0], [True]), "mask"),
        (lambda: pj.select(KEY, 1.0), "scores"),
        (lambda: pj.top_k([1.0], -1), "k must"),
    ],
)
def test_mistakes_name_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.int64),
        lambda a: a.astype(np.float64),
        lambda a: a.tolist(),
        lambda a: jnp.asarray(a, jnp.bfloat16),
    ],
)
@pytest.mark.parametrize("wide", [False, True])
def test_any_numeric_input_acts_as_floats(convert, wide):
    xs, rewards = np.array([[200, 0, 3], [1, 255, 0]]), np.array([True, False])
    expected = pj.ucb_scores(pj.batch_update(STATE, xs * 1.0, rewards * 1.0), xs * 1.0)
    with enable_x64(wide):
        state = pj.batch_update(pj.init(3, 2), convert(xs[:1]), rewards[:1])
        state = pj.rank1_update(state, convert(xs[1]), rewards[1])
        scores = pj.ucb_scores(state, convert(xs))
    assert state.dtype == scores.dtype == jnp.float32
    assert_close(scores, expected, 1e-4)


def test_scores_keep_the_leading_shape_of_the_contexts():
    for shape in ((), (0,), (5,), (2, 5)):
        assert pj.ucb_scores(STATE, np.ones((*shape, 3))).shape == shape
    assert pj.batch_update(STATE, [], []).skipped == 0


def test_a_state_is_immutable():
    with pytest.raises(AttributeError):
        STATE.skipped = 1


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    program = (
        "import sys, jax; before = dict(jax.config.values); import psijax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'pandas', 'polars', 'matplotlib', 'pooch'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    result = run_python("-c", program)
    assert result.returncode == 0, result.stderr
