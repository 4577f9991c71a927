"""Agents that earlier releases saved, and files that contradict themselves."""

import json

import numpy as np
import pytest
from shop import logged, rates, serve, visitors
from support import FIXTURES, rewrite

import psijax as pj
from psijax.agent import Agent, StorageError
from psijax.agent.agent import core_of
from psijax.recommend import Recommender

FOLDER = FIXTURES / "agent"
# For each file, contexts and what the release that wrote it predicted for them.
PREDICTED = json.loads((FOLDER / "predicted.json").read_text("utf-8"))


@pytest.mark.parametrize("name", [name for name in PREDICTED if name.endswith(".npz")])
def test_a_saved_agent_predicts_what_it_did(name, tmp_path):
    Agent.load(FOLDER / name).save(tmp_path / "again")
    agent = Agent.load(tmp_path / "again")
    for request, expected in PREDICTED[name]:
        np.testing.assert_allclose(
            agent.predict(**request)["mean", "width"].rows(), expected, 1e-3, 1e-5
        )


def test_a_version_1_agent_has_its_columns_and_its_removed_arms():
    agent = Agent.load(FOLDER / "v1-agent.npz")
    kinds = {"age": "number", "city": "category", "member": "boolean", "note": "text"}
    agent.learn({}, "gone", 1)
    assert (agent.arms, agent.kinds) == (["a", 2], kinds | {"id": "ignore"})
    assert (agent.rows, agent.skipped) == (40, 1)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_an_old_agent_knows_its_rows_and_goes_on_under_the_policy(version):
    agent, later = Agent.load(FOLDER / f"v{version}-agent.npz"), visitors(500, 9)
    np.testing.assert_allclose(core_of(agent).runtime.policy().arms.rows[:3], [53, 46, 21], 0.02)
    with pytest.raises(ValueError, match="has learnt from rows of this log"):
        agent.evaluate(logged(120), policy="current")
    with pytest.warns(UserWarning, match="count twice"):
        agent.learn_log(logged(120))
    agent.gamma, agent.floor = 100, 0
    serve(agent, 3000)
    earned = np.mean(np.sum(agent.probabilities(later) * rates(later), axis=1))
    assert earned > rates(later).mean(0).max() + 0.15
    assert core_of(agent).runtime.policy().prior.own.logs.any()


@pytest.mark.slow
def test_an_old_catalogue_goes_on_in_64_bit_mode(x64):
    agent = Agent.load(FOLDER / "v3-catalogue.npz")
    assert agent.matches == {"tags": "shared tags", "taste": "product"}
    agent.add_arms([{"id": "new", "tags": ["z"], "taste": [0.5, -1]}])
    for _ in range(100):
        agent.learn({}, arm := agent.rank({}, 2)[1].arm, 9 * (arm == "new"))
        agent.learn({}, "new", 9)
    assert agent.choose({}).arm == "new"


CONTRADICTIONS = {
    "v1-agent": [
        lambda d: d.pop("draws"),
        lambda d: d["arms"].extend(range(10, 20)),
        lambda d: d["arms"].append({"uuid": 1}),
        lambda d: d["encoder"].update(pool=10**12),
        lambda d: d["encoder"]["columns"].pop(0),
        lambda d: d["encoder"]["columns"][0].update(scale=0),
        lambda d: d["encoder"]["columns"][0].update(kind="pickle"),
        lambda d: d["rewards"].update(squares=-1),
        lambda d: d["settings"].update(rank=3),
    ],
    "v3-catalogue": [
        lambda d: d["arms"].pop(),
        lambda d: d["settings"].update(rank=3),
        lambda d: d["catalogue"]["kept"]["z"].append(10**6),
        lambda d: d["catalogue"]["encoder"]["columns"].pop(),
        lambda d: d["catalogue"]["product_scales"].clear(),
        lambda d: d["catalogue"]["scales"].update(x=np.nan),
    ],
    "v4-catalogue": [
        lambda d: d["arms"].pop(),
        lambda d: d.pop("catalogue"),
        lambda d: d.update(offset="far"),
        lambda d: d["encoder"].update(earlier=[[-1, 0]]),
        lambda d: d["encoder"]["columns"].pop(),
        lambda d: d["policy"]["settings"].update(rank=3),
        lambda d: d["settings"].update(reward_range=[1]),
    ],
}


@pytest.mark.parametrize(
    ("name", "change"), [(name, each) for name, own in CONTRADICTIONS.items() for each in own]
)
def test_a_file_that_contradicts_itself_is_refused(tmp_path, name, change):
    (tmp_path / "agent").write_bytes((FOLDER / f"{name}.npz").read_bytes())
    with np.load(tmp_path / "agent") as file:
        change(document := json.loads(file["agent"].tobytes()))
    rewrite(tmp_path / "agent", agent=np.frombuffer(json.dumps(document).encode(), np.uint8))
    with pytest.raises(StorageError, match="is damaged"):
        Agent.load(tmp_path / "agent")


@pytest.mark.slow
def test_each_loader_names_the_right_one(tmp_path):
    for load in (pj.load, Recommender.load):
        with pytest.raises(ValueError, match=r"holds an agent, .* psijax\.agent\.Agent\.load"):
            load(FOLDER / "v1-agent.npz")
    with pytest.raises(StorageError, match="holds a recommender, not an agent"):
        Agent.load(FIXTURES / "recommender/v1-recommender.npz")
    (tmp_path / "cut").write_bytes((FOLDER / "v1-agent.npz").read_bytes()[:-40])
    with pytest.raises(StorageError, match="cut short"):
        Agent.load(tmp_path / "cut")
