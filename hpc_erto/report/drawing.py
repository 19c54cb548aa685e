"""What the figures share: their look, the axes' coordinates, and panels of cell values."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpc_erto.formats.result import Result
from hpc_erto.survey.layout import Frame

WIDTH = 10.0  # inches
COLOURS = {"designed": "#0072b2", "conventional": "#d55e00", "comprehensive": "#555555"}
_VEIL: Any = {"cmap": LinearSegmentedColormap.from_list("veil", [(1, 1, 1, 0), (1, 1, 1, 1)]), "vmin": 0, "vmax": 1}
_STYLE: Any = {
    "font.size": 12,  # large, since a phone shows a figure at a third of its size
    "axes.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "axes.titley": 1.0,  # placing titles automatically measures every tick again
    "text.parse_math": False,  # titles and folder names are the user's
    "axes.formatter.useoffset": False,
}


@dataclass(frozen=True)
class Picture:
    """A picture is one figure of the report, with its words."""

    name: str
    heading: str
    caption: str
    png: bytes
    inches: float  # its width


def picture(name: str, heading: str, draw: Callable[[Figure], str]) -> Picture:
    """Return a picture by `draw`, which fills the figure, sets its height, and returns the caption."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(WIDTH, 3.4), dpi=110, layout="constrained")
        caption = draw(figure)
        png = io.BytesIO()
        FigureCanvasAgg(figure).print_png(png, metadata={"Software": None})  # savefig would draw it twice
    return Picture(name, heading, caption, png.getvalue(), figure.get_figwidth())


