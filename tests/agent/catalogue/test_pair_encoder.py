"""Reading the arms' table, and matching its columns with the context's. Nothing here compiles."""

import uuid

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax.agent.catalogue import arm_table


def encoded(arms, contexts, **kinds):
    """Return the encoder, and each match as (contexts, arms), worked out from the rows."""
    _, rows, pairs = arm_table.read_first(arms, "id", contexts, kinds)
    xs = np.array([pairs.contexts.one(row) for row in contexts])
    layout, queries = pairs.layout(False), pairs.queries(xs, False)
    np.testing.assert_allclose(pairs.encoder_of_queries(False)(xs), queries, atol=1e-4)
    vectors, mine = np.split(queries[:, layout.dx + 1 :], [layout.vectors * layout.dz], axis=1)
    zs, theirs = np.split(rows[:, :-1], [layout.dz], axis=1)
    if layout.vectors:
        return pairs, vectors @ zs.T
    tokens, weights = np.split(theirs, 2, axis=1)
    return pairs, np.array([np.sum(np.isin(tokens, own) * weights, axis=1) for own in mine])


def table(name, cells):
    return [{"id": at, name: cell} for at, cell in enumerate(cells)]


@pytest.mark.parametrize(
    ("mine", "theirs", "way", "expected"),
    [
        ("OSLO", ["Oslo", "Rome", None], "equal", [1, 0, 0]),
        (None, ["Oslo", "Rome", None], "equal", [0, 0, 0]),
        (True, [1, 0, 1], "equal", [1, 0, 1]),
        ("war", [["War", "jazz"], ["war"], ["jazz"]], "shared tags", [0.5**0.5, 1, 0]),
        ("i have lost my card", ["lost_x", "Card", "pin"], "shared words", [0, 1, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no value in the sample")
def test_sets_are_matched(mine, theirs, way, expected):
    pairs, found = encoded(table("a", theirs), [{"a": mine}])
    assert pairs.matches == {"a": way}
    np.testing.assert_allclose(found[0], 0.3 * np.array(expected), atol=1e-6)


def test_a_rare_tag_weighs_more():
    arms = table("tags", [["rare", "usual"]] + [["usual"]] * 4 + [["other"]] * 4)
    (rare, usual) = encoded(arms, [{"tags": ["rare"]}, {"tags": ["usual"]}])[1][:, 0]
    assert rare / usual == pytest.approx(np.log(10 / 1.5) / np.log(10 / 5.5))


@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-9, 1, 1e9]), st.sampled_from([4, 300]))
def test_a_vector_s_match_is_the_dot_product_on_any_scale(seed, scale, length):
    rng = np.random.default_rng(seed)
    span = rng.normal(size=(4, length)) * rng.lognormal(0, 2, length)
    xs, zs = (scale * (rng.normal(size=(count, 4)) + 1) @ span for count in (12, 40))
    pairs, found = encoded(table("v", zs), [{"v": x} for x in xs])
    exact = xs @ (zs - zs.mean(axis=0)).T
    assert (pairs.matches, pairs.layout(False).dim < 17_000) == ({"v": "product"}, True)
    np.testing.assert_allclose(found / found.std(), exact / exact.std(), atol=0.02)
    assert 0.1 < np.abs(found).max() < 3


def test_numbers_are_matched_together_and_many_of_them_get_no_knots():
    xs, zs = np.random.default_rng(0).uniform(size=(2, 50, 12)) * np.arange(1, 13)
    names = [f"n{at}" for at in range(12)]
    arms = pl.DataFrame(zs, names).with_row_index("id")
    pairs, found = encoded(arms, pl.DataFrame(xs, names).to_dicts())
    standard = [(each - each.mean(axis=0)) / each.std(axis=0) for each in (xs, zs)]
    assert np.corrcoef(found.ravel(), (standard[0] @ standard[1].T).ravel())[0, 1] > 0.999
    assert pairs.layout(False)[:4] == (13, 1, 13, 1)


def test_columns_that_cannot_be_matched_get_a_warning():
    with pytest.warns(UserWarning, match="'v' is not matched.*vector of 3.*vector of 2"):
        pairs = arm_table.read_first(table("v", [[0.5, 1]]), "id", [{"v": [0.5, 1, 2]}], {})[2]
    assert not pairs.matches


def test_a_kind_is_for_the_side_that_has_its_column():
    kinds = {"store": "category", "age": "number"}
    pairs = arm_table.read_first(table("store", [5, 7]), "id", None, kinds)[2]
    assert (pairs.arms.kinds, pairs.contexts.kinds) == ({"store": "category"}, {"age": "number"})


def test_a_table_is_encoded_as_its_candidates_are():
    rng = np.random.default_rng(0)
    arms = {
        "id": list(range(1100)),
        "title": [f"the film of {at} and {at % 7}" for at in range(1100)],
        "tags": [[f"t{at % 5}", "x"][: at % 3] for at in range(1100)],
        "price": [None, *rng.lognormal(size=1099)],
        "look": rng.normal(size=(1100, 3)).tolist(),
        "made": ["2024-01-31 10:00"] * 1100,
        "note": ["?"] * 1100,
    }
    kinds = {"made": "time", "note": "ignore"}
    _, rows, pairs = arm_table.read_first(pl.DataFrame(arms), "id", [{"tags": ["x"]}], kinds)
    assert list(pairs.arms.kinds.values()) == ["text", "tags", "number", "vector", "time", "ignore"]
    assert (pairs.contexts.kinds, pairs.layout(False).dz <= 257) == ({"tags": "tags"}, True)
    np.testing.assert_allclose(arm_table.candidates(arms, pairs).rows, rows, atol=1e-5)
    arms["price"][1090] = "free"
    with pytest.raises(ValueError, match="row 1091, column 'price'"):
        arm_table.read_more(arms, pairs)


def test_ids_keep_their_types(tmp_path):
    for ids in ([7, 8], ["007", "8"], [(1, "a"), (2, "b")], [uuid.UUID(int=1), uuid.UUID(int=2)]):
        columns = {"id": ids, "x": [1.5, 2]}
        frame = pd.DataFrame(columns)
        for source in (columns, frame, frame.set_index("id"), iter(frame.to_dict("records"))):
            assert list(arm_table.read(source, "ID", [])[0].arms) == ids
    for text, ids in (("7\n8.0", (7, 8)), ("007\n8", ("007", "8")), ("a\n8", ("a", "8"))):
        (tmp_path / "arms.csv").write_text(f"id\n{text}\n")
        assert arm_table.read(tmp_path / "arms.csv", "id", [])[0].arms == ids
