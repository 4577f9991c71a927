"""The commands of `psijax agent`."""

import copy
import json
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from films import cinema, films, viewers
from shop import ARMS, SAMPLE, logged, rates, visitors
from support import printed_rows
from tracked import on_both_stores, on_postgres, shop, traffic

from psijax import cli
from psijax.agent import Agent


@pytest.fixture
def agent(tmp_path, monkeypatch, capsys):
    """Run a command in a folder with log.csv, visitors.csv and labelled.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    logged(600).write_csv("log.csv")
    SAMPLE.write_csv("visitors.csv")
    frame = visitors(800)
    frame.with_columns(best=pl.Series(ARMS)[rates(frame).argmax(1)]).write_csv("labelled.csv")

    def run(line):
        monkeypatch.setattr("sys.argv", ["psijax", "agent", *shlex.split(line)])
        cli.main()
        return capsys.readouterr()

    return run


@pytest.mark.slow
def test_a_simulation_writes_a_log_that_can_be_learnt_and_evaluated(agent):
    played = agent("simulate labelled.csv --label best --floor 0.1 --log played.csv")
    curve, log = printed_rows(played), pl.read_csv("played.csv")
    assert "number: 'age'" in played.err
    assert log.columns == ["age", "city", "member", "arm", "probability", "reward"]
    assert (curve[-1]["round"], int(curve[-1]["mistakes"])) == ("800", 800 - log["reward"].sum())
    assert (log["probability"].min(), log["reward"][400:].mean() > 0.7) == (0.1, True)
    again = json.loads(agent("simulate labelled.csv --label BEST --floor 0.1 --json").out)
    assert again["mistakes"] == int(curve[-1]["mistakes"])

    estimates = {
        row["estimator"]: row for row in printed_rows(agent("evaluate played.csv --policy uniform"))
    }
    assert float(estimates.pop("logged")["value"]) == pytest.approx(log["reward"].mean())
    assert all(float(row["low"]) < 1 / 3 < float(row["high"]) for row in estimates.values())
    assert printed_rows(agent("learn played.csv --model m"))[1] == {
        "column": "city",
        "kind": "category",
    }
    judged = agent("evaluate played.csv --model m --json")
    assert (json.loads(judged.out)["policy"], "would flatter" in judged.err) == ("learning", True)


@pytest.mark.slow
def test_arms_with_features_and_slates(agent):
    shops = {"shop": ARMS, "city": ["Rome", "Oslo", "Lima"], "note": ["a", "b", "c"]}
    pl.DataFrame(shops).write_csv("shops.csv")
    Path("new.csv").write_text("shop,city\nfish,Oslo\n=wine,Rome\n")
    made = agent("learn log.csv --model m --arms shops.csv --arm-id shop --ignore note")
    assert "match, equal: 'city'" in made.err
    twin = Agent("shops.csv", logged(600)[:, :3], arm_id="shop", kinds={"note": "ignore"})
    twin.learn_log(logged(600))
    rows = printed_rows(agent("choose m visitors.csv -k 2"))
    expected = [each for row in SAMPLE.to_dicts() for each in twin.rank(row, 2)]
    assert [row["arm"] for row in rows] == [arm for arm, _ in expected]
    assert [(row["row"], row["place"]) for row in rows[:3]] == [("1", "1"), ("1", "2"), ("2", "1")]
    only_new = printed_rows(agent("choose m visitors.csv --arms new.csv"))
    assert {row["arm"] for row in only_new} == {"fish", "'=wine"}
    more = json.loads(agent("learn log.csv --model m --arms new.csv --json").out)
    assert (more["arms"], more["matches"]) == ([*ARMS, "fish", "=wine"], {"city": "equal"})
    options = "--arms shops.csv --arm-id shop --ignore note"
    assert json.loads(agent(f"evaluate log.csv {options} --json").out)["rows"] == 600
    played = json.loads(agent(f"simulate labelled.csv --label best {options} --json").out)
    assert played["mistakes"] < played["mistakes_of_commonest"] / 2
    for line, message in {
        "learn log.csv --model new --arms shops.csv": "both --arms and --arm-id",
        "learn log.csv --model new --arms new.csv --arm-id shop": "the arm 'news' is unknown",
        "learn log.csv --model new --arms log.csv --arm-id arm": "is there twice",
        "learn log.csv --model m --arm-id city": "made with --arm-id shop",
        "choose m visitors.csv --arms visitors.csv": "none of the columns 'shop'|no column 'shop'",
        "choose m visitors.csv -k 0": "-k must be",
    }.items():
        with pytest.raises(SystemExit, match=message):
            agent(line)
    assert not Path("new").exists()


def test_the_commands_agree_with_python(agent):
    agent("learn log.csv --model m --seed 5")
    twin = Agent(sorted(ARMS), logged(600).select(SAMPLE.columns), seed=5)
    twin.learn_log("log.csv")
    chosen = printed_rows(agent("choose m visitors.csv --allowed news,film"))
    expected = copy.deepcopy(twin).choose_many(SAMPLE, ["news", "film"])
    assert [(int(row["row"]), row["arm"]) for row in chosen] == [
        (at + 1, each.arm) for at, each in enumerate(expected)
    ]
    found = [float(row["probability"]) for row in chosen]
    np.testing.assert_allclose(found, [each.probability for each in expected], rtol=1e-6)
    logged(900, seed=7).write_csv("later.csv")
    judged = json.loads(agent("evaluate later.csv --model m --json").out)
    assert judged["snips"]["value"] == pytest.approx(twin.evaluate("later.csv").snips.value)


@pytest.mark.slow
def test_business_rules_as_flags(agent):
    log = logged(600).with_columns(
        pos=pl.int_range(600) % 3 + 1, n=2.0, fee=(pl.col("arm") == "film") * 5.0
    )
    log.write_csv("own.csv")
    agent("learn own.csv --model m --place pos --weight n --cost fee --reward-range 0 1")
    twin = Agent(sorted(ARMS), log.select(SAMPLE.columns), reward_range=(0, 1))
    twin.learn_log(log, place="pos", weight="n", cost="fee")
    np.testing.assert_allclose(Agent.load("m").probabilities(SAMPLE), twin.probabilities(SAMPLE))
    assert json.loads(agent("settings m --costs news=0.5 --json").out)["costs"] == {
        "film": 5,
        "news": 0.5,
    }

    def chosen(flags):
        return [row["arm"] for row in printed_rows(agent(f"choose m visitors.csv {flags}"))]

    assert chosen("").count("film") < 0.02 * len(SAMPLE)
    assert chosen("--costs film=-5").count("film") > 0.98 * len(SAMPLE)
    assert set(chosen("--exclude sport,film")) == {"news"}
    judged = json.loads(agent("evaluate log.csv --always film --json").out)
    own = logged(600).filter(arm="film")
    assert judged["ips"]["value"] == pytest.approx((own["reward"] / own["probability"]).sum() / 600)

    logged(90, seed=4).with_columns(hour=pl.int_range(90) / 4).write_csv("wider.csv")
    with pytest.raises(SystemExit):
        agent("learn wider.csv --model m")
    assert "New columns: 'hour'" in agent("learn wider.csv --model m --add-columns").err
    effects = {row["column"] for row in printed_rows(agent("explain m"))}
    assert effects == {*SAMPLE.columns, "hour"}
    parts = pl.DataFrame(json.loads(agent("explain m visitors.csv --arm news --json").out))
    (mean,) = Agent.load("m").predict(SAMPLE[0], ["news"])["mean"]
    assert parts.filter(row=1)["contribution"].sum() == pytest.approx(mean, abs=1e-4)


@pytest.mark.slow
def test_a_model_remembers_its_columns_and_takes_new_arms(agent):
    names = {"arm": "shown", "reward": "click", "probability": "p"}
    log = logged(60).rename(names).with_row_index("request")
    log.write_csv("own.csv")
    flags = "--arm shown --reward click --probability p --ignore request --kinds member=category"
    agent(f"learn own.csv --model m {flags}")
    log.with_columns(shown=pl.lit("music")).write_ndjson("later.json")
    found = json.loads(agent("learn later.json --model m --json").out)
    assert (found["arms"], found["rows"]) == (["film", "news", "sport", "music"], 120)
    assert (found["kinds"]["request"], found["kinds"]["member"]) == ("ignore", "category")
    log[:0].write_csv("empty.csv")
    assert "nothing has changed" in agent("learn empty.csv --model m").err


@pytest.mark.slow
def test_settings_are_read_and_changed(agent):
    agent("learn log.csv --model m --half-life 900")
    logged(50, seed=3).write_csv("later.csv")
    assert json.loads(agent("learn later.csv --model m --floor 0.1 --json").out)["floor"] == 0.1
    assert "half_life goes from 900.0 to None" in agent("settings m --half-life inf").err
    chosen = printed_rows(agent("choose m visitors.csv --gamma 0"))
    assert {round(float(row["probability"]), 4) for row in chosen} == {0.3333}
    settings = {row["setting"]: row["value"] for row in printed_rows(agent("settings m"))}
    assert (settings["floor"], settings["gamma"], settings["half_life"]) == ("0.1", "100.0", "")


@pytest.mark.slow
def test_columns_say_what_was_allowed_and_which_request_it_was(agent):
    log = logged(900).with_columns(shelf=pl.format("{}|film", "arm"))
    log.write_csv("own.csv")
    judged = json.loads(agent("evaluate own.csv --allowed shelf --policy uniform --json").out)
    weights = np.where(log["arm"] == "film", 1, 0.5) / log["probability"].to_numpy()
    assert judged["ips"]["value"] == pytest.approx(np.mean(weights * log["reward"].to_numpy()))
    agent("learn own.csv --model m --allowed shelf --gamma 0")
    Path("t.csv").write_text(
        "age,shelf,visit\n" + "".join(f"3,news;film,{n % 20}\n" for n in range(40))
    )
    arms = [row["arm"] for row in printed_rows(agent("choose m t.csv --allowed shelf --id visit"))]
    assert (set(arms), arms[:20]) == ({"news", "film"}, arms[20:])


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["NEWS", "news."])
def test_a_misspelt_arm_is_named(agent, spelling):
    Path("t.csv").write_text(
        "arm,reward,probability\n" + "news,1,.5\nsport,0,.5\n" * 200 + f"{spelling},1,.5"
    )
    for line in ("evaluate t.csv", "learn t.csv --model m"):
        assert (
            f"{spelling!r} in 1 of its rows, which is taken as another than 'news'"
            in agent(line).err
        )


@pytest.mark.slow
def test_a_table_with_lists_is_played_and_its_log_learnt(agent):
    rows = [{"tags": ["a,b", "cd"[n % 2]], "v": [n / 7, 1], "best": n % 2} for n in range(60)]
    pl.DataFrame(rows, strict=False).write_ndjson("t.json")
    played = json.loads(agent("simulate t.json --label best --log played.csv --json").out)
    learnt = json.loads(agent("learn played.csv --model m --json").out)
    assert played["kinds"] == learnt["kinds"] == {"tags": "tags", "v": "vector"}
    assert played["mistakes"] < 9


@pytest.mark.slow
def test_text_stays_text(agent):
    Path("t.csv").write_text("=note,n,label\n" + "@home,-1.5,=A1\n+x,-2,-1\n" * 9)
    agent("simulate t.csv --label label --log played.csv")
    log = pl.read_csv("played.csv")
    assert (set(log["'=note"]), set(log["arm"]), log["n"].min()) == (
        {"'@home", "'+x"},
        {"'=A1", "-1"},
        -2,
    )
    agent("learn played.csv --model m")
    assert {row["arm"] for row in printed_rows(agent("choose m t.csv --ignore label"))} == {
        "'=A1",
        "-1",
    }
    assert printed_rows(agent("choose m t.csv --ignore label --raw-ids"))[0]["arm"] == "=A1"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate labelled.csv --label class", "has no column 'class'; it has 'age', "),
        ("simulate labelled.csv --label age", "so it cannot be the label"),
        ("simulate labelled.csv --label best --log labelled.csv --overwrite", "the table itself"),
        ("simulate labelled.csv --label best --log log.csv", "add --overwrite"),
        ("simulate log.csv --label city --log new.csv", "needs the column 'arm' for itself"),
        ("simulate labelled.csv --label best --kinds age", "--kinds takes COLUMN=KIND"),
        ("simulate labelled.csv --label best --ignore town", "cannot ignore 'town'"),
        ("simulate labelled.csv --label best --rounds 0", "--rounds must be"),
        ("simulate none.csv --label best", "none.csv does not exist"),
        ("learn log.csv --model visitors.csv", "is not a psijax model file"),
        ("learn visitors.csv --model new", "has no column 'arm'.* with --arm"),
        ("learn log.csv --model m --rank 3", "made with another --rank"),
        ("learn bad.csv --model m", r"line 3, column 1 \(age\): expected a finite number"),
        ("choose m labelled.csv", "unknown column 'best'.*--ignore"),
        ("choose m visitors.csv --allowed music", "'music' is unknown"),
        ("choose m visitors.csv --id visit", "has no column 'visit'"),
        ("settings m --floor 2", "floor must be a number from 0 to 1"),
        ("evaluate log.csv --allowed shelf", "has no column 'shelf'"),
        ("evaluate bad.csv", "has no column 'probability'"),
        ("evaluate log.csv --policy current", "needs a --model"),
    ],
)
def test_errors_are_one_line_and_lose_nothing(agent, line, message):
    Agent(ARMS, SAMPLE).save("m")
    Path("bad.csv").write_text("age,city,member,arm,reward\n1,a,true,news,1\nx,a,true,new,1\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        agent(line)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
@on_both_stores
def test_the_status_of_a_tracker(agent, track, clock, home):
    tracker = track(Agent(["=1+1", "b"]), wait=3600, default="skip")
    first, second = (tracker.choose({}, [arm]) for arm in ("=1+1", "b"))
    tracker.reward(first.id, 1)
    tracker.reward(second.id, 1)
    clock.now += 7200
    for id in (first.id, first.id, "unknown"):
        tracker.reward(id, 1)
    tracker.reward(tracker.choose({}, [first.arm]).id, 4)
    tracker.cancel(tracker.choose({}, [first.arm]).id)
    for arm in ("=1+1", "b"):
        tracker.choose({}, [arm])
    tracker.replace(Agent(["=1+1", "b"]))
    clock.now = 4e9
    tracker.reward(tracker.choose({}, [first.arm]).id, 100)
    printed = agent(f"status {home} --plot days.svg")
    assert printed.out.splitlines() == [
        "by,value,decisions,waiting,mean_reward,late_rewards,share,cancelled,skipped,day",
        "all,,7,1,2.0,2,1.0,1,2,",
        "arm,'=1+1,5,1,2.5,2,0.714286,1,1,",
        "arm,b,2,0,1.0,0,0.285714,0,1,",
        "day,2023-11-14,2,0,1.0,2,0.285714,0,0,2023-11-14",
        "day,2023-11-15,4,0,4.0,0,0.571429,1,2,2023-11-15",
        "day,2096-10-02,1,1,,0,0.142857,0,0,2096-10-02",
        "arm_by_day,'=1+1,1,0,1.0,2,0.5,0,0,2023-11-14",
        "arm_by_day,b,1,0,1.0,0,0.5,0,0,2023-11-14",
        "arm_by_day,'=1+1,3,0,4.0,0,0.75,1,1,2023-11-15",
        "arm_by_day,b,1,0,,0,0.25,0,1,2023-11-15",
        "arm_by_day,'=1+1,1,1,,0,1.0,0,0,2096-10-02",
        "replacement,2023-11-15T00:13:20+00:00,,,,,,,,2023-11-15",
    ]
    assert "of 2 arms and 0 rows, which then learnt 2 more" in printed.err
    assert "model replaced" in Path("days.svg").read_text("utf-8")
    assert "1 rewards had an unknown id" in printed.err
    tracker.prune(0)
    found = json.loads(agent(f"status {home} --json").out)
    assert (found["decisions"], found["pruned"], found["mean_reward"]) == (1, 6, None)


@pytest.mark.filterwarnings("ignore:.*rewards seem to have stopped")
def test_the_status_warns_when_rewards_are_late_or_have_stopped(agent, track, clock):
    tracker = track(Agent(["a", "b"]), wait=1)
    for _ in range(60):
        tracker.reward(tracker.choose({}).id, 1)
    assert "warning" not in agent("status shop.db").err
    tickets = [tracker.choose({}) for _ in range(40)]
    clock.now += 1
    assert not any(tracker.reward(ticket.id, 1) for ticket in tickets)
    printed = agent("status shop.db").err
    assert "rewards seem to have stopped: none of the 40 decisions since 2023-11-14" in printed
    assert "many rewards are late: 40 of the 100" in printed


@pytest.mark.slow
@on_postgres
@pytest.mark.filterwarnings("ignore:the estimates rest on")
def test_the_commands_take_an_address_and_a_name(agent, track, clock, home, postgres_server):
    traffic([track(shop(), wait=1, name="news")], clock, 30)
    printed = agent(f"copy {home} news.db --name news"), agent(f"copy news.db {home} --new-name b")
    assert [postgres_server.password in each.err for each in printed] == [False, False]
    for source in ("news.db", f"{home} --name news", f"{home} --name b"):
        assert json.loads(agent(f"status {source} --json").out)["decisions"] == 30
        assert json.loads(agent(f"evaluate {source} --json").out)["rows"] == 30
        agent(f"learn {source} --model m")
        assert Agent.load("m").rows == 30  # since a copy's decisions are known to be the same
    for line, problem in [
        (f"status {home}", "does not exist. That database has 'b', 'news'"),
        (f"copy news.db {home} --new-name b", "exists already"),
        (f"status {home}x", "cannot reach"),
        (f"choose m {home}", "does not exist"),
        (f"settings {home}", "a file is needed"),
    ]:
        with pytest.raises(SystemExit, match=problem) as caught:
            agent(line)
        assert postgres_server.password not in str(caught.value)


@pytest.mark.filterwarnings("ignore:the estimates rest on")
def test_arms_that_were_removed_count_in_an_estimate_as_they_did_then(agent, track, clock):
    rewards = {"a": 0.5, "b": 0.5, "c": 0.1, "d": 0.1}
    tracker = track(Agent(list(rewards), gamma=0))
    tickets = [tracker.choose({}) for _ in range(200)]
    for ticket in tickets:
        tracker.reward(ticket.id, rewards[ticket.arm])
    tracker.remove_arms(["c", "d"])
    clock.now += 600
    by_command = json.loads(agent("evaluate shop.db --policy uniform --json").out)["ips"]["value"]
    in_python = tracker.agent.evaluate(tracker.log(), policy="uniform").ips.value
    assert [by_command, in_python] == pytest.approx(
        [np.mean([rewards[t.arm] for t in tickets])] * 2
    )


def test_a_tracker_s_file_is_not_taken_for_another_kind(agent, track):
    track(shop()).agent.save("m")
    for line, problem in [
        ("status shop.db --plot days.gif", "must end in .png"),
        ("status shop.db --plot days.png", "no decisions to plot"),
        ("settings shop.db", "If it is a tracker's"),
        ("choose m shop.db", "export its table"),
        ("status log.csv", "not an SQLite"),
        ("status none.db", "No such file"),
    ]:
        with pytest.raises(SystemExit, match=problem):
            agent(line)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the estimates rest on")
def test_a_tracker_s_file_is_evaluated_and_each_decision_is_learnt_once(agent, track, clock):
    tracker = track(shop(floor=0.1), wait=1)
    with pytest.raises(SystemExit, match="has no finished decisions"):
        agent("evaluate shop.db")
    traffic([tracker], clock, 150)
    assert json.loads(agent("learn shop.db --model m --json").out)["floor"] == 0.1
    assert "no new finished decisions" in agent("learn shop.db --model m").err
    tracker.agent.save("saved")
    traffic([tracker], clock, 50, seed=3)
    clock.now += 1
    log = tracker.log()
    for model in ("m", "saved"):
        assert json.loads(agent(f"learn shop.db --model {model} --json").out)["rows"] == 200
        found = Agent.load(model).probabilities(SAMPLE)
        np.testing.assert_allclose(found, tracker.agent.probabilities(SAMPLE), atol=0.01)
    tracker.remove_arms(["film"])
    found = json.loads(agent("evaluate shop.db --policy uniform --json").out)
    expected = shop().evaluate(log, policy="uniform")
    assert (found["rows"], found["ips"]["value"]) == (200, pytest.approx(expected.ips.value))
    made = json.loads(agent("learn shop.db --model other --ignore member --json").out)
    assert made["kinds"] == {"age": "number", "city": "category", "member": "ignore"}


@pytest.mark.slow
def test_a_tracker_s_catalogue_needs_no_table_of_arms(agent, track, clock):
    tracker = track(cinema())
    for viewer in viewers(20):
        tracker.rank(viewer, 2)
    tracker.add_arms(films(2, first=60))
    made = json.loads(agent("learn shop.db --model m --ridge 3 --json").out)
    assert (made["rows"], len(made["arms"]), made["matches"]) == (40, 62, {"genre": "equal"})
    with pytest.raises(SystemExit, match="need --arms"):
        agent("evaluate shop.db --ignore genre")


@pytest.mark.slow
def test_a_tracker_is_learnt_with_the_prices_of_each_decision_s_time(agent, track, clock):
    def goods(*prices):
        return [{"id": id, "price": price} for id, price in enumerate(prices)]

    tracker = track(Agent(goods(1, 9, 1, 9), arm_id="id", gamma=0))
    for ticket in [tracker.choose({}) for _ in range(150)]:
        tracker.reward(ticket.id, ticket.arm % 2 == 0)
    tracker.add_arms(goods(9, 1, 9, 1))
    agent("learn shop.db --model m")
    new = [{"id": "cheap", "price": 1}, {"id": "dear", "price": 9}]
    np.testing.assert_allclose(
        Agent.load("m").predict({}, candidates=new)["mean"], [1, 0], atol=0.15
    )
