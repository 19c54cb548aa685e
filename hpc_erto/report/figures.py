"""The figures of one result, and of several side by side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from hpc_erto.formats.result import Result
from hpc_erto.report import maps
from hpc_erto.report.drawing import COLOURS, Picture, PlotGrid, picture, plain_log_axis
from hpc_erto.report.maps import compared, target_cells
from hpc_erto.report.wording import has_trusted_depth
from hpc_erto.survey.arrays import ALPHA, BETA, GAMMA, kinds, median_depths

_MOST_MARKERS = 6000


def _layout(result: Result, figure: Figure) -> str:
    grid = PlotGrid.of_cells(result)
    target = target_cells(result)
    used = np.isin(np.arange(len(grid.electrodes)), result.sequence.arrays)
    shades: dict[str, Any] = {"cmap": ListedColormap(["#eeeae2", "#f0c36d"]), "vmin": 0, "vmax": 1}
    verticals = [2]
    ratios = [grid.section_shape()[0]]
    if not grid.planar:
        verticals = [1, *verticals]
        ratios = [np.ptp(grid.y) / np.ptp(grid.x), *ratios]
    panels = figure.subplots(1, len(ratios), squeeze=False)[0]
    figure.set_figheight(min(5.0, 9 * max(ratios) / len(ratios)) + 1.0)
    shown = np.where(np.isnan(result.cell_weights), np.nan, target.any(axis=1, keepdims=True))
    if not grid.planar:
        grid.plan(panels[0], target.max(axis=0), **shades)
    grid.section(panels[-1], shown, target.shape[1] // 2, **shades)
    if water := result.job["ground"].get("water"):
        bed = grid.z[0].min(axis=0)
        panels[-1].fill_between(grid.x, bed, bed.clip(water["level"]), color="#bcdcf0", label="water")
    for axes, vertical in zip(panels, verticals, strict=True):
        places = grid.electrodes[:, [0, vertical]]
        dots = {"ms": 5, "clip_on": False, "in_layout": False}
        axes.plot(*places[~used].T, "o", mfc="white", mec="#777777", label=f"unused ({(~used).sum()})", **dots)
        axes.plot(*places[used].T, "o", color=COLOURS["designed"], label=f"to install ({used.sum()})", **dots)
        for number in {0, len(places) - 1}:
            axes.annotate(str(number + 1), places[number], xytext=(4, 5), textcoords="offset points", fontsize=8)
    if target.any():
        panels[0].plot([], [], "s", color="#f0c36d", ms=9, label="target")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    side = "From the side" if grid.planar else "From above and from the side"
    return f"{side}. The model is shaded; the first and last electrodes are numbered. {grid.exaggeration_note()}"


def _growth(results: dict[str, Result], figure: Figure) -> str:
    quality, electrodes = figure.subplots(1, 2, sharex=True)
    summary = next(iter(results.values())).summary
    by_error = summary.get("objective") == "error"
    for name, result in results.items():
        sizes, values, used = result.history.T
        if (result.summary.get("objective") == "error") != by_error:
            values = values * np.nan  # its history is in another measure
        (line,) = quality.plot(sizes, values, "-o", markevery=[-1], label=name, color=COLOURS.get(name))
        electrodes.plot(sizes, used, "-o", markevery=[-1], color=line.get_color(), drawstyle="steps-post")
    usual = summary["conventional"]
    mark = {"color": COLOURS["conventional"], "marker": "s", "linestyle": ""}
    value = "expected_error" if by_error else "relative_resolution"
    if usual["measurements"]:
        quality.plot(usual["measurements"], dict(usual)[value], label="conventional", **mark)
        electrodes.plot(usual["measurements"], usual["electrodes_used"], **mark)
    if len(results) == 1 and (bound := dict(summary)[f"{value}_bound"]):
        quality.plot(summary["measurements"], bound, "k_", ms=14, label="bound")
    label = "expected error of ln ρ" if by_error else "relative resolution S_r"
    quality.set(xlabel="measurements", ylabel=label, xlim=(0, None), ylim=(0, None))
    electrodes.set(xlabel="measurements", ylabel="electrodes used", ylim=(0, 1.08 * summary["electrodes"]))
    figure.legend(loc="outside upper center", ncols=4)
    return "The design as it grew. Its last point includes the gain from exchanging arrays, where the method does that."


def _pseudosection(result: Result, figure: Figure) -> str:
    grid = PlotGrid.of_cells(result)
    points = np.vstack([grid.electrodes, np.full((2, 3), np.inf)])
    surveys = compared(result, conventional=result.conventional.arrays, designed=result.sequence.arrays)
    panels = figure.subplots(1, len(surveys), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (name, arrays) in zip(panels, surveys.items(), strict=True):
        axes.set(title=f"{name}, {len(arrays):,} readings", xlabel=grid.x_label)
        arrays = arrays[:: len(arrays) // _MOST_MARKERS + 1]
        centres = np.nanmean(np.where(np.isfinite(points), points, np.nan)[arrays], axis=1)
        depths = grid.z.max() - centres[:, 2] if result.buried.any() else median_depths(arrays, points)
        shapes = kinds(arrays, points)
        for kind, label, marker, colour in (
            (ALPHA, "alpha", "o", "#009e73"),
            (BETA, "beta", "^", "#882255"),
            (GAMMA, "gamma", "x", "#444444"),
        ):
            if (own := shapes == kind).any():
                axes.plot(centres[own, 0], depths[own], marker, ms=2.5, alpha=0.55, color=colour, label=label)
    panels[0].set_ylim(min(panels[0].get_ylim()[1], 1.5 * grid.depth[-1]), -0.01 * grid.depth[-1])
    panels[0].set_ylabel("mean electrode depth (m)" if result.buried.any() else "median depth (m)")
    entries = {
        label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=3, markerscale=2.5)
    caption = (
        "Alpha arrays have one dipole within the other, beta arrays have them apart, and gamma arrays interleave them. "
        "Depths are those of a half-space, and not to the horizontal scale."
    )
    return caption if grid.planar else f"{caption} All lines are projected onto one."


def _factors(result: Result, figure: Figure) -> str:
    axes = figure.subplots()
    sets = {"conventional": result.conventional.values["k"], "designed": result.sequence.values["k"]}
    everything = np.concatenate(list(sets.values()))
    everything = everything[np.isfinite(everything)]
    edges = np.geomspace(0.9 * everything.min(), 1.1 * everything.max(), 36)
    for name, factors in sets.items():
        if len(factors):
            label = f"{name}, median {np.median(factors):,.4g} m"
            axes.stairs(np.histogram(factors, edges)[0], edges, fill=True, alpha=0.55, color=COLOURS[name], label=label)
    axes.set(xscale="log", xlabel="geometric factor (m)", ylabel="readings")
    plain_log_axis(axes.xaxis)
    figure.set_figheight(2.8)
    figure.legend(loc="outside upper center", ncols=2)
    return "A large geometric factor means a small voltage. A job with [noise] weighs that against resolution."


def _time(result: Result, figure: Figure) -> str:
    seconds = {
        stage: value for stage, value in result.summary["seconds"].items() if value >= 0.005 and stage != "report"
    }
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(seconds), list(seconds.values()), color=COLOURS["designed"]), fmt="%.2f", padding=3)
    axes.set(xlabel="time (s)")
    axes.invert_yaxis()
    figure.set_figheight(1.0 + 0.24 * len(seconds))
    return f"On {result.summary['ranks']} rank(s) of {result.summary['threads']} thread(s), without start-up."


def _pictures(result: Result, *wanted: tuple[str, str, Callable[[Result, Figure], str]]) -> list[Picture]:
    return [picture(name, heading, partial(draw, result)) for name, heading, draw in wanted]


def crew_pictures(result: Result) -> list[Picture]:
    """Return the pictures of what a design gains by its own objective, how deep it sees, and what is measured."""
    pictures = []
    if len(result.conventional):
        gain = maps.error_gain if result.summary.get("objective") == "error" else maps.resolution_gain
        pictures += _pictures(result, ("gain", "Where the design gains", gain))
    if result.error is not None:  # format version 1 lacks it
        if has_trusted_depth({"trusted_depth": 0.0} | dict(result.summary)) and not result.summary["ground"]["closed"]:
            pictures += _pictures(result, ("trusted_depth", "How deep the image can be trusted", maps.trusted_depths))
        pictures += _pictures(result, ("expected_error", "Expected error", maps.expected_error))
    return pictures + _pictures(result, ("layout", "Electrodes", _layout))


def detail_pictures(result: Result) -> list[Picture]:
    """Return the pictures of a design's readings, its resolution and its search."""
    closed = "ground" in result.summary and result.summary["ground"]["closed"]
    by_depth = [
        ("depth", f"Depth to a resolution of {maps.CONTOUR}", maps.resolved_depths),
        ("pseudosection", "Pseudosection", _pseudosection),
    ]
    return _pictures(
        result,
        ("resolution", "Resolution", maps.resolution),
        ("relative_resolution", "Relative resolution", maps.relative_resolution),
        *([] if closed else by_depth),
        ("geometric_factors", "Geometric factors", _factors),
        ("growth", "The search", lambda result, figure: _growth({"designed": result}, figure)),
        ("time", "Computing time by stage", _time),
    )


def comparison_pictures(results: dict[str, Result]) -> list[Picture]:
    """Return the pictures that set several results side by side."""
    pictures = [picture("growth", "Against survey size", partial(_growth, results))]
    for number, (name, result) in enumerate(results.items(), 1):
        pictures.append(picture(f"layout_{number}", f"{name}: electrodes", partial(_layout, result)))
        pictures.append(
            picture(f"relative_{number}", f"{name}: relative resolution", partial(maps.relative_resolution, result))
        )
    return pictures
