"""The model cells whose resolution a design improves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.job import Model
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Layout

MAX_CELLS = 2_000_000
_USUAL_CELLS = 6000  # default cells grow beyond the electrode spacing rather than exceed this number


@dataclass(frozen=True, eq=False)
class Cells:
    """Boxes in local x, y and depth, numbered along x, then y, then down. They drape over any topography."""

    x: np.ndarray  # edges, metres
    y: np.ndarray  # edges; (−inf, inf) for a 2.5-D model
    depth: np.ndarray  # edges
    active: np.ndarray  # the boxes that are cells: all of them, unless an imported mesh leaves some empty

    @property
    def planar(self) -> bool:
        return bool(np.isinf(self.y[0]))

    @property
    def dimensions(self) -> str:
        return "2.5-D" if self.planar else "3-D"

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.depth) - 1, len(self.y) - 1, len(self.x) - 1

    @property
    def count(self) -> int:
        return len(self.active)

    @cached_property
    def bounds(self) -> np.ndarray:
        """(cells, 2, 3): the low and high x, y and depth."""
        k, j, i = np.unravel_index(self.active, self.shape)
        return np.stack([np.column_stack([self.x[i + s], self.y[j + s], self.depth[k + s]]) for s in (0, 1)], axis=1)

    @cached_property
    def centres(self) -> np.ndarray:
        """(cells, 3): x, y and depth."""
        return np.where(np.isfinite(self.bounds), self.bounds, 0.0).mean(axis=1)

    def on_grid(self, values: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """Values by cell as (layers, y, x)."""
        grid = np.full(int(np.prod(self.shape)), empty)
        grid[self.active] = values
        return grid.reshape(self.shape)

    def containing(self, points: np.ndarray) -> np.ndarray:
        """The cell of each (x, y, depth), or −1."""
        padded = np.pad(self.on_grid(np.arange(self.count), -1), 1, constant_values=-1)
        i, j, k = (np.searchsorted(edges, points[:, axis]) for axis, edges in enumerate((self.x, self.y, self.depth)))
        return padded[k, j, i]

    def corner_elevations(self, terrain: Terrain) -> np.ndarray:
        """(layers + 1, y + 1, x + 1): local z of the boxes' corners."""
        depth, y, x = np.meshgrid(self.depth, np.zeros(2) if self.planar else self.y, self.x, indexing="ij")
        return terrain.place(np.column_stack([x.ravel(), y.ravel(), depth.ravel()]))[:, 2].reshape(x.shape)

    def neighbours(self) -> np.ndarray:
        """(faces, 2): the cells on either side of each inner face."""
        grid = self.on_grid(np.arange(self.count), -1)
        sides = [np.moveaxis(grid, axis, 0) for axis in range(3)]
        pairs = np.vstack([np.column_stack([side[:-1].ravel(), side[1:].ravel()]) for side in sides])
        return pairs[(pairs >= 0).all(axis=1)]


def _layers_to(depth: float, first: float, growth: float) -> int:
    count = depth / first if growth == 1 else np.log1p(depth * (growth - 1) / first) / np.log(growth)
    return int(np.ceil(count - 1e-9))


def with_defaults(model: Model, layout: Layout, deepest: float, tank: np.ndarray | None) -> Model:
    """Fill in what the job leaves open, in proportion to the layout; `deepest` is the lowest electrode's depth."""
    planar, spacing = model.dimensions == 2, layout.spacing
    extent = np.ptp(layout.local[:, :2], axis=0)
    depth = max(deepest + 2 * spacing if deepest else 0.0, (0.3 if planar else 0.25) * extent.max(), 1.5 * spacing)
    growth = model.layer_growth or (1.0 if deepest else 1.1)
    size = spacing
    while True:
        cell = model.cell_size or size
        first = model.first_layer or size * (1.0 if deepest else 0.3 if planar else 0.5)
        layers = model.layers or _layers_to(depth, first, growth)
        padding = model.padding
        if padding is None:
            padding = cell * (2 if deepest else 0 if planar else 4)
            if tank is not None:
                padding = cell * np.ceil(np.abs(tank[:, :2] - [[0, 0], extent]).max() / cell - 1e-9)
        columns = np.ceil((extent + 2 * padding) / cell)[: 1 if planar else 2].prod()
        if model.cell_size or columns * layers <= _USUAL_CELLS * (1 + layout.count / 256) or size > extent.max():
            break
        size += spacing
    values = {"cell_size": cell, "first_layer": first, "layer_growth": growth, "layers": layers}
    return model.model_copy(update=values | {"padding": model.padding if model.padding is not None else float(padding)})


def build_cells(model: Model, layout: Layout, tank: np.ndarray | None, centred: bool) -> Cells:
    """Cells for a model without open keys, cut off at a tank's walls (its low and high x, y and depth).

    Edges start at the first electrode minus the padding. If `centred`, what the last cell overhangs is
    shared between both ends instead, which keeps a mirror symmetry.
    """
    assert model.cell_size and model.layers and model.first_layer and model.layer_growth and model.padding is not None
    size, planar = model.cell_size, model.dimensions == 2
    width = np.ptp(layout.local[:, :2], axis=0) + 2 * model.padding
    columns = np.maximum(1, np.ceil(width / size - 1e-6))
    if (count := model.layers * columns[: 1 if planar else 2].prod()) > MAX_CELLS:
        raise InputError(
            f"the model has {count:,.0f} cells, too many for any memory (the limit is {MAX_CELLS:,}); "
            "raise model.cell_size, or lower model.padding or model.layers"
        )
    starts = -model.padding - centred * (columns * size - width) / 2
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
    inner = edges[(edges > low + sliver) & (edges < high - sliver)]
    return np.concatenate([[low][: int(edges[0] <= low + sliver)], inner, [high][: int(edges[-1] >= high - sliver)]])
