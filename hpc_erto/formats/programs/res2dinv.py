"""RES2DINV data files: the general array, and the index-based arrays."""

from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.exports.preparing import placed_remotes, remotes_listed
from hpc_erto.formats.positions import is_level
from hpc_erto.formats.programs import geotomo
from hpc_erto.formats.survey_file import SurveyFile, Writer
from hpc_erto.formats.text.files import write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.survey.recognise import flat_layout

_REMOTE = np.nan
_FACTORS = ("horizontal", "straight")  # by the code of a "Type of geometric factor"
# Offsets of A, B, M and N from the leftmost electrode, in dipole lengths: a constant, and a multiple of n.
_OFFSETS = {
    1: ((0, 3, 1, 2), None),
    2: ((0, _REMOTE, 1, _REMOTE), None),
    3: ((1, 0, 1, 2), (0, 0, 1, 1)),
    4: ((1, 0, 2, 3), None),
    5: ((0, 2, 1, 3), None),
    6: ((0, _REMOTE, 0, 1), (0, 0, 1, 1)),
    7: ((0, 1, 0, 1), (0, 2, 1, 1)),
}


def detect(lines: Lines) -> bool:
    """Return whether the header has the shape of a RES2DINV file's."""
    numbers = geotomo.header_numbers(lines)
    if len(numbers) < 2 or numbers[0] <= 0 or numbers[1] not in range(1, 16):
        return False
    return len(numbers) == 5 or (len(numbers) == 3 and numbers[1] >= geotomo.GENERAL) or lines.says("remote")


def read(lines: Lines) -> SurveyFile:
    """Read a general or an index-based array, with its topography and its layer of water."""
    title = geotomo.skip_title(lines)
    spacing, code = lines.values(2, "the electrode spacing and the array code")
    if code != geotomo.GENERAL and code not in _OFFSETS:
        raise lines.error(f"array code {code:g} is not supported; codes 1 to 7 and 11 are", lines.at - 1)
    quantity = "rhoa"
    factor = ""
    exact = True
    remotes = np.full((2, 3), np.inf)
    if code == geotomo.GENERAL:
        lines.at += 2
        quantity = "r" if lines.count("0 for apparent resistivity or 1 for resistance") else "rhoa"
        if lines.says("geometric factor"):
            lines.at += 1
            if (kind := lines.count("the type of geometric factor")) >= len(_FACTORS):
                raise lines.error("only the types 0 and 1 of geometric factor are read", lines.at - 1)
            factor = _FACTORS[kind]
    elif lines.says("remote"):
        stated = []
        while lines.at < len(lines) and len(lines.leading()) != 1:
            if len(lines.leading()) == 3:
                stated.append(lines.leading())
            exact &= not lines.says("approximate")
            lines.at += 1
        remotes[: len(stated)] = np.reshape(stated[:2], (-1, 3))
    count = lines.count("the number of readings")
    x_kind, has_ip = lines.values(2, "the kind of x location and the IP flag")
    columns = geotomo.read_columns(lines, quantity, bool(has_ip))
    if code == geotomo.GENERAL:
        points, values = geotomo.general_rows(lines, count, [0, 2], columns.names)
    else:
        points, values = _index_rows(lines, count, int(code), spacing, x_kind == 1, columns.names)
    lines.refuse_surplus(3)
    survey = columns.survey(lines, points, values, title)
    survey = survey.having(
        remotes=remotes, remotes_in_factor=exact, along_ground=code == geotomo.GENERAL and x_kind == 2
    )
    survey = _with_water(lines, _with_topography(lines, survey))
    if not len(survey.labels) or (survey.water and not factor):  # under water the program has two kinds of factor
        return survey
    if survey.along_ground and factor != "straight":
        factor = "tape"
    elif is_level(survey.coordinates("RES2DINV")):
        factor = "horizontal"
    return survey.having(factor=survey.factor or factor)


