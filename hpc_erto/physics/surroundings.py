"""Coarse boxes round the model. Arrays see that ground too, so an honest expected error takes it as unknown."""

from itertools import pairwise, product

import numpy as np

from hpc_erto.physics.cells import Cells

_FIRST_SHELL = {True: 1.0, False: 2.0}  # its thickness in cells, in a section and in 3-D
_GROWTH = 2.0  # of each shell over the last
_TILE = 2.5  # a box's longest side over its shell's thickness
_EXTENT = 1.5  # lengths of the model, beyond which the ground is taken as known


def outer_boxes(cells: Cells) -> np.ndarray:
    """Return shells of boxes beside and below the model, as (boxes, 2, 3) like `Cells.bounds`.

    They share the model's mirror planes.
    """
    edges = (cells.x, cells.y, cells.depth)
    low, high = np.array([[axis[0], axis[-1]] for axis in edges]).T
    length = max(np.ptp(cells.x), cells.depth[-1], 0.0 if cells.planar else np.ptp(cells.y))
    thickness = max(_FIRST_SHELL[cells.planar] * np.diff(cells.x).max(), length / 60)
    boxes = []
    while high[2] - cells.depth[-1] < _EXTENT * length:
        pieces = []
        for axis in range(3):
            if np.isinf(low[axis]):
                pieces.append([(-np.inf, np.inf, False)])
                continue
            cuts = np.linspace(
                low[axis], high[axis], int(np.ceil((high[axis] - low[axis]) / (_TILE * thickness) - 1e-9)) + 1
            )
            pieces.append([(start, end, False) for start, end in pairwise(cuts)])
            pieces[-1].append((high[axis], high[axis] + thickness, True))
            if axis < 2:
                pieces[-1].append((low[axis] - thickness, low[axis], True))
        boxes += [np.transpose(sides)[:2] for sides in product(*pieces) if any(outside for _, _, outside in sides)]
        low = low - [thickness, thickness, 0]
        high = high + thickness
        thickness = _GROWTH * thickness
    return np.array(boxes)


def box_centres(boxes: np.ndarray) -> np.ndarray:
    """Return the (boxes, 3) middles of (boxes, 2, 3) bounds."""
    return np.where(np.isfinite(boxes), boxes, 0.0).mean(axis=1)


def box_containing(boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the box of each (x, y, depth), or −1."""
    found = np.full(len(points), -1)
    for number, (low, high) in enumerate(boxes):
        rows = np.flatnonzero((points[:, 0] >= low[0]) & (points[:, 0] < high[0]))
        found[rows[((points[rows] >= low) & (points[rows] < high)).all(axis=1)]] = number
    return found
