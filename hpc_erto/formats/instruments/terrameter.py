"""The text that ABEM's LS Toolbox exports from a Terrameter LS."""

import re

import numpy as np

from hpc_erto.formats.building import by_electrode, from_coordinates, injections_from, measured
from hpc_erto.formats.polarisation import ip_in
from hpc_erto.formats.survey_file import SurveyFile, Wiring
from hpc_erto.formats.text.dates import stamps
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.table import Table

_HEADER = re.compile(r"(?mi)^.*\bmeasid\W+dpid\b.*$")
_NAMES = {"i(ma)": "i/ma", "rho-a(ohm-m)": "rhoa", "var(%)": "err/%", "uout(v)": "uout"}


def detect(lines: Lines) -> bool:
    """Return whether the LS Toolbox exported the file."""
    return "dpid" in lines.text[:200_000].lower() and bool(_HEADER.search(lines.text[:200_000]))


def read(lines: Lines) -> SurveyFile:
    """Read the readings in the order of their injections, with their addresses where those do not move."""
    at = next(at for at, line in enumerate(lines.lines) if _HEADER.match(line))
    separator = max("\t;,", key=lines.lines[at].count)
    headings = [
        re.sub(r"^([abmn])\((\w+)\)$", r"\2\1", word.strip(), flags=re.IGNORECASE)
        for word in lines.lines[at].split(separator)
    ]
    end = next(
        (row for row in range(at + 1, len(lines)) if not lines.lines[row].lstrip(' "')[:1].isdecimal()), len(lines)
    )
    table = Table(lines, (at, separator, [_NAMES.get(name.lower(), name) for name in headings]), end=end)
    needed = [axis + role for role in "abmn" for axis in "xyz"]
    if not table.has(*needed, "r", "measid"):
        raise lines.error("expected the columns A(x) to N(z), R(Ohm) and MeasID", at)
    points = np.column_stack([table.numbers(name, blanks=True) for name in needed]).reshape(-1, 4, 3)
    points[~np.isfinite(points).all(axis=2)] = np.nan
    values = {name: table.quantity(name) for name in ("r", "rhoa", "err", "i") if table.has(name)}
    if table.has("time"):
        values["time"] = stamps(table.words("time"))
    if table.has("uout", "i"):
        values["contact"] = table.numbers("uout", blanks=True) / np.where(values["i"] > 0, values["i"], np.nan)
    polarisation, unit = ip_in(table, [], r"ip ?#\d+.*")
    survey = from_coordinates(points, values=measured(values | polarisation), ip_unit=unit)
    order = np.argsort(table.numbers("measid"), kind="stable")
    given = np.zeros(survey.numbers.shape, int)
    if table.has(*(f"adr{role}" for role in "abmn")):
        given = np.nan_to_num(np.column_stack([table.numbers(f"adr{role}", blanks=True) for role in "abmn"])).astype(
            int
        )
    if (addresses := by_electrode(survey, given)) is None:
        survey = survey.noting("no place keeps one switch address throughout, as when a spread is moved")
    else:
        survey = survey.having(wiring=Wiring.of(addresses))
    survey = survey.readings(order)
    return survey.having(commands=injections_from(table.numbers("measid")[order], survey.numbers[:, :2]))
