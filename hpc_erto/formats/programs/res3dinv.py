"""RES3DINV data files, with a standard array code or the general one."""

from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.exports.nominal import MOVED, nominal_plan
from hpc_erto.formats.exports.preparing import placed_remotes
from hpc_erto.formats.programs import geotomo
from hpc_erto.formats.survey_file import SurveyFile, Writer
from hpc_erto.formats.text.files import write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.survey.recognise import flat_layout


def detect(lines: Lines) -> bool:
    """Return whether the header has the shape of a RES3DINV file's."""
    numbers = geotomo.header_numbers(lines)
    return (len(numbers) == 2 and lines.says("uniform")) or (len(numbers) == 6 and numbers[4] in range(1, 16))


def read(lines: Lines) -> SurveyFile:
    """Read a general or a standard array. Any topography is left unread, with a note."""
    title = geotomo.skip_title(lines)
    sizes = lines.values(2, "the grid's numbers of electrodes in x and y")
    if lines.says("uniform"):
        for size in sizes:
            lines.skip_text()
            lines.values(int(size), "the positions of the grid lines")
    else:
        lines.values(2, "the grid's spacings in x and y")
    code = lines.count("the array code")
    quantity = "rhoa"
    if code == geotomo.GENERAL:
        lines.at += 2
        quantity = "r" if lines.count("0 for apparent resistivity or 1 for resistance") else "rhoa"
    count = lines.count("the number of readings")
    has_ip = lines.says("ip present")
    lines.at += has_ip
    columns = geotomo.read_columns(lines, quantity, has_ip)
    names = columns.names
    if code == geotomo.GENERAL:
        points, values = geotomo.general_rows(lines, count, [0, 1], names)
    else:
        roles = geotomo.ROLES[{2: 2, 6: 3}.get(code, 4)]
        places = lines.take(count, "readings")
        table = lines.block(
            places, 2 * len(roles) + len(names), f"x and y of {len(roles)} electrodes, {', '.join(names)}"
        )
        points = np.full((count, 4, 3), np.nan)
        values = table[:, -len(names) :]
        geotomo.set_points(points, np.arange(count), roles, [0, 1], lines.finite(table[:, : -len(names)], places))
    lines.refuse_surplus(5)
    survey = columns.survey(lines, points, values, title)
    if not lines.says("topography"):
        return survey
    note = "the topography after the readings is not read"
    return survey.having(unread_elevations=note).noting(note)


def write(path: Path, survey: SurveyFile) -> list[str]:
    """Write a flat grid as a general array, and return any notes."""
    positions = geotomo.surface_positions(survey, "RES3DINV")
    if np.ptp(positions[:, 2]) > 1e-3:
        raise InputError("the RES3DINV export cannot hold topography; use 'unified', 'e4d' or 'resipy'")
    layout = flat_layout(positions)
    plan = (positions if np.array_equal(layout.frame.rotation, np.eye(3)) else layout.local)[:, :2].round(6)
    notes = []
    if (nominal := nominal_plan(layout)) is not None and np.abs(nominal - layout.local[:, :2]).max() > 1e-5:
        plan = nominal
        notes = [MOVED.format(np.abs(nominal - layout.local[:, :2]).max())]
    if len(placed_remotes(survey)):
        notes.append(geotomo.REMOTE_LOST.format("off the grid"))
    if notes:
        survey = geotomo.with_exact_resistivities(survey)
    x = np.unique(plan[:, 0])
    y = np.unique(plan[:, 1])
    head = [geotomo.title_line(survey, plan), str(len(x)), str(len(y))]
    if all(len(axis) > 1 and axis[0] == 0 and np.ptp(np.diff(axis)) < 1e-5 for axis in (x, y)):
        head += [decimal(x[1]), decimal(y[1])]
    else:
        head += ["Nonuniform grid", "x-location of grid-lines", " ".join(map(decimal, x))]
        head += ["y-location of grid-lines", " ".join(map(decimal, y))]
    prompt, flag, count, *rows = geotomo.data_lines(survey, plan)
    head += [str(geotomo.GENERAL), "0", prompt, flag, count]
    if polarisation := geotomo.ip_lines(survey):
        head += ["IP present", *polarisation]
    write_lines(path, [*head, *rows, *"0000"], "\r\n")
    return notes


WRITER = Writer(write, ".dat", holds=("r", "rhoa", "ip"), short_numbers=True)
