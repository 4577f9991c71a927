"""The examples in the README, the docs and the notebooks."""

import re
import shlex

import jax
import nbformat
import pytest
from nbclient import NotebookClient
from support import PAGES, ROOT, blocks

from psijax import cli


@pytest.mark.parametrize("name", sorted(name for name in PAGES if blocks(name, "python")))
def test_python_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    scope = {"__name__": __name__}
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for block in blocks(name, "python"):
            exec(compile(block, name, "exec"), scope)
        # A page's commands run on the files that its Python wrote.
        for line in re.findall(r"^psijax .*", "".join(blocks(name, "sh")), re.M):
            monkeypatch.setattr("sys.argv", shlex.split(line, comments=True))
            cli.main()


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_somewhere(name):
    links = re.findall(r"\]\(([^)#]+)", PAGES[name].read_text("utf-8"))
    assert [link for link in links if not (PAGES[name].parent / link).exists()] == []


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "notebooks").glob("*.ipynb")))
def test_notebooks_run_and_have_their_plots_saved(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)

    def plots():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    saved = plots()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert plots() == saved > 0
