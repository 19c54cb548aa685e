"""The model cells whose resolution a design improves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Layout

MAX_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells are boxes in local x, y and depth, numbered along x, then y, then down. They drape over topography."""

    x: np.ndarray  # edges, metres
    y: np.ndarray  # edges; (−inf, inf) for a 2.5-D model
    depth: np.ndarray  # edges
    active: np.ndarray  # the boxes that are cells: all of them, unless an imported mesh leaves some empty

    @property
    def planar(self) -> bool:
        """Return whether the model is a 2.5-D section, whose cells are endless along y."""
        return bool(np.isinf(self.y[0]))

    @property
    def dimensions(self) -> str:
        """Return "2.5-D" or "3-D"."""
        return "2.5-D" if self.planar else "3-D"

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the number of boxes down, along y and along x."""
        return len(self.depth) - 1, len(self.y) - 1, len(self.x) - 1

    @property
    def count(self) -> int:
        """Return the number of cells."""
        return len(self.active)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Return each cell's low and high x, y and depth, as (cells, 2, 3) metres."""
        k, j, i = np.unravel_index(self.active, self.shape)
        return np.stack([np.column_stack([self.x[i + s], self.y[j + s], self.depth[k + s]]) for s in (0, 1)], axis=1)

    @cached_property
    def centres(self) -> np.ndarray:
        """Return each cell's middle x, y and depth, as (cells, 3) metres."""
        return np.where(np.isfinite(self.bounds), self.bounds, 0.0).mean(axis=1)

    def in_section(self, points: np.ndarray) -> np.ndarray:
        """Return the points, moved onto y = 0 if the model is 2.5-D."""
        return points * [1, 0, 1] if self.planar else points

    def on_grid(self, values: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """Return values by cell as (layers, y, x)."""
        grid = np.full(int(np.prod(self.shape)), empty)
        grid[self.active] = values
        return grid.reshape(self.shape)

    def containing(self, points: np.ndarray) -> np.ndarray:
        """Return the cell of each (x, y, depth), or −1."""
        padded = np.pad(self.on_grid(np.arange(self.count), -1), 1, constant_values=-1)
        i, j, k = (np.searchsorted(edges, points[:, axis]) for axis, edges in enumerate((self.x, self.y, self.depth)))
        return padded[k, j, i]

    def corner_elevations(self, terrain: Terrain) -> np.ndarray:
        """Return the local z of the boxes' corners, as (layers + 1, y + 1, x + 1) metres."""
        depth, y, x = np.meshgrid(self.depth, np.zeros(2) if self.planar else self.y, self.x, indexing="ij")
        return terrain.place(np.column_stack([x.ravel(), y.ravel(), depth.ravel()]))[:, 2].reshape(x.shape)

    def neighbours(self) -> np.ndarray:
        """Return the cells on either side of each inner face, as (faces, 2)."""
        grid = self.on_grid(np.arange(self.count), -1)
        sides = [np.moveaxis(grid, axis, 0) for axis in range(3)]
        pairs = np.vstack([np.column_stack([side[:-1].ravel(), side[1:].ravel()]) for side in sides])
        return pairs[(pairs >= 0).all(axis=1)]


@dataclass(frozen=True)
class CellSizes:
    """The geometry of the job's [model] in metres, with no key left open."""

    planar: bool
    cell_size: float
    padding: float
    layers: int
    first_layer: float
    layer_growth: float
    centred: bool  # what the last cell overhangs is shared between both ends, which keeps a mirror symmetry


def build_cells(model: CellSizes, layout: Layout, tank: np.ndarray | None) -> Cells:
    """Return the cells under a layout. They start at its corner less the padding, and end at a tank's walls."""
    size = model.cell_size
    planar = model.planar
    width = np.ptp(layout.local[:, :2], axis=0) + 2 * model.padding
    columns = np.maximum(1, np.ceil(width / size - 1e-6))
    if (count := model.layers * columns[: 1 if planar else 2].prod()) > MAX_CELLS:
        raise InputError(
            f"the model has {count:,.0f} cells, too many for any memory (the limit is {MAX_CELLS:,}); "
            "raise model.cell_size, or lower model.padding or model.layers"
        )
    starts = np.full(2, -model.padding)
    if model.centred:
        starts -= (columns * size - width) / 2
    edges = [start + size * np.arange(number + 1) for start, number in zip(starts, columns, strict=True)]
    with np.errstate(over="ignore"):
        edges.append(np.append(0.0, np.cumsum(model.first_layer * model.layer_growth ** np.arange(model.layers))))
    if tank is not None:
        edges = [_clip(axis, low, high) for axis, low, high in zip(edges, *tank, strict=True)]
    if edges[2][-1] > 1e6:
        raise InputError(f"the model is {edges[2][-1]:.3g} m deep; lower model.layers or model.layer_growth")
    x, y, depth = edges
    y = np.array([-np.inf, np.inf]) if planar else y
    return Cells(x, y, depth, np.arange((len(x) - 1) * (len(y) - 1) * (len(depth) - 1)))


def _clip(edges: np.ndarray, low: float, high: float) -> np.ndarray:
    sliver = 0.2 * np.diff(edges).min()
    kept = edges[(edges > low + sliver) & (edges < high - sliver)]
    if edges[0] <= low + sliver:
        kept = np.append(low, kept)
    if edges[-1] >= high - sliver:
        kept = np.append(kept, high)
    return kept
