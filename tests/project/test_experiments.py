"""Every experiment, end to end, on tiny inputs."""

import importlib
import json
import sys
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import polars as pl
import pytest
import scipy.stats
from support import ROOT

import psijax as pj
from experiments import neural_gradients
from experiments._psijax import command, isolation, labelled_tables, online, paired, stacks
from experiments._psijax import grid_search as online_tuning
from experiments._psijax.plots import Line, Panel
from experiments.bakeoff import tasks
from experiments.benchmark import (
    adaptive_and_sparse,
    agent_baseline,
    agent_catalogue,
    agent_round,
    bilinear,
    bilinear_index,
    catalogue,
    compiling,
    exact_fits,
    peers,
    policy_rounds,
    single_calls,
    soak,
    tracker_round,
)
from psijax.recommend.model import tuning


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    """Run an experiment in a folder with set.npz and log.csv. Return its results.json."""
    monkeypatch.chdir(tmp_path)
    labels = np.arange(90) % 3
    noise = np.random.default_rng(0).normal(size=(90, 11))
    np.savez("set.npz", images=np.eye(11)[labels] + 0.2 * noise, labels=labels)
    # Each of three groups of users likes its own 12 items, and each user has 9 of them.
    rng = np.random.default_rng(0)
    rows = [(user, 3 * item + user % 3) for user in range(45) for item in rng.permutation(12)[:9]]
    log = pl.DataFrame(rng.permutation(rows), ["user", "item"], orient="row")
    log.with_row_index("timestamp", 1_700_000_000).write_csv("log.csv")

    def run(line, plots=1):
        name, *arguments = line.split()
        module = importlib.import_module(f"experiments.{name}")
        monkeypatch.setattr("sys.argv", [name, "--out", "out", *arguments])
        command.run(module.main, module.Options, module.__doc__)
        pictures = [path.read_bytes()[:4] for path in (tmp_path / "out").glob("*.png")]
        assert pictures == [b"\x89PNG"] * plots
        return json.loads((tmp_path / "out/results.json").read_text())

    return run


def a_second_each(jobs, repeats=1):
    """Stand in for a benchmark's `race`: run each job once, and say that it took a second."""
    return {
        name: SimpleNamespace(seconds=1.0, compile_seconds=0.0, result=job())
        for name, job in jobs.items()
    }


def test_the_main_job_is_reproducible(experiment, capsys):
    line = "online_classification --dataset set.npz --algorithms diagonal,sherman_morrison"
    line += " --rounds 60 --runs 3"
    first, again, other = (experiment(f"{line} --seed {seed}") for seed in (1, 1, 2))
    mistakes = [
        [each["mistakes"] for each in run["algorithms"].values()] for run in (first, again, other)
    ]
    assert mistakes[0] == mistakes[1] != mistakes[2]
    exact = first["algorithms"]["sherman-morrison"]
    assert len(exact["mistakes"]) == 3
    assert max(exact["mistakes"]) < 20
    assert min(exact["seconds"], exact["compile_seconds"]) > 0
    assert (first["settings"]["rounds"], "jax" in first["versions"]) == (60, True)
    gaps = np.subtract(first["algorithms"]["diagonal"]["mistakes"], exact["mistakes"])
    mean, error = gaps.mean(), scipy.stats.sem(gaps)
    assert first["algorithms"]["diagonal"]["difference"] == pytest.approx(
        {"from": "sherman-morrison", "mean": mean, "standard_error": error}
    )
    assert f"{mean:+.1f} ± {error:.1f}" in capsys.readouterr().out