def _index_rows(
    lines: Lines, count: int, code: int, spacing: float, midpoints: bool, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    constant, per_n = _OFFSETS[code]
    places = lines.take(count, "readings")
    columns = ["x", "a", *["n"] * bool(per_n), *names]
    table = lines.block(places, len(columns), ", ".join(columns))
    lines.finite(table[:, : -len(names)], places)
    n = table[:, 2:3] if per_n else np.zeros((count, 1))
    offsets = np.array(constant) + np.abs(n) * np.array(per_n or 0)
    span = np.nanmax(offsets, axis=1, keepdims=True)
    offsets = np.where(n < 0, span - offsets, offsets)  # a reversed pole-dipole
    if midpoints:
        offsets = offsets - span / 2
    x = table[:, :1] + table[:, 1:2] * offsets
    # A fractional n is written to few digits; bring such positions back to the electrodes.
    first = np.nanmin(x[(n == np.round(n))[:, 0]], initial=np.inf)
    if np.isfinite(first):
        stations = (x - first) / spacing
        x = np.where(np.abs(stations - stations.round()) < 0.05, first + spacing * stations.round(), x)
    return np.stack([x, 0 * x, 0 * x], axis=2), table[:, -len(names) :]


def _with_topography(lines: Lines, survey: SurveyFile) -> SurveyFile:
    if lines.says("topography"):
        lines.at += 1
    if lines.leading() not in ([1], [2]) or survey.positions is None:
        lines.at += 1
        return survey
    along_ground = lines.count("the kind of topography") == 2
    places = lines.take(lines.count("the number of topography points"), "topography points")
    x, elevation = lines.finite(lines.block(places, 2, "x and elevation"), places).T
    if not len(x):
        return survey
    lines.at += 1  # the number of the point at the first electrode
    elevation = elevation[np.argsort(x)]
    x = np.sort(x)
    if survey.along_ground and not along_ground:  # the rows are along the slope, and the list is horizontal
        x = x[0] + np.append(0, np.cumsum(np.hypot(np.diff(x), np.diff(elevation))))
    positions = survey.positions.copy()
    positions[:, 2] = np.interp(positions[:, 0], x, elevation)
    remotes = survey.remotes.copy()
    remotes[:, 2] = np.where(remotes[:, 2] == 0, np.interp(remotes[:, 0], x, elevation), remotes[:, 2])
    return survey.having(positions=positions, remotes=remotes, along_ground=survey.along_ground or along_ground)


def _with_water(lines: Lines, survey: SurveyFile) -> SurveyFile:
    """Read what follows the topography: a count of fixed regions, and a flag for a layer of water."""
    if any(lines.leading()):
        raise lines.error("fixed regions are not read, nor what follows them; remove them, and give ground.blocks")
    lines.at += 1
    if not any(lines.leading()):
        return survey
    lines.at += 1
    resistivity, left, right, level = lines.values(
        4, "the water's resistivity, its left and right limits, and its elevation"
    )
    if resistivity <= 0:
        raise lines.error("the water's resistivity must be positive", lines.at - 4)
    x, _, z = survey.coordinates("RES2DINV").T
    if ((z < level) & ((x < left) | (x > right))).any():
        raise lines.error(
            "electrodes beyond the water's limits are below its level, which cannot be modelled", lines.at - 1
        )
    note = f"water of {resistivity:g} Ωm stands at z = {level:g}"
    return survey.having(water=(level, resistivity), notes=[*survey.notes, note])


def write(path: Path, survey: SurveyFile) -> list[str]:
    """Write one line as a general array, and return any notes."""
    positions = geotomo.surface_positions(survey, "RES2DINV")
    notes = []
    layout = flat_layout(positions)
    if layout.kind != "line":
        raise InputError("RES2DINV holds one line, and these electrodes are not on one; use 'res3dinv' or 'unified'")
    if np.abs(layout.frame.to_local(placed_remotes(survey))[:, 1]).max(initial=0.0) <= 0.5 * layout.spacing:
        survey = remotes_listed(survey)
    else:
        survey = geotomo.with_exact_resistivities(survey)
        notes = [geotomo.REMOTE_LOST.format("off the line")]
    positions = survey.coordinates("RES2DINV")
    turned = not np.array_equal(layout.frame.rotation, np.eye(3))
    x = layout.frame.to_local(positions)[:, 0].round(6) if turned else positions[:, 0]
    plane = np.column_stack([x, positions[:, 2]])
    prompt, flag, count, *rows = geotomo.data_lines(survey, plane)
    polarisation = geotomo.ip_lines(survey)
    head = [geotomo.title_line(survey, plane), decimal(layout.spacing), str(geotomo.GENERAL), "0", prompt, flag, count]
    head += ["2" if survey.along_ground else "1", "1" if polarisation else "0", *polarisation]
    write_lines(path, [*head, *rows, *"0000"], "\r\n")
    return notes


WRITER = Writer(write, ".dat", holds=("r", "rhoa", "ip"), short_numbers=True)
