"""The folders, the names and the direction of imports."""

import ast
import collections
import re

from public_names import PUBLIC
from support import PAGES, ROOT, imports

from psijax import State

SOURCE = ROOT / "psijax"
MODULES = [path for path in SOURCE.rglob("*.py") if not path.name.startswith("__")]


def top_of(path):
    return path.relative_to(SOURCE).parts[0].removesuffix(".py")


def test_imports_follow_the_map_in_the_docs():
    section = PAGES["development.md"].read_text("utf-8").split("## Map")[1].split("##")[0]
    rows = [re.findall(r"`(\w+)", row) for row in re.findall(r"^\| (`.*?) \|", section, re.M)]
    level = {name: at for at, row in enumerate(rows) for name in row}
    assert set(level) == set(map(top_of, MODULES))
    for path in SOURCE.rglob("*.py"):
        own = top_of(path)
        for top, *rest in imports(path):
            assert top != "experiments"
            if top == "psijax" and rest and rest[0] not in (own, "__version__"):
                assert level[rest[0]] < level.get(own, len(rows)), f"{path} imports {rest[0]}"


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
