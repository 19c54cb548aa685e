"""The benchmarks' results, as one table each in results/. docs/tools/figures.py makes the manual's pages from them.

Every row has the machine, the commit and the date of its own run. A commit that ends in + had changes to the package.
"""

import csv
import datetime
import platform
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from harness import ROOT, table

from hpc_erto.compute.threads import own_cpus

FOLDER = ROOT / "benchmarks/results"
_GROUPED_NUMBER = re.compile(r"\d{1,3}(,\d{3})+(\.\d+)?")
_MISSES: list[str] = []


def verdict(name: str, met: bool) -> str:
    """Return the word for a target, and remember a miss."""
    if not met:
        _MISSES.append(name)
    return "met" if met else "missed"


def exit_with_misses() -> None:
    sys.exit(f"missed: {', '.join(_MISSES)}" if _MISSES else 0)


def _git(*arguments: str) -> str:
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()


def _origin() -> dict[str, str]:
    processors = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.+)", processors.read_text()) if processors.exists() else []
    changed = "+" if _git("status", "--porcelain", "hpc_erto") else ""
    return {
        "machine": f"{names[0] if names else platform.machine()}, {len(own_cpus())} cores",
        "commit": _git("rev-parse", "--short", "HEAD") + changed,
        "date": datetime.date.today().isoformat(),
    }


def _plain(cell: object) -> str:
    """Return a cell's text, in which a number has no separators of thousands."""
    return str(cell).replace(",", "") if _GROUPED_NUMBER.fullmatch(str(cell)) else str(cell)


def record(name: str, headings: Sequence[str], rows: Iterable[Sequence[object]], keys: int = 0) -> None:
    """Print a table, and store it under this name.

    With `keys`, a row replaces only the stored one whose first so many cells are the same.
    """
    rows = list(rows)
    path = FOLDER / f"{name}.csv"
    origin = _origin()
    print(table(headings, rows), end="\n\n", flush=True)
    columns = [*headings, *origin]
    stored = [[*map(_plain, row), *origin.values()] for row in rows]
    if keys and path.exists():
        with path.open(newline="", encoding="utf-8") as file:
            earlier_columns, *earlier = csv.reader(file)
        if earlier_columns == columns:
            stored = list({tuple(row[:keys]): row for row in [*earlier, *stored]}.values())
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([columns, *stored])
