"""The manual as a site. Its front page is the README, whose table of pages gives their order."""

import re
from pathlib import Path

from sphinx.application import Sphinx

project = html_title = "hpc-erto"
copyright = "the hpc-erto contributors"
extensions = ["myst_parser", "sphinxcontrib.mermaid"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [".*", "build", "results"]
html_theme = "furo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["mermaid"]
myst_heading_anchors = 3
mermaid_height = "1100px"  # at the default, the words of a tall diagram are too small to read


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    if name == root_doc:
        pages = re.findall(r"^\| \[.+?\]\((\S+)\.md\) \|", source[0], re.MULTILINE)
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, f"{root_doc}.html").read_bytes())


def setup(app: Sphinx) -> None:
    """Add what plain Markdown has no way to say."""
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
