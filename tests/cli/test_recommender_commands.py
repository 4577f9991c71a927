import json

import polars as pl
import pytest
from support import FIXTURES, printed_rows

from psijax import cli
from psijax.datasets import synthetic_log
from psijax.recommend import Recommender
from psijax.recommend.evaluation.study import BASELINES

FIXED = (
    "--rank 4 --features 3 --ridge 2 --alpha 0.2 --half-life 0.5 --intercept 0.3 --whitening 0.5"
)


@pytest.fixture
def psijax(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds log.csv and its model. Return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def run(line):
        monkeypatch.setattr("sys.argv", ["psijax", *line.split()])
        cli.main()
        return capsys.readouterr()

    synthetic_log(users=40, items=14, rows=200).write_csv("log.csv")
    fitted = run(f"fit log.csv --out model {FIXED}")
    assert (fitted.out, "Read 200 rows" in fitted.err) == ("", True)
    return run


def test_fit_update_and_recommend(psijax, tmp_path):
    assert psijax("recommend model --user zoë -k 1").out.startswith(
        "user,rank,item,score,source\nzoë,1,"
    )
    (tmp_path / "later.csv").write_text("synthetic-item-0,zoë\n", "utf-8")
    psijax("update model later.csv --columns item,user")
    (tmp_path / "users.txt").write_text("c\r\n\r\nd\r\n", "utf-8-sig")
    table = printed_rows(
        psijax("recommend model --user zoë a --user b --users-file users.txt -k 1")
    )
    assert [(row["user"], row["source"]) for row in table] == [
        ("zoë", "model"),
        *((user, "popular") for user in "abcd"),
    ]
    (tmp_path / "items.txt").write_text("synthetic-item-3\n")
    table = printed_rows(psijax("recommend model --all --include-seen --items-file items.txt"))
    assert [row["item"] for row in table] == ["synthetic-item-3"] * 41


@pytest.mark.slow
def test_ids_that_look_like_formulas_stay_text(psijax, tmp_path):
    (tmp_path / "later.csv").write_text('user,item\na,=1+1\na,@x\na,-5\na,-1.5\na,"b,""c"\n')
    psijax("update model later.csv")
    assert {"'=1+1", "'@x", "-5", "'-1.5", 'b,"c'} < {
        row["item"] for row in printed_rows(psijax("recommend model --user z -k 99"))
    }
    assert "=1+1" in {
        row["item"] for row in printed_rows(psijax("recommend model --user z -k 99 --raw-ids"))
    }


def test_fit_replaces_an_empty_file_or_a_model_even_if_damaged(psijax, tmp_path):
    whole = (tmp_path / "model").read_bytes()
    for content in (b"", whole[:500]):
        (tmp_path / "model").write_bytes(content)
        psijax(f"fit log.csv --out model {FIXED}")
        assert (tmp_path / "model").read_bytes() == whole


def test_escape_codes_reach_a_pipe_but_not_a_terminal(psijax, tmp_path, monkeypatch):
    (tmp_path / "later.csv").write_text("user (\x1b[2J),item\na,\x1b[31mred\n")
    assert "\x1b" not in psijax("update model later.csv").err
    assert "\x1b[31mred" in psijax("recommend model --user z -k 99").out
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert r"\x1b[31mred" in psijax("recommend model --user z -k 99").out


def test_update_remembers_columns_skips_guests_and_takes_an_empty_log(psijax, tmp_path):
    (tmp_path / "first.csv").write_text("who,what,ok\nann,a,1\nbo,b,0\n")
    psijax(f"fit first.csv --out model --columns user=who,item=what,reward=ok {FIXED}")
    (tmp_path / "later.csv").write_text("who,what,ok\ncy,b,0\n,b,1\n")
    notes = psijax("update model later.csv --skip-missing").err
    assert ("reward = column 3 (ok)" in notes, "left out 1 of 2 rows" in notes) == (True, True)
    (tmp_path / "later.csv").write_text("who,what,ok\n")
    before = (tmp_path / "model").stat()
    assert "has no rows, so the model is unchanged" in psijax("update model later.csv").err
    assert (tmp_path / "model").stat().st_ino == before.st_ino


def test_the_command_says_what_it_assumed_and_takes_a_worth(psijax, tmp_path):
    assert "A 1 counts as much as a 5" in psijax(f"fit log.csv --out model {FIXED}").err
    (tmp_path / "shop.csv").write_text("user,item,event\na,x,view\nb,x,view\nc,y,buy\n")
    assert "--worth view=1,buy=1" in psijax(f"fit shop.csv --out model {FIXED}").err
    psijax(f"fit shop.csv --out model --worth view=1,buy=5 {FIXED}")
    (tmp_path / "shop.csv").write_text("user,item,event\nd,x,dislike\n")
    assert "view=1,buy=5,dislike=-4" in psijax("update model shop.csv --worth dislike=-4").err
    table = printed_rows(psijax("recommend model --user z"))
    assert [(row["item"], float(row["score"])) for row in table] == [("y", 5), ("x", -2)]


def test_items_exploring_deleting_and_refitting(psijax, tmp_path):
    (tmp_path / "ids.txt").write_text("synthetic-item-0\n")
    psijax("items model --add fresh --retire-file ids.txt")
    table = printed_rows(psijax("recommend model --all -k 2 --explore 0.5 --seed 3"))
    assert table == printed_rows(psijax("recommend model --all -k 2 --explore 0.5 --seed 3"))
    assert {row["item"] for row in table} & {"fresh", "synthetic-item-0"} == {"fresh"}
    assert all(0 < float(row["probability"]) <= 1 for row in table)
    psijax("delete model --user synthetic-user-17")
    assert b"synthetic-user-17" not in (tmp_path / "model").read_bytes()
    assert "39 users, 15 items" in psijax("refit model --features 3 --rank 4 --shared True").err


def test_evaluate_prints_json_or_tables(psijax):
    result = json.loads(psijax(f"evaluate log.csv --json {FIXED}").out)
    assert list(result["models"]) == ["psi", *BASELINES]
    for figures in result["models"].values():
        assert figures["ci95"]["hit"][0] <= figures["hit"] <= figures["ci95"]["hit"][1]
        assert len(figures["periods"]) == 5
    assert f"{result['models']['psi']['ndcg']:.3f}" in psijax(f"evaluate log.csv {FIXED}").out


def test_the_paper_option_selects_the_paper_variant(psijax):
    assert (
        "Training psi-paper"
        in psijax("fit log.csv --out other --paper --features 3 --rank 3 --ridge 1 --alpha 0").err
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("update model bad.csv", "bad.csv, line 3, column 3"),
        ("update model missing.csv", "missing.csv"),
        ("update log.csv model", "log.csv is not a psijax model"),
        ("fit log.csv --out log.csv", "the log itself"),
        ("fit log.csv --out bad.csv", "bad.csv is not a psijax model, and would be lost"),
        ("fit . --out ./log.csv", "would be lost"),
        ("fit log.csv --out gs://bucket/model", "a local path is needed"),
        ("fit log.csv --out nowhere/model", "cannot save"),
        ("fit log.csv --out model --ridge 0", "ridge"),
        ("fit log.csv --out model --columns user,thing", "'thing' is unknown"),
        ("fit log.csv --out model --algorithm linucb --features 500000", "needs about"),
        ("fit log.csv --out model --worth stars", "worth must be"),
        ("items model", "--add"),
        ("items model --add a --retire a", "both added and retired"),
        ("delete model", "--user"),
        ("refit model --shared True --impressions True", "together"),
        ("recommend model --all --explore 3", "explore must"),
        ("recommend model", "--user"),
        ("recommend model --all -k 0", "k must"),
        ("recommend missing --all", "missing: No such file"),
    ],
)
def test_a_failure_is_a_message_and_changes_no_file(psijax, tmp_path, capsys, line, message):
    (tmp_path / "bad.csv").write_text("user,item,rating\na,b,1\nc,d,?\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(SystemExit) as failure:
        psijax(line)
    assert failure.value.code
    assert message in f"{failure.value.code} {capsys.readouterr().err}"
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_id_comes_back_from_the_csv_that_was_printed(psijax, tmp_path):
    (tmp_path / "later.csv").write_text("user,item\n-Xab,=top\n")
    psijax("update model later.csv")
    (tmp_path / "users.txt").write_text("-Xab")
    (row,) = printed_rows(psijax("recommend model --users-file users.txt -k 1"))
    (tmp_path / "later.csv").write_text(f"user,item\n{row['user']},{row['item']}\nzoe,'=top\n")
    psijax("update model later.csv")
    model = Recommender.load("model")
    assert (row["user"], list(model.users[-2:]), len(model.items)) == ("'-Xab", ["-Xab", "zoe"], 15)


def test_impressions_are_compared_by_their_rate(psijax):
    log = synthetic_log(users=40, items=14, rows=400).select(
        "user", "item", click=pl.int_range(400) % 3 == 0
    )
    log.write_csv("shown.csv")
    printed = psijax(f"evaluate shown.csv --baselines best-rate {FIXED}").out
    assert "The rate minus that of the best baseline, best-rate" in printed
    with pytest.raises(SystemExit, match="best-rate is for a log of impressions"):
        psijax("evaluate log.csv --baselines best-rate")


def test_a_model_of_another_kind_names_the_command_for_it(psijax):
    for line, advice in (
        ("agent choose model log.csv", "Use `psijax recommend`"),
        (f"recommend {FIXTURES}/agent/v1-agent.npz --all", "Use `psijax agent choose`"),
        (f"refit {FIXTURES}/states/v1-psi.npz", "No command reads that kind"),
    ):
        with pytest.raises(SystemExit, match=advice):
            psijax(line)
