"""Plain tables of electrodes or of readings: ours, ResIPy's, OhmPi's results and spreadsheets."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import NOTES, InputError
from hpc_erto.formats.addresses import numeric, wired
from hpc_erto.formats.building import from_labels, from_numbers, measured
from hpc_erto.formats.preparing import EXCHANGED_REMOTES, placed_remotes
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Wiring, Writer, counting_labels
from hpc_erto.formats.text.dates import stamps
from hpc_erto.formats.text.files import decimal, write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.table import Table, find_header
from hpc_erto.formats.text.units import is_ohm
from hpc_erto.formats.values import VALUES, not_read, relative_errors
from hpc_erto.survey.sequence import Sequence

_REMOTE_MARKS = [999.0, 9999.0, 99999.0, 999999.0, 9999999.0, np.inf]
_LABELLED = re.compile(r'(?:"?\d{1,8} +\d{1,8}"? *[,;\t] *){3}"?\d{1,8} +\d{1,8}"?[,;\t ]*')
_WHOLE = re.compile(r"\d{1,15}(?:[.,]\d+)?(?:[eE]\+\d\d)?")
_HARMLESS = re.compile(
    r"note|remark|comment|accuracy|precision|dop|rms|sigma|std|sat|time|date|lat|lon|code|fix|quality"
)


def _of_readings(names: set[str]) -> bool:
    return set("abmn") <= names


def _of_electrodes(names: set[str]) -> bool:
    return "x" in names and (bool(names & {"y", "z", "depth", "number", "label"}) or names <= {"x", ""})


def detect(lines: Lines) -> bool:
    """Return whether the file has a header that names electrodes' coordinates, or A, B, M and N."""
    return find_header(lines, lambda names: _of_readings(names) or _of_electrodes(names)) is not None


def read(lines: Lines) -> SurveyFile:
    """Read a table with a header, of readings or of electrodes."""
    if header := find_header(lines, _of_readings):
        return _readings(Table(lines, header))
    header = find_header(lines, _of_electrodes)
    assert header is not None
    return _electrodes(Table(lines, header))


def _values(table: Table) -> dict[str, np.ndarray]:
    """Return the measured values of a table of readings, under our own headings or an OhmPi's."""
    values = {name: table.quantity(name) for name in VALUES if table.has(name) and name != "time"}
    if table.has("time"):
        values["time"] = table.quantity("time") if table.is_numeric("time") else stamps(table.words("time"))
    for meaning, *names in (("i", "iab"), ("contact", "rab", "r_ab", "r ab"), ("err", "r_std", "r std")):
        if meaning not in values and (column := table.first_of(meaning, *names)) is not None:
            values[meaning] = np.abs(column)
    if "err" in values and table.has("err") and is_ohm(table.unit("err")):
        values["err"] = relative_errors(values.pop("err"), values, table.source)
    voltage = table.first_of("u", "vmn", "u", "v", "voltage") if "r" not in values and "i" in values else None
    return measured(values, voltage, values.get("i"))


def _readings(table: Table) -> SurveyFile:
    values = _values(table)
    if not re.fullmatch(r"\s*\d+\s+\d+\s*", table.words("a")[0]):
        survey = from_numbers(table.whole(*"abmn"), values=values)
    else:
        labels = []
        for row, words in enumerate(zip(*map(table.words, "abmn"), strict=True)):
            if not all(re.fullmatch(r"\s*\d{1,8}\s+\d{1,8}\s*", word) for word in words):
                raise table.error("each electrode should be a string and a number, like '1 17'", row)
            labels.append([word.split() for word in words])
        survey = from_labels(np.array(labels, np.int64), values=values)
    return survey.noting(*not_read(table.unread_headings()))


def detect_labelled(lines: Lines) -> bool:
    """Return whether every row is four labels such as '1 17'."""
    lines.skip_text()
    first = lines.lines[lines.at : lines.at + 20]
    return bool(first) and all(_LABELLED.fullmatch(line.strip()) for line in first)


