"""The figures of an installation: its latest change, and its changes, fit and electrodes over the cycles."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpc_erto.formats.result import Result
from hpc_erto.report.drawing import COLOURS, Picture, PlotGrid, picture


def _changes(result: Result, changes: dict[str, np.ndarray], figure: Figure) -> str:
    grid = PlotGrid.of_cells(result)
    sizes = np.abs(np.nan_to_num(list(changes.values()))).max(axis=0)
    layer, row, _ = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
    layers = sorted({0, layer, min(layer + 2, len(sizes) - 1)})
    limit = max(sizes.max(), 0.01)
    grid.panels(figure, changes, "change in ln ρ", layers, row, cmap="RdBu_r", vmin=-limit, vmax=limit)
    return (
        "The change since the baseline; blue is more conductive. It is even where a cycle shows none that is "
        f"significant in any one place. {grid.exaggeration_note()}"
    )


def _over_time(cycles: list[dict[str, Any]], electrodes: int, figure: Figure) -> str:
    change, fit, readings, health = figure.subplots(4, 1, sharex=True, height_ratios=[3, 2, 2, 3])
    column = {name: np.array([cycle[name] for cycle in cycles], object) for name in cycles[-1] if "fail" not in name}
    numbers = column["cycle"].astype(int)
    colours = list(COLOURS.values())
    style: dict[str, Any] = {"marker": "o", "markersize": 3}
    for name, label, colour in zip(("largest_change", "uniform_change"), ("largest", "median"), colours, strict=False):
        values = np.where(column["fitted"], 100 * np.expm1(column[name].astype(float)), np.nan)
        change.plot(numbers, values, label=label, color=colour, **style)
    fit.plot(numbers, column["chi_squared"], color=colours[2], **style)
    for name, colour in zip(("outliers", "wrong_sign", "missing"), colours, strict=True):
        readings.plot(numbers, column[name], label=name.replace("_", " "), color=colour, **style)
    for name, marker, colour in (("failing", "o", colours[0]), ("failed", "x", colours[1])):
        points = np.array([(cycle["cycle"], number) for cycle in cycles for number in cycle[name]]).reshape(-1, 2)
        health.plot(*points.T, marker, label=name, color=colour, markersize=4)
    change.set(ylabel="change in ρ (%)")
    fit.set(ylabel="χ²", ylim=(0, 1.1 * max(1.5, column["chi_squared"].max())))
    readings.set(ylabel="readings", ylim=(-0.2, max(2, readings.get_ylim()[1])))
    health.set(ylabel="electrode", xlabel="cycle", ylim=(0, electrodes + 1))
    for axis in (health.xaxis, health.yaxis, readings.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    for axes in (change, readings, health):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.set_figheight(6.5)
    return "A cycle that no change fits has no point in the first panel. season/cycles.csv has these figures."


def season_pictures(result: Result) -> list[Picture]:
    """Return the pictures of what `adapt` has found; none for any other result."""
    if result.change is None:
        return []
    noted = result.monitoring or {}
    uniform = {cycle["cycle"]: cycle["uniform_change"] for cycle in noted.get("cycles", [])}
    latest = result.change + result.summary["adaptation"].get("uniform_change", 0.0)
    pictures = [picture("change", "Change found", partial(_changes, result, {"change": latest}))]
    if result.changes is not None and len(noted["cycles"]) > 1:
        changes = {
            f"cycle {number}": change + uniform[number]
            for number, change in zip(noted["shown"], result.changes, strict=True)
        }
        pictures.append(picture("season", "The season", partial(_over_time, noted["cycles"], len(result.electrodes))))
        pictures.append(picture("changes", "Change over the season", partial(_changes, result, changes)))
    return pictures
