"""E4D survey files (.srv)."""

from pathlib import Path

import numpy as np

from hpc_erto.formats.building import from_table, measured
from hpc_erto.formats.exports.preparing import remotes_listed
from hpc_erto.formats.survey_file import SurveyFile, Writer
from hpc_erto.formats.text.files import write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.formats.values import relative_errors

_USUAL_ERROR = 0.05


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
    lines.refuse_surplus(7)
    values = {"r": data[:, 5], "err": relative_errors(data[:, 6], data[:, 5], str(lines.path))}
    notes = []
    if places and all(len(lines.leading(at)) >= 9 for at in places):
        phases = lines.block(places, 9, "a reading, its phase and that one's deviation")[:, 7:]
        if (np.abs(phases[:, 0]) > np.pi).any():
            notes = ["the columns after the deviation are not read: they are too large for phases in radians"]
        else:
            values |= measured({"ip": phases[:, 0], "iperr": phases[:, 1]})
    rest = {"values": values, "buried": table[:, 4] <= 0, "ip_unit": "rad", "notes": notes}
    return from_table(lines, table, table_places, data[:, 1:5], places, **rest)


def write(path: Path, survey: SurveyFile) -> None:
    """Write a survey file, with errors of 5 % where the survey has none. Its phases are in radians."""
    survey = remotes_listed(survey)
    positions = survey.coordinates("the E4D format")
    count = len(survey.numbers)
    on_surface = np.ones(len(positions), bool) if survey.buried is None else ~survey.buried
    resistances = survey.values.get("r", np.ones(count))
    columns = [resistances, np.abs(resistances) * survey.values.get("err", _USUAL_ERROR)]
    if "ip" in survey.values:
        phases = survey.values["ip"]
        columns += [phases / 1000, survey.values.get("iperr", np.maximum(_USUAL_ERROR * np.abs(phases), 1.0)) / 1000]
    lines = [str(len(positions))]
    lines += [f"{i + 1} {' '.join(map(decimal, point))} {int(on_surface[i])}" for i, point in enumerate(positions)]
    lines += ["", str(count)]
    row = " ".join(["%d"] * 5 + ["%.10g", "%.6g"] * (len(columns) // 2))
    lines += [
        row % tuple(values) for values in np.column_stack([np.arange(count) + 1, survey.numbers, *columns]).tolist()
    ]
    write_lines(path, lines)


WRITER = Writer(write, ".srv", holds=("r", "err", "ip", "iperr"), phase_only=True, by_rows=True, short_numbers=True)
