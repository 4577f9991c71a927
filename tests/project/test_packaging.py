"""The wheel, the public names and the direction of imports."""

import ast
import importlib
import os
import re
import sys
import sysconfig
import tomllib
import zipfile

import pytest
from public_names import PUBLIC
from support import ROOT, run_python

# A module may import from its own package and from earlier layers.
LAYERS = [
    "buffers replacing dispatch indexing memory",
    "lanes entries",
    "control checks extras archives console compilations",
    "linalg sparse container selection datasets",
    "padding lowrank subspace rows explore offpolicy",
    "matrices state",
    "contexts coordinates forgetting",
    "psi baselines",
    "bandit registry",
    "arms",
    "envs hybrid",
    "storage",
    "agent recommend sharding",
    "cli __init__",
    "__main__",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_are_documented(module):
    names = importlib.import_module(module).__all__
    assert sorted(names) == PUBLIC[module].split()
    manual = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in names if not re.search(rf"`(\w+\.)*{name}\b", manual)] == []


def test_imports_point_one_way():
    level = {name: at for at, layer in enumerate(LAYERS) for name in layer.split()}
    for path in (ROOT / "psijax").rglob("*.py"):
        own = path.relative_to(ROOT / "psijax").parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            assert top != "experiments"
            if top == "psijax" and rest and rest[0] not in (own, "__version__"):
                assert level[rest[0]] < level[own], f"{path} imports {rest[0]}"


def test_the_experiments_use_only_the_recommender_s_public_names():
    for path in (ROOT / "experiments").rglob("*.py"):
        used = {parts[2] for parts in imports(path) if parts[:2] == ["psijax", "recommend"]}
        assert used <= set(PUBLIC["psijax.recommend"].split()), path


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [
        name
        for key, names in project["optional-dependencies"].items()
        if key != "dev"
        for name in names
    ]
    declared = {
        re.split("[>=]", name)[0].replace("-", "_") for name in project["dependencies"] + extras
    }
    sources = [*(ROOT / "psijax").rglob("*.py"), *(ROOT / "experiments").rglob("*.py")]
    used = {parts[0] for path in sources for parts in imports(path)}
    assert used - sys.stdlib_module_names - declared == {"psijax", "experiments", "orbax"}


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
