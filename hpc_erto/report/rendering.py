"""What every page shares: its passages, its template and its figures."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

from hpc_erto.errors import InputError
from hpc_erto.formats.text.files import replacing, write_lines
from hpc_erto.report.drawing import Picture
from hpc_erto.report.tables import Table

FILE_NAME = "report.html"


class Passage(NamedTuple):
    """A passage is a part of a page. Its heading, sentences, table and pictures come in that order."""

    heading: str = ""
    sentences: Sequence[str] = ()
    table: Table | None = None
    note: str = ""  # under the table
    pictures: Sequence[Picture] = ()
    boxed: bool = False  # its sentences are the page's answer


def render(
    path: Path, figures: Path, title: str, subtitle: str, passages: list[Passage], appendices: dict[str, dict[str, str]]
) -> None:
    """Write a page of these passages, and their pictures as files into the folder `figures`."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    write_lines(path, [template.render(title=title, subtitle=subtitle, passages=passages, appendices=appendices)])
    for picture in (picture for passage in passages for picture in passage.pictures):
        with replacing(figures / f"{picture.name}.png") as partial:
            figures.mkdir(exist_ok=True)
            partial.write_bytes(picture.png)


def figures_beside(page: Path) -> Path:
    """Return the folder for a page's figures."""
    return page.with_name("figures" if page.name == FILE_NAME else f"{page.stem}_figures")


def check_page_name(path: Path) -> None:
    """Raise InputError unless a browser would open a file of this name."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the page's name should end in .html, and {path} does not")