def test_the_main_job_writes_each_run_s_curve_and_a_vector_plot(experiment, tmp_path):
    line = "online_classification --dataset set.npz --algorithms diagonal --rounds 60 --runs 3"
    totals = experiment(line)["algorithms"]["diagonal"]["mistakes"]
    curves = np.genfromtxt("out/curves.csv", int, delimiter=",", names=True).reshape(3, 60)
    assert curves[:, -1].tolist() == [(run, 60, total) for run, total in enumerate(totals)]
    assert set(np.diff(curves["diagonal"]).ravel()) == {0, 1}
    assert (tmp_path / "out/mistakes.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
@pytest.mark.as_users
def test_the_main_job_on_mnist(experiment):
    line = "online_classification --algorithms psi,sherman_morrison --rounds 1000 --runs 5"
    psi, exact = (np.median(each["mistakes"]) for each in experiment(line)["algorithms"].values())
    # Guessing would make 900 mistakes.
    assert max(psi, exact) < 300
    assert psi < 1.5 * exact


def test_differences_are_paired_so_the_spread_between_runs_drops_out():
    exact, other = np.array([100.0, 500, 900]), np.array([101.0, 502, 903])
    reference = paired.Reference.among(["psi", "linucb"])
    assert (reference.name, reference.cell(other, exact)) == ("linucb", "+2.0 ± 0.6")
    assert reference.cell(other[:1], exact[:1]) == "+1.0"
    lines = {"psi": Line([1], other[:, None]), "linucb": Line([1], exact[:, None])}
    means, gaps = reference.panels(Panel("", "round", "mistakes", lines))
    assert (means.lines["psi"].y, gaps.lines["psi"].y.tolist()) == (502, [[1], [2], [3]])
    assert paired.Reference.among(["psi", "cbrap"]).heading == "minus psi (± s.e.)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--algorithms psi,best", "unknown algorithm 'best'"),
        ("--rank 0", "--rank"),
        ("--rounds -1", "--rounds"),
        ("--ridge nan", "ridge"),
        ("--alpha inf", "alpha"),
        ("--seed -1", "--seed"),
        ("--target 3", "--target"),
        ("--dataset log.csv", "log.csv is not an image set"),
        ("--dataset nowhere", "'nowhere' is neither"),
        ("--out log.csv", "not a writable folder"),
    ],
)
def test_the_main_job_explains_bad_options(experiment, options, message):
    with pytest.raises(SystemExit, match=message):
        experiment(f"online_classification --dataset set.npz {options}")


def test_without_the_extra_the_message_says_what_to_install(experiment, monkeypatch):
    monkeypatch.setitem(sys.modules, "mlxtend", None)
    with pytest.raises(SystemExit, match=r"mlxtend.*\[experiments\]"):
        experiment("online_classification")


@pytest.mark.slow
def test_tuning_picks_the_best_setting_on_seeds_of_its_own(experiment):
    results = experiment(
        "online_comparison --dataset set.npz --algorithms cbrap --ranks 1 9 --ridges 0.1 "
        "--alphas 1000 0.01 --rounds 60 --runs 2 --validation-runs 2",
        plots=2,
    )
    assert (results["algorithms"]["cbrap"]["alpha"], results["algorithms"]["cbrap"]["rank"]) == (
        0.01,
        9,
    )
    task = online.image_task("set.npz", 60, seed=0)
    keys = {
        str(task.deal(stream, run)[1])
        for stream in (online.TEST, online.VALIDATION)
        for run in range(20)
    }
    assert len(keys) == 40


def test_dropping_beaten_settings_changes_no_choice(experiment):
    task = online.image_task("set.npz", 60, seed=0)
    grid = [(ridge, alpha) for ridge in (0.01, 30.0) for alpha in (5.0, 0.1, 0.0)]

    def regret(ridge, alpha, run):
        _, key, env = task.deal(online.VALIDATION, run)
        state = pj.baselines.diagonal(11, ridge)
        return float(pj.envs.rollout(key, state, env, 60, alpha)[1].regret.sum())

    means = [np.mean([regret(*pair, run) for run in range(3)]) for pair in grid]
    assert len(set(means)) > 2
    for likely in (None, online.Setting("diagonal", 1, 30.0, 0.0)):
        best, mean = online_tuning.tune(
            task, "diagonal", 1, (0.01, 30.0), (5.0, 0.1, 0.0), 3, likely
        )
        assert (best[2:], mean) == (grid[np.argmin(means)], pytest.approx(min(means)))


@pytest.mark.slow
def test_a_comparison_resumes_only_what_was_tuned_alike(experiment, capsys, tmp_path):
    line = "online_comparison --dataset set.npz --algorithms diagonal --rounds 60 --runs 2"
    first = experiment(line)["algorithms"]["diagonal"]["mistakes"]
    with (tmp_path / "out/tuning.jsonl").open("a") as journal:
        journal.write('\n["cut sho')
    capsys.readouterr()
    assert experiment(f"{line} --resume")["algorithms"]["diagonal"]["mistakes"] == first
    assert "tuning" not in capsys.readouterr().err
    for options in ("--resume --seed 1", ""):
        experiment(f"{line} {options}")
        assert "tuning" in capsys.readouterr().err


def write_table(path, rows=300):
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=rows)
    lines = [f"{'xyz'[label]},{1e4 * (label + rng.random()):.1f},c{label}" for label in labels]
    path.write_text("\n".join(["colour,price,label", *lines]))


