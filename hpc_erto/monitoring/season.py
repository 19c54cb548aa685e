"""A season's record: a file for each cycle, with its readings, its change and what was found in it."""

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.folders.publishing import SEASON
from hpc_erto.formats.result import reading_hdf5, write_hdf5
from hpc_erto.formats.summary import CycleFindings
from hpc_erto.formats.text.files import one_line, write_csv
from hpc_erto.monitoring.cycles import Cycle, as_in_files

_TABLE = "cycles.csv"
_COUNTED = ("outliers", "wrong_sign", "missing")
_FIGURES = ("changed", "largest_change", "uniform_change", "fitted", "chi_squared", "readings")
_SAME_RUN = 0.9  # the share of one file's values that another has too, if both are of one run


class CycleRecord(NamedTuple):
    """What the folder keeps of one cycle."""

    findings: CycleFindings
    baseline: str  # its identity
    digest: str  # of the readings
    change: np.ndarray  # (layers, y, x): of ln ρ beyond the uniform change, and NaN where there is no cell
    readings: np.ndarray  # (distinct readings, 4) electrodes, numbered as in files
    resistances: np.ndarray  # this and the next are in ohm by reading
    references: np.ndarray

    @property
    def entry(self) -> dict[str, Any]:
        """Return its line in the season's table."""
        found: dict[str, Any] = dict(self.findings)
        entry = {name: found[name] for name in ("cycle", "file", *_FIGURES)}
        entry |= {name: len(found[name]) for name in _COUNTED}
        entry |= {name: list(map(int, found[name])) for name in ("failed", "failing")}
        return entry | {"baseline": self.baseline, "digest": self.digest}

    def completed_by(self, cycle: Cycle) -> bool:
        """Return whether the cycle is the rest of this one, whose file was then not yet whole."""
        later = as_in_files(cycle.readings)
        theirs = set(zip(map(tuple, later.numbers.tolist()), later.values["r"].tolist(), strict=True))
        shared = sum(row in theirs for row in zip(map(tuple, self.readings.tolist()), self.resistances, strict=True))
        return len(cycle.measured) >= len(self.readings) and shared > _SAME_RUN * len(self.readings)


def _path(folder: Path, number: int) -> Path:
    return folder / SEASON / f"cycle_{number:04d}.h5"


def _read(path: Path) -> CycleRecord:
    with reading_hdf5(path, "restore it, or move it out of the folder") as content:
        return CycleRecord(**content)


def _tabulated(path: Path) -> dict[int, dict[str, Any]]:
    """Return the entries in a season's table, which is all that is left of cycles that a new design does not list."""
    if not path.exists():
        return {}
    try:
        rows = list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
        return {
            int(row["cycle"]): {"cycle": int(row["cycle"]), "file": row["file"], "baseline": "", "digest": ""}
            | {name: float(row[name]) for name in (*_FIGURES, *_COUNTED)}
            | {name: list(map(int, row[name].split())) for name in ("failed", "failing")}
            for row in rows
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; restore it, or move it out of the folder") from None


class Season(NamedTuple):
    """A season is the cycles that a folder has seen. Their files are the record; the table saves reading them all."""

    folder: Path
    entries: list[dict[str, Any]]  # by cycle, oldest first
    last: CycleRecord | None

    @classmethod
    def read(cls, folder: Path, listed: list[dict[str, Any]]) -> "Season":
        """Return the season in a folder, whose result has these entries. Old cycles' files may have been moved away."""
        names = (re.fullmatch(r"cycle_(\d{4,})\.h5", path.name) for path in (folder / SEASON).glob("cycle_*.h5"))
        numbers = sorted(int(name[1]) for name in names if name)
        entries = _tabulated(folder / SEASON / _TABLE) if not listed or listed[0]["cycle"] > 1 else {}
        entries = {number: entry for number, entry in entries.items() if number not in numbers}
        entries |= {entry["cycle"]: entry for entry in listed}
        entries |= {number: _read(_path(folder, number)).entry for number in numbers if number not in entries}
        last = _read(_path(folder, max(entries))) if numbers and numbers[-1] == max(entries) else None
        return cls(folder, [entries[number] for number in sorted(entries)], last)

    @property
    def next_number(self) -> int:
        """Return the number of the cycle to come."""
        return self.entries[-1]["cycle"] + 1 if self.entries else 1

    def has(self, cycle: Cycle, baseline: str) -> bool:
        """Return whether these readings have already been compared with this baseline, and it is still in use."""
        seen = any(entry["digest"] == cycle.digest and entry["baseline"] == baseline for entry in self.entries)
        if seen and self.last is None:
            raise InputError(
                f"the season has {cycle.path} already, and the file of its last cycle has been moved out of "
                f"{self.folder / SEASON}; put that back to write the cycle's outputs again"
            )
        return seen and self.entries[-1]["baseline"] == baseline

    def without_last(self) -> "Season":
        """Return the season as it was before its last cycle."""
        path = _path(self.folder, self.entries[-2]["cycle"]) if len(self.entries) > 1 else None
        return Season(self.folder, self.entries[:-1], _read(path) if path and path.exists() else None)

    def then(self, record: CycleRecord) -> "Season":
        """Return the season with one more cycle, which is not yet in the folder."""
        return Season(self.folder, [*self.entries, record.entry], record)

    def changes(self, entries: list[dict[str, Any]]) -> dict[int, np.ndarray]:
        """Return by number the changes in those of these cycles that are still there, and have the last one's cells."""
        assert self.last is not None
        paths = {entry["cycle"]: _path(self.folder, entry["cycle"]) for entry in entries if entry != self.entries[-1]}
        changes = {number: _read(path).change for number, path in paths.items() if path.exists()}
        changes[self.entries[-1]["cycle"]] = self.last.change
        return {number: change for number, change in changes.items() if change.shape == self.last.change.shape}

    def write(self, folder: Path) -> None:
        """Write the last cycle's file and the table of all cycles into the `folder` that will replace the season's."""
        assert self.last is not None
        write_hdf5(_path(folder, self.entries[-1]["cycle"]), self.last._asdict())
        names = ["cycle", "file", *_FIGURES, *_COUNTED, "failed", "failing"]
        write_csv(folder / SEASON / _TABLE, names, ([_cell(entry[name]) for name in names] for entry in self.entries))


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return one_line(value) if isinstance(value, str) else f"{value:.6g}"
