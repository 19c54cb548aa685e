"""The job's prior, and the zone whose expected error counts."""

import numpy as np

from hpc_erto.estimation.prior import Prior
from hpc_erto.job import schema
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.surroundings import box_centres, outer_boxes
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.symmetry import Mirror, Symmetry

# As shares of the layout's length. A line of 48 electrodes at 1 m gets about 8 m, 2.5 m and 9 m.
_HORIZONTAL = 1 / 6
_VERTICAL = 1 / 19
_ZONE_DEPTH = 1 / 5


def with_lengths(options: schema.PriorKeys, layout: Layout) -> schema.PriorKeys:
    """Return the prior's keys with their correlation lengths in metres, by default in proportion to the layout."""
    length = max(float(np.ptp(layout.local, axis=0).max()), 6 * layout.spacing)
    usual_vertical = _HORIZONTAL if layout.form == "body" else _VERTICAL  # a body has no bedding
    lengths = schema.CorrelationKeys(
        horizontal=options.correlation.horizontal or float(f"{_HORIZONTAL * length:.3g}"),
        vertical=options.correlation.vertical or float(f"{usual_vertical * length:.3g}"),
    )
    return options.model_copy(update={"correlation": lengths})


def zone_under(layout: Layout, terrain: Terrain, cells: Cells) -> np.ndarray:
    """Return a flag for each cell under the electrodes, down to what the longest array sees or the deepest is at."""
    if layout.form == "body":
        return np.ones(cells.count, bool)
    extent = np.ptp(layout.local[:, :2], axis=0)
    low, high = np.moveaxis(cells.bounds, 1, 0)
    depth = max(_ZONE_DEPTH * extent.max(), terrain.unplace(layout.local)[:, 2].max() + layout.spacing / 2)
    slack = np.where(extent > layout.spacing / 2, 1e-6, -1e-6 - layout.spacing / 2)  # beside a lone hole or line too
    under = ((high[:, :2] > slack) & (low[:, :2] < extent - slack)).all(axis=1)
    return under & (cells.centres[:, 2] <= max(depth, cells.centres[under, 2].min()))


def volume_shares(cells: Cells, zone: np.ndarray) -> np.ndarray:
    """Return each cell's share of the volume whose error counts, given its weight in the `zone`."""
    sides = np.diff(cells.bounds, axis=1)[:, 0]
    volumes = zone * np.where(np.isfinite(sides), sides, 1.0).prod(axis=1)
    return volumes / volumes.sum()


def prior_of(options: schema.PriorKeys, layout: Layout, cells: Cells, zone: np.ndarray, symmetry: Symmetry) -> Prior:
    """Return the prior over the cells and outer boxes. `options` has its lengths, and `zone` weighs the cells."""
    horizontal = options.correlation.horizontal
    vertical = options.correlation.vertical
    outer = box_centres(outer_boxes(cells))
    boxes = []
    for images in symmetry.cells:  # each reflection turns x, y or both about the model's middle
        moved = np.arange(len(outer))
        for axis in np.flatnonzero(np.abs(cells.centres[images] - cells.centres).max(axis=0) > 1e-3 * layout.spacing):
            mirror = Mirror(int(axis), float(np.ptp(layout.local[:, axis]) / 2), 1e-3 * layout.spacing)
            if (permutation := mirror.permutation(outer)) is not None:
                moved = permutation[moved]
        boxes.append(cells.count + moved)
    places = np.vstack([cells.centres, outer]) / np.array([horizontal, horizontal, vertical])
    shares = np.append(volume_shares(cells, zone), np.zeros(len(outer)))
    return Prior(options.deviation, places, shares, Symmetry(symmetry.electrodes, np.hstack([symmetry.cells, boxes])))