def test_a_table_becomes_an_intercept_numbers_and_one_hot_categories(tmp_path):
    (tmp_path / "t.csv").write_text("city,age,label\nOslo,10,no\nRome,?,yes\nOslo,30,no\n")
    table = labelled_tables.read_encoded(tmp_path / "t.csv", standardise=False)
    assert table.dense(np.arange(3)).tolist() == [[1, 1, 0, 10], [1, 0, 1, 20], [1, 1, 0, 30]]
    assert table.labels.tolist() == [0, 1, 0]
    ages = labelled_tables.read_encoded(tmp_path / "t.csv", standardise=True).dense(np.arange(3))[
        :, 3
    ]
    np.testing.assert_allclose(ages, [-(1.5**0.5), 0, 1.5**0.5])
    (tmp_path / "t.csv").write_text(
        "age,label,\n" + "".join(f"{age},a,\n" for age in range(30)) + "ten,b,\n"
    )
    with pytest.raises(
        ValueError, match=r"line 32, column 1 \(age\): expected a finite number, got 'ten'"
    ):
        labelled_tables.read_encoded(tmp_path / "t.csv", standardise=False)


@pytest.mark.slow
def test_real_columns(experiment, tmp_path):
    write_table(tmp_path / "shop.csv")
    ratios = experiment("real_columns --tables shop.csv --rank 4 --rows 4000 --runs 1")["ratios"]
    last = {
        kind: {name: runs[0][-1] for name, runs in each.items()} for kind, each in ratios.items()
    }
    assert last["shop"]["psi-adaptive"] == pytest.approx(1, abs=0.02)
    assert last["categories"]["psi-adaptive, 8 merged"] < 1.3
    for kind in ("categories", "unscaled"):
        assert last[kind]["psi-adaptive"] < 1.3 < min(last[kind]["psi"], last[kind]["diagonal"])


@pytest.mark.slow
def test_long_runs(experiment):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(60, 60)) / np.arange(1, 61)[:, None] / 4
    np.savez("own.npz", embedding=rng.normal(size=(900, 60)) @ mixing)
    line = "long_runs --dataset set.npz --rank 2 --rows 20000 --runs 2 --only own"
    found = experiment(f"{line} --embeddings own.npz --algorithms psi-calibrated psi", plots=2)
    ratios, coverage = (
        {name: np.mean(runs, axis=0)[-1] for name, runs in found[part]["own"].items()}
        for part in ("ratios", "coverage")
    )
    assert ratios["psi-calibrated"] < 1.4 < ratios["psi"]
    assert coverage["psi"] < 0.88 < min(coverage["psi-calibrated"], coverage["linucb"])
    with pytest.raises(SystemExit, match=r"set\.npz must hold an array 'embedding'"):
        experiment(f"{line} --embeddings set.npz")


@pytest.mark.slow
def test_fixed_arms(experiment):
    line = "fixed_arms --dim 48 --arms 20 --offered 5 --rank 2 --rounds 6000 --runs 3"
    found = experiment(f"{line} --contexts rotated --algorithms diagonal psi-calibrated")
    diagonal, own = found["contexts"]["rotated"].values()
    assert np.mean(own["regret"]) < np.mean(diagonal["regret"]) / 2
    assert np.median(own["underrated"]) < 4 < np.median(diagonal["underrated"])


def test_the_dual_form_makes_the_choices_of_exact_linucb_on_the_gradients():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    labels = np.int32(rng.integers(3, size=80))
    images = np.float32(np.eye(4)[labels] + 0.5 * rng.normal(size=(80, 4)))
    given = neural_gradients.Network.drawn(key, 4, 6, 3), *jax.device_put((images, labels))
    env = jax.tree_util.Partial(neural_gradients.deal, *given)
    _, record = pj.envs.rollout(key, pj.baselines.linucb(51, 0.3), env, 80, alpha=0.4)
    mistakes = neural_gradients.exact_mistakes(*given, ridge=0.3, alpha=0.4)
    assert mistakes.tolist() == np.cumsum(record.regret).tolist()


@pytest.mark.slow
def test_neural_gradients(experiment):
    line = "neural_gradients --dataset set.npz --hidden 8 --rank 2 --rounds 200 --runs 1"
    found = experiment(f"{line} --ridges 0.3 --alphas 0.3")
    assert found["dim"] == 12 * 8 + 9 * 3
    # Guessing would make 133 mistakes.
    assert max(found["mistakes"][name][0] for name in ("psi-calibrated", "linucb")) < 40


@pytest.mark.slow
def test_click_rates(experiment):
    found = experiment("click_rates --contexts gaussian --rates 0.1 --rows 8000 --runs 1", plots=0)
    (ratios,) = (each for kind in found["ratios"].values() for each in kind.values())
    assert 0.7 < ratios["one batch"][0] < 1.3
    assert ratios["one batch"][0] < ratios["linear"][0]


