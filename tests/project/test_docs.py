"""The examples in the README, the docs and the notebooks."""

import re
import shlex
import sys

import jax
import nbformat
import pytest
from nbclient import NotebookClient
from support import PAGES, RELEASED, ROOT, blocks

from psijax import cli

TOPS = ("psijax", "experiments", "tests", "docs")


def says(stated, printed):
    """Whether a comment states this output. "about 0.4" allows a tenth more or less."""
    if stated.startswith("about "):
        return float(printed) == pytest.approx(float(stated.removeprefix("about ")), rel=0.1)
    return printed == stated


def run_block(block, name, scope):
    """Return the comment beside each `print` that has one, and what that line printed."""
    lines, printed = block.splitlines(), {}

    def record(*values):
        if (caller := sys._getframe(1)).f_code.co_filename == name:
            printed[caller.f_lineno] = " ".join(map(str, values))

    scope["print"] = record
    exec(compile(block, name, "exec"), scope)
    found = (re.fullmatch(r" *print\(.*\)  # (.*)", line) for line in lines)
    return [(each[1], printed.get(at)) for at, each in enumerate(found, 1) if each]


def test_a_wrong_statement_of_output_is_noticed():
    block = "print(1 + 1)  # 2\nprint(7)\nprint(2, 2)  # 4\nprint(0.43)  # about 0.4\n"
    found = run_block(block + "print(0.5)  # about 0.4", "block", {})
    assert [says(*pair) for pair in found] == [True, False, True, False]


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", sorted(n for n in PAGES | RELEASED if blocks(n, "python")))
def test_examples_run_and_print_what_they_state(name, tmp_path, monkeypatch, request):
    source = "".join(blocks(name, "python"))
    if "import faiss" in source:
        pytest.importorskip("faiss")
    if "DATABASE_URL" in source:
        server = request.getfixturevalue("postgres_server")
        monkeypatch.setenv("DATABASE_URL", server.new_database())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    scope = {"__name__": __name__}
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        found = [pair for block in blocks(name, "python") for pair in run_block(block, name, scope)]
        # A page's commands run on the files that its Python wrote.
        for line in re.findall(r"^psijax .*", "".join(blocks(name, "sh")), re.M):
            monkeypatch.setattr("sys.argv", shlex.split(line, comments=True))
            cli.main()
    if name in PAGES:  # the comments of earlier releases are prose
        assert [pair for pair in found if not says(*pair)] == []


def test_the_readme_stays_short():
    text = re.sub(r"^```.*?^```", "", PAGES["README.md"].read_text("utf-8"), flags=re.M | re.S)
    assert len(re.sub(r"^\|.*", "", text, flags=re.M).split()) <= 1000


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("name", sorted(PAGES))
def test_the_source_files_that_a_page_names_exist(name):
    sources = [f"/{path.relative_to(ROOT)}" for top in TOPS for path in (ROOT / top).rglob("*")]
    named = re.findall(r"`([\w/]+\.py|[\w/]+(?=/`))", PAGES[name].read_text("utf-8"))
    missing = [each for each in named if not any(path.endswith(f"/{each}") for path in sources)]
    assert set(missing) <= {*TOPS, "site"}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "notebooks").glob("*.ipynb")))
def test_notebooks_run_and_have_their_plots_saved(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)

    def plots():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    saved = plots()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert plots() == saved > 0
