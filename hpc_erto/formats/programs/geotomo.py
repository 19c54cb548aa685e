"""What the RES2DINV and RES3DINV formats share: the header's shape, and rows led by a count of electrodes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.building import from_coordinates, measured
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.files import one_line
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.formats.text.units import milliradians_in
from hpc_erto.formats.values import half_space_factors, relative_errors

GENERAL = 11
PROMPT = "Type of measurement (0=app. resistivity,1=resistance)"
REMOTE_LOST = (
    "the format cannot hold a remote {}, so its program takes it at infinity, though the apparent resistivities are "
    "those of its true place; 'unified', 'e4d' and 'resipy' hold it"
)
# There is no row for a remote N alone, so such a reading is written as its reciprocal. Then the title ends with this,
# and those are the rows of three electrodes whose N is nearer to the pole than their M.
REVERSED = "(K<0: reversed)"
_EXACT = "(true K)"  # ends a title too: the apparent resistivities are of places that the rows do not hold
_SURVEYED = "(own axes)"  # likewise: the coordinates are those of the layout, and need not start at its electrode 1
ROLES = {4: [0, 1, 2, 3], 3: [0, 2, 3], 2: [0, 2]}  # which of A, B, M, N a row of so many electrodes holds


def skip_title(lines: Lines) -> str:
    """Move past the title and return it. It is the first line, even if that is a number or empty."""
    lines.at = int(lines.numbers[0] == 1 or not lines.leading(0))
    title = lines.lines[0].strip() if lines.at else ""
    lines.skip_text()
    return title


def header_numbers(lines: Lines) -> list[float]:
    """Return the numbers of the short lines after the title, leaving the cursor on what follows them."""
    skip_title(lines)
    numbers: list[float] = []
    while len(numbers) < 8 and len(lines.leading()) in (1, 2):
        numbers += lines.leading()
        lines.at += 1
    return numbers


class Columns(NamedTuple):
    """What follows the coordinates in each row."""

    names: list[str]
    polarisation: dict[str, Any]  # the fields of a `SurveyFile` that describe its IP

    def survey(self, lines: Lines, points: np.ndarray, table: np.ndarray, title: str) -> SurveyFile:
        """Return the survey of these (readings, 4, 3) points, whose (readings, names) values are in the table."""
        values = dict(zip(self.names, table.T, strict=True))
        if "err" in values:
            values["err"] = relative_errors(values["err"], table[:, 0], str(lines.path))
        values = {self.names[0]: table[:, 0]} | measured(values)
        factor = "numerical" if _EXACT.lower() in title.lower() else ""
        return from_coordinates(
            points, values=values, title=title, factor=factor, surveyed=_SURVEYED in title.lower(), **self.polarisation
        )


def read_columns(lines: Lines, quantity: str, has_ip: bool) -> Columns:
    """Read the lines that describe any IP and any errors."""
    names = [quantity]
    polarisation: dict[str, Any] = {}
    if has_ip:
        names.append("ip")
        times = lines.leading(lines.at + 2)
        polarisation["ip_unit"] = one_line("".join(lines.lines[lines.at + 1 : lines.at + 2]))[:20]
        polarisation["ip_times"] = tuple(times) if len(times) == 2 else None
        lines.at += 3
    if lines.says("error estimate"):
        lines.at += 3
        names += ["err", "iperr"] if has_ip and len(lines.lines) > lines.at and _has_ip_error(lines) else ["err"]
    return Columns(names, polarisation)


def _has_ip_error(lines: Lines) -> bool:
    """Return whether a row of the general array has four values after its count and its pairs of coordinates."""
    row = lines.leading()
    return bool(row) and len(row) == 2 * row[0] + 5


def ip_lines(survey: SurveyFile) -> list[str]:
    """Return the three lines that describe the survey's IP; none if it has none."""
    if "ip" not in survey.values:
        return []
    unit = one_line(survey.ip_unit) or ("mrad" if survey.format == "unified" else "mV/V")
    return [
        "Phase Angle" if milliradians_in(unit) else "Chargeability",
        unit,
        "{:g} {:g}".format(*survey.ip_times or (0, 1)),
    ]


