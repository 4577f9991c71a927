"""The folders, the names and the direction of imports."""

import ast
import collections
import graphlib
import re

import pytest
from public_names import PUBLIC
from support import PAGES, ROOT, imports

from psijax import State

SOURCE = ROOT / "psijax"
MODULES = [path for path in SOURCE.rglob("*.py") if not path.name.startswith("__")]


def levels_in(folder):
    """Return the row of each name in the table of the docs' map for that folder."""
    page = PAGES["development.md"].read_text("utf-8")
    table = page.split(f"| In `{folder}/` | Job |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)", row) for row in re.findall(r"^\| (`.*?) \|", table, re.M)]
    return {name: at for at, row in enumerate(rows) for name in row}


@pytest.mark.parametrize("package", [["psijax"], ["psijax", "agent"]])
def test_imports_follow_the_map_in_the_docs(package):
    level, folder = levels_in(package[-1]), ROOT.joinpath(*package)
    tops = {
        path: path.relative_to(folder).parts[0].removesuffix(".py") for path in folder.rglob("*.py")
    }
    assert set(level) == set(tops.values()) - {"__init__", "__main__"}
    for path, own in tops.items():
        for parts in imports(path):
            assert parts[0] != "experiments"
            other = (
                parts[len(package)]
                if parts[: len(package)] == package and parts != package
                else own
            )
            if other not in (own, "__version__"):
                assert level[other] < level.get(own, len(level)), f"{path} imports {other}"


def test_no_modules_import_each_other():
    names = {tuple(path.relative_to(ROOT).with_suffix("").parts): path for path in MODULES}
    graph = {
        name: {tuple(own) for parts in imports(path) for own in (parts, parts[:-1])} & set(names)
        for name, path in names.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_experiments_use_only_the_recommender_s_public_names():
    for path in (ROOT / "experiments").rglob("*.py"):
        used = {parts[2] for parts in imports(path) if parts[:2] == ["psijax", "recommend"]}
        assert used <= set(PUBLIC["psijax.recommend"].split()), path


def test_folders_are_small():
    sizes = collections.Counter(path.parent for path in SOURCE.rglob("*.py"))
    assert sizes[SOURCE] <= 12
    assert max(sizes.values()) <= 16


def test_each_folder_of_tests_mirrors_one_of_the_source():
    tests = ROOT / "tests"
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert [str(folder) for folder in folders if not (SOURCE / folder).is_dir()] == ["project"]


def test_no_two_classes_have_one_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in MODULES]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    counts = collections.Counter(name for name in names if name[0] != "_")
    assert [name for name, count in counts.items() if count > 1] == []


def test_state_has_few_hooks():
    methods = [name for name in vars(State) if callable(getattr(State, name))]
    assert len([name for name in methods if re.match(r"_[a-z]", name)]) <= 13