@pytest.mark.slow
def test_a_shared_model_beats_a_model_for_each_arm(experiment):
    line = "shared_model --features 3 --ranks 2 --ridges 1 --alphas 0.3 --rounds 400 --runs 1"
    (found,) = experiment(line)["catalogues"].values()
    rewards = {name: each[0]["rewards"][0] for name, each in found.items()}
    assert min(rewards["psi-adaptive"], rewards["linucb"]) > 1.5 * rewards["a model for each arm"]


@pytest.mark.slow
def test_the_benchmark_of_bilinear_models(experiment, monkeypatch):
    sizes = {"MANY": (5000, 3), "LONG": (5000, 3), "SCAN": (9, 3), "CONTEXTS": 2, "ROWS": 20}
    for name, size in sizes.items():
        monkeypatch.setattr(bilinear, name, size)
    monkeypatch.setattr(bilinear, "isolated", lambda job, *sizes: (job(*sizes), 0))
    monkeypatch.setattr(bilinear, "GROWTH", {"top 10, one context": (5, 1), "update": (5, 0)})
    monkeypatch.setattr("time.sleep", lambda _: None)
    found = experiment("benchmark --parts bilinear bilinear-growth --dataset set.npz", plots=0)
    assert {row["agrees"] for row in found["bilinear"]["rows"]} == {"100%"}
    assert [row["size"] for row in found["bilinear-growth"]["rows"]] == [5, 5]


@pytest.mark.slow
def test_the_benchmark_of_an_index(experiment, monkeypatch, tmp_path):
    pytest.importorskip("faiss")
    sizes = {"MANY": (400, 3), "LONG": (400, 3), "LONG_TRAINING": 30, "_REQUESTS": 2}
    for name, size in sizes.items():
        monkeypatch.setattr(bilinear_index, name, size)
    for name, size in {"CONTEXTS": 2, "ROWS": 20, "RANK": 2}.items():
        monkeypatch.setattr(bilinear, name, size)
    monkeypatch.setattr("time.sleep", lambda _: None)
    rows = (f"u{user},i{item}\n" for user in range(9) for item in range(user + 1))
    (tmp_path / "log.csv").write_text("user,item\n" + "".join(rows))
    line = "benchmark --parts index index-growth index-recall --dataset set.npz --norms log.csv"
    found = experiment(line, plots=0)
    assert {row["agrees"] for row in found["index"]["rows"]} == {"100%"}
    assert {row["yardstick"] for row in found["index"]["rows"]} == {"NumPy", "faiss"}
    # A code for each of 3 numbers and one of padding, and 12 bytes, over the 12 bytes of an arm.
    assert found["index-growth"]["rows"][-1]["tenfold"] == pytest.approx(16 / 12, rel=0.05)
    assert min(row["Flat"] for row in found["index-recall"]["rows"]) > 0.9


@pytest.mark.slow
def test_forgetting_halves_the_mistakes_after_a_change(experiment, tmp_path):
    write_table(tmp_path / "shop.csv")
    line = "drift --tables shop.csv --rank 0 --half-lives 50 --rounds 2000 --runs 2"
    kept, forgot = experiment(line)["mistakes"]["shop"].values()
    assert 0 < 2 * max(forgot["after"]) < min(kept["after"])
    assert max(forgot["before"]) < 50
    with pytest.raises(SystemExit, match="forget takes the calibrated, stable"):
        experiment(f"{line} --algorithm cbrap --rank 2")


@pytest.mark.slow
def test_the_bakeoff_deals_both_players_the_same_rows(experiment, tmp_path):
    pytest.importorskip("vowpalwabbit")
    write_table(tmp_path / "shop.csv")
    (tmp_path / "notes.csv").write_text(
        "note,label\n" + "my card is lost,a\nwhere is my new pin,b\n" * 150
    )
    found = experiment("bakeoff --tables shop.csv notes.csv --runs 2")["tables"]
    for each in found.values():
        mistakes = {player: np.mean(runs) for player, runs in each["mistakes"].items()}
        # Guessing would make 150 or more.
        assert 0 < mistakes.pop("agent") < 20
        assert 0 < mistakes.pop("policy") < 20
        assert 0 < mistakes[each["best"]] == min(mistakes.values()) < 40


