"""Plain tables of electrodes: ours, ResIPy's, a GPS unit's and spreadsheets."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import wired
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Wiring, counting_labels
from hpc_erto.formats.text.files import write_csv
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal, number
from hpc_erto.formats.text.table import Table, find_header
from hpc_erto.formats.values import not_read

_REMOTE_MARKS = [999.0, 9999.0, 99999.0, 999999.0, 9999999.0, np.inf]
_WHOLE = re.compile(r"\d{1,15}(?:[.,]\d+)?(?:[eE]\+\d\d)?")
_HARMLESS = re.compile(
    r"note|remark|comment|accuracy|precision|dop|rms|sigma|std|sat|time|date|lat|lon|code|fix|quality"
)
_POTENTIAL_REMOTE = ("n", "m", "p1", "p2")  # as labels


def _of_electrodes(names: set[str]) -> bool:
    return "x" in names and (bool(names & {"y", "z", "depth", "number", "label"}) or names <= {"x", "remote", ""})


def detect(lines: Lines) -> bool:
    """Return whether the file has a header that names electrodes' coordinates."""
    return find_header(lines, _of_electrodes) is not None


def _check_unread(table: Table, numbered: bool) -> list[str]:
    """Return notes on the other columns of a table of electrodes, and refuse one that may matter."""
    for heading, values in table.unread().items():
        if values is None or not np.ptp(values) or _HARMLESS.search(heading.lower()):
            continue
        counts = len(np.unique(values)) == len(values) and (values % 1 == 0).all() and values.min() >= 0
        if counts and not numbered and not np.array_equal(values, np.arange(1, len(values) + 1)):
            meaning = "the electrodes' numbers" if table.has("z") else "the electrodes' numbers or elevations"
        elif not table.has("z") and not table.has("depth") and (numbered or not counts):
            meaning = "elevations"
        else:
            continue
        raise InputError(
            f"{table.source}: column '{heading[:40]}' may hold {meaning}; rename it to 'number', 'address' or 'z', "
            "or to 'note' if it is none of them"
        )
    return not_read(table.unread_headings())


def _names(table: Table, column: str, remote: np.ndarray) -> list[str]:
    """Return a column of names, with whole numbers written plainly however a spreadsheet has saved them."""
    names = [" ".join(word.split()) for word in table.words(column)]
    for row, name in enumerate(names):
        if column == "number" and not name and not remote[row]:
            raise table.error("the electrode has no number", row)
        if _WHOLE.fullmatch(name) and (value := number(name)) is not None and value.is_integer():
            names[row] = str(int(value))
    return names


def _remotes(
    table: Table, labels: list[str], rows: np.ndarray, places: np.ndarray
) -> tuple[dict[str, int], np.ndarray]:
    """Return the roles of the remotes at these rows by label, and the (2, 3) places of the two roles.

    The current one comes first, unless its label says otherwise.
    """
    if len(rows) > 2 and np.isfinite(places[rows]).any():
        raise table.error("a layout has two remotes at most, one for the current and one for the potential", rows[2])
    ordered = sorted(rows, key=lambda row: labels[row].lower() in _POTENTIAL_REMOTE)
    roles = {labels[row]: min(1, role) for role, row in enumerate(ordered)}
    roles |= {label: 1 for label in roles if label.lower() in _POTENTIAL_REMOTE}
    remotes = np.full((2, 3), np.inf)
    remotes[list(roles.values())] = places[ordered]
    return roles, remotes


def read(lines: Lines) -> SurveyFile:
    """Read the electrodes, and the remotes among them. One whose x is a mark such as 9999 is at infinity."""
    header = find_header(lines, _of_electrodes)
    assert header is not None
    table = Table(lines, header)
    x = np.abs(table.numbers("x", blanks=table.has("remote")))
    marked = np.isin(x, _REMOTE_MARKS) & (x > 5 * np.nan_to_num(np.sort(x)[max(0, len(x) - 3)]))
    remote = table.flags("remote") | marked if table.has("remote") else marked & np.isfinite(x)
    axes = table.metres("x", "y", "z", "depth", blanks=bool(remote.any()))
    positions = np.column_stack([axes[:, :2], axes[:, 2] if table.has("z") else 0.0 - axes[:, 3]])
    known = np.isfinite(positions).all(axis=1)
    if (bad := np.flatnonzero(~known & ~remote)).size:
        raise table.error("a coordinate is NaN or endless", bad[0])
    buried = table.flags("buried") if table.has("buried") else axes[:, 3] > 0 if table.has("depth") else None
    column = next((name for name in ("number", "label") if table.has(name)), None)
    labels = counting_labels(len(x))
    if column:
        labels = _names(table, column, remote)
    cables = _names(table, "cable", remote) if table.has("cable") else None
    if cables and len(set(labels)) < len(labels):  # each cable counts from 1
        labels = [f"{cable} {label}" for cable, label in zip(cables, labels, strict=True)]
    seen: set[str] = set()
    for row, label in enumerate(labels):
        if label in seen:
            raise table.error(f"electrode '{label}' is listed twice", row)
        seen.add(label)
    rows = np.flatnonzero(~remote)
    if all(labels[row].isdecimal() for row in rows):
        rows = np.array(sorted(rows, key=lambda row: int(labels[row])), int)
    places = np.where((known & ~np.isin(x, _REMOTE_MARKS))[:, None], positions, np.inf)
    roles, remotes = _remotes(table, labels, np.flatnonzero(remote), places)
    contacts = table.quantity("contact") if table.has("contact") else None
    survey = SurveyFile(labels, NO_READINGS, positions, buried=buried, contacts=contacts)
    survey = survey.having(remote_labels=roles, remotes=remotes, lacks_z=not (table.has("z") or table.has("depth")))
    if table.has("address"):
        survey = survey.having(wiring=Wiring.of(table.whole("address")[:, 0], cables))
    survey = survey.taking(rows)
    if survey.wiring is None and cables and (guess := wired(survey, None).wiring):
        survey = survey.having(wiring=guess._replace(cables=np.array(cables)[rows]))
    if survey.wiring is not None and len(np.unique(used := survey.wiring.addresses[~survey.unconnected])) < len(used):
        raise InputError(f"{table.source}: two electrodes have the same address")
    return survey.noting(*_check_unread(table, column is not None))


def write(path: Path, positions: np.ndarray) -> None:
    """Write (electrodes, 3) positions in metres as a table, counted from 1."""
    rows = ([row, *map(decimal, point)] for row, point in enumerate(positions.tolist(), 1))
    write_csv(path, ["number", *"xyz"], rows)
