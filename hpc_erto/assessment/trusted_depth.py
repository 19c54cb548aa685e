"""How much of an image can be trusted. Cell values are (layers, y, x), and NaN where there is no cell."""

import numpy as np

from hpc_erto.formats.summary import Trusted
from hpc_erto.physics.ground import Ground

TRUSTED_SHARE = 0.5  # of the prior's variance that the readings must remove, so that they outweigh what was assumed


def contour_depths(values: np.ndarray, edges: np.ndarray, level: float) -> np.ndarray:
    """Return each column's depth at which positive values last fall through the level; 0 if they are never above it."""
    values = np.log(np.nan_to_num(values).clip(1e-12))
    centres = (edges[1:] + edges[:-1]) / 2
    above = values >= np.log(level)
    last = len(values) - 1 - above[::-1].argmax(axis=0)
    following = (last + 1).clip(max=len(values) - 1)
    upper, lower = (np.take_along_axis(values, layer[None], 0)[0] for layer in (last, following))
    share = np.divide(upper - np.log(level), upper - lower, out=np.zeros(upper.shape), where=upper > lower)
    return np.where(above.any(axis=0), centres[last] + share * (centres[following] - centres[last]), 0.0)


def thinning(edges: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return each column's thickness over the nominal one, from its corners' elevations. Layers thin above a floor."""
    thickness = corners[0] - corners[-1]
    return (thickness[:-1, :-1] + thickness[1:, 1:]) / (2 * edges[-1])


def variance_removed(errors: np.ndarray, deviation: float) -> np.ndarray:
    """Return the share of the prior's variance that is gone where ln ρ has these errors: 1 − (error / deviation)²."""
    return 1 - (errors / deviation) ** 2


def trusted_part(errors: np.ndarray, deviation: float, ground: Ground) -> Trusted:
    """Return the trusted depth under electrodes on the surface, and among any others a share of the volume."""
    if ground.terrain.tank is None and ground.layout.kind not in ("boreholes", "cavity"):
        return {"trusted_depth": _trusted_depth(errors, deviation, ground), "trusted_share": None}
    cells = ground.cells
    sides = np.diff(cells.bounds, axis=1)[:, 0]
    volumes = np.where(np.isfinite(sides), sides, 1.0).prod(axis=1) * _among_electrodes(ground)
    trusted = variance_removed(errors[: cells.count], deviation) >= TRUSTED_SHARE
    return {"trusted_depth": None, "trusted_share": float(volumes @ trusted / volumes.sum())}


def _among_electrodes(ground: Ground) -> np.ndarray:
    """Return a flag for each cell of a closed body, or else within the box round the electrodes.

    Along an axis on which they hardly spread, as across a lone hole, the box reaches a spacing beyond them.
    """
    cells = ground.cells
    if ground.terrain.tank is not None:
        return np.ones(cells.count, bool)
    points = ground.terrain.unplace(ground.layout.local)
    spacing = ground.layout.spacing
    slack = np.where(np.ptp(points, axis=0) > spacing / 2, -1e-6 * spacing, 0.999 * spacing)
    low, high = np.moveaxis(cells.bounds, 1, 0)
    among = ((high > points.min(axis=0) - slack) & (low < points.max(axis=0) + slack)).all(axis=1)
    return among if among.any() else ~among


def _trusted_depth(errors: np.ndarray, deviation: float, ground: Ground) -> float | None:
    """Return the metres down to which the readings remove TRUSTED_SHARE of the prior's variance, by cell `errors`.

    That is the median over the columns among the electrodes. It ends at the middle of the model's lowest layer.
    """
    cells = ground.cells
    local = ground.layout.local
    removed = variance_removed(cells.on_grid(errors[: cells.count]), deviation)
    depths = contour_depths(removed, cells.depth, TRUSTED_SHARE)
    depths *= thinning(cells.depth, cells.corner_elevations(ground.terrain))
    rows, columns = (
        (edges[1:] >= local[:, axis].min()) & (edges[:-1] <= local[:, axis].max())
        for axis, edges in ((1, cells.y), (0, cells.x))
    )
    among = np.outer(rows, columns) & np.isfinite(removed).any(axis=0)
    return float(np.median(depths[among])) if among.any() else None
