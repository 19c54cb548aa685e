"""The .tx0 files that GeoTest writes for a Lippmann 4point light."""

import re
from itertools import takewhile

import numpy as np

from hpc_erto.formats.building import from_table, measured
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.dates import stamps
from hpc_erto.formats.text.lines import Lines

_POSITION = re.compile(r"\*\s*electrode\s*\[\s*(\d+)\]\s*x y z \(m\)\s*=(.*)", re.IGNORECASE)


def detect(lines: Lines) -> bool:
    """Return whether GeoTest wrote the file."""
    return lines.head.lstrip().startswith("*") and bool(re.search(r"geotest|4-point light", lines.head))


def _heading(lines: Lines, pattern: str) -> int | None:
    return next((at for at, line in enumerate(lines.lines) if re.match(pattern, line.strip(), re.IGNORECASE)), None)


def read(lines: Lines) -> SurveyFile:
    """Read a .tx0 file, in which each reading is an injection."""
    at = _heading(lines, r"\*\s*num\s+a\s+b\s+m\s+n\s+i\s+u\s+du\s+u90\s+du90\s+rho\s")
    table_places = [row for row, line in enumerate(lines.lines) if _POSITION.match(line.strip())]
    if at is None or not table_places:
        raise lines.error(
            "expected electrode positions, and data with the columns num A B M N I U dU U90 dU90 rho", len(lines)
        )
    for row in table_places:
        lines.lines[row] = _POSITION.sub(r"\1 \2", lines.lines[row].strip())
    places = [row for row in range(at, len(lines)) if not lines.lines[row].lstrip().startswith("*")]
    has_phase = bool(re.search(r"(?i)\srho\s+phi\b", lines.lines[at]))
    data = lines.block(places, 11 + has_phase, "num A B M N I U dU U90 dU90 rho" + " phi" * has_phase)
    clocks = [re.search(r"\d\d:\d\d:\d\d", lines.lines[row]) for row in places]
    times = np.unwrap(stamps([clock[0] if clock else "" for clock in clocks]) % 86_400, period=86_400)
    values = {"i": data[:, 5] / 1000, "err": data[:, 7] / 100, "rhoa": data[:, 10], "time": times}
    values = measured(values | ({"ip": data[:, 11]} if has_phase else {}), data[:, 6], data[:, 5])
    table = lines.block(table_places, 4, "number, x, y and z")
    survey = from_table(lines, table, table_places, data[:, 1:5], places, values=values, ip_unit="mrad", channels=1)
    survey = survey.having(commands=np.arange(len(places)))
    if (start := _heading(lines, r"\*\s*#\s*r\s*\(kohm\)")) is None:
        return survey
    rows = takewhile(lambda row: len(row) == 2, map(lines.leading, range(start + 1, len(lines))))
    kilohms = {f"{number:g}": value for number, value in rows}
    return survey.having(contacts=1000 * np.array([kilohms.get(label, np.nan) for label in survey.labels]))
