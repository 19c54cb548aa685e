"""AGI SuperSting command files (.cmd) and data files (.stg)."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.lines import Lines
from hpc_erto.formats.survey_file import SurveyFile, Writer, from_coordinates, from_table, measured
from hpc_erto.formats.text import decimal, write_lines

_SLOTS = 9
_FEET = re.compile(r"unit\s*[=:]\s*f")


def detect_commands(lines: Lines) -> bool:
    return bool(re.search(r"^\s*:(header|geometry)", lines.head, re.MULTILINE))


def read_commands(lines: Lines) -> SurveyFile:
    sections: dict[str, list[int]] = {}
    places: list[int] = []
    for at, line in enumerate(map(str.strip, lines.lines)):
        if line.startswith(":"):
            places = sections.setdefault(line.strip(":,; \t").lower(), [])
        elif not line.startswith(";"):
            places.append(at)
    if not sections.get("geometry") or not sections.get("commands"):
        raise lines.error("expected the sections :geometry and :commands", len(lines))
    table = lines.block(sections["geometry"], 4, "address, x, y and z")
    table[:, 1:] *= 0.3048 if _FEET.search(lines.head) else 1.0
    places = sections["commands"]
    rows = lines.whole(lines.block(places, 3 + _SLOTS, "A, B, nine potential electrodes and channels"), places)
    digits = rows[:, -1:] // 10 ** np.arange(_SLOTS) % 10
    if (digits == _SLOTS).any():
        raise lines.error("channels go from 1 to 8", places[int(np.argwhere(digits == _SLOTS)[0, 0])])
    commands, channels = np.nonzero((digits[:, None, :] == np.arange(1, _SLOTS)[:, None]).any(axis=2))
    numbers = np.column_stack([rows[commands, :2], rows[commands, channels + 2], rows[commands, channels + 3]])
    for column, flag in ((1, "binf"), (3, "ninf")):
        if re.search(rf"^\s*{flag}\s*=\s*1", lines.head, re.MULTILINE):
            numbers[:, column] = 0
    return from_table(lines, table, sections["geometry"], numbers, [places[row] for row in commands], commands=commands)


def write_commands(path: Path, survey: SurveyFile) -> None:
    remote = survey.arrays[:, [1, 3]] == 0
    if (remote.any(axis=0) != remote.all(axis=0)).any():
        raise InputError("a SuperSting file cannot mix arrays with and without remotes; design one kind of array")
    remote_b, remote_n = remote.any(axis=0).astype(int)
    name = re.sub(r"[^A-Za-z0-9_]", "", survey.title)[:8] or "SURVEY"
    lines = [":header", f"progID={name}", "unit=meter", "type=R", "arraytype=0", f"Binf={remote_b}", f"Ninf={remote_n}"]
    lines += ["MUX=1", "", ":geometry"]
    positions = survey.coordinates("the SuperSting format").tolist()
    lines += [",".join([label, *map(decimal, point)]) for label, point in zip(survey.labels, positions, strict=True)]
    lines += ["", ":commands", ";A,B,P1,P2,P3,P4,P5,P6,P7,P8,P9,channels"]
    labels = ["0", *survey.labels]
    for command in survey.command_rows():
        rows: list[tuple[list[int], list[int]]] = [([], [])]
        for m, n in command[:, 2:].tolist():
            slots, channels = rows[-1]
            new = [m] if remote_n else [n] if slots[-1:] == [m] else [m, n]
            if len(slots) + len(new) > _SLOTS - remote_n or set(new) & set(slots):
                rows.append(([], []))
                (slots, channels), new = rows[-1], [m] if remote_n else [m, n]
            slots += new
            channels.append(len(slots) - 1 + remote_n)
        for slots, channels in rows:
            electrodes = [*command[0, :2], *slots, *[0] * (_SLOTS - len(slots))]
            lines.append(",".join([*(labels[e] for e in electrodes), "".join(map(str, channels))]))
    write_lines(path, lines, "\r\n")


def detect_data(lines: Lines) -> bool:
    return bool(re.search(r"records\s*:\s*\d|^\s*\d+\s*[,;\t]\s*user\s*[,;\t]", lines.head, re.MULTILINE))


def read_data(lines: Lines) -> SurveyFile:
    lines.skip_text()
    places = list(range(lines.at, len(lines)))
    declared = re.search(r"records\s*:\s*(\d+)", lines.head)
    if not places or (declared and int(declared[1]) > len(places)):
        raise lines.error(
            f"it declares {declared[1] if declared else 'some'} records and holds {len(places)}", len(lines)
        )
    separator = max(";\t,", key=lambda mark: min(lines.lines[places[0]].count(mark), 20))
    for at in places:  # leave only the numbers: R, error, current, apparent resistivity and the coordinates
        fields = lines.lines[at].split(separator)
        if len(fields) < 21:
            raise lines.error("a record needs 21 fields", at)
        lines.lines[at] = " ".join(fields[4:8] + fields[9:21])
    table = lines.block(places, 16, "values and coordinates")
    unit = 0.3048 if _FEET.search(lines.head) else 1.0
    points = lines.finite(table[:, 4:], places).reshape(-1, 4, 3) * unit
    values = measured({"r": table[:, 0], "err": table[:, 1] / 1000, "rhoa": table[:, 3] * unit})
    return from_coordinates(points, values=values)


WRITER = Writer(write_commands, ".cmd", "supersting", ("agi", "cmd"))
