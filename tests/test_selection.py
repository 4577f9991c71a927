import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import psijax as pj

KEYS = jax.random.split(jax.random.key(0), 4000)


def picks(scores, mask=None):
    return np.asarray(jax.vmap(lambda key: pj.select(key, scores, mask))(KEYS))


def test_ties_are_broken_fairly():
    scores = pj.ucb_scores(pj.init(5, 2), np.eye(5)[:4])
    assert np.abs(np.bincount(picks(scores)) - 1000).max() < 100


def test_nan_and_masked_scores_never_win():
    assert set(picks([np.nan, -5.0, np.nan, -7.0])) == {1}
    assert set(picks([-1001.0, -3000.0, -2000.0, -2000.0], [False, True, True, True])) == {2, 3}
    assert set(picks([1.0, 2.0, 3.0, 4.0], [False] * 4)) == {-1}
    assert set(picks([np.nan] * 4)) == {-1}


def test_top_k_is_best_first_and_padded():
    assert pj.top_k([1, 3, 2], 3)[1].tolist() == [1, 2, 0]
    values, indices = pj.top_k([-1001.0, -3000.0, -2000.0], 4, [False, True, True])
    assert indices.tolist() == [2, 1, -1, -1]
    assert values.tolist() == [-2000, -3000, -np.inf, -np.inf]
    assert pj.select(KEYS[0], np.zeros(0)) == -1


SCORES = st.sampled_from([np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -2000.0])


@given(st.lists(st.tuples(SCORES, st.booleans()), min_size=12, max_size=12))
def test_selection_agrees_with_sorting(pairs):
    scores, mask = (np.reshape(column, (2, 6)) for column in zip(*pairs, strict=True))
    best, chosen = pj.top_k(scores, 8, mask)[1], pj.select(KEYS[0], scores, mask)
    for row in range(2):
        allowed = [i for i in range(6) if mask[row, i] and not np.isnan(scores[row, i])]
        order = sorted(allowed, key=lambda i, row=row: -scores[row, i])
        assert best[row].tolist() == order + [-1] * (8 - len(order))
        tied = [i for i in order if scores[row, i] == scores[row, order[0]]]
        assert int(chosen[row]) in (tied or [-1])
