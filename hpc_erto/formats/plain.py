"""Plain tables of electrodes or of readings: ours, ResIPy's, OhmPi's results and spreadsheets."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.lines import Lines
from hpc_erto.formats.survey_file import (
    NO_READINGS,
    SurveyFile,
    Writer,
    counting_labels,
    from_labels,
    from_numbers,
    measured,
)
from hpc_erto.formats.table import Table, find_header
from hpc_erto.formats.text import decimal, write_lines

_REMOTE_MARKS = [999.0, 9999.0, 99999.0, 999999.0, 9999999.0, np.inf]


def _of_readings(names: set[str]) -> bool:
    return set("abmn") <= names


def _of_electrodes(names: set[str]) -> bool:
    return "x" in names and (bool(names & {"y", "z", "depth", "number", "label"}) or names <= {"x", ""})


def detect(lines: Lines) -> bool:
    return find_header(lines, lambda names: _of_readings(names) or _of_electrodes(names)) is not None


def read(lines: Lines) -> SurveyFile:
    if header := find_header(lines, _of_readings):
        return _readings(Table(lines, header))
    header = find_header(lines, _of_electrodes)
    assert header is not None
    return _electrodes(Table(lines, header))


def _readings(table: Table) -> SurveyFile:
    values = {name: table.numbers(name, blanks=True) for name in ("r", "rhoa", "k", "err") if table.has(name)}
    if "err" in values and table.unit("err") == "%":
        values["err"] /= 100
    if not re.fullmatch(r"\s*\d+\s+\d+\s*", table.words("a")[0]):
        return from_numbers(table.whole(*"abmn"), values=measured(values))
    labels = []
    for row, words in enumerate(zip(*map(table.words, "abmn"), strict=True)):
        if not all(re.fullmatch(r"\s*\d{1,8}\s+\d{1,8}\s*", word) for word in words):
            raise table.error("each electrode should be a string and a number, like '1 17'", row)
        labels.append([word.split() for word in words])
    return from_labels(np.array(labels, np.int64), values=measured(values))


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
        labels = [re.sub(r"^0*(\d+?)(?:[.,]0+)?$", r"\1", " ".join(word.split())) for word in table.words(column)]
    seen: set[str] = set()
    for row, label in enumerate(labels):
        if label in seen:
            raise table.error(f"electrode '{label}' is listed twice", row)
        seen.add(label)
    rows = np.flatnonzero(~remote)
    if all(labels[row].isdecimal() for row in rows):
        rows = np.array(sorted(rows, key=lambda row: int(labels[row])), int)
    remote_labels = frozenset(labels[row] for row in np.flatnonzero(remote))
    buried = None if buried is None else buried[rows]
    return SurveyFile(
        [labels[row] for row in rows], NO_READINGS, positions[rows], buried=buried, remote_labels=remote_labels
    )


def read_bare(lines: Lines) -> SurveyFile:
    """A table without a header: x z, or x y z, or a row number before x y z or before A B M N."""
    titles = " ".join(lines.skip_text()).lower()
    if re.search(r"\b(lat|latitude|lon|longitude)\b", titles):
        raise InputError(f"{lines.path} has latitudes and longitudes; project them to metres, such as UTM, as x and y")
    if lines.at == len(lines):
        raise InputError(f"{lines.path} holds no numbers, and is in none of the survey formats")
    if re.search(r"\b[xyz]\b\W+[xyz]\b|\ba\W+b\b|\bm\W+n\b", titles):
        raise lines.error("the header should name the columns x, y, z or a, b, m, n", lines.at - 1)
    places, width = lines.rows(lines.at), len(lines.leading())
    unknown = "this is none of the survey formats; a plain table needs a header row such as x,y,z or a,b,m,n"
    if width not in (2, 3, 4, 5):
        raise lines.error(unknown)
    if (longer := next((at for at in places[:10_000] if len(lines.leading(at)) > width), None)) is not None:
        raise lines.error(f"expected {width} numbers as in the first row; if commas are decimal, add a header", longer)
    table = lines.finite(lines.block(places, width, "as in the first row"), places)
    counts = bool((table[:, 0] == np.arange(1, len(table) + 1)).all())
    if width > 3 and not counts:
        raise lines.error(unknown)
    if width == 5:
        return from_numbers(lines.whole(table[:, 1:], places))
    if width == 3 and counts and np.ptp(table[:, 1]) > 0:
        raise lines.error("ambiguous: the first column may be x or the electrode's number; add a header row")
    positions = np.insert(table, 1, 0.0, axis=1) if width == 2 else table[:, -3:]
    notes = [f"there is no header, so the columns are taken as {['x, z', 'x, y, z', 'number, x, y, z'][width - 2]}"]
    return SurveyFile(counting_labels(len(table)), NO_READINGS, positions, notes=notes)


def write_sequence(path: Path, survey: SurveyFile) -> None:
    row = ",".join(["%d"] * 4 + ["%.12g"] * len(survey.values))
    table = np.column_stack([survey.arrays, *survey.values.values()])
    write_lines(path, [",".join([*"abmn", *survey.values]), *(row % tuple(values) for values in table.tolist())])


def write_electrodes(path: Path, positions: np.ndarray) -> None:
    rows = (",".join([str(number), *map(decimal, point)]) for number, point in enumerate(positions.tolist(), 1))
    write_lines(path, ["number,x,y,z", *rows])


WRITER = Writer(write_sequence, ".csv")
