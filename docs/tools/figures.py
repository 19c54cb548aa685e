"""Write the manual's tables from benchmarks/results. Our targets stay in those files."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

from pages import DOCS, ROOT, fill, table

RESULTS = ROOT / "benchmarks/results"
PAGES = [ROOT / "README.md", *(DOCS / f"{name}.md" for name in ("performance", "clusters", "validation", "monitoring"))]
_NOT_SHOWN = {
    "machine", "commit", "date", "asked", "target", "target (s)", "verdict", "scaled (s)", "the tests' limit",
}  # fmt: skip
_SITES = {
    "line48_syscal": "a line of 48",
    "line96_hill": "a line of 96 on a hill",
    "line200_hill": "a line of 200 on a hill",
    "grid21x8_syscal": "a 21 × 8 grid",
    "grid21x8_hill": "a 21 × 8 grid on a hill",
    "grid32x5_hill": "a 32 × 5 grid on a hill",
    "huebner": "the 392 electrodes of Hübner et al.",
    "grid32x16_gps": "512 GPS positions",
    "grid50x20_gps": "1,000 GPS positions",
    "slagdump": "a slag dump in 3-D",
}
_IMAGED_SITES = {
    "line": ("a line of 48", "3 min"),
    "grid": ("a 12 × 5 grid", "3 min"),
    "grid-new": ("the same grid, blind", "3 min"),
    "cross-hole": ("two boreholes", "1.5 min"),
}
_HEADLINE_BUDGETS = {
    "line48_syscal": "60 injections",
    "grid21x8_syscal": "400 injections",
    "grid50x20_gps": "1,000 injections",
}

Row = dict[str, str]


def _read(name: str) -> list[Row]:
    with (RESULTS / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    if len(set(headings)) < len(headings):
        raise SystemExit(f"Two columns of {name}.csv have the same heading.")
    return [dict(zip(headings, row, strict=True)) for row in rows]


def _grouped(cell: str) -> str:
    """Return a cell's text, in which a long number has separators of thousands."""
    return re.sub(r"^\d{4,}(?=(\.\d+)?$)", lambda digits: f"{int(digits[0]):,}", cell)


def _sites() -> list[Row]:
    measured = {row["job"].strip("`"): row for row in _read("released")}
    return [
        {"job": f"`{job}`", "site": site, "time (s)": measured[job]["s"]}
        | {key: measured[job][key] for key in ("planned s", "GB", "planned GB", "GFLOP/s", "time over the release's")}
        for job, site in _SITES.items()
    ]


def _headline_time(layout: str, budget: str, measured: Row) -> Row:
    seconds = float(measured["s"])
    memory = float(measured["GB"])
    time = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return {"layout": layout, "budget": budget, "time to design": time, "memory": f"{memory:.1f} GB"}


def _headline_times() -> list[Row]:
    """Return some of the times of benchmarks/released.py, rounded."""
    measured = {row["job"].strip("`"): row for row in _read("released")}
    rows = [_headline_time(_SITES[job], budget, measured[job]) for job, budget in _HEADLINE_BUDGETS.items()]
    published = _headline_time("the grid of Loke et al. (2014)", "40,000 single arrays", measured["grid21x8_40000"])
    return [*rows, published]


def _headline_gains() -> list[Row]:
    rows = []
    for name, (site, time) in _IMAGED_SITES.items():
        measured = _read(f"imaging-{name}")
        all_models = list(measured[0])[1]
        errors = {next(iter(row.values())).partition(",")[0]: row[all_models].partition(",")[0] for row in measured}
        rows.append(
            {
                "site": f"{site}, {all_models.removeprefix('all ')}",
                "time": time,
                "design": errors["design"],
                "conventional": errors["conventional"],
                "difference, with its 95 % interval": errors["design − conventional"].replace("-", "−"),
                "conventional, three times as long": errors.get("conventional × 3", ""),
            }
        )
    return rows


_DERIVED: dict[str, Callable[[], list[Row]]] = {
    "sites": _sites,
    "headline-times": _headline_times,
    "headline-gains": _headline_gains,
}


def _table(name: str) -> str:
    rows = _DERIVED[name]() if name in _DERIVED else _read(name)
    headings = [heading for heading in rows[0] if heading not in _NOT_SHOWN]
    return table(headings, ([_grouped(row[heading]) for heading in headings] for row in rows))


def tables_of(page: Path) -> dict[str, str]:
    """Return the table for each of the places that a page has."""
    return {name: _table(name) for name in re.findall(r"<!-- ([\w-]+) -->", page.read_text(encoding="utf-8"))}


if __name__ == "__main__":
    for each in PAGES:
        fill(each, tables_of(each))