@pytest.mark.slow
def test_the_bakeoff_plays_arms_with_features(experiment, tmp_path, monkeypatch):
    pytest.importorskip("vowpalwabbit")
    monkeypatch.setattr("experiments.bakeoff.tasks._FACTORS", 2)
    monkeypatch.setattr("experiments.bakeoff.catalogues.TURNOVER_FILMS", [60])
    # Even users like even films, which have three of six genres. Later films are liked more often.
    pairs = [(user, film) for user in range(40) for film in range(user % 2, 60, 2)]
    liked = [f"{u},{film},5,1" for u, film in pairs if (u // 2 + film // 2) % 6 <= film // 10]
    films = [f"{at},A ({1950 + at}),{'abcdef'[at % 6]}" for at in range(60)]
    files = {
        "ratings.csv": ["userId,movieId,rating,timestamp", *liked],
        "movies.csv": ["movieId,title,genres", *films],
        "letor.txt": [f"{at % 4 // 3} qid:{at // 4} 1:{at % 4 // 3} 2:{at} #" for at in range(40)],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines))
    line = "bakeoff --movielens ratings.csv --letor letor.txt --rounds 200 --runs 1"
    found = experiment(line, plots=2)
    # Guessing would earn 29 among the films, and 50 among the documents, which show their grades.
    for name, each in found["catalogues"].items():
        rewards = {player: runs[0] for player, runs in each["rewards"].items()}
        assert rewards.pop("agent") > (150 if name == "queries" else 58)
        assert rewards.pop("policy") > (150 if name == "queries" else 58)
        assert rewards.pop("agent with no match") > 40
        assert rewards[each["best"]] == max(rewards.values()) > 40
    assert list(found["catalogues"]) == ["genres", "embeddings", "queries"]
    assert found["turnover"][0]["before"] > 0.25


@pytest.mark.slow
def test_the_bakeoff_plays_embeddings(experiment, monkeypatch):
    monkeypatch.setattr("experiments.bakeoff.embeddings.RIDGES", [3.0])
    rng = np.random.default_rng(0)
    labels, intents = rng.integers(4, size=1500), np.eye(4) + 0.1
    xs = intents[labels] + 0.1 * rng.normal(size=(1500, 4))
    # The dear model is always right, and the cheap one on all but the first label.
    correct = np.column_stack([labels > 0, labels >= 0])
    np.savez("texts.npz", embedding=xs, label=labels, intent_embedding=intents, correct=correct)
    found = experiment("bakeoff --clinc texts.npz --routing texts.npz --runs 1 --budget 0.2")
    assert found["clinc"]["nearest by cosine"] == [1]
    assert min(found["clinc"]["policy"] + found["clinc"]["agent"]) > 0.95
    for router in found["routing"].values():
        # Spending 20% on the right prompts gains 20 points, and at random 5.
        assert abs(router["spent"][0] - 20) < 3
        assert 8 < router["gain"][0] < 17
    with pytest.raises(ValueError, match="with the arrays embedding, correct"):
        tasks.arrays_in("set.npz", "embedding", "correct")


@pytest.mark.slow
def test_the_policy_s_benchmarks(experiment, monkeypatch):
    sizes = {"ROUNDS": 30, "FILMS": 20, "SIZES": [600], "DIM": 2, "ROWS": 60, "REQUESTS": 2}
    for name, size in sizes.items():
        monkeypatch.setattr(policy_rounds, name, size)
    monkeypatch.setattr(policy_rounds, "race", a_second_each)
    found = experiment("benchmark --parts policy policy-growth --dataset set.npz", plots=0)
    assert {row["job"]: row["µs a round"] for row in found["policy"]["rows"]} == pytest.approx(
        {"a table, 2 arms": 1e6 / 30, "20 arms of 32 numbers": 1e6 / agent_catalogue.ROUNDS}
    )
    (row,) = found["policy-growth"]["rows"]
    assert (row["learn a row, µs"], row["NumPy's top 10, ms"]) == pytest.approx((1e6 / 60, 500))


def test_an_intent_is_an_arm_with_its_label_s_words(tmp_path):
    (tmp_path / "t.csv").write_text(
        "text,label\n" + "my card was lost today,lost_card\nhi,new_pin\n" * 9
    )
    task = tasks.intents(tmp_path / "t.csv", rounds=99, seed=0)
    assert task.arms.rows() == [(0, "lost card"), (1, "new pin")]
    assert (sorted(task.rounds), task.reward(1, 1), task.reward(1, 0)) == (list(range(18)), 1, 0)


@pytest.mark.slow
def test_on_noisy_rewards_every_player_learns(experiment, monkeypatch):
    pytest.importorskip("vowpalwabbit")
    pytest.importorskip("bayesianbandits")
    monkeypatch.setattr("experiments.noisy_rewards.traffic._HIGHEST", 0.9)
    monkeypatch.setattr("experiments.noisy_rewards.traffic.BATCH", 130)
    found = experiment("noisy_rewards --arms 2 --visitor-arms 2 --rounds 1000 --runs 1")
    assert len(found["regrets"]) == 13
    for player in ("policy", "agent", "Thompson", "bayesianbandits", found["best"]):
        # The two rates are 0.3 apart, so choosing at random costs 150 or more.
        assert 0 < np.mean([each[player] for each in found["regrets"].values()]) < 100


@pytest.mark.slow
def test_plain_intervals_miss_where_ours_cover(experiment):
    line = "offpolicy_coverage --rows 2000 --rates 0.01 --weights 100 --runs 200"
    results = experiment(f"{line} --catalogue-logs 1", plots=0)
    (found,) = results["logs"]
    assert [each["coverage"] for each in results["catalogue"].values()] == [1] * 6
    assert results["catalogue"]["uniform, snips"]["width"] < 0.15
    assert found["ips ± 1.96 s.e."]["coverage"] < 0.6 < 0.9 < found["ips"]["coverage"]


@pytest.mark.slow
def test_estimates_from_a_simulated_log_agree_with_the_truth(experiment):
    found = experiment("logged_tables --rounds 3000", plots=0)["tables"]["made-up"]
    assert found["logged"]["high"] < found["truth"]
    for name in ("ips", "snips", "doubly_robust"):
        assert found[name]["low"] < found["truth"] < found[name]["high"] < found[name]["low"] + 0.12


@pytest.mark.slow
def test_the_agent_s_benchmarks(experiment, monkeypatch):
    for name, size in {"ROUNDS": 30, "LOG_ROWS": 60, "DECISIONS": 200}.items():
        monkeypatch.setattr(agent_round, name, size)
    monkeypatch.setattr(agent_round, "race", a_second_each)
    found = experiment("benchmark --parts agent agent-memory --dataset set.npz", plots=0)
    rates = {row["job"]: row["rows a second"] for row in found["agent"]["rows"]}
    assert (rates["choose and learn"], rates["learn_log, Polars"]) == pytest.approx((30, 60))
    assert found["agent"]["title"] == "An agent with 2 arms and 14 columns"
    assert [row["decisions"] for row in found["agent-memory"]["rows"]] == [2, 20, 50, 100, 200]


@pytest.mark.slow
def test_the_benchmarks_of_an_agent_with_a_catalogue(monkeypatch):
    sizes = {"SIZES": [60], "DIM": 32, "ALLOWED": 9, "FILMS": 50, "ROUNDS": 20, "TIMED": 4}
    sizes |= {"_CHANGES": 1}
    for name, size in sizes.items():
        monkeypatch.setattr(agent_catalogue, name, size)
    monkeypatch.setattr(agent_catalogue, "isolated", lambda job, *given: (job(*given), 1e9))
    monkeypatch.setattr(agent_catalogue, "race", a_second_each)
    title, rows = agent_catalogue.against_vowpal_wabbit(SimpleNamespace(ratings=None))
    assert title == "An agent with 50 arms of 32 numbers"
    # Ours play 20 rounds in their second, and Vowpal Wabbit plays 2.
    found = [(row["ms a row"], row["× our round"]) for row in rows]
    assert found == [(50, 1)] * 4 + [(500, 10)] * (len(rows) - 4)
    (row,) = agent_catalogue.growth(None)[1]
    assert (row["arms"], row["round, ms"], row["9 allowed, ms"]) == (60, 250, 250)


@pytest.mark.slow
def test_the_benchmarks_of_a_tracker(monkeypatch, postgres_server):
    sizes = {"ROUNDS": 60, "TURN": 10, "WAITING": 10, "DECISIONS": 200, "CATALOGUES": [(60, 32)]}
    for name, size in sizes.items():
        monkeypatch.setattr(tracker_round, name, size)
    monkeypatch.setattr(agent_round, "LOG_ROWS", 60)
    monkeypatch.setattr(tracker_round, "isolated", lambda job, *given: (job(*given), 0))
    monkeypatch.setattr("psijax.agent.tracking.snapshots._LEAST_INTERVAL", 30)
    host = SimpleNamespace(table=None)
    rows = {row["round"]: row for row in tracker_round.a_round(host)[1] if row["arms"] == 2}
    assert rows["bare agent"]["rounds"] == 60  # without those that fill the wait
    for own, base in ("SQLite", "bare agent"), ("PostgreSQL", "bare agent and two commits"):
        assert rows[own]["median"] < rows[own]["99th percentile"] < rows[own]["longest"]
        ratio = rows[own]["mean, ms"] / rows[base]["mean, ms"]
        assert rows[own]["ratio of means"] == pytest.approx(ratio)
    assert rows["SQLite, during a snapshot"]["rounds"] > 0
    assert [row["decisions"] for row in tracker_round.memory(host)[1]] == [2, 20, 50, 100, 200]


@pytest.mark.slow
def test_sensitivity(experiment):
    results = experiment(
        "sensitivity --dataset set.npz --algorithms diagonal --ridges 0.1 9 --rounds 60 --runs 2"
    )
    sweeps = results["algorithms"]["diagonal"]
    assert sweeps["by_rank"][0] in sweeps["by_ridge"]
    assert sweeps["by_ridge"][0] != sweeps["by_ridge"][1]
    assert np.mean(sweeps["by_rank"]) < 20  # guessing would make 40 mistakes


def test_inverse_error_vanishes_at_full_rank(experiment):
    results = experiment(
        "inverse_error --dataset set.npz --algorithms psi --ranks 2 11 --ridges 1 --rows 50"
    )
    low, full = results["errors_by_ridge"]["1.0"]["psi"]
    assert full < 1e-5 < 1e-2 < low


@pytest.mark.slow
def test_synthetic_regret(experiment):
    results = experiment(
        "synthetic_regret --algorithms diagonal --contexts one-hot --dim 12 --rounds 400"
    )
    assert 0 < max(results["contexts"]["one-hot"]["diagonal"]["regret"]) < 40


@pytest.mark.slow
def test_neural_linear_learns_what_a_linear_model_cannot(experiment):
    signs = np.random.default_rng(0).choice([-0.5, 0.5], size=(200, 2))
    np.savez("xor.npz", images=signs, labels=signs[:, 0] == signs[:, 1])
    with jax.numpy_dtype_promotion("standard"):  # for optax
        results = experiment(
            "neural_linear --dataset xor.npz --rounds 1000 --runs 1 --alpha 2 "
            "--linear sherman-morrison"
        )
    neural, linear = (each["mistakes"][0] for each in results["algorithms"].values())
    assert neural < 200 < 400 < linear


@pytest.fixture
def small_grid(monkeypatch):
    monkeypatch.setitem(tuning._SHAPES, "half_life", (0.5,))
    monkeypatch.setattr(tuning, "_RIDGES", (1.0,))


@pytest.mark.slow
def test_recommender_comparison(experiment, small_grid):
    results = experiment(
        "recommender_comparison --log log.csv --features 3 --rank 4 --algorithms diagonal"
    )
    assert results["algorithms"]["diagonal"]["peak_bytes"] > 1e8
    hits = {name: each["hit"] for name, each in results["quality"].items()}
    # Ten items can hold all that a user's group has left, while ten at random are a third of all.
    assert hits["itemknn"] == hits["default"] == 1
    assert hits["random"] < 0.6 < 0.9 < hits["diagonal"]


def test_recommender_ranks_reach_the_exact_hit_rate(experiment, small_grid):
    hits = experiment(
        "recommender_ranks --log log.csv --features 3 --ranks 4 --algorithms psi linucb"
    )["hit"]
    assert hits["psi"] == hits["linucb"]


@pytest.mark.slow
def test_recommender_batches(experiment, small_grid):
    results = experiment("recommender_batches --log log.csv --features 3 --ranks 4 --ratios 1")
    assert results["hit"]["rank 4"][0] > 0.9  # ten items at random would hit under half


def test_recommender_inverse(experiment):
    results = experiment(
        "recommender_inverse --log log.csv --features 3 --ranks 3 --arms 2 --algorithms psi"
    )
    assert np.max(results["errors"]["psi"]) < 1e-4


@pytest.mark.slow
def test_recommender_scaling_shows_what_would_not_fit(experiment, capsys):
    results = experiment(
        "recommender_scaling --log log.csv --features 30 --arms 3 "
        "--algorithms diagonal linucb --memory-gb 0.01"
    )
    assert results["arms"]["diagonal"]["3"]["fit_seconds"] > 0
    assert results["arms"]["linucb"]["3"]["fit_seconds"] is None
    assert "would not fit" in capsys.readouterr().out


@pytest.mark.slow
def test_the_explicit_kronecker_product_agrees_with_the_reduced_form(x64):
    rng = np.random.default_rng(0)
    users, items, ids = (
        rng.normal(size=(1500, 4)),
        rng.normal(size=(3, 4)),
        np.sort(rng.integers(3, size=1500)),
    )
    lengths, rewards = np.linalg.norm(items, axis=1, keepdims=True), rng.normal(size=1500)
    scores = []
    for own in (items, lengths):
        work = stacks.Workload(ids, users, rewards, own)
        states = stacks.train(
            pj.arms.init(pj.init(work.dim, 4, 0.7, buffer=0, dtype=float), 3), work
        )
        scores.append(pj.arms.ucb_scores(states, work.contexts(users[:3], np.arange(3))[None]))
    np.testing.assert_allclose(*scores, rtol=1e-9)


@pytest.mark.slow
def test_peak_memory_is_that_of_the_child_alone():
    ballast = np.ones(60_000_000)
    idle, busy = (isolation.isolated(eval, f"len(b'x' * {size})")[1] for size in (1, 200_000_000))
    assert idle < ballast.nbytes
    assert busy - idle == pytest.approx(2e8, rel=0.1)


@pytest.mark.slow
def test_the_benchmark_measures_errors_against_the_truth(experiment, monkeypatch):
    pytest.importorskip("contextualbandits")
    for name, size in {"ARMS": 5, "DIM": 7, "RANK": 7, "ROWS": 60, "CONTEXTS": 9}.items():
        monkeypatch.setattr(peers, name, size)
    monkeypatch.setattr("time.sleep", lambda _: None)
    rows = experiment("benchmark --parts arms --dataset set.npz", plots=0)["arms"]["rows"]
    assert len(rows) == 7
    assert max(row["score error"] for row in rows) < 1e-3


@pytest.mark.slow
def test_the_benchmark_of_real_columns(experiment, monkeypatch):
    sizes = {"SIZES": [(9, 2)], "ROUNDS": 9, "DIMS": (50, 600), "REQUESTS": 2, "UPDATES": 70}
    for name, size in sizes.items():
        monkeypatch.setattr(adaptive_and_sparse, name, size)
    monkeypatch.setattr(soak, "_UPDATES", 4000)
    monkeypatch.setattr(soak, "_STRETCH", 2000)
    monkeypatch.setattr("time.sleep", lambda _: None)
    found = experiment(
        "benchmark --parts adaptive sparse soak-forgetting --dataset set.npz", plots=0
    )
    assert [len(found[part]["rows"]) for part in ("adaptive", "sparse")] == [1, 8]
    rows = {row["model"]: row for row in found["soak-forgetting"]["rows"]}
    assert rows["linucb"]["error over exact's"] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_the_benchmark_of_exact_fits(experiment, monkeypatch):
    monkeypatch.setattr(exact_fits, "ROWS", [60])
    monkeypatch.setattr(exact_fits, "RANK", 2)
    monkeypatch.setattr("time.sleep", lambda _: None)
    (row,) = experiment("benchmark --parts fit --dataset set.npz", plots=0)["fit"]["rows"]
    assert max(row["error of θ"], row["error of gradient"]) < 1e-4


@pytest.mark.slow
def test_the_benchmark_sets_each_path_beside_its_yardstick(experiment, monkeypatch):
    sizes = {"LONG": (3, 9, 2, 20), "MANY": (600, 6, 2, 900), "CONTEXTS": 9, "WAVE_ARMS": 5}
    for name, size in sizes.items():
        monkeypatch.setattr(catalogue, name, size)
    monkeypatch.setattr(single_calls, "ROUNDS", 4)
    monkeypatch.setattr(compiling, "REPEATS", 1)
    job = partial(compiling._batches, 5, 2, [1, 70, 80])
    monkeypatch.setattr(compiling, "JOBS", {"three lengths": (job, False)})
    # Only the count of compilations needs a fresh process.
    monkeypatch.setattr(single_calls, "isolated", lambda job, *log: (job(*log[:2], True), 0))
    monkeypatch.setattr("time.sleep", lambda _: None)
    parts = "scoring ranking training calls compiling"
    found = experiment(f"benchmark --parts {parts} --dataset set.npz", plots=0)
    rows = {part: found[part]["rows"] for part in parts.split()}
    assert [len(table) for table in rows.values()] == [8, 10, 6, 12, 1]
    assert {row["same arms"] for row in rows["ranking"]} == {"100.0%"}
    assert rows["compiling"][0]["compilations"] == 2


@pytest.mark.slow
def test_the_benchmark_against_a_baseline(monkeypatch, postgres_server, tmp_path):
    """Its workers are real processes, so here only the smaller of its two cases is run."""
    for name, size in {"LOG_ROWS": 60, "TURNS": 1}.items():
        monkeypatch.setattr(agent_baseline, name, size)
    given = pl.DataFrame({"age": range(40)}), pl.DataFrame({"id": ["a", "b"]})
    rows = list(agent_baseline.compared(ROOT, postgres_server.new_database(), *given))
    jobs = [row["job"].split(",")[0].split()[-1] for row in rows]
    assert jobs == ["warm_up", "round", "learn_log", "SQLite", "PostgreSQL"]
    with pytest.raises(ValueError, match="must be a checkout of psijax"):
        next(agent_baseline.compared(tmp_path, "", *given))
