"""Maps of a result's cells: what the design gains, how deep its image holds, and its error and resolution."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from hpc_erto.assessment.trusted_depth import TRUSTED_SHARE, contour_depths, thinning, variance_removed
from hpc_erto.formats.result import Result
from hpc_erto.report.drawing import COLOURS, PlotGrid

CONTOUR = 0.05  # the resolution that Loke et al. (2014) take as significant
TRUSTED_CAPTION = (
    "Down to this depth the readings remove at least half of the variance that the ground is assumed to have. "
    "Below it, an image shows more of what was assumed than of what was measured."
)
_STYLES = {"conventional": "--", "designed": "-", "comprehensive": ":"}


def compared(result: Result, **surveys: Any) -> dict[str, Any]:
    """Return the values by survey, without the conventional one where no usual array fits the job."""
    return {name: values for name, values in surveys.items() if name != "conventional" or len(result.conventional)}


def target_cells(result: Result) -> np.ndarray:
    """Return a flag for each cell of the job's target, if it has one."""
    weights = np.nan_to_num(result.cell_weights)
    return (weights >= 0.5 * weights.max()) & ("target" in result.job)


def _resolutions(result: Result) -> dict[str, np.ndarray]:
    usual = result.resolution_conventional
    best = result.resolution_comprehensive
    return compared(result, conventional=usual, designed=result.resolution, comprehensive=best)


def _errors(result: Result) -> dict[str, np.ndarray]:
    return compared(result, conventional=result.error_conventional, designed=result.error)


def _cuts(result: Result) -> tuple[list[int], int]:
    """Return three layers down to where resolution ends, or to the target's base; and the row through the middle."""
    target = target_cells(result)
    resolved = target if target.any() else np.nan_to_num(result.resolution_comprehensive) > CONTOUR
    layers, rows, _ = np.nonzero(resolved) if resolved.any() else np.zeros((3, 1), int)
    return sorted({0, int(layers.max()) // 2, int(np.quantile(layers, 0.9))}), int(np.median(rows))


def _gain(result: Result, gains: np.ndarray, label: str, figure: Figure) -> str:
    grid = PlotGrid.of_cells(result)
    limit = max(1.0, float(np.nanquantile(np.abs(gains), 0.99)))
    grid.panels(figure, {"": gains}, label, *_cuts(result), cmap="RdBu", vmin=-limit, vmax=limit)
    return (
        "Blue is where the design is better than the conventional survey, and red where it is worse. "
        f"{grid.exaggeration_note()}"
    )


def error_gain(result: Result, figure: Figure) -> str:
    """Draw by how much the design's expected error is below the conventional survey's."""
    assert result.error is not None and result.error_conventional is not None
    return _gain(result, 100 * (1 - result.error / result.error_conventional), "less error (%)", figure)


def resolution_gain(result: Result, figure: Figure) -> str:
    """Draw how much more the design resolves than the conventional survey, as a share of what all candidates do."""
    gains = (result.resolution - result.resolution_conventional) / result.resolution_comprehensive.clip(1e-10)
    caption = _gain(result, 100 * gains, "more resolution (%)", figure)
    return f"The difference in resolution, as a share of what all candidates together would give. {caption}"


def resolution(result: Result, figure: Figure) -> str:
    """Draw each survey's resolution."""
    grid = PlotGrid.of_cells(result)
    grid.panels(figure, _resolutions(result), "resolution R", *_cuts(result), cmap="viridis", norm=PowerNorm(0.5, 0, 1))
    return (
        "1 is a cell that the data determine alone, and 0 one that they do not see. The comprehensive set is every "
        f"candidate together. Colours follow the square root of R. {grid.exaggeration_note()}"
    )


def relative_resolution(result: Result, figure: Figure) -> str:
    """Draw each survey's resolution over that of all candidates."""
    grid = PlotGrid.of_cells(result)
    comprehensive = result.resolution_comprehensive.clip(1e-10)
    ratios = {name: values / comprehensive for name, values in _resolutions(result).items() if name != "comprehensive"}
    grid.panels(figure, ratios, "R / R of all candidates", *_cuts(result), cmap="cividis", vmin=0, vmax=1)
    return (
        f"The comprehensive set is 1 everywhere, and S_r is the weighted mean of this ratio. {grid.exaggeration_note()}"
    )


def expected_error(result: Result, figure: Figure) -> str:
    """Draw each survey's expected error."""
    grid = PlotGrid.of_cells(result)
    prior = result.summary["prior"]["deviation"]
    grid.panels(figure, _errors(result), "error of ln ρ", *_cuts(result), cmap="magma_r", vmin=0, vmax=prior)
    return (
        f"The error that a survey is expected to leave in each cell, of {prior:.2g} before the survey. An error of "
        f"0.1 is about 10 % in resistivity. {grid.exaggeration_note()}"
    )


def draw_depths(grid: PlotGrid, sets: dict[str, np.ndarray], level: float, figure: Figure) -> None:
    """Draw the depth at which each set of cell values falls through the level: as curves, or as plans in 3-D."""
    depths = {
        name: thinning(grid.depth, grid.z) * contour_depths(cells, grid.depth, level) for name, cells in sets.items()
    }
    if grid.planar:
        axes = figure.subplots()
        centres = (grid.x[1:] + grid.x[:-1]) / 2
        for name, values in depths.items():
            colour = COLOURS.get(name, COLOURS["designed"])
            axes.plot(centres, values[0], _STYLES.get(name, "-"), color=colour, label=name, linewidth=2)
        axes.set(xlabel=grid.x_label, ylabel="depth (m)", ylim=(grid.depth[-1], 0))
        figure.legend(loc="outside upper center", ncols=3)
        figure.set_figheight(2.9)
        return
    panels = figure.subplots(1, len(depths), sharey=True, squeeze=False)[0]
    deepest = max(values.max() for values in depths.values())
    for axes, (name, values) in zip(panels, depths.items(), strict=True):
        mesh = grid.plan(axes, values, cmap="viridis", vmin=0, vmax=deepest)
        axes.set_title(name)
        axes.label_outer()
    figure.set_figheight(min(4.5, 8 / len(depths) * np.ptp(grid.y) / np.ptp(grid.x)) + 0.9)
    figure.colorbar(mesh, ax=panels, label="depth (m)")


def trusted_depths(result: Result, figure: Figure) -> str:
    """Draw the depth to which each survey's image can be trusted."""
    prior = result.summary["prior"]["deviation"]
    removed = {name: variance_removed(errors, prior) for name, errors in _errors(result).items()}
    draw_depths(PlotGrid.of_cells(result), removed, TRUSTED_SHARE, figure)
    return TRUSTED_CAPTION


def resolved_depths(result: Result, figure: Figure) -> str:
    """Draw the depth at which each survey's resolution falls to CONTOUR."""
    draw_depths(PlotGrid.of_cells(result), _resolutions(result), CONTOUR, figure)
    return f"The depth at which resolution falls to {CONTOUR}, which Loke et al. (2014) take as the least that counts."
