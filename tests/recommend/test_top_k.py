import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import psijax as pj
from psijax.recommend.top_k import best_columns


@given(st.integers(0, 2**32 - 1), st.integers(1, 3))
def test_the_best_of_a_wide_table_are_those_of_a_sort(seed, k):
    table = np.random.default_rng(seed).random((3, 4001))
    table[0, 2:], table[1, -1] = -np.inf, 2
    expected = np.argsort(-table)[:, :k]
    expected[0, 2:] = -1
    np.testing.assert_array_equal(best_columns(table, k), expected)


@given(st.integers(0, 99), st.sampled_from([1, 4, 50, 5000]), st.sampled_from([2, 9, 999]))
def test_ties_go_to_the_lower_column_as_in_the_library(seed, width, levels):
    table = np.random.default_rng(seed).integers(levels, size=(5, width)).astype(np.float32)
    table[table == 0], table[1], table[2] = -np.inf, 7, -np.inf
    np.testing.assert_array_equal(best_columns(table, 4), pj.top_k(table, 4, table > -np.inf)[1])
