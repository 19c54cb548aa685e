"""IRIS Syscal: sequence text for Electre Pro, and data exported by Prosys."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.formats.addresses import addresses_of
from hpc_erto.formats.building import by_electrode, from_places, from_table, injections_by_channel, measured
from hpc_erto.formats.polarisation import ip_in
from hpc_erto.formats.survey_file import SurveyFile, Writer
from hpc_erto.formats.text.dates import stamps
from hpc_erto.formats.text.files import write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.formats.text.table import Table, find_header
from hpc_erto.formats.values import not_read


def _heading(lines: Lines, letters: str) -> int | None:
    """Return the line that is # and these letters, each in a column of its own."""
    pattern = re.compile(r'[\s;,"]+'.join(f"#{letters}"), re.IGNORECASE)
    return next((at for at, line in enumerate(lines.lines[:10_000]) if pattern.fullmatch(line.strip(' \t;,"'))), None)


def detect_electre(lines: Lines) -> bool:
    """Return whether the file is a sequence for Electre Pro."""
    start = _heading(lines, "xyz")
    return start is not None and len(lines.leading(start + 1)) == 4 and _heading(lines, "abmn") is not None


def read_electre(lines: Lines) -> SurveyFile:
    """Read the electrodes and the readings of a sequence for Electre Pro."""
    start = _heading(lines, "xyz") or 0
    middle = _heading(lines, "abmn") or 0
    table_places = lines.rows(start + 1, middle)
    places = lines.rows(middle + 1)
    table = lines.block(table_places, 4, "number, x, y and z")
    return from_table(lines, table, table_places, lines.block(places, 5, "number, A, B, M and N")[:, 1:], places)


def write_electre(path: Path, survey: SurveyFile) -> None:
    """Write the electrodes by their addresses, and the readings, for Electre Pro."""
    positions = survey.coordinates("the Electre Pro format").tolist()
    addresses = addresses_of(survey)
    table = sorted(zip(addresses[1:], positions, strict=True), key=lambda row: int(row[0]))
    lines = ["#\tX\tY\tZ", *("\t".join([address, *map(decimal, point)]) for address, point in table), "#\tA\tB\tM\tN"]
    for number, array in enumerate(survey.numbers.tolist(), 1):
        lines.append("\t".join([str(number), *(addresses[place] for place in array)]))
    write_lines(path, lines, "\r\n")


def _is_prosys(names: set[str]) -> bool:
    own = names & {"el-array", "rho", "vp", "vmn", "dev", "dev. rho", "channel"}
    return {"spa.1", "spa.2", "spa.3", "spa.4"} <= names or ({"xa", "xb", "xm", "xn"} <= names and bool(own))


def detect_data(lines: Lines) -> bool:
    """Return whether Prosys exported the file."""
    return find_header(lines, _is_prosys) is not None


def _without_inner_blanks(row: str) -> str:
    """Return a row of a table that blanks separate, with the array's name and the time stamp as one word each."""
    row = re.sub(r"(?i)(\d[./-]\d{2,4}) +(\d+:\d\d(?::\d\d)?)(?: +([AP]M))?", r"\1T\2\3", row)
    return re.sub(r"^\s*[A-Za-z]\D*?(?=\s+[-+]?\d)", "array", row)


def read_data(lines: Lines) -> SurveyFile:
    """Read data from Prosys II or III, with their commands where the channels are given."""
    header = find_header(lines, _is_prosys)
    assert header is not None
    table = Table(lines, header, _without_inner_blanks if header[1] == " " else str)
    names = [f"spa.{n}" for n in range(1, 13)] if table.has("spa.1") else [axis + e for axis in "xyz" for e in "abmn"]
    columns = {
        "r": table.first_of("r", "r"),
        "rhoa": table.first_of("rhoa", "rho", "rhoa"),
        "err": table.first_of("err", "dev", "dev. rho", unit="%"),
        "i": table.first_of("i", "in", "iab", unit="ma"),
        "contact": table.first_of("contact", "rab", unit="kohm"),
    }
    values = {name: column for name, column in columns.items() if column is not None}
    if table.has("date"):
        values["time"] = stamps(table.words("date"))
    voltage = table.first_of("u", "vp", "vmn", unit="mv")
    polarisation, unit = ip_in(table, ["ip"] if table.has("a") else ["m", "ip"], r"m\d+")
    values = measured(values | polarisation, voltage, values.get("i"))
    # Its K is that of the surface between boreholes too, as the voltages of a real survey show.
    survey = from_places(table, names, values=values, ip_unit=unit or "mV/V", factor="straight")
    if table.has("channel") and (channels := table.numbers("channel", blanks=True)).any():
        survey = survey.having(commands=injections_by_channel(channels, survey.numbers))
    numbered = [name for role in "abmn" for name in table.names if name.endswith(f"electrode {role}")]
    if len(numbered) == 4 and (numbers := by_electrode(survey, table.whole(*numbered))) is not None:
        survey = survey.having(labels=list(map(str, numbers)), numbered=True).taking(np.argsort(numbers))
    return survey.noting(
        *not_read([heading for heading, values in table.unread().items() if values is not None and values.any()])
    )


WRITER = Writer(write_electre, ".txt", "syscal", ("syscal", "electre-pro"), short_numbers=True)
