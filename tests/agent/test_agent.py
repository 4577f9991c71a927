"""The agent: choosing, learning, arms, threads and files."""

import copy
import functools
import http.client
import json
import pickle
import threading
import tracemalloc
import uuid
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.export
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
from shop import ARMS, SAMPLE, logged, rates, serve, visitors
from support import FIXTURES, blocks, rewrite, run_python

import psijax as pj
from psijax.agent import Agent, fingerprints
from psijax.agent.agent import parts_of
from psijax.agent.models import fused_round
from psijax.recommend import Recommender

ONE = {"age": 31, "city": "Oslo", "member": True}
FIXTURE = FIXTURES / "agent/v1-agent.npz"


def trained(rows=300, **settings):
    agent = Agent(ARMS, SAMPLE, **settings)
    agent.learn_log(logged(rows))
    return agent


def contexts(log):
    return log.drop("arm", "reward", "probability").to_dicts()


@pytest.mark.parametrize("half_life", [None, 64])
def test_at_full_rank_it_is_inverse_gap_on_a_dense_ridge_regression(half_life):
    log, queries = logged(203), visitors(20, 5)
    batch, single = (Agent(ARMS, SAMPLE, half_life=half_life, rank=999, gamma=2) for _ in range(2))
    batch.learn_log(log[:70])
    batch.learn_log(log[70:])
    for context, arm, reward in zip(contexts(log), log["arm"], log["reward"], strict=True):
        single.learn(context, arm, reward)

    encode = parts_of(batch).encoder.one
    xs, zs = (np.array([*map(encode, rows)], float) for rows in (contexts(log), queries.to_dicts()))
    # A half-life of 64 forgets after every fourth row.
    weights = 0.5 ** ((203 // 4 - np.arange(203) // 4) * 4 / (half_life or np.inf))
    rewards, scores = log["reward"].to_numpy() - log["reward"][0], []
    spread = np.sqrt(np.cov(rewards, aweights=weights, ddof=0))
    for arm in ARMS:
        own = xs.T * (weights * (log["arm"] == arm).to_numpy())
        solved = np.linalg.solve(6 * np.eye(xs.shape[1]) + own @ xs, zs.T)
        rows = weights[(log["arm"] == arm).to_numpy()].sum()
        bonus = 1.05 * np.sqrt(max(np.log(weights.sum() / (3 * rows)), 0) / rows)
        width = np.sqrt((zs.T * solved).sum(0))
        scores.append(own @ rewards @ solved / spread + 0.6 * width + bonus)
    gaps = np.max(scores, 0)[:, None] - np.transpose(scores)
    expected = (gaps > 0) / (3 + 2 * np.sqrt(weights.sum()) * gaps)
    expected += (gaps == 0) * (1 - expected.sum(1, keepdims=True))
    np.testing.assert_allclose(batch.probabilities(queries), expected, atol=2e-3)
    np.testing.assert_allclose(
        [*map(single.probabilities, queries.to_dicts())], expected, atol=2e-3
    )


@pytest.mark.parametrize("rank", [0, 8])
def test_it_learns_to_earn_nearly_the_best(rank):
    agent, later = Agent(ARMS, SAMPLE, rank=rank), visitors(500, 9)
    serve(agent, 3000)
    earned = np.mean(np.sum(agent.probabilities(later) * rates(later), axis=1))
    assert rates(later).mean(0).max() + 0.15 < earned < rates(later).max(1).mean()


def test_choices_have_the_probabilities_that_they_report():
    agent = trained(gamma=1, floor=0.15)
    twin, probs = copy.deepcopy(agent), agent.probabilities(ONE)
    assert (probs.min(), probs.sum()) == pytest.approx((0.15, 1))
    decisions = [agent.choose(ONE) for _ in range(4000)]
    assert set(decisions) == set(zip(ARMS, probs, strict=True))
    counts = [sum(each.arm == arm for each in decisions) for arm in ARMS]
    assert scipy.stats.chisquare(counts, 4000 * probs / probs.sum()).pvalue > 0.01
    many = twin.choose_many([ONE] * 4000)
    assert [each.arm for each in many] == [each.arm for each in decisions]
    assert many[0].probability == pytest.approx(decisions[0].probability, rel=1e-3)
    assert twin.choose(ONE) == agent.choose(ONE)


@pytest.mark.parametrize(("low", "high"), [(0, 1000), (-1, 0), (1e9, 1e9 + 1), (0, 1e-9)])
def test_the_scale_of_the_rewards_does_not_matter(low, high):
    plain = serve(Agent(ARMS, SAMPLE), 300)
    other = serve(Agent(ARMS, SAMPLE), 300, worth=lambda click: high if click else low)
    assert np.mean([a.arm == b.arm for a, b in zip(plain, other, strict=True)]) > 0.97


def test_rewards_may_come_in_any_order():
    log, later = logged(2000), visitors(300, 9)
    forwards, backwards = Agent(ARMS, SAMPLE), Agent(ARMS, SAMPLE)
    forwards.learn_log(log)
    backwards.learn_log(log.reverse())
    best = [each.probabilities(later).argmax(1) for each in (forwards, backwards)]
    assert np.mean(best[0] == best[1]) > 0.97


def test_a_half_life_follows_a_change():
    mistakes = []
    for half_life in (None, 50):
        agent, wrong = Agent(ARMS, SAMPLE, half_life=half_life), 0
        for step in range(1200):
            arm, right = agent.choose(ONE).arm, ARMS[step >= 900]
            agent.learn(ONE, arm, arm == right)
            wrong += arm != right
        mistakes.append(wrong)
    assert 2 * mistakes[1] < mistakes[0]


def test_an_arm_that_is_forgotten_is_tried_again():
    agent, chosen = Agent(ARMS, SAMPLE, half_life=50), []
    for step in range(1000):
        chosen.append(arm := agent.choose(ONE).arm)
        agent.learn(ONE, arm, {"news": 1, "sport": 2 * (step >= 500), "film": 0}[arm])
    assert min(chosen[400:500].count("news"), chosen[900:].count("sport")) > 90


def test_masks():
    agent = trained()
    for allowed in (["film"], "film", {"film"}, [False, False, True], pl.Series(["film"] * 2)):
        assert agent.choose(ONE, allowed) == ("film", 1)
    probs = agent.probabilities(SAMPLE, ["news", "film"])
    assert (probs[:, 1].max(), *np.unique(probs.sum(1).round(5))) == (0, 1)
    for allowed, message in (
        ([], "no arm is allowed"),
        (["x"], "'x' is unknown"),
        ([True], "1 flags"),
    ):
        with pytest.raises(ValueError, match=message):
            agent.choose(ONE, allowed)


def test_arms_come_and_go(compilations):
    agent = trained(alpha=0)  # with a bonus, the shares would change
    expected = agent.probabilities(ONE, ["news", "film"])[[0, 2]]
    agent.remove_arms(["sport"])
    np.testing.assert_allclose(agent.probabilities(ONE), expected, rtol=1e-5)
    agent.learn(ONE, "sport", 1)
    log = logged(50)
    agent.learn_log(log)
    late = (log["arm"] == "sport").sum()
    assert (agent.skipped, agent.rows) == (1 + late, 350 - late)
    assert agent.choose(ONE, ["sport", "news"]) == ("news", 1)

    compilations.clear()
    agent.add_arms(["sport"])
    probs = agent.probabilities(ONE)
    assert (agent.arms, probs[2], compilations) == (["news", "film", "sport"], probs.max(), [])
    agent.add_arms([("a", 1), 7])
    for _ in range(30):
        agent.learn(ONE, "7", 1)
        agent.learn(ONE, ("a", 1), 0)
    assert agent.choose(ONE, [7, ("a", 1), "news"]).arm == 7
    agent.remove_arms(agent.arms)
    with pytest.raises(ValueError, match="has no arms"):
        agent.choose(ONE)


BAD_LOG = logged(9).with_row_index("row")


def nested(wrap):
    return functools.reduce(lambda inner, _: wrap([inner]), range(10_000), 1)


def spoilt(column, value):
    bad = pl.when(pl.col("row") == 6).then(pl.lit(value)).otherwise(pl.col(column).cast(pl.String))
    return BAD_LOG.with_columns(bad.alias(column)).drop("row")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a.choose({"agee": 3}), "unknown column 'agee'. The agent's columns are 'age', "),
        (lambda a: a.choose({"age": "old"}), "column 'age': expected a finite number, got 'old'"),
        (lambda a: a.choose({"age": np.inf}), "column 'age': expected a finite"),
        (lambda a: a.choose({"age": 10**400}), "column 'age': expected a finite"),
        (lambda a: a.choose({"city": ["a"]}), "column 'city': expected one value"),
        (lambda a: a.choose({"member": 2}), "column 'member': expected true or false, got '2'"),
        (lambda a: a.choose({"city": "a" + "\u0301\u0316" * 80_000}), "100 combining marks in a"),
        (lambda a: a.choose_many([ONE, {"city": "\uff9e" * 101}]), "row 2, column 'city': a value"),
        (lambda a: a.choose({"city": nested(list)}), "column 'city': expected one value"),
        (lambda a: a.choose({"age": nested(tuple)}), "column 'age': .* nested too deeply"),
        (lambda a: a.choose({"town": nested(lambda v: {"a": v[0]})}), "more than 32 levels"),
        (lambda a: a.choose_many([{"city": nested(list)}]), "row 1, column 'city': expected one"),
        (lambda a: a.choose(nested(list)), "must be a dict or one row"),
        (lambda a: a.choose(ONE, id=[1]), "id: expected one value"),
        (lambda a: a.learn(ONE, nested(list), 1), "is unknown"),
        (lambda a: a.learn(ONE, "news", nested(list)), "reward must be a number"),
        (lambda a: a.choose([31]), "must be a dict or one row"),
        (lambda a: a.choose(SAMPLE), "got 200: use choose_many"),
        (lambda a: a.learn(ONE, "music", 1), "the arm 'music' is unknown. The arms are 'news', "),
        (lambda a: a.learn(ONE, "news", np.nan), "reward must be a number"),
        (lambda a: a.learn(ONE, "news", None), "reward must be a number"),
        (lambda a: a.learn(ONE, "news", 1e20), "reward must be a number within"),
        (lambda a: a.learn_log(spoilt("age", "x")), "row 7, column 'age': expected a finite"),
        (lambda a: a.learn_log(spoilt("member", "x")), "row 7, column 'member': expected true"),
        (lambda a: a.learn_log(spoilt("arm", "x")), "row 7, column 'arm': the arm 'x' is unknown"),
        (lambda a: a.learn_log(spoilt("arm", None)), "row 7, column 'arm': the arm is missing"),
        (lambda a: a.learn_log(spoilt("reward", "NA")), "row 7, column 'reward': the reward is m"),
        (lambda a: a.learn_log(BAD_LOG), "the log has the unknown column 'row'.*`ignore=`"),
        (lambda a: a.learn_log(logged(9), reward="age"), "'age' cannot be both the reward and a"),
        (lambda a: a.learn_log(logged(9), arm="item"), "has no column 'item'; it has 'age', "),
        (lambda a: a.learn_log(np.ones((2, 2))), "must be a pandas or Polars frame"),
        (lambda a: a.choose_many([ONE, {"age": "x"}]), "row 2, column 'age'"),
        (lambda a: a.choose_many(pd.DataFrame([ONE | {"city": [1]}])), "row 1, column 'city'"),
        (lambda a: a.add_arms(["music", "news"]), "'news' is there twice"),
        (lambda a: a.add_arms([None]), "an arm must be text"),
        (lambda a: a.remove_arms(["news", "music"]), "'music' is unknown"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    agent = trained(20)
    twin = copy.copy(agent)
    with pytest.raises(ValueError, match=message):
        call(agent)
    assert (agent.arms, agent.rows, serve(agent, 9)) == (ARMS, 20, serve(twin, 9))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"arms": []}, "at least one id"),
        ({"arms": "ab"}, "at least one id"),
        ({"arms": [1, "1"]}, "the arm 1 is there twice, as '1' too"),
        ({"half_life": 0}, "half_life must be a number from 1"),
        ({"floor": 2}, "floor must be"),
        ({"seed": -1}, "seed must be"),
        (
            {"kinds": {"age": "float"}},
            "must be number, category, boolean, text, tags, vector, time or",
        ),
        ({"kinds": {"town": "text"}}, "kinds names 'town', but the sample has"),
        ({"kinds": {"city": "number"}}, "the sample, row 1, column 'city': expected a finite"),
        ({"sample": {"age": [1, np.inf]}}, "row 2, column 'age': expected a finite"),
        ({"sample": []}, "the sample has no rows"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Agent(**{"arms": ARMS, "sample": SAMPLE} | arguments)


def test_an_agent_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setenv("PSIJAX_MEMORY_GB", "0.001")
    with pytest.raises(MemoryError, match="1,000 arms with"):
        Agent(range(1000), SAMPLE)


@pytest.mark.filterwarnings("ignore:.*count twice")
def test_an_agent_needs_no_columns():
    agent = Agent([("a", 1), ("b", 2)])
    log = [{"arm": ("a", 1), "reward": 0}, {"arm": ("b", 2), "reward": 1}] * 9
    agent.learn_log(log)
    agent.learn_log(pd.DataFrame(log))
    assert (agent.kinds, agent.rows, agent.probabilities([{}, {}]).argmax(1).tolist()) == (
        {},
        36,
        [1, 1],
    )


def test_a_log_with_no_rows_changes_nothing():
    agent = trained(20)
    with pytest.warns(UserWarning, match="has no rows"):
        agent.learn_log(logged(9)[:0])
    assert (agent.rows, agent.choose_many([]), agent.probabilities(SAMPLE[:0]).shape) == (
        20,
        [],
        (0, 3),
    )


def test_texts_of_any_length_compile_nothing_and_lose_no_word(compilations):
    agent = Agent(range(9), [{"note": "a short note"}], gamma=1)
    assert fused_round.Programs(4097, 8, 9, 9).nnz
    texts = [" ".join(f"w{word}" for word in range(count)) for count in (0, 1, 8, 9, 70, 6000)]
    log = [{"note": text, "arm": at % 9, "reward": at % 2} for at, text in enumerate(texts * 3)]

    def use(rows):
        agent.learn_log(rows)
        for row in rows:
            agent.learn({"note": row["note"]}, agent.choose({"note": row["note"]}).arm, 1)
        return agent.probabilities([{"note": row["note"]} for row in rows])

    use(log[:2])
    compilations.clear()
    np.testing.assert_allclose(
        use(log)[:6], [agent.probabilities({"note": t}) for t in texts], atol=1e-4
    )
    assert compilations == []


def test_memory_does_not_grow_with_the_decisions(monkeypatch):
    monkeypatch.setattr(fingerprints, "_MOST_ENTRIES", 64)
    agent = Agent(ARMS, SAMPLE)
    serve(agent, 300)
    arrays = len(jax.live_arrays())
    tracemalloc.start()
    serve(agent, 2000)
    own = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/psijax/*")])
    tracemalloc.stop()
    assert sum(each.size for each in own.statistics("filename")) < 40_000
    assert len(jax.live_arrays()) <= arrays


@pytest.mark.filterwarnings("ignore:.*count twice")
def test_threads_lose_no_row(tmp_path):
    agent, log = Agent(ARMS, SAMPLE), logged(40)

    def work(seed):
        serve(agent, 150, seed)
        agent.learn_log(log)
        agent.save(tmp_path / "agent")
        agent.choose_many(SAMPLE)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))
    loaded = parts_of(Agent.load(tmp_path / "agent"))
    assert (loaded.learner.rewards.rows, parts_of(agent).draws) == (6 * 190, 6 * 350)
    # Each row adds at least the intercept's square to its arm's mass.
    assert 64 * 6 * 190 < loaded.learner.model.states().mass.sum() < 72 * 6 * 190


def test_the_released_example_server_answers_many_clients(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"agent": Agent(ARMS, SAMPLE)}
    (example,) = (block for block in blocks("v2-agent.txt", "python") if "HTTPServer" in block)
    exec(example, scope)
    server = scope["server"]

    def post(path, body):
        connection = http.client.HTTPConnection(*server.server_address, timeout=120)
        connection.request("POST", path, json.dumps(body))
        response = connection.getresponse()
        return response.status, json.loads(response.read())

    def client(context):
        status, decision = post("/choose", {"context": context})
        lesson = {"context": context, "arm": decision["arm"], "reward": decision["arm"] == "film"}
        return status, post("/learn", lesson)[0]

    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(client, SAMPLE.to_dicts())) == {(200, 200)}
        status, answer = post("/choose", {"context": {"age": "old"}})
        assert (status, "column 'age'" in answer["error"]) == (400, True)
        assert post("/choose", {"context": ONE})[1]["arm"] == "film"
    finally:
        server.shutdown()
        server.server_close()
    assert scope["agent"].rows == 200


def test_a_loaded_agent_goes_on_exactly(tmp_path):
    agent, unsaved = (Agent(ARMS, SAMPLE, seed=3, half_life=100) for _ in range(2))
    for each in (agent, unsaved):
        each.add_arms(["x"])
        each.remove_arms(["x"])
        serve(each, 131)
    agent.save(tmp_path / "agent")
    twins = Agent.load(tmp_path / "agent"), pickle.loads(pickle.dumps(agent)), unsaved
    expected = serve(agent, 100, seed=4)
    for twin in twins:
        assert serve(twin, 100, seed=4) == expected
    reseeded = Agent.load(tmp_path / "agent", seed=4)
    assert serve(reseeded, 100, seed=4) != expected
    reseeded.learn(ONE, "x", 1)
    assert reseeded.skipped == 1


@pytest.mark.slow
def test_another_process_makes_the_same_decisions(tmp_path):
    agent = Agent({"a", "b", "c"}, [{"city": "Oslo", "note": "a few words"}], gamma=1)
    agent.learn_log(
        [{"city": "Bern", "note": f"w{i}", "arm": "abc"[i % 3], "reward": i} for i in range(9)]
    )
    agent.save(tmp_path / "agent")
    ask = "[tuple(agent.choose({'city': 'Bern', 'note': f'w{i}'})) for i in range(9)]"
    code = f"from psijax.agent import Agent; agent = Agent.load('agent'); print({ask})"
    result = run_python("-c", code, cwd=tmp_path, PYTHONHASHSEED="77")
    assert result.stdout.strip() == str(eval(ask, {"agent": agent})), result.stderr


def test_ids_keep_their_types_and_are_found_by_their_text(tmp_path):
    ids = [7, "007", 0.5, ("a", (1, 2)), uuid.UUID(int=5), b"raw", "Zoë\n2", np.int64(2**60), True]
    Agent(ids).save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent")
    assert repr(agent.arms) == repr([*ids[:7], 2**60, True])
    texts = [
        "7.0",
        "007",
        "0.50",
        "('a', (1, 2))",
        str(ids[4]),
        "raw",
        "Zoe\u0308\n2",
        str(2**60),
        "TRUE",
    ]
    assert [parts_of(agent).arm_ids.place(text) for text in texts] == list(range(9))


def test_a_version_1_agent_opens_and_goes_on():
    agent = Agent.load(FIXTURE)
    kinds = {
        "age": "number",
        "city": "category",
        "member": "boolean",
        "note": "text",
        "id": "ignore",
    }
    assert (agent.arms, agent.kinds, agent.rows) == (["a", 2], kinds, 40)
    context = {"age": 140, "city": "Bern", "member": "yes", "note": "Größe 2 東京都"}
    parts_of(agent).learner.exposure.table[1] = 0  # no shares, since that release had no bonus
    assert agent.probabilities(context)[0] == pytest.approx(0.610985, rel=1e-4)
    agent.learn(context, "gone", 1)
    agent.learn(context, 2, 1)
    assert (agent.rows, agent.skipped) == (41, 1)


@pytest.mark.parametrize("version", [2, 3])
def test_a_later_agent_opens_with_all_that_it_learnt(tmp_path, version):
    Agent.load(FIXTURES / f"agent/v{version}-agent.npz").save(tmp_path / "again")
    agent = Agent.load(tmp_path / "again")
    np.testing.assert_allclose(agent.probabilities(ONE), [0.0549787, 0.8653156, 0.0797057], 1e-4)
    np.testing.assert_allclose(parts_of(agent).learner.exposure.rows, [53, 46, 21], rtol=0.02)
    with pytest.raises(ValueError, match="has learnt from rows of this log"):
        agent.evaluate(logged(120), policy="current")
    with pytest.warns(UserWarning, match="count twice"):
        agent.learn_log(logged(120))


def edited(change):
    with np.load(FIXTURE) as file:
        document = json.loads(file["agent"].tobytes())
    change(document)
    return {"agent": np.frombuffer(json.dumps(document).encode(), np.uint8)}


@pytest.mark.parametrize(
    "change",
    [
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
)
def test_a_file_that_contradicts_itself_is_refused(tmp_path, change):
    (tmp_path / "agent").write_bytes(FIXTURE.read_bytes())
    rewrite(tmp_path / "agent", **edited(change))
    with pytest.raises(ValueError, match="is damaged"):
        Agent.load(tmp_path / "agent")


def test_each_loader_names_the_right_one(tmp_path):
    for load in (pj.load, Recommender.load):
        with pytest.raises(ValueError, match=r"holds an agent, .* psijax\.agent\.Agent\.load"):
            load(FIXTURE)
    with pytest.raises(ValueError, match="holds a recommender, not an agent"):
        Agent.load(FIXTURES / "recommender/v1-recommender.npz")
    (tmp_path / "cut").write_bytes(FIXTURE.read_bytes()[:-40])
    with pytest.raises(ValueError, match="cut short"):
        Agent.load(tmp_path / "cut")


def test_it_works_in_64_bit_mode(x64):
    agent = trained(half_life=20)
    serve(agent, 5)
    assert agent.probabilities(pd.DataFrame([ONE])).sum() == pytest.approx(1)
