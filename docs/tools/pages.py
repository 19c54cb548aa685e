"""Filling a page's generated parts, which lie between the comments `<!-- name -->` and `<!-- /name -->`."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines)


def filled(page: Path, parts: Mapping[str, str]) -> str:
    """Return the page's text with these parts between their comments."""
    text = page.read_text(encoding="utf-8")
    for name, part in parts.items():
        start = f"<!-- {name} -->\n"
        end = f"<!-- /{name} -->"
        if start not in text:
            raise SystemExit(f"{page} has no place for the part '{name}'.")
        before, _, rest = text.partition(start)
        text = f"{before}{start}{part}\n\n{rest[rest.index(end) :]}"
    return text


def fill(page: Path, parts: Mapping[str, str]) -> None:
    """Write these parts into the page."""
    page.write_text(filled(page, parts), encoding="utf-8")
