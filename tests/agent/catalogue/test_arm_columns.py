"""Reading the arms' table, and matching its columns with the context's."""

import uuid

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax.agent import Agent
from psijax.agent.agent import core_of
from psijax.agent.catalogue import arm_table
from psijax.agent.offers import Limits
from psijax.policy.scoring import context_of


def encoded(arms, contexts):
    """Return the agent, and its first match as (contexts, arms), worked out from the policy."""
    core = core_of(agent := Agent(arms, contexts, arm_id="id"))
    state = jax.tree.map(jnp.asarray, core.runtime.policy())
    xs = np.array([core.encoder.one(row)[1:] for row in contexts])
    return agent, np.asarray(first_matches(state, xs))[:, : len(core.ids)]


@jax.jit
def first_matches(state, xs):
    rows = jax.vmap(lambda x: context_of(state, x).query.features(state.catalogue.rows))(xs)
    return rows[..., 1 + state.plan.z_dim]


def table(name, cells):
    return [{"id": at, name: cell} for at, cell in enumerate(cells)]


@pytest.mark.slow_but_first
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
    agent, found = encoded(table("a", theirs), [{"a": mine}])
    assert agent.matches == {"a": way}
    np.testing.assert_allclose(found[0], expected, atol=1e-6)


@pytest.mark.slow
def test_a_rare_tag_weighs_more():
    arms = table("tags", [["rare", "usual"]] + [["usual"]] * 4 + [["other"]] * 4)
    (rare, usual) = encoded(arms, [{"tags": ["rare"]}, {"tags": ["usual"]}])[1][:, 0]
    assert rare / usual == pytest.approx(np.log(10 / 1.5) / np.log(10 / 5.5))


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-9, 1, 1e9]), st.sampled_from([4, 300]))
def test_a_vector_s_match_is_the_dot_product_on_any_scale(seed, scale, length):
    rng = np.random.default_rng(seed)
    span = rng.normal(size=(4, length)) * rng.lognormal(0, 2, length)
    xs, zs = (scale * (rng.normal(size=(count, 4)) + 1) @ span for count in (12, 40))
    agent, found = encoded(table("v", zs), [{"v": x} for x in xs])
    exact = xs @ (zs - zs.mean(axis=0)).T
    assert (agent.matches, np.prod(core_of(agent).runtime.plan.shared_shape) < 17_000) == (
        {"v": "product"},
        True,
    )
    np.testing.assert_allclose(found / found.std(), exact / exact.std(), atol=0.02)
    assert 0.1 < np.abs(found).max() < 5


def test_numbers_are_matched_together():
    xs, zs = np.random.default_rng(0).uniform(size=(2, 50, 12)) * np.arange(1, 13)
    names = [f"n{at}" for at in range(12)]
    arms = pl.DataFrame(zs, names).with_row_index("id")
    _, found = encoded(arms, pl.DataFrame(xs, names).to_dicts())
    standard = [(each - each.mean(axis=0)) / each.std(axis=0) for each in (xs, zs)]
    assert np.corrcoef(found.ravel(), (standard[0] @ standard[1].T).ravel())[0, 1] > 0.999


def test_columns_that_cannot_be_matched_get_a_warning():
    with pytest.warns(UserWarning, match="'v' is not matched.*vector of 3.*vector of 2"):
        pairs = arm_table.read_first(table("v", [[0.5, 1]]), "id", [{"v": [0.5, 1, 2]}], {})[2]
    assert not pairs.matches


def test_a_kind_is_for_the_side_that_has_its_column():
    kinds = {"store": "category", "age": "number"}
    _, _, columns, contexts, _ = arm_table.read_first(table("store", [5, 7]), "id", None, kinds)
    assert (columns.encoder.kinds, contexts.kinds) == ({"store": "category"}, {"age": "number"})


@pytest.mark.slow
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
    agent = Agent(pl.DataFrame(arms), [{"tags": ["x"]}], arm_id="id", kinds=kinds)
    assert list(agent.arm_kinds.values()) == ["text", "tags", "number", "vector", "time", "ignore"]
    core = core_of(agent)
    offered = core.roster.offer(Limits(candidates=arms)).arms.features
    assert (agent.kinds, core.runtime.plan.z_dim <= 256) == ({"tags": "tags"}, True)
    np.testing.assert_allclose(
        offered, np.asarray(core.runtime.policy().catalogue.rows)[:1100], atol=1e-4
    )
    # Narrow columns keep their own coordinates, beside the main axes of the words.
    assert {"arm.title", "arm.price", "arm.look", "match.tags"} < set(agent.effects()["column"])
    arms["price"][1090] = "free"
    with pytest.raises(ValueError, match="row 1091, column 'price'"):
        agent.add_arms(arms)


def test_ids_keep_their_types(tmp_path):
    for ids in ([7, 8], ["007", "8"], [(1, "a"), (2, "b")], [uuid.UUID(int=1), uuid.UUID(int=2)]):
        columns = {"id": ids, "x": [1.5, 2]}
        frame = pd.DataFrame(columns)
        for source in (columns, frame, frame.set_index("id"), iter(frame.to_dict("records"))):
            assert list(arm_table.read(source, "ID", [])[0]) == ids
    for text, ids in (("7\n8.0", (7, 8)), ("007\n8", ("007", "8")), ("a\n8", ("a", "8"))):
        (tmp_path / "arms.csv").write_text(f"id\n{text}\n")
        assert tuple(arm_table.read(tmp_path / "arms.csv", "id", [])[0]) == ids
