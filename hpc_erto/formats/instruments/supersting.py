"""AGI SuperSting command files (.cmd)."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import addresses_of
from hpc_erto.formats.building import from_table
from hpc_erto.formats.instruments.agi import geometry, sections_of
from hpc_erto.formats.survey_file import SurveyFile, Writer
from hpc_erto.formats.text.files import write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal

_SLOTS = 9


def detect_commands(lines: Lines) -> bool:
    """Return whether the file is a SuperSting's command file."""
    return bool(re.search(r"^\s*:(header|geometry)", lines.head, re.MULTILINE))


def read_commands(lines: Lines) -> SurveyFile:
    """Read the electrodes by their addresses, and a reading for each channel that a command uses."""
    sections = sections_of(lines)
    if not sections.get("geometry") or not sections.get("commands"):
        raise lines.error("expected the sections :geometry and :commands", len(lines))
    table = geometry(lines, sections["geometry"])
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
    """Write a command file, or refuse a sequence that mixes arrays with and without remotes."""
    remote = survey.numbers[:, [1, 3]] == 0
    if (remote.any(axis=0) != remote.all(axis=0)).any():
        raise InputError(
            "a SuperSting file cannot mix arrays with and without remotes, nor pole-dipole arrays with their "
            "reciprocals; design one kind of array, with instrument.reciprocals = 0"
        )
    remote_b, remote_n = remote.any(axis=0).astype(int)
    name = path.stem.replace("_position_", "_p").replace("_of_", "of")
    name = re.sub(r"[^A-Za-z0-9_]", "", re.sub("^supersting(?=_|$)", lambda _: survey.title, name)) or "SURVEY"
    name = name if len(name) <= 8 else name[:4] + name[-4:]  # lines are numbered at the end
    lines = [] if survey.origin is None else [f";origin x={survey.origin[0]:.0f} y={survey.origin[1]:.0f}"]
    lines += [":header", f"progID={name}", "unit=meter", "type=R", "arraytype=0"]
    lines += [f"Binf={remote_b}", f"Ninf={remote_n}", "MUX=1", "", ":geometry"]
    positions = survey.coordinates("the SuperSting format").tolist()
    labels = addresses_of(survey)
    table = sorted(zip(labels[1:], positions, strict=True), key=lambda row: int(row[0]))
    lines += [",".join([label, *map(decimal, point)]) for label, point in table]
    lines += ["", ":commands", ";A,B,P1,P2,P3,P4,P5,P6,P7,P8,P9,channels"]
    for command in (survey.numbers[rows] for rows in survey.sequence().command_rows):
        rows: list[tuple[list[int], list[int]]] = [([], [])]
        for m, n in command[:, 2:].tolist():
            slots, channels = rows[-1]
            new = [m] if remote_n else [n] if slots[-1:] == [m] else [m, n]
            if len(slots) + len(new) > _SLOTS - remote_n or set(new) & set(slots):
                rows.append(([], []))
                slots, channels = rows[-1]
                new = [m] if remote_n else [m, n]
            slots += new
            channels.append(len(slots) - 1 + remote_n)
        for slots, channels in rows:
            electrodes = [*command[0, :2], *slots, *[0] * (_SLOTS - len(slots))]
            lines.append(",".join([*(labels[e] for e in electrodes), "".join(map(str, channels))]))
    write_lines(path, lines, "\r\n")


WRITER = Writer(write_commands, ".cmd", "supersting", ("agi", "cmd"), short_numbers=True)
