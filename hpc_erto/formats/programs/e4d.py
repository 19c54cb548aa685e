"""E4D survey files (.srv)."""

from pathlib import Path

import numpy as np

from hpc_erto.formats.building import from_table
from hpc_erto.formats.preparing import remotes_listed
from hpc_erto.formats.survey_file import SurveyFile, Writer
from hpc_erto.formats.text.files import decimal, write_lines
from hpc_erto.formats.text.lines import Lines


def detect(lines: Lines) -> bool:
    """Return whether the file starts with a count, and rows of number, x, y, z and flag that are no readings."""
    lines.skip_text()
    count = lines.leading()
    first = lines.leading(lines.at + 1)
    if len(count) != 1 or len(first) < 5 or not 0 < count[0] < 1e9:
        return False
    second = lines.at + 1 + int(count[0])
    if len(lines.leading(second)) == 1:  # a protocol of several time steps has another count there too
        return len(lines.leading(second + 1)) != len(first) or any(x < 0 or x % 1 for x in first[1:5]) or not first[3]
    return any(x < 1 or x % 1 for x in first[1:5:2])


def read(lines: Lines) -> SurveyFile:
    """Read a survey file, whose flags mark the buried electrodes."""
    lines.skip_text()
    table_places = lines.take(lines.count("the number of electrodes"), "electrodes")
    table = lines.block(table_places, 5, "number, x, y, z and flag")
    places = lines.take(lines.count("the number of readings"), "readings")
    data = lines.block(places, 7, "number, a, b, m, n, resistance and deviation")
    errors = np.divide(data[:, 6], np.abs(data[:, 5]), out=np.full(len(data), np.nan), where=data[:, 5] != 0)
    rest = {"values": {"r": data[:, 5], "err": errors}, "buried": table[:, 4] <= 0, "notes": lines.surplus(7)}
    return from_table(lines, table, table_places, data[:, 1:5], places, **rest)


def write(path: Path, survey: SurveyFile) -> None:
    """Write a survey file, with errors of 5 % where the survey has none."""
    survey = remotes_listed(survey)
    positions = survey.coordinates("the E4D format")
    count = len(survey.numbers)
    on_surface = np.ones(len(positions), bool) if survey.buried is None else ~survey.buried
    resistances = survey.values.get("r", np.ones(count))
    deviations = np.abs(resistances) * np.nan_to_num(survey.values.get("err", 0.05), nan=0.05)
    lines = [str(len(positions))]
    lines += [f"{i + 1} {' '.join(map(decimal, point))} {int(on_surface[i])}" for i, point in enumerate(positions)]
    lines += ["", str(count)]
    for i, (a, b, m, n) in enumerate(survey.numbers.tolist()):
        lines.append(f"{i + 1} {a} {b} {m} {n} {resistances[i]:.10g} {deviations[i]:.6g}")
    write_lines(path, lines)


WRITER = Writer(write, ".srv", holds=("r", "err"), by_rows=True, short_numbers=True)
