"""`psijax check` passes what is right, and catches what is not."""

import itertools
import json
import sys

import jax
import jax.numpy as jnp
import pytest
from support import run_python

from psijax import arms, bandit, bilinear, cli, device_check, envs
from psijax._xla import batched_factors, devices
from psijax.device_check import cases

QUICK = "batch_update, sparse rows", "psi_step"


@pytest.fixture
def only(monkeypatch):
    def keep(*names):
        monkeypatch.setattr(cases, "CASES", {name: cases.CASES[name] for name in names})

    monkeypatch.setattr(device_check, "_TIMED_RUNS", 0)
    monkeypatch.setattr(cases, "CATALOGUE", 3000)
    return keep


@pytest.fixture
def command(monkeypatch, capsys):
    """Return the error that it exits with, if any, and what it printed."""

    def run(*flags):
        monkeypatch.setattr(sys, "argv", ["psijax", "check", *flags])
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
        try:
            cli.main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return None, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_all_is_right_with_the_settings_that_users_have_and_only_the_core():
    code = (
        "import runpy, sys;"
        "sys.modules.update(dict.fromkeys(['polars', 'tyro', 'rich', 'psijax.cli']));"
        "runpy.run_module('psijax.device_check', run_name='__main__')"
    )
    done = run_python("-c", code, JAX_DISABLE_MOST_OPTIMIZATIONS="0", XLA_FLAGS="")
    assert done.returncode == 0, done.stderr
    checks = json.loads(done.stdout)["checks"]
    assert [each["name"] for each in checks] == list(cases.CASES)
    assert [each for each in checks if not (each["error"] < 3e-4 and each["repeats"])] == []


@pytest.mark.slow
def test_all_is_right_in_the_forms_for_accelerators(accelerator_forms, monkeypatch):
    monkeypatch.setattr(devices, "runs_on_cpu", lambda _: False)
    monkeypatch.setattr(device_check, "_TIMED_RUNS", 0)
    for name, size in {"CATALOGUE": 20_000, "STACK": 12, "ROWS": 200}.items():
        monkeypatch.setattr(cases, name, size)
    assert [each for each in device_check.report()["checks"] if not each["passed"]] == []


def test_it_prints_the_devices_the_versions_and_a_row_for_each_check(only, command):
    only(*QUICK)
    error, out, _ = command()
    assert error is None
    assert "cpu:0, cpu:1" in out
    assert f"jax {jax.__version__}" in out
    assert [line.split("|")[2].strip() for line in out.splitlines()[-2:]] == ["right", "right"]


def test_another_device_is_timed_beside_the_cpu(only, command, monkeypatch):
    only("psi_step")
    seen, step = [], cases.psi_step
    monkeypatch.setattr(cases, "psi_step", lambda *a: seen.extend(a[0].devices()) or step(*a))
    with jax.default_device(jax.devices()[2]):
        found = json.loads(command("--json")[1])
    assert found["default_device"] == "cpu:2"
    assert [device.id for device in seen] == [2, 2, 0]
    assert found["checks"][0]["seconds"] != found["checks"][0]["cpu_seconds"]


def spoil(monkeypatch, module, name, change):
    function = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: change(function(*given)))


def test_a_wrong_result_is_named_and_fails_the_command(only, command, monkeypatch):
    only(*QUICK)
    spoil(monkeypatch, bandit, "ucb_scores", lambda scores: scores.astype(jnp.bfloat16))
    error, out, err = command("--json")
    assert error == "error: 1 of 2 checks failed"
    assert [each["passed"] for each in json.loads(out)["checks"]] == [False, True]
    assert "sparse rows: the result is not that of NumPy" in err


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("name", "module", "function", "change"),
    [
        ("psi_step", cases, "psi_step", lambda new: (new[0].at[0, 0].set(jnp.nan), new[1])),
        ("bilinear.top_k", bilinear, "top_k", lambda best: (best[0], best[1] + 1)),
        ("bilinear.top_k", bilinear, "top_k", lambda best: (best[0], best[1] * 0 + best[1][0, 0])),
        pytest.param(
            *("arms.top_k", arms, "top_k", lambda best: (best[0] * 1.01, best[1])),
            marks=pytest.mark.slow,
        ),
        (
            *("envs.rollout", envs, "rollout"),
            lambda played: (played[0], played[1]._replace(choice=played[1].choice.at[9].add(-1))),
        ),
    ],
)
def test_it_catches_one_wrong_part(only, monkeypatch, name, module, function, change):
    only(name)
    spoil(monkeypatch, module, function, change)
    (check,) = device_check.report()["checks"]
    assert (check["passed"], check["failure"]) == (False, None)


@pytest.mark.slow
def test_it_catches_a_wrong_compression(only, monkeypatch):
    only("batch_update, adaptive")
    spoil(monkeypatch, batched_factors, "eigenpairs", lambda pairs: (pairs[0], pairs[1][::-1]))
    spoil(monkeypatch, batched_factors, "right_singular", lambda pairs: (pairs[0], pairs[1][::-1]))
    jax.clear_caches()
    (check,) = device_check.report()["checks"]
    jax.clear_caches()
    assert (check["passed"], check["failure"]) == (False, None)


def test_bits_that_differ_get_advice_but_no_error(only, command, monkeypatch):
    only("psi_step")
    runs = itertools.count()
    spoil(monkeypatch, cases, "psi_step", lambda new: (new[0] * (1 + 1e-6 * next(runs)), new[1]))
    error, out, err = command()
    assert (error, out.splitlines()[-1].split("|")[4].strip()) == (None, "no")
    assert "--xla_gpu_exclude_nondeterministic_ops" in err


def test_a_program_that_the_device_refuses_does_not_stop_the_others(only, command, monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: no such kernel")

    only(*QUICK)
    monkeypatch.setattr(bandit, "batch_update", refuse)
    error, out, err = command()
    assert error == "error: 1 of 2 checks failed"
    assert [line.split("|")[2].strip() for line in out.splitlines()[-2:]] == ["FAILED", "right"]
    assert "no such kernel" in err
