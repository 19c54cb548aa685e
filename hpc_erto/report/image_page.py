"""report.html of an inversion: the image, its error and the fit."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hpc_erto import __version__
from hpc_erto.assessment.trusted_depth import TRUSTED_SHARE
from hpc_erto.errors import InputError
from hpc_erto.formats.image import StoredImage
from hpc_erto.report import wording
from hpc_erto.report.drawing import COLOURS, Picture, PlotGrid, picture
from hpc_erto.report.maps import TRUSTED_CAPTION, draw_depths
from hpc_erto.report.rendering import Passage, figures_beside, render

_WIDEST_RESIDUAL = 6.0  # standard deviations that are drawn
_THICKEST_VEIL = 0.9
_UNSEEN = 0.2  # the share of the prior's variance at which the image has faded fully
_MOST_SLICES = 24


def _grid(image: StoredImage) -> PlotGrid:
    return PlotGrid.in_frame(image.local_frame, image.electrodes, image.x, image.y, image.depth, image.z)


def _within(edges: np.ndarray, value: float, flag: str) -> int:
    if not edges[0] <= value <= edges[-1]:
        raise InputError(f"{flag} {value:g} is outside the image, which runs from {edges[0]:.4g} to {edges[-1]:.4g} m")
    return int(edges[1:-1].searchsorted(value, "right"))


class View(NamedTuple):
    """A view is the user's choice of colours and slices."""

    ohm_metres: tuple[float, float] | None = None  # the ends of the colour scale
    depths: list[float] | None = None  # of the slices
    cut: float | None = None  # the y of the upright cut, as the pictures' axes have it

    @property
    def sliced(self) -> bool:
        """Return whether any slice is chosen."""
        return bool(self.depths) or self.cut is not None

    def slices(self, image: StoredImage) -> tuple[list[int], int]:
        """Return the layers and the row to show."""
        grid = _grid(image)
        if grid.planar and self.sliced:
            raise InputError("this image is a section, which has no slices; leave out --depth and --cut")
        usual = [int(np.quantile(np.flatnonzero(image.counted), share)) for share in (0.0, 0.4, 0.85)]
        layers = sorted({*([_within(grid.depth, depth, "--depth") for depth in self.depths or []] or usual)})
        if len(layers) > _MOST_SLICES:
            raise InputError(f"--depth gives {len(layers)} slices, and the limit is {_MOST_SLICES}")
        return layers, (len(grid.y) - 1) // 2 if self.cut is None else _within(grid.y, self.cut, "--cut")

    def colour_range(self, image: StoredImage) -> tuple[float, float]:
        """Return the ends of the colour scale. By default it holds nearly all the cells that have not faded."""
        if self.ohm_metres and not 0 < self.ohm_metres[0] < self.ohm_metres[1] < np.inf:
            raise InputError("--range needs a low and a high resistivity, both above 0")
        shown = image.resistivity[image.seen >= min(_UNSEEN, np.nanmedian(image.seen))]
        low, high = self.ohm_metres or np.quantile(shown, [0.005, 0.995]) * [0.95, 1.05]
        return low, high


def _trusted_depths(image: StoredImage, figure: Figure) -> str:
    draw_depths(_grid(image), {"this survey": image.seen}, TRUSTED_SHARE, figure)
    return TRUSTED_CAPTION


def _cells(image: StoredImage, view: View, name: str, label: str, words: str, figure: Figure, **colours: Any) -> str:
    grid = _grid(image)
    grid.panels(figure, {name: getattr(image, name)}, label, *view.slices(image), **colours)
    return f"{words} {grid.exaggeration_note()}"


def image_picture(image: StoredImage, view: View) -> Picture:
    """Return the resistivities, which fade where they cannot be trusted."""
    low, high = view.colour_range(image)
    veil = _THICKEST_VEIL * ((TRUSTED_SHARE - image.seen) / (TRUSTED_SHARE - _UNSEEN)).clip(0, 1)
    words = "The likeliest ground. It fades where it shows more of what was assumed than of what was measured."
    draw = partial(_cells, image, view, "resistivity", "resistivity (Ωm)", words)
    return picture("image", "The image", partial(draw, veil=veil, cmap="viridis", norm="log", vmin=low, vmax=high))


def _fit(image: StoredImage, figure: Figure) -> str:
    by_reading, counts = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    residuals = image.residuals.clip(-_WIDEST_RESIDUAL, _WIDEST_RESIDUAL)
    numbers = np.arange(len(residuals)) + 1
    for flags, colour in ((~image.outliers, COLOURS["designed"]), (image.outliers, COLOURS["conventional"])):
        by_reading.plot(numbers[flags], residuals[flags], ".", markersize=3, color=colour)
    by_reading.set(xlabel="reading", ylabel="misfit over the noise")
    heights, edges = np.histogram(residuals, 36, (-_WIDEST_RESIDUAL, _WIDEST_RESIDUAL))
    counts.stairs(heights, edges, orientation="horizontal", fill=True, color=COLOURS["designed"])
    counts.set(xlabel="readings")
    return (
        "Where the image fits, the readings scatter evenly about 0, mostly within ±2. Outliers are orange, and are "
        f"drawn no farther out than ±{_WIDEST_RESIDUAL:g}. fit.csv has every reading."
    )


def write_image_report(path: Path, image: StoredImage, view: View) -> None:
    """Write an inversion's page, and its figures beside it."""
    summary = image.summary
    words = (
        "The standard deviation of ln ρ: 0.1 is about 10 % of the resistivity. It is large at depth, and beside a "
        "contrast, whose place is uncertain."
    )
    errors = partial(
        _cells, image, view, "error", "error of ln ρ", words, cmap="magma_r", vmin=0.0, vmax=np.nanmax(image.error)
    )
    pictures = [image_picture(image, view), picture("error", "Its error", errors)]
    if wording.has_trusted_depth(summary):
        pictures.append(picture("trusted_depth", "How deep it can be trusted", partial(_trusted_depths, image)))
    pictures.append(picture("fit", "The fit", partial(_fit, image)))
    subtitle = (
        f"{summary['electrodes']:,} electrodes ({summary['layout']}), {summary['cells']:,} cells, {summary['physics']}."
    )
    passages = [Passage(sentences=wording.describe_inversion(summary), boxed=True), Passage(pictures=pictures)]
    render(path, figures_beside(path), image.title, subtitle, passages, {"Versions": {"hpc-erto": __version__}})