def read_labelled(lines: Lines) -> SurveyFile:
    """Read ResIPy's 3-D sequence without its header."""
    lines.skip_text()
    rows = lines.lines[lines.at :]
    for at, line in enumerate(rows, lines.at):
        if not _LABELLED.fullmatch(line.strip()):
            raise lines.error("each of four electrodes should be a string and a number, like '1 17'", at)
    return from_labels(np.array([re.findall(r"\d+", line) for line in rows], np.int64).reshape(-1, 4, 2))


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
        if _WHOLE.fullmatch(name) and (value := float(name.replace(",", "."))).is_integer():
            names[row] = str(int(value))
    return names


def _electrodes(table: Table) -> SurveyFile:
    x = np.abs(table.numbers("x"))
    remote = table.flags("remote") if table.has("remote") else np.zeros(len(x), bool)
    remote |= (
        np.isin(x, _REMOTE_MARKS) & (x > 5 * np.sort(x)[max(0, len(x) - 3)]) & (table.has("remote") | np.isfinite(x))
    )
    axes = [table.metres(name) if table.has(name) else np.zeros(len(x)) for name in ("x", "y", "z", "depth")]
    positions = np.column_stack([axes[0], axes[1], axes[2] if table.has("z") else 0.0 - axes[3]])
    if (bad := np.flatnonzero(~np.isfinite(positions).all(axis=1) & ~remote)).size:
        raise table.error("a coordinate is NaN or endless", bad[0])
    buried = table.flags("buried") if table.has("buried") else axes[3] > 0 if table.has("depth") else None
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
    remote_labels = frozenset(labels[row] for row in np.flatnonzero(remote))
    contacts = table.quantity("contact") if table.has("contact") else None
    survey = SurveyFile(labels, NO_READINGS, positions, buried=buried, remote_labels=remote_labels, contacts=contacts)
    if table.has("address"):
        survey = survey.having(wiring=Wiring.of(table.whole("address")[:, 0], cables))
    survey = survey.taking(rows)
    if survey.wiring is None and cables and (guess := wired(survey, None).wiring):
        survey = survey.having(wiring=guess._replace(cables=np.array(cables)[rows]))
    if survey.wiring is not None and len(np.unique(used := survey.wiring.addresses[~survey.unconnected])) < len(used):
        raise InputError(f"{table.source}: two electrodes have the same address")
    if (placed := positions[remote & (x < _REMOTE_MARKS[0])]).size:
        survey = survey.noting(
            f"remotes are taken at infinity, not at {placed.tolist()}; electrodes.remote_current places one"
        )
    return survey.noting(*_check_unread(table, column is not None))


def write_sequence(path: Path, survey: SurveyFile) -> None:
    """Write the readings and their values as a table, in the electrodes' own numbers if they have any."""
    row = ",".join(["%d"] * 4 + ["%.12g"] * len(survey.values))
    numbers = np.array(["0", *survey.labels], int)[survey.numbers] if numeric(survey.labels) else survey.numbers
    table = np.column_stack([numbers, *survey.values.values()])
    write_lines(path, [",".join([*"abmn", *survey.values]), *(row % tuple(values) for values in table.tolist())])


def write_counted(path: Path, sequence: Sequence) -> None:
    """Write a sequence and its values as a table, with the electrodes counted from 1 whatever their own names."""
    write_sequence(path, SurveyFile(counting_labels(sequence.electrodes), NO_READINGS).holding(sequence))
    if sequence.exchanged.any():
        NOTES.warning("%s: %s", path.name, EXCHANGED_REMOTES)


def write_electrodes(path: Path, positions: np.ndarray) -> None:
    """Write (electrodes, 3) positions in metres as a table, counted from 1."""
    rows = (",".join([str(number), *map(decimal, point)]) for number, point in enumerate(positions.tolist(), 1))
    write_lines(path, ["number,x,y,z", *rows])


def _write(path: Path, survey: SurveyFile) -> list[str]:
    write_sequence(path, survey)
    return ["'csv' holds no coordinates, of remotes either"] if len(placed_remotes(survey)) else []


WRITER = Writer(_write, ".csv", holds=VALUES)
