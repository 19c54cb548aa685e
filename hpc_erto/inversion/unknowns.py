"""The unknowns of an inversion, and their covariance before the survey."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from hpc_erto.estimation.prior import Covariance
from hpc_erto.estimation.sharp_prior import SparsePrior
from hpc_erto.inversion.neighbours import Neighbours
from hpc_erto.physics.finite_elements.meshing import FOR_INVERSION
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.surroundings import box_centres, outer_boxes
from hpc_erto.site.imaging_site import PriorSizes

_LEVEL_DEVIATION = 1.0  # of ln ρ in all of a shape together
_EXACT = 1e-3  # the deviation of ln ρ that stands for none
_STRENGTH = 0.3  # of the sharp prior, over the deviation that the job's prior gives a difference between neighbours
_HALVED_WITHIN = {2: 1.0, 3: 1.25}  # spacings from an electrode to a cell's middle, by dimensions
_ROUGHLY = 0.3  # the deviation of a shift that is known, as a share of it
_EVENED_WITHIN = (2.1, 2.1, 0.1)  # spacings in x, y and depth
_LONGEST_SIDE = 0.55  # spacings; a cell there is halved along each longer one


def halved_sides(ground: Ground) -> np.ndarray:
    """Return (cells, 3) flags for the axes along which each cell is inverted in halves.

    In 3-D the upper layers are thick, and are halved in depth too. Readings across the lines tell a thin bed from a
    thick one, and an image that could not hold it would put false structure below it.
    """
    cells = ground.cells
    spacing = ground.layout.spacing
    dimensions = 2 if ground.cells.planar else 3
    electrodes = cKDTree(cells.in_section(ground.terrain.unplace(ground.layout.local)))
    sides = np.diff(cells.bounds, axis=1)[:, 0]
    distances = electrodes.query(cells.centres)[0] / spacing
    halved = (distances < _HALVED_WITHIN[dimensions])[:, None] & np.isfinite(sides) & (sides > _LONGEST_SIDE * spacing)
    shallow = FOR_INVERSION[dimensions].halved_depth
    halved[:, 2] |= (distances < shallow) & (cells.centres[:, 2] < shallow * spacing)
    return halved


def _halves(ground: Ground, members: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return a number from 0 to 7 for the part of its cell that each element is in, given its x, y and depth."""
    cells = ground.cells
    spacing = ground.layout.spacing
    halved = halved_sides(ground)
    inside = members < cells.count
    own = np.where(inside, members, 0)
    return inside * ((halved[own] & (places > cells.centres[own] + 1e-6 * spacing)) @ [1, 2, 4])


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns are the cells, the outer boxes that hold some ground, any water, and the electrodes' shifts.

    All but the shifts are the logarithm of a factor on the job's own resistivities there. Readings see finer ground
    near the electrodes than a cell can hold, and would put false structure into the image to explain it; so the cells
    there are in parts, and so is one that holds several of the job's shapes. The shifts
    do the same for misplaced electrodes.
    """

    centres: np.ndarray  # x, y and depth of the cells' parts, and of the boxes
    of_element: np.ndarray  # by element of the mesh
    averaging: Any  # the sparse (cells and boxes, centres) matrix that takes the mean over each one's volume
    owners: np.ndarray  # the cell of each of the centres, or the number of cells plus its box
    neighbours: Neighbours
    shapes: np.ndarray  # of each of the centres, as `Places.shapes` numbers them
    held: np.ndarray  # by centre: the deviation of ln ρ within which the job holds it, or NaN
    shifts: int = 0
    off: np.ndarray | float = 0.0  # by shift: roughly its size in metres, where the electrode is known to be off
    shift_unit: float = 1.0  # a shift that counts as much as 1 in ln ρ
    water_deviation: float = _EXACT  # of ln ρ; it is as the job states it, since mud on the bed can stand in for it

    @classmethod
    def of(cls, ground: Ground, errors: np.ndarray) -> "Unknowns":
        """Return the unknowns of a meshed ground, as yet without shifts. Ground beyond the boxes joins the nearest.

        `errors` has the deviation within which each of the job's shapes is held, or NaN.
        """
        mesh = ground.mesh
        cells = ground.cells
        terrain = ground.terrain
        assert mesh is not None
        assert mesh.shapes is not None
        centres = np.vstack([cells.centres, box_centres(outer_boxes(cells))])
        points = mesh.centres
        members = mesh.cells.copy()
        beyond = mesh.cells < 0
        places = terrain.unplace(points)
        members[beyond] = cKDTree(centres).query(places[beyond])[1]
        if terrain.water is not None:
            members[beyond & (places[:, 2] < 0) & (points[:, 2] > terrain.surface(points[:, :2]))] = len(centres)
        pieces = 8 * len(errors)
        within = (8 * mesh.shapes + _halves(ground, members, places)) * (members < len(centres))
        keys, parts = np.unique(pieces * members + within, return_inverse=True)
        owners, within = np.divmod(keys[keys < pieces * len(centres)], pieces)
        volumes = np.bincount(parts, mesh.volumes)
        own = np.column_stack([np.bincount(parts, mesh.volumes * along) / volumes for along in places.T])[: len(owners)]
        _, rows, counts = np.unique(owners, return_inverse=True, return_counts=True)
        shares = volumes[: len(owners)] / np.bincount(rows, volumes[: len(owners)])[rows]
        averaging = sparse.csr_matrix((shares, (rows, np.arange(len(rows)))))
        centres = np.where(counts[rows, None] > 1, own, centres[owners])
        shapes = within // 8
        neighbours = Neighbours.of(mesh, parts, centres, shapes)
        held = errors[shapes].clip(_EXACT)
        return cls(centres, parts, averaging, owners, neighbours, shapes, held, shift_unit=ground.layout.spacing)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of some values by unknown, for each cell and box."""
        return self.averaging @ values[: len(self.centres)]

    def evened(self, model: np.ndarray) -> np.ndarray:
        """Return the model without bodies that are narrower than two spacings, by a running median at each depth."""
        places = self.centres / (self.shift_unit * np.array(_EVENED_WITHIN))
        near = cKDTree(places).query_ball_point(places, 1.0)
        return np.append([np.median(model[each]) for each in near], model[len(near) :])

    @cached_property
    def parts(self) -> int:
        """Return the number of unknowns before the shifts."""
        return int(self.of_element.max()) + 1

    @property
    def in_ground(self) -> np.ndarray:
        """Return a flag for each unknown that is a cell or a box."""
        return np.arange(len(self)) < len(self.centres)

    def __len__(self) -> int:
        return self.parts + self.shifts

    @property
    def units(self) -> np.ndarray:
        """Return the change in each unknown that counts as 1."""
        return np.repeat([1.0, self.shift_unit], [self.parts, self.shifts])

    def _deviations(self, sizes: PriorSizes, misplacement: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return by centre the deviation within its shape and that of the shape's level; and the other unknowns'."""
        within, levels = (
            np.nan_to_num(self.held / np.sqrt(2), nan=free) for free in (sizes.deviation, _LEVEL_DEVIATION)
        )
        others = np.repeat([self.water_deviation, misplacement], [self.parts - len(self.centres), self.shifts])
        others[len(others) - self.shifts :] = np.hypot(misplacement, _ROUGHLY * self.off)
        return within, levels, others

    def _in_lengths(self, sizes: PriorSizes) -> np.ndarray:
        return self.centres / [sizes.horizontal, sizes.horizontal, sizes.vertical]

    def covariance(self, sizes: PriorSizes, misplacement: float, scales: np.ndarray | None = None) -> Covariance:
        """Return the covariance before the survey. `misplacement` is the shifts' deviation in metres.

        Each shape's level is left to the readings, so that a wrong resistivity costs nothing.
        """
        within, levels, others = self._deviations(sizes, misplacement)
        if np.isfinite(self.held).any():
            scales = within / sizes.deviation * (1.0 if scales is None else scales)
        shapes = self.shapes if np.ptp(self.shapes) else None
        return Covariance(sizes.deviation, self._in_lengths(sizes), scales, levels, others**2, shapes)

    def sharp_prior(self, sizes: PriorSizes, misplacement: float, departure: np.ndarray, flat: float) -> SparsePrior:
        """Return the bound on the sharp prior about a departure, in which differences below `flat` count as none."""
        within, levels, others = self._deviations(sizes, misplacement)
        first, second = self.neighbours.pairs.T
        places = self._in_lengths(sizes)
        apart = np.linalg.norm(places[first] - places[second], axis=1).clip(1e-3)
        expected = within[first] * np.sqrt(-2 * np.expm1(-apart))
        jumps = np.hypot(departure[first] - departure[second], np.minimum(flat, 2 * expected))
        weights = _STRENGTH * self.neighbours.shares / (expected * jumps)
        diagonal = np.append(1 / (np.bincount(self.shapes)[self.shapes] * levels**2), 1 / others**2)
        points = np.vstack([self.centres, np.resize(self.centres, (len(others), 3))])
        return SparsePrior(self.neighbours.differences(len(self)), weights, diagonal, points)
