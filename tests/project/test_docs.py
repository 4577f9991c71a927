"""The examples in the README, the docs and the notebooks."""

import re
import shlex

import jax
import nbformat
import pytest
from nbclient import NotebookClient
from support import PAGES, RELEASED, ROOT, blocks

from psijax import cli

TOPS = ("psijax", "experiments", "tests")


@pytest.mark.parametrize("name", sorted(n for n in PAGES | RELEASED if blocks(n, "python")))
def test_python_examples_run(name, tmp_path, monkeypatch):
    if "import faiss" in "".join(blocks(name, "python")):
        pytest.importorskip("faiss")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    scope = {"__name__": __name__}
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for block in blocks(name, "python"):
            exec(compile(block, name, "exec"), scope)
        # A page's commands run on the files that its Python wrote.
        for line in re.findall(r"^psijax .*", "".join(blocks(name, "sh")), re.M):
            monkeypatch.setattr("sys.argv", shlex.split(line, comments=True))
            cli.main()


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
    assert set(missing) <= set(TOPS)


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
