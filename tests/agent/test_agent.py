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
from support import blocks, run_python

import psijax as pj
from psijax._host import fingerprints
from psijax.agent import Agent, InputError
from psijax.agent.agent import core_of

ONE = {"age": 31, "city": "Oslo", "member": True}


def trained(rows=300, **settings):
    agent = Agent(ARMS, SAMPLE, **settings)
    agent.learn_log(logged(rows))
    return agent


@pytest.mark.parametrize("half_life", [None, 64])
def test_it_is_the_policy_on_its_encoded_columns_by_the_row_or_by_the_log(half_life):
    log, queries = logged(203), visitors(20, 5)
    log = log.with_columns(at=1 + pl.int_range(203) % 3, times=pl.int_range(203) % 4)
    batch, single = (Agent(ARMS, SAMPLE, half_life=half_life, gamma=2) for _ in range(2))
    batch.learn_log(log[:70], place="at", weight="times")
    batch.learn_log(log[70:])
    for *context, arm, reward, _, place, weight in log.rows():
        single.learn(
            dict(zip(SAMPLE.columns, context, strict=True)), arm, reward, place=place, weight=weight
        )

    encoder = core_of(batch).encoder
    sample, xs, zs = (
        np.array([*map(encoder.one, e[SAMPLE.columns].to_dicts())])[:, 1:]
        for e in (SAMPLE, log, queries)
    )
    state = pj.policy.init(3, sample, encoder.groups, half_life=half_life, gamma=2)
    state = pj.policy.batch_update(
        state, xs, [*map(ARMS.index, log["arm"])], log["reward"], log["times"], log["at"]
    )
    expected = [pj.policy.probabilities(state, z) for z in zs]
    assert (batch.rows, single.rows) == (152, 152)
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
    decisions, expected = [], np.zeros(3)
    for _ in range(2000):
        expected += (probs := agent.probabilities(ONE))
        decisions.append(agent.choose(ONE))
        assert decisions[-1].probability == pytest.approx(
            probs[ARMS.index(decisions[-1].arm)], 1e-4
        )
    counts = [sum(each.arm == arm for each in decisions) for arm in ARMS]
    assert scipy.stats.chisquare(counts, 2000 * expected / expected.sum()).pvalue > 0.01
    many = twin.choose_many([ONE] * 2000)
    assert [each.arm for each in many] == [each.arm for each in decisions]
    assert many[-1].probability == pytest.approx(decisions[-1].probability, rel=1e-3)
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


def test_a_half_life_follows_a_drift():
    """Without a half-life, only a part of it is followed, as shifts."""
    rewards = np.linspace(0, 1, 4000) + np.tile([-3, 0, 3, 0], 1000)
    log, errors = pl.DataFrame(ONE | {"arm": "news", "reward": rewards}), []
    for half_life in (None, 200):
        agent = Agent(ARMS, SAMPLE, half_life=half_life)
        agent.learn_log(log)
        errors.append(1 - agent.predict(ONE)["mean"][0])
    # With weights that halve every 200 rows, the mean row is 200/log 2 old.
    assert errors[1] == pytest.approx(200 / np.log(2) / 4000, abs=0.04)
    assert errors[0] > 1.5 * errors[1]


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


@pytest.mark.slow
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
    assert (agent.arms, compilations) == (["news", "film", "sport"], [])
    assert agent.predict(ONE)["width"].arg_max() == 2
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
        (
            lambda a: a.choose({"agee": 3}),
            'set unknown="ignore". To learn from it, call add_columns',
        ),
        (
            lambda a: a.choose({"age": np.timedelta64(3, "D")}),
            "'age': expected a number, got the d",
        ),
        (lambda a: a.choose(ONE, exclude=["music"]), "exclude: the arm 'music' is unknown"),
        (lambda a: a.choose(ONE, exclude=[["news"]]), "exclude: the arm"),
        (lambda a: a.rank(ONE, allowed="news", exclude="news"), "no arm is allowed: all are excl"),
        (lambda a: a.choose_many([ONE | {"seen": ARMS}], exclude="seen"), "row 1, .*all are excl"),
        (lambda a: a.choose_many([ONE | {"seen": "a|b"}], exclude="seen"), "row 1, .*'a' is unkn"),
        (lambda a: a.choose(ONE, costs=[1, 2, 3]), "costs must be a dict"),
        (lambda a: a.choose(ONE, costs={"music": 1}), "costs: the arm 'music' is unknown"),
        (lambda a: a.choose(ONE, costs={"news": np.inf}), "the cost of 'news' must be a number"),
        (lambda a: a.choose(ONE, budget=-1), "budget must be a number from 0"),
        (lambda a: setattr(a, "costs", {"news": 1, "music": 1}), "'music' is unknown"),
        (lambda a: setattr(a, "reward_range", 1), "reward_range must be the lowest and highest"),
        (lambda a: a.add_arms(["music"], costs={"news": 1}), "not among the arms that are added"),
        (lambda a: a.learn(ONE, "news", 1, place=0), "place must be a whole number from 1"),
        (lambda a: a.learn(ONE, "news", 1, place=1.5), "place must be a whole number"),
        (lambda a: a.learn(ONE, "news", 1, weight=-1), "weight must be a number from 0"),
        (lambda a: a.learn_log(BAD_LOG, place="row"), "row 1, column 'row': the place must be a w"),
        (lambda a: a.learn_log(logged(9), weight="times"), "has no column 'times'.*`weight=`"),
        (lambda a: a.learn_log(logged(9).with_columns(c=None), cost="c"), "the cost is missing"),
        (lambda a: a.add_columns(SAMPLE), "has no column that is new"),
        (lambda a: a.add_columns({"x": [1]}, kinds={"age": "text"}), "'age', whose kind cannot"),
        (lambda a: a.add_columns({"x": ["a"]}, kinds={"x": "number"}), "row 1, column 'x'"),
        (lambda a: a.explain(ONE, "music"), "'music' is unknown"),
        (lambda a: a.evaluate(logged(9), policy=lambda _: "music"), "row 1 .*'music' is unknown"),
        (lambda a: a.evaluate(logged(9), policy=lambda _: {"news": 0.5}), "add up to 0.5"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    agent = trained(20)
    twin = copy.copy(agent)
    with pytest.raises(InputError, match=message):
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
        ({"unknown": "warn"}, "unknown must be 'raise' or 'ignore'"),
        ({"reward_range": (1, 1)}, "reward_range must rise"),
        ({"budget": "low"}, "budget must be a number"),
        ({"costs": {"music": 1}}, "'music' is unknown"),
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
    with pytest.raises(InputError, match=message):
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


@pytest.mark.slow
def test_texts_of_any_length_compile_nothing_and_lose_no_word(compilations):
    agent = Agent(range(9), [{"note": "a short note"}], gamma=1)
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
    assert sum(each.size for each in own.statistics("filename")) < 100_000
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
    loaded = core_of(Agent.load(tmp_path / "agent"))
    assert (loaded.rows, loaded.runtime.policy().rows, core_of(agent).draws) == (1140, 1140, 2100)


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
    assert [core_of(agent).ids.slot(text) for text in texts] == list(range(9))


@pytest.mark.slow
def test_it_works_in_64_bit_mode(x64):
    agent = trained(half_life=20)
    serve(agent, 5)
    assert agent.probabilities(pd.DataFrame([ONE])).sum() == pytest.approx(1)
