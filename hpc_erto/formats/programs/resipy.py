"""The protocol files of ResIPy, R2 and R3t. ResIPy's CSV files are read as plain tables."""

from pathlib import Path

import numpy as np

from hpc_erto.formats.addresses import numeric
from hpc_erto.formats.building import from_labels, from_numbers
from hpc_erto.formats.exports.preparing import remotes_listed
from hpc_erto.formats.survey_file import FAR, SurveyFile, Writer, counting_labels
from hpc_erto.formats.text.files import write_csv, write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal


def electrode_file(path: Path) -> Path:
    """Return the path of the electrodes' table that stands beside a protocol."""
    return path.with_name(f"{path.stem}_electrodes.csv")


def detect(lines: Lines) -> bool:
    """Return whether the file starts with a count and a row of at least five numbers."""
    lines.skip_text()
    return len(lines.leading()) == 1 and len(lines.leading(lines.at + 1)) >= 5


def read(lines: Lines) -> SurveyFile:
    """Read a protocol, whose electrodes are numbers, or strings and numbers. Of several time steps, read the first."""
    lines.skip_text()
    count = lines.count("the number of readings")
    first = lines.leading()
    labels = 8 if len(first) >= 9 and all(value % 1 == 0 for value in first[1:9]) else 4
    has_values = len(first) > labels + 1
    places = lines.take(count, "readings")
    table = lines.block(places, 1 + labels + has_values, "a row number, the electrodes and any resistance")
    numbers = lines.whole(table[:, 1 : 1 + labels], places)
    lines.refuse_surplus(5)
    notes = []
    steps = 1
    while len(lines.leading()) == 1 and len(lines.leading(lines.at + 1)) >= 5:
        lines.take(lines.count("the number of readings"), "readings")
        steps += 1
    if steps > 1:
        notes.append(f"it holds {steps} time steps, of which only the first is read")
    if len(first) > labels + 2:
        notes.append("the columns after the resistance are not read, as the file does not say what they are")
    rest = {"values": {"r": table[:, -1]} if has_values else {}, "notes": notes, "time_steps": steps}
    return from_numbers(numbers, **rest) if labels == 4 else from_labels(numbers.reshape(-1, 4, 2), **rest)


def write(path: Path, survey: SurveyFile) -> list[str]:
    """Write a sequence if the name ends in .csv, and otherwise a protocol, with the electrodes beside it."""
    survey = remotes_listed(
        survey if numeric(survey.labels) else survey.having(labels=counting_labels(len(survey.labels)))
    )
    positions = survey.coordinates("the ResIPy format")
    count = len(survey.labels)
    string = "" if np.ptp(positions[:, 1]) == 0 else "1 "  # 3-D labels are a string and a number on it
    last = max(map(int, survey.labels))
    labels = [f"{string}{label}" for label in (*survey.labels, last + 1, last + 2)]
    buried = np.zeros(count, bool) if survey.buried is None else survey.buried
    readings = np.where(survey.numbers > 0, survey.numbers - 1, count + np.array([0, 0, 1, 1]))
    table: list[list[object]] = [
        [label, *map(decimal, point), int(flag), 0]
        for label, point, flag in zip(labels, positions.tolist(), buried, strict=False)
    ]
    table += [
        [labels[n], f"{x:.0f}", 0, 0, 0, 1] for n, x in ((count, -FAR), (count + 1, FAR)) if (readings == n).any()
    ]
    rows = [[labels[electrode] for electrode in array] for array in readings.tolist()]
    values = survey.values.get("r")
    write_csv(electrode_file(path), ["label", *"xyz", "buried", "remote"], table)
    if path.suffix.lower() == ".csv":
        write_csv(path, "abmn", rows)
        return [] if values is None else ["a sequence holds no values; a name that ends in .dat gives a protocol"]
    values = np.ones(len(rows)) if values is None else values
    lines = [f"{i + 1} {' '.join(row)} {values[i]:.10e}" for i, row in enumerate(rows)]
    if "ip" in survey.values:
        lines = [f"{line} {-lag:.6e}" for line, lag in zip(lines, survey.values["ip"], strict=True)]
    write_lines(path, [str(len(rows)), *lines])
    return ["the last column is the phase in mrad, so load it as a protocol with IP"] * ("ip" in survey.values)


WRITER = Writer(write, ".dat", holds=("r", "ip"), phase_only=True)
