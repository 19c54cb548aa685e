"""Meshes of a trunk, a column or a core: a section whose outline passes smoothly through the electrodes."""

from itertools import pairwise

import numpy as np
from scipy.spatial import Delaunay

_CELLS_ACROSS = {True: 12, False: 8}  # at least, in a section and in 3-D
_ELEMENTS_IN_CELL = {True: 3.0, False: 1.5}  # along each side
_FEWEST_SIDES = 96  # of the polygon that stands for the outline
_SIDES_IN_SPACING = 6


def body_cell(spacing: float, width: float, planar: bool) -> float:
    """Return the size of the cells in a body of that width, in metres."""
    return min(spacing, width / _CELLS_ACROSS[planar])


def centre_of(plane: np.ndarray) -> np.ndarray:
    """Return the centre of the circle that fits (n, 2) points best."""
    offsets = plane - plane.mean(axis=0)
    fitted = np.linalg.lstsq(np.column_stack([2 * offsets, np.ones(len(plane))]), (offsets**2).sum(axis=1), rcond=None)
    return plane.mean(axis=0) + fitted[0][:2]


def _stations(stops: np.ndarray, step: float) -> np.ndarray:
    """Return the sorted stops, with others between them no more than a step apart."""
    parts = [np.linspace(a, b, int(np.ceil((b - a) / step - 1e-6)) + 1)[:-1] for a, b in pairwise(stops)]
    return np.concatenate([*parts, stops[-1:]])


def section(ring: np.ndarray, spacing: float, planar: bool, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 2) nodes and the triangles within a ring of points, given in the order of their angles."""
    centre = centre_of(ring)
    angles = np.unwrap(np.arctan2(*(ring - centre).T[::-1]))
    radii = np.linalg.norm(ring - centre, axis=1)
    angles = np.append(angles, angles[0] + 2 * np.pi)
    from scipy.interpolate import CubicSpline  # slow to import, and most jobs have no body

    outline = CubicSpline(angles, np.append(radii, radii[0]), bc_type="periodic")
    # Lengths are in radii from here on.
    coarsest = body_cell(spacing, 2 * radii.mean(), planar) / _ELEMENTS_IN_CELL[planar] / radii.mean() / refinement
    step = min(coarsest, 2 * np.pi / max(_FEWEST_SIDES, _SIDES_IN_SPACING * len(ring)) / refinement)
    points = [np.exp(1j * _stations(angles, step)[:-1]), np.zeros(1)]
    radius = 1 - step
    while radius > step / 2:
        step = min(coarsest, 1.3 * step)
        count = max(5, round(2 * np.pi * radius / step))
        points.append(radius * np.exp(2j * np.pi * (np.arange(count) + len(points) / 2) / count))
        radius -= step
    disc = np.concatenate(points)
    shaped = disc * outline(np.angle(disc))
    triangles = Delaunay(np.column_stack([disc.real, disc.imag])).simplices.astype(np.int64)
    return centre + np.column_stack([shaped.real, shaped.imag]), triangles


def column(ring: np.ndarray, levels: np.ndarray, spacing: float, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and tetrahedra of an upright body with that section, and with nodes at each of the sorted levels."""
    plan, triangles = section(ring, spacing, False, refinement)
    step = min(spacing / 3, body_cell(spacing, np.ptp(plan[:, 0]), False) / _ELEMENTS_IN_CELL[False]) / refinement
    z = _stations(levels, step)
    nodes = np.column_stack([np.tile(plan, (len(z), 1)), np.repeat(z, len(plan))])
    # Cutting every prism in the order of its nodes' numbers makes the faces of neighbours match.
    low = (np.sort(triangles, axis=1) + len(plan) * np.arange(len(z) - 1)[:, None, None]).reshape(-1, 3)
    prisms = np.hstack([low, low + len(plan)])
    return nodes, np.vstack([prisms[:, first : first + 4] for first in range(3)])