def general_rows(lines: Lines, count: int, axes: list[int], names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (readings, 4, 3) coordinates, with NaN for remotes, and the (readings, names) values.

    The rows give the two `axes` of each electrode.
    """
    places = lines.take(count, "readings")
    leads = lines.block(places, 1, "the number of electrodes in the reading")[:, 0]
    if (bad := np.flatnonzero(~np.isin(leads, list(ROLES)))).size:
        raise lines.error(f"reading {bad[0] + 1} of {count} should start with 2, 3 or 4 electrodes", places[bad[0]])
    points = np.full((count, 4, 3), np.nan)
    values = np.empty((count, len(names)))
    for lead, roles in ROLES.items():
        rows = np.flatnonzero(leads == lead)
        these = [places[row] for row in rows]
        table = lines.block(
            these, 1 + 2 * lead + len(names), f"{lead}, that many pairs of coordinates, {', '.join(names)}"
        )
        set_points(points, rows, roles, axes, lines.finite(table[:, 1 : -len(names)], these))
        values[rows] = table[:, -len(names) :]
    if REVERSED.lower() in lines.head:
        rows = np.flatnonzero((leads == 3) & _n_is_nearer(points[:, [0, 2, 3]][:, :, axes]))
        falling = (points[rows, 2] - points[rows, 3]) @ [1.0, np.pi, np.pi] > 0  # one polarity for a whole command
        points[rows] = np.where(falling[:, None, None], points[rows][:, [3, 2, 0, 1]], points[rows][:, [2, 3, 0, 1]])
        values[rows[falling], 0] *= -1 if names[0] == "r" else 1
    return points, values


def _n_is_nearer(points: np.ndarray) -> np.ndarray:
    """Return whether N is nearer to the pole than M, for (..., 3, 2) coordinates of the three. Ties go by place."""
    offsets = points[..., 1:, :] - points[..., :1, :]
    distances = np.linalg.norm(offsets, axis=-1) + offsets @ [1e-4, 3.7e-5]
    return distances[..., 1] < distances[..., 0]


def _has_dipole_poles(survey: SurveyFile) -> bool:
    return bool((survey.numbers[:, :2].all(axis=1) & ~survey.numbers[:, 2:].all(axis=1)).any())


def set_points(points: np.ndarray, rows: np.ndarray, roles: list[int], axes: list[int], pairs: np.ndarray) -> None:
    """Write the pairs of coordinates of some rows into the (readings, 4, 3) points."""
    points[rows[:, None], roles] = 0.0
    points[rows[:, None, None], np.array(roles)[:, None], axes] = pairs.reshape(len(rows), len(roles), 2)


def title_line(survey: SurveyFile, plane: np.ndarray) -> str:
    """Return a title that the programs accept, with the marks that reading it back needs. `plane` is written."""
    positions = survey.coordinates("a title")
    moved = not np.allclose(plane[:, 0], positions[:, 0], rtol=0, atol=1e-5) or survey.origin is not None
    marks = {
        REVERSED: _has_dipole_poles(survey),
        _EXACT: survey.factor == "numerical" and "r" not in survey.values,
        _SURVEYED: moved or (positions[0, :2] > positions[:, :2].min(axis=0) + 1e-5).any(),
    }
    title = survey.title
    for mark in marks:
        title = title.replace(mark, "")
    title = one_line(title)
    title = title if title[:1].isalpha() else f"Survey {title}".strip()
    ending = "".join(f" {mark}" for mark, holds in marks.items() if holds)
    return title[: 80 - len(ending)] + ending


def _by_flat_factors(survey: SurveyFile) -> bool:
    """Return whether the survey has apparent resistivities from which any program would find its resistances."""
    if "rhoa" not in survey.values or np.ptp(survey.coordinates("a factor")[:, 2]) > 0:
        return False
    return np.allclose(survey.values["rhoa"], half_space_factors(survey) * survey.values["r"], rtol=0.01)


def data_lines(survey: SurveyFile, plane: np.ndarray) -> Iterator[str]:
    """Give the prompt, its flag and the count, and then each reading at the two coordinates in `plane`."""
    resistances = "r" in survey.values and not _by_flat_factors(survey)
    values = survey.values.get("r" if resistances else "rhoa", np.ones(len(survey.numbers)))
    yield from (PROMPT, str(int(resistances)), str(len(values)))
    marked = _has_dipole_poles(survey)
    texts = ["", *(f"{decimal(first)} {decimal(second)}" for first, second in plane.tolist())]
    endings = [f" {ip:#.8g}" for ip in survey.values["ip"]] if "ip" in survey.values else [""] * len(values)
    for (a, b, m, n), value, ending in zip(survey.numbers.tolist(), values.tolist(), endings, strict=True):
        if reverse := bool(a and b and not (m and n)):
            a, b, m, n = m, n, a, b
        if marked and m and n and not (a and b) and _n_is_nearer(plane[[a + b - 1, m - 1, n - 1]]) != reverse:
            m, n, value = n, m, -value if resistances else value
        sign = (-1) ** ((a == 0) + (m == 0)) if resistances else 1
        used = [texts[electrode] for electrode in (a, b, m, n) if electrode]
        yield f"{len(used)} {' '.join(used)} {sign * value:#.10g}{ending}"


def surface_positions(survey: SurveyFile, name: str) -> np.ndarray:
    """Return the (electrodes, 3) positions, or refuse buried electrodes, which these formats cannot hold."""
    if survey.buried is not None and survey.buried.any():
        raise InputError(f"the {name} export cannot hold buried electrodes; use 'unified', 'e4d' or 'resipy'")
    return survey.coordinates(f"the {name} format")


def with_exact_resistivities(survey: SurveyFile) -> SurveyFile:
    """Return the survey with ρa in place of R, from which the program would compute a wrong K."""
    values = dict(survey.values)
    if "r" not in values:
        return survey
    resistances = values.pop("r")
    if survey.format != "result":  # whose own are those of its ground
        if np.ptp(survey.coordinates("a factor")[:, 2]) > 1e-3:
            raise InputError("the format cannot hold both topography and a remote off the line; use 'unified' or 'e4d'")
        values["rhoa"] = resistances * half_space_factors(survey)
    return survey.having(values=values, factor="numerical")
