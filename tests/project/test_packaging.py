"""The wheel, its dependencies and its public names."""

import importlib
import os
import re
import sys
import sysconfig
import tomllib
import zipfile

import pytest
from public_names import PUBLIC
from support import PAGES, ROOT, imports, run_python

import psijax


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_are_documented(module):
    names = importlib.import_module(module).__all__
    assert sorted(names) == PUBLIC[module].split()
    listing = PAGES["reference/public-names.md"].read_text("utf-8")
    page, cell = re.search(rf"^\| \[`{module}`\]\((.*?)\) .*\| (.*) \|$", listing, re.M).groups()
    own = [name for name in sorted(names) if f"{module}.{name}" not in PUBLIC]
    assert re.findall(r"`(\w+)`", cell) == own
    assert f"::: {module}\n" in PAGES[f"reference/{page}"].read_text("utf-8")


def test_dir_shows_the_public_names_alone():
    packages = ["agent", "datasets", "recommend", "sharding"]
    assert dir(psijax) == sorted([*PUBLIC["psijax"].split(), *packages, "__version__"])


def test_the_readme_counts_the_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert f"has {len(project['dependencies'])} dependencies" in PAGES["README.md"].read_text(
        "utf-8"
    )


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [
        name
        for key, names in project["optional-dependencies"].items()
        if key != "dev"
        for name in names
    ]
    declared = {
        re.split(r"[\[>=]", name)[0].replace("-", "_") for name in project["dependencies"] + extras
    }
    sources = [*(ROOT / "psijax").rglob("*.py"), *(ROOT / "experiments").rglob("*.py")]
    used = {parts[0] for path in sources for parts in imports(path)}
    renamed = {"faiss", "orbax"}  # as faiss-cpu and orbax-checkpoint
    assert used - sys.stdlib_module_names - declared == {"experiments", *renamed}


@pytest.mark.slow
def test_the_wheel_runs_from_a_folder_with_its_own_experiments(tmp_path):
    built = run_python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert "psijax = psijax.cli:main" in next(tmp_path.glob("site/*/entry_points.txt")).read_text()
    (tmp_path / "work/experiments").mkdir(parents=True)
    (tmp_path / "work/experiments/mine.py").write_text("import psijax; print(psijax.__file__)")
    # Without `site`, the editable install of the checkout is not on the path.
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    as_a_user = {"PYTHONPATH": path, "XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    for line, expected in (
        ("experiments.mine", str(tmp_path / "site")),
        ("experiments.online_classification --algorithms psi --rounds 50 --runs 1", "mnist-5k"),
        ("psijax evaluate --help", "--periods"),
    ):
        result = run_python("-S", "-m", *line.split(), cwd=tmp_path / "work", **as_a_user)
        assert expected in result.stdout, result.stderr
