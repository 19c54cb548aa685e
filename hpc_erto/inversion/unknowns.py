"""The unknowns of an inversion, and their covariance before the survey."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from hpc_erto.estimation.prior import Covariance
from hpc_erto.physics.finite_elements.meshing import FOR_INVERSION
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.surroundings import box_centres, outer_boxes
from hpc_erto.site.imaging_site import PriorSizes

_LEVEL_DEVIATION = 1.0  # of ln ρ in all the ground together, about the level of the readings
_HALVED_WITHIN = {2: 1.0, 3: 1.25}  # spacings from an electrode to a cell's middle, by dimensions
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
    there are in parts. The shifts do the same for misplaced electrodes.
    """

    centres: np.ndarray  # x, y and depth of the cells' parts, and of the boxes
    of_element: np.ndarray  # by element of the mesh
    averaging: Any  # the sparse (cells and boxes, centres) matrix that takes the mean over each one's volume
    owners: np.ndarray  # the cell of each of the centres, or the number of cells plus its box
    shifts: int = 0
    water_deviation: float = 1e-3  # of ln ρ; it is taken as the job states it, since mud on the bed can stand in for it

    @classmethod
    def of(cls, ground: Ground) -> "Unknowns":
        """Return the unknowns of a meshed ground, as yet without shifts. Ground beyond the boxes joins the nearest."""
        mesh = ground.mesh
        cells = ground.cells
        terrain = ground.terrain
        assert mesh is not None
        centres = np.vstack([cells.centres, box_centres(outer_boxes(cells))])
        points = mesh.centres
        members = mesh.cells.copy()
        beyond = mesh.cells < 0
        places = terrain.unplace(points)
        members[beyond] = cKDTree(centres).query(places[beyond])[1]
        if terrain.water is not None:
            members[beyond & (places[:, 2] < 0) & (points[:, 2] > terrain.surface(points[:, :2]))] = len(centres)
        keys, parts = np.unique(8 * members + _halves(ground, members, places), return_inverse=True)
        owners = keys[keys < 8 * len(centres)] // 8
        volumes = np.bincount(parts, mesh.volumes)
        own = np.column_stack([np.bincount(parts, mesh.volumes * along) / volumes for along in places.T])[: len(owners)]
        _, rows, counts = np.unique(owners, return_inverse=True, return_counts=True)
        shares = volumes[: len(owners)] / np.bincount(rows, volumes[: len(owners)])[rows]
        averaging = sparse.csr_matrix((shares, (rows, np.arange(len(rows)))))
        return cls(np.where(counts[rows, None] > 1, own, centres[owners]), parts, averaging, owners)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of some values by unknown, for each cell and box."""
        return self.averaging @ values[: len(self.centres)]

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

    def covariance(self, sizes: PriorSizes, misplacement: float, scales: np.ndarray | None = None) -> Covariance:
        """Return the covariance before the survey. `misplacement` is the shifts' deviation in metres.

        The ground's level is left to the readings, so that a wrong ground.resistivity costs nothing.
        """
        places = self.centres / [sizes.horizontal, sizes.horizontal, sizes.vertical]
        others = [self.water_deviation] * (self.parts - len(places)) + [misplacement] * self.shifts
        return Covariance(sizes.deviation, places, scales, _LEVEL_DEVIATION, np.square(others))
