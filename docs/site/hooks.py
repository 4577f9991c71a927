"""Bring the README and the notebooks into the site, since MkDocs reads only docs/."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the front page, and the notebooks can be downloaded."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links to those are written for the repository, where they lie one folder higher.

    A plot also becomes a link to itself, so that a wide one can be seen at its full size.
    """
    markdown = re.sub(r"^!\[.*\]\((.*)\)$", r"[\g<0>](\1)", markdown, flags=re.M)
    return markdown.replace("../README.md", "index.md").replace("../notebooks/", "notebooks/")