def plain_log_axis(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers."""
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axis.set_minor_formatter(lambda value, _: "")


def log_ticks(low: float, high: float) -> list[float]:
    """Return round values between these for a logarithmic scale, and evenly spaced ones where it is too short."""
    ticks = np.outer(10.0 ** np.arange(-6, 13), [1, 2, 5]).ravel()
    if ((low <= ticks) & (ticks <= high)).sum() < 3:
        ticks = np.asarray(MaxNLocator(5).tick_values(low, high))
    return ticks[(low <= ticks) & (ticks <= high)].tolist()


@dataclass(frozen=True, eq=False)
class PlotGrid:
    """A plot grid holds cells and electrodes, in the user's coordinates where those are short and not turned."""

    x: np.ndarray
    y: np.ndarray
    depth: np.ndarray
    z: np.ndarray  # (layers + 1, y + 1, x + 1)
    electrodes: np.ndarray
    x_label: str
    y_label: str
    z_label: str = "z (m)"

    @classmethod
    def in_frame(
        cls, frame: Frame, electrodes: np.ndarray, x: np.ndarray, y: np.ndarray, depth: np.ndarray, z: np.ndarray
    ) -> "PlotGrid":
        """Return the grid of these local electrodes, edges and corner elevations."""
        if np.array_equal(frame.rotation[::2], np.eye(3)[:2]):  # the section of a body lies level
            shift = np.insert(frame.origin[:2], 1, 0.0)
            return cls(x + shift[0], y, depth, z + shift[2], electrodes + shift, "x (m)", "z (m)", "y (m)")
        own = np.array_equal(frame.rotation, np.eye(3)) and np.abs(frame.origin[:2]).max() < 1e4
        shift = frame.origin if own else np.array([0.0, 0.0, frame.origin[2]])
        labels = ("x (m)", "y (m)") if own else ("distance along the line (m)", "distance across (m)")
        return cls(x + shift[0], y + shift[1], depth, z + shift[2], electrodes + shift, *labels)

    @classmethod
    def of(cls, result: Result, x: np.ndarray, y: np.ndarray, depth: np.ndarray, z: np.ndarray) -> "PlotGrid":
        """Return the grid of these local edges and corner elevations, with a result's electrodes."""
        return cls.in_frame(Frame(result.frame[0], result.frame[1:]), result.local_electrodes, x, y, depth, z)

    @classmethod
    def of_cells(cls, result: Result) -> "PlotGrid":
        """Return the grid of a result's own cells."""
        return cls.of(result, result.cell_x, result.cell_y, result.cell_depth, result.cell_z)

    @property
    def planar(self) -> bool:
        """Return whether the grid is a 2.5-D section."""
        return bool(np.isinf(self.y[0]))

    def section_shape(self) -> tuple[float, int]:
        """Return a section's height over its width as drawn, and the vertical exaggeration that makes it readable."""
        aspect = float(np.ptp(self.z) / np.ptp(self.x))
        exaggeration = max(1, int(np.ceil(0.1 / aspect)))
        return aspect * exaggeration, exaggeration

    def exaggeration_note(self) -> str:
        """Return a sentence that says how sections are stretched."""
        exaggeration = self.section_shape()[1]
        if exaggeration > 1:
            return f"Sections are exaggerated {exaggeration} times vertically."
        return "Sections are true to scale."

    def section(self, axes: Axes, values: np.ndarray, row: int, veil: np.ndarray | None = None, **colours: Any) -> Any:
        """Draw the vertical cut through one row of (layers, y, x) values."""
        z = self.z[:, row : row + 2].mean(axis=1)
        mesh = axes.pcolormesh(np.broadcast_to(self.x, z.shape), z, values[:, row], **colours)
        if veil is not None:
            axes.pcolormesh(np.broadcast_to(self.x, z.shape), z, veil[:, row], **_VEIL)
        if self.planar:
            axes.plot(*self.electrodes[:, ::2].T, ".", color="black", markersize=2.5, clip_on=False)
        axes.set(xlabel=self.x_label, ylabel=self.z_label, aspect=self.section_shape()[1])
        return mesh

    def plan(self, axes: Axes, values: np.ndarray, veil: np.ndarray | None = None, **colours: Any) -> Any:
        """Draw (y, x) values from above."""
        mesh = axes.pcolormesh(self.x, self.y, values, **colours)
        if veil is not None:
            axes.pcolormesh(self.x, self.y, veil, **_VEIL)
        axes.set(xlabel=self.x_label, ylabel=self.y_label, aspect=1)
        return mesh

    def _layer_name(self, layer: int) -> str:
        if np.ptp(self.z[0] - self.z[-1]) > 0.01 * self.depth[-1]:  # layers thin above a tank's floor
            return f"layer {layer + 1} of {len(self.depth) - 1}"
        return f"depth {self.depth[layer]:.3g}–{self.depth[layer + 1]:.3g} m"

    def _cut_name(self, row: int) -> str:
        return f"cut at y = {self.y[row : row + 2].mean():.4g} m"

    def panels(
        self, figure: Figure, sets: dict[str, np.ndarray], label: str, layers: list[int], row: int,
        veil: np.ndarray | None = None, **colours: Any
    ) -> None:  # fmt: skip
        """Draw each set of values on one colour scale: as a section, or as depth slices above a cut at one row.

        A `veil` fades a lone set by cell, from 0 to 1.
        """
        aspect = self.section_shape()[0]
        count = len(sets)
        if self.planar:
            stacked = aspect < 0.45
            table = figure.subplots(*((count, 1) if stacked else (1, count)), sharex=True, sharey=True, squeeze=False)
            height = count * (min(2.6, 8 * aspect) + 0.35) if stacked else min(7.0, 8 * aspect / count) + 0.4
            if not stacked:
                figure.set_figwidth(min(WIDTH, count * height / aspect + 2.0))
            for axes, (name, values) in zip(table.ravel(), sets.items(), strict=True):
                mesh = self.section(axes, values, 0, veil, **colours)
                axes.set_title(name)
        elif count == 1:
            (values,) = sets.values()
            ratio = min(1.3, np.ptp(self.y) / np.ptp(self.x))
            table = figure.subplots(len(layers) // 2 + 1, 2, squeeze=False)
            height = len(table) * (min(2.8, 4 * ratio) + 0.8)
            for axes, layer in zip(table.ravel(), layers, strict=False):
                self.plan(axes, values[layer], None if veil is None else veil[layer], **colours)
                axes.set_title(self._layer_name(layer))
            mesh = self.section(cut := table.ravel()[len(layers)], values, row, veil, **colours)
            cut.set_title(self._cut_name(row))
            for axes in table.ravel()[len(layers) + 1 :]:
                axes.set_visible(False)
        else:
            ratios = [min(1.3, np.ptp(self.y) / np.ptp(self.x))] * len(layers) + [aspect]
            table = figure.subplots(len(ratios), count, sharex=True, sharey="row", squeeze=False, height_ratios=ratios)
            height = sum(ratios) * min(8 / count, 3.0) + 0.6 * len(ratios)
            figure.set_figwidth(min(WIDTH, 3.1 * count + 1.6))
            for column, (name, values) in zip(table.T, sets.items(), strict=True):
                for axes, layer in zip(column, layers, strict=False):
                    self.plan(axes, values[layer], **colours)
                    axes.set_title(f"{name}\n{self._layer_name(layer)}")
                mesh = self.section(column[-1], values, row, **colours)
                column[-1].set_title(f"{name}\n{self._cut_name(row)}")
        for axes in table.ravel():
            if self.planar or count > 1:
                axes.label_outer()
            axes.locator_params(nbins=8 if self.planar and table.shape[1] == 1 else 4)
        figure.set_figheight(height + 0.5)
        bar = figure.colorbar(mesh, ax=table, label=label, shrink=min(0.9, 4 / height), aspect=25)
        if isinstance(colours.get("norm"), PowerNorm):
            bar.set_ticks([0, 0.05, 0.2, 0.4, 0.6, 0.8, 1])
        if colours.get("norm") == "log":
            bar.set_ticks(log_ticks(mesh.norm.vmin, mesh.norm.vmax))
            plain_log_axis(bar.ax.yaxis)
