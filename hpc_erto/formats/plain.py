"""Plain tables of readings: ours, ResIPy's, OhmPi's results and spreadsheets."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import NOTES, InputError
from hpc_erto.formats.addresses import numeric
from hpc_erto.formats.building import from_labels, from_numbers, from_places, measured
from hpc_erto.formats.exports.preparing import EXCHANGED_REMOTES, placed_remotes
from hpc_erto.formats.polarisation import IP_COLUMN, ip_in
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Writer, counting_labels
from hpc_erto.formats.text.dates import stamps
from hpc_erto.formats.text.files import one_line, write_csv
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.table import Table, find_header
from hpc_erto.formats.text.units import fits
from hpc_erto.formats.values import VALUES, not_read, relative_errors
from hpc_erto.survey.sequence import Sequence

_LABELLED = re.compile(r'(?:"?\d{1,8} +\d{1,8}"? *[,;\t] *){3}"?\d{1,8} +\d{1,8}"?[,;\t ]*')


def _of_readings(names: set[str]) -> bool:
    return set("abmn") <= names or {"xa", "xm"} <= names


def detect(lines: Lines) -> bool:
    """Return whether the file has a header that names A, B, M and N, or their coordinates."""
    return find_header(lines, _of_readings) is not None


def _voltages(table: Table) -> np.ndarray | None:
    """Return the volts, unless only one of voltage and current has a unit: the other may be in thousandths too."""
    voltage, current = (next(filter(table.has, names), None) for names in (("vmn", "u"), ("i", "iab")))
    if voltage is None or current is None:
        return None
    if bool(table.unit(voltage)) != bool(table.unit(current)):
        raise InputError(
            f"{table.source}: only one of voltage and current has a unit; give both, as in 'V (mV)' and 'I (mA)'"
        )
    return table.first_of("u", voltage)


def _values(table: Table) -> dict[str, np.ndarray]:
    """Return the measured values of a table of readings, under our own headings or an OhmPi's."""
    values = {name: table.quantity(name) for name in VALUES if table.has(name) and name != "time"}
    if table.has("time"):
        values["time"] = table.quantity("time") if table.is_numeric("time") else stamps(table.words("time"))
    for meaning, *names in (("i", "iab"), ("contact", "rab", "r_ab", "r ab"), ("err", "r_std", "r std")):
        if meaning not in values and (column := table.first_of(meaning, *names)) is not None:
            values[meaning] = np.abs(column)
    values = measured(values)
    if "r" not in values:
        values = measured(values, _voltages(table), values.get("i"))
    if "err" in values and table.has("err") and fits("r", table.unit("err")):
        values["err"] = relative_errors(values["err"], values.get("r"), table.source)
    return values


def read(lines: Lines) -> SurveyFile:
    """Read a table of readings, whose electrodes are numbers, strings and numbers, or coordinates."""
    header = find_header(lines, _of_readings)
    assert header is not None
    table = Table(lines, header)
    polarisation, unit = ip_in(table, ["ip", "chargeability", "phase"], r"ip\d+")
    rest = {"values": _values(table) | measured(polarisation), "ip_unit": unit}
    if table.has("xa", "xm"):
        survey = from_places(table, [axis + role for axis in "xyz" for role in "abmn"], **rest)
    elif not re.fullmatch(r"\s*\d+\s+\d+\s*", table.words("a")[0]):
        survey = from_numbers(table.whole(*"abmn"), **rest)
    else:
        labels = []
        for row, words in enumerate(zip(*map(table.words, "abmn"), strict=True)):
            if not all(re.fullmatch(r"\s*\d{1,8}\s+\d{1,8}\s*", word) for word in words):
                raise table.error("each electrode should be a string and a number, like '1 17'", row)
            labels.append([word.split() for word in words])
        survey = from_labels(np.array(labels, np.int64), **rest)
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


def write_sequence(path: Path, survey: SurveyFile) -> None:
    """Write the readings and their values as a table, in the electrodes' own numbers if they have any."""
    numbers = np.array(["0", *survey.labels], int)[survey.numbers] if numeric(survey.labels) else survey.numbers
    unit = f" ({one_line(survey.ip_unit)})" if survey.ip_unit else ""
    headings = [name + unit if IP_COLUMN.fullmatch(name) else name for name in survey.values]
    columns = [map("{:.12g}".format, column.tolist()) for column in survey.values.values()]
    write_csv(path, [*"abmn", *headings], zip(*numbers.T.tolist(), *columns, strict=True))


def write_counted(path: Path, sequence: Sequence) -> None:
    """Write a sequence and its values as a table, with the electrodes counted from 1 whatever their own names."""
    write_sequence(path, SurveyFile(counting_labels(sequence.electrodes), NO_READINGS).holding(sequence))
    if sequence.exchanged.any():
        NOTES.warning("%s: %s", path.name, EXCHANGED_REMOTES)


def _write(path: Path, survey: SurveyFile) -> list[str]:
    write_sequence(path, survey)
    return ["'csv' holds no coordinates, of remotes either"] if len(placed_remotes(survey)) else []


WRITER = Writer(_write, ".csv", holds=VALUES)
