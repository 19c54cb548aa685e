"""Building a `SurveyFile` from the numbers, tables or coordinates that a reader has found."""

from typing import Any

import numpy as np

from hpc_erto.formats.survey_file import FAR, SurveyFile, counting_labels
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.table import Table


def from_numbers(numbers: np.ndarray, **rest: Any) -> SurveyFile:
    """Return the survey of a file that gives only (readings, 4) electrode numbers."""
    used = np.unique(np.append(numbers, 0))
    return SurveyFile([str(number) for number in used[1:]], np.searchsorted(used, numbers), **rest)


def from_labels(labels: np.ndarray, **rest: Any) -> SurveyFile:
    """Return the survey of a file that names electrodes by string and number, given as (readings, 4, 2)."""
    survey = from_numbers(labels[..., 0] * 10**9 + labels[..., 1], **rest)
    return survey.having(labels=[f"{int(label) // 10**9} {int(label) % 10**9}" for label in survey.labels])


def from_table(
    lines: Lines, table: np.ndarray, table_places: list[int], numbers: np.ndarray, places: list[int], **rest: Any
) -> SurveyFile:
    """Return the survey of a file with rows of number, x, y and z, and readings that use those numbers."""
    names = lines.whole(table[:, :1], table_places)[:, 0]
    order = np.argsort(names, kind="stable")
    known = np.append(0, names[order])
    if (twice := np.flatnonzero(np.diff(known) == 0)).size:
        raise lines.error("an electrode's number must be above 0 and used once", table_places[order[twice[0]]])
    numbers = lines.whole(numbers, places)
    readings = np.searchsorted(known, numbers).clip(max=len(names))
    if (unknown := np.argwhere(known[readings] != numbers)).size:
        raise lines.error(f"electrode {numbers[tuple(unknown[0])]} is not in the file's table", places[unknown[0, 0]])
    if rest.get("buried") is not None:
        rest["buried"] = rest["buried"][order]
    positions = lines.finite(table[:, 1:4], table_places)[order]
    return SurveyFile([str(name) for name in known[1:]], readings, positions, **rest)


def from_coordinates(points: np.ndarray, **rest: Any) -> SurveyFile:
    """Return the survey of a file with (readings, 4, 3) coordinates in metres, which are NaN for remotes.

    The electrodes are numbered downwards, then along x, then along y.
    """
    present = ~np.isnan(points).any(axis=2)
    rounded = points[present].round(6)
    codes = np.zeros(len(rounded), np.int64)
    for values in (rounded[:, 1], rounded[:, 0], -rounded[:, 2]):
        levels = np.unique(values)
        codes = codes * len(levels) + np.searchsorted(levels, values)
        codes = np.searchsorted(np.unique(codes), codes)
    positions = np.zeros((codes.max(initial=-1) + 1, 3))
    numbers = np.zeros(present.shape, np.int64)
    positions[codes] = rounded + 0.0
    numbers[present] = codes + 1
    return SurveyFile(take_outs(positions), numbers, positions, numbered=False, **rest)


def from_places(table: Table, names: list[str], **rest: Any) -> SurveyFile:
    """Return the survey of a table whose columns of these names are x of A, B, M and N, then their y, then their z.

    B or N is a remote where its x is missing, empty or very large.
    """
    points = table.metres(*names, blanks=True).reshape(-1, 3, 4).transpose(0, 2, 1).copy()
    remote = ~(np.abs(points[..., 0]) < FAR) | [not table.has(name) for name in names[:4]]
    spoilt = (~remote & ~np.isfinite(points).all(axis=2)).any(axis=1) | np.isnan(points[:, ::2, 0]).any(axis=1)
    if spoilt.any():
        raise table.error("a coordinate is missing, NaN or endless", int(spoilt.argmax()))
    points[remote] = np.nan
    return from_coordinates(points, **rest)


def take_outs(positions: np.ndarray) -> list[str]:
    """Return likely numbers for sorted positions. On an even line, a station that no reading uses keeps its number."""
    steps = np.diff(positions[:, 0])
    if len(steps) and not np.ptp(positions[:, 1]) and steps.min() > 0:
        stations = (positions[:, 0] - positions[0, 0]) / np.median(steps[steps < 1.2 * steps.min()])
        if np.abs(stations - stations.round()).max() < 0.05 and stations[-1] < 4 * len(positions):
            return [str(round(station) + 1) for station in stations.tolist()]
    return counting_labels(len(positions))


def by_electrode(survey: SurveyFile, numbers: np.ndarray) -> np.ndarray | None:
    """Return one number for each electrode, from those that the readings give; None unless they match one to one."""
    present = survey.numbers > 0
    found = np.zeros(len(survey.labels) + 1, np.int64)
    found[survey.numbers[present]] = numbers[present]
    consistent = (found[survey.numbers] == numbers)[present].all() and len(np.unique(found)) == len(found)
    return found[1:] if consistent else None


def injections_from(*columns: np.ndarray) -> np.ndarray:
    """Return each reading's command, where a new one begins whenever any of the columns changes."""
    return np.cumsum(np.append(False, np.diff(np.column_stack(columns), axis=0).any(axis=1)))[: len(columns[0])]


def injections_by_channel(channels: Any, numbers: np.ndarray) -> np.ndarray:
    """Return each reading's command, where a new one begins when the channel stops rising, or A or B changes."""
    return injections_from(np.cumsum(np.diff(channels, prepend=0) <= 0), numbers[:, :2])


def measured(
    values: dict[str, np.ndarray], voltage: np.ndarray | None = None, current: Any = None
) -> dict[str, np.ndarray]:
    """Return the values without the columns that are zero throughout, and with r as V / I if it is missing."""
    values = {name: column for name, column in values.items() if np.nan_to_num(column).any()}
    if "r" not in values and voltage is not None and current is not None and np.any(current):
        values["r"] = np.divide(voltage, current, out=np.full(len(voltage), np.nan), where=current != 0)
    return values
