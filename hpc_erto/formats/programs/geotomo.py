"""What the RES2DINV and RES3DINV formats share: the header's shape, and rows led by a count of electrodes."""

from collections.abc import Iterator

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.files import decimal, one_line
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.values import factors, not_read

GENERAL = 11
PROMPT = "Type of measurement (0=app. resistivity,1=resistance)"
REMOTE_LOST = (
    "the format cannot hold a remote {}, so its program takes it at infinity, though the apparent resistivities are "
    "those of its true place; 'unified', 'e4d' and 'resipy' hold it"
)
# There is no row for a remote N alone, so such a reading is written as its reciprocal. Then the title ends with this,
# and those are the rows of three electrodes whose N is nearer to the pole than their M.
REVERSED = "(K<0: reversed)"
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


def skip_options(lines: Lines, has_ip: bool) -> list[str]:
    """Pass the announcement of a column of errors. Returns notes on the columns that are not read."""
    unread = ["IP"] if has_ip else []
    if lines.says("error estimate"):
        lines.at += 3
        unread.append("error estimate")
    return not_read(unread)


def general_rows(lines: Lines, count: int, axes: list[int], quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the (readings, 4, 3) coordinates, with NaN for remotes, and the values of the `quantity`.

    The rows give the two `axes` of each electrode.
    """
    places = lines.take(count, "readings")
    leads = lines.block(places, 1, "the number of electrodes in the reading")[:, 0]
    if (bad := np.flatnonzero(~np.isin(leads, list(ROLES)))).size:
        raise lines.error(f"reading {bad[0] + 1} of {count} should start with 2, 3 or 4 electrodes", places[bad[0]])
    points = np.full((count, 4, 3), np.nan)
    values = np.empty(count)
    for lead, roles in ROLES.items():
        rows = np.flatnonzero(leads == lead)
        these = [places[row] for row in rows]
        table = lines.block(these, 2 * lead + 2, f"{lead}, that many pairs of coordinates, and a value")
        set_points(points, rows, roles, axes, lines.finite(table[:, 1:-1], these))
        values[rows] = table[:, -1]
    if REVERSED.lower() in lines.head:
        rows = np.flatnonzero((leads == 3) & _n_is_nearer(points[:, [0, 2, 3]][:, :, axes]))
        falling = (points[rows, 2] - points[rows, 3]) @ [1.0, np.pi, np.pi] > 0  # one polarity for a whole command
        points[rows] = np.where(falling[:, None, None], points[rows][:, [3, 2, 0, 1]], points[rows][:, [2, 3, 0, 1]])
        values[rows[falling]] *= -1 if quantity == "r" else 1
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


def title_line(survey: SurveyFile) -> str:
    """Return a title that the programs accept, and that says whether any rows are reversed."""
    title = one_line(survey.title.replace(REVERSED, ""))[:80]
    title = title if title[:1].isalpha() else f"Survey {title}".strip()
    return f"{title[:60]} {REVERSED}" if _has_dipole_poles(survey) else title


def data_lines(survey: SurveyFile, plane: np.ndarray) -> Iterator[str]:
    """Give the prompt, its flag and the count, and then each reading at the two coordinates in `plane`."""
    resistances = "rhoa" not in survey.values and "r" in survey.values
    values = survey.values.get("r" if resistances else "rhoa", np.ones(len(survey.numbers)))
    yield from (PROMPT, str(int(resistances)), str(len(values)))
    marked = _has_dipole_poles(survey)
    texts = ["", *(f"{decimal(first)} {decimal(second)}" for first, second in plane.tolist())]
    for (a, b, m, n), value in zip(survey.numbers.tolist(), values.tolist(), strict=True):
        if reverse := bool(a and b and not (m and n)):
            a, b, m, n = m, n, a, b
        if marked and m and n and not (a and b) and _n_is_nearer(plane[[a + b - 1, m - 1, n - 1]]) != reverse:
            m, n, value = n, m, -value if resistances else value
        sign = (-1) ** ((a == 0) + (m == 0)) if resistances else 1
        used = [texts[electrode] for electrode in (a, b, m, n) if electrode]
        yield f"{len(used)} {' '.join(used)} {sign * value:#.10g}"


def surface_positions(survey: SurveyFile, name: str) -> np.ndarray:
    """Return the (electrodes, 3) positions, or refuse buried electrodes, which these formats cannot hold."""
    if survey.buried is not None and survey.buried.any():
        raise InputError(f"the {name} export cannot hold buried electrodes; use 'unified', 'e4d' or 'resipy'")
    return survey.coordinates(f"the {name} format")


def with_exact_resistivities(survey: SurveyFile) -> SurveyFile:
    """Return the survey with ρa in place of R, from which the program would compute a wrong K."""
    if "rhoa" in survey.values or "r" not in survey.values:
        return survey
    return survey.having(values={"rhoa": survey.values["r"] * factors(survey)})
