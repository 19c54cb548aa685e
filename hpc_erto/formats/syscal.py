"""IRIS Syscal: sequence text for Electre Pro, and data exported by Prosys."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.formats.lines import Lines
from hpc_erto.formats.survey_file import FAR, SurveyFile, Writer, from_coordinates, from_table, measured
from hpc_erto.formats.table import Table, find_header
from hpc_erto.formats.text import decimal, write_lines


def _heading(lines: Lines, letters: str) -> int | None:
    """The line that is # and these letters, each in a column of its own."""
    pattern = re.compile(r'[\s;,"]+'.join(f"#{letters}"), re.IGNORECASE)
    return next((at for at, line in enumerate(lines.lines[:10_000]) if pattern.fullmatch(line.strip(' \t;,"'))), None)


def detect_sequence(lines: Lines) -> bool:
    start = _heading(lines, "xyz")
    return start is not None and len(lines.leading(start + 1)) == 4 and _heading(lines, "abmn") is not None


def read_sequence(lines: Lines) -> SurveyFile:
    start, middle = _heading(lines, "xyz") or 0, _heading(lines, "abmn") or 0
    table_places, places = lines.rows(start + 1, middle), lines.rows(middle + 1)
    table = lines.block(table_places, 4, "number, x, y and z")
    return from_table(lines, table, table_places, lines.block(places, 5, "number, A, B, M and N")[:, 1:], places)


def write_sequence(path: Path, survey: SurveyFile) -> None:
    positions = survey.coordinates("the Electre Pro format").tolist()
    lines = ["#\tX\tY\tZ"]
    lines += ["\t".join([label, *map(decimal, point)]) for label, point in zip(survey.labels, positions, strict=True)]
    lines += ["#\tA\tB\tM\tN", *("\t".join([str(number), *row]) for number, row in enumerate(survey.rows(), 1))]
    write_lines(path, lines, "\r\n")


def _is_prosys(names: set[str]) -> bool:
    return {"spa.1", "spa.2", "spa.3", "spa.4"} <= names or {"xa", "xb", "xm", "xn"} <= names


def detect_data(lines: Lines) -> bool:
    return find_header(lines, _is_prosys) is not None


def _join_array_name(row: str) -> str:
    return re.sub(r"^\s*[A-Za-z]\D*?(?=\s+[-+]?\d)", "array", row)


def read_data(lines: Lines) -> SurveyFile:
    header = find_header(lines, _is_prosys)
    assert header is not None
    table = Table(lines, header, _join_array_name if header[1] == " " else str)
    names = [f"spa.{n}" for n in range(1, 13)] if table.has("spa.1") else [axis + e for axis in "xyz" for e in "abmn"]
    points = table.coordinates(*names).reshape(-1, 3, 4).transpose(0, 2, 1).copy()
    points[np.abs(points[..., 0]) >= FAR] = np.nan

    def column(*choices: str) -> np.ndarray | None:
        return next((table.numbers(name, blanks=True) for name in choices if table.has(name)), None)

    values = {"rhoa": column("rho"), "err": column("dev.", "dev. rho")}
    found = {name: value * (0.01 if name == "err" else 1) for name, value in values.items() if value is not None}
    return from_coordinates(points, values=measured(found, column("vp", "vmn"), column("in", "iab")))


WRITER = Writer(write_sequence, ".txt", "syscal", ("syscal", "electre-pro"))
