"""The unknowns of an inversion, and their covariance before the survey."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.linalg.lapack import multiply
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.surroundings import box_centres, outer_boxes
from hpc_erto.resolution.prior import Prior
from hpc_erto.site.imaging_site import PriorSizes
from hpc_erto.survey.symmetry import Symmetry

_LEVEL_DEVIATION = 1.0  # of ln ρ in all the ground together, about the level of the readings
_WATER_DEVIATION = 1e-3  # it is taken as the job states it, since mud on the bed can stand in for it
_ROWS = 128  # of a task


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns are the cells, the outer boxes that hold some ground, any water, and the electrodes' shifts.

    All but the shifts are the logarithm of a factor on the job's own resistivities there. The shifts take up what
    misplaced electrodes, and ground finer than a cell beside them, would otherwise put into the image.
    """

    centres: np.ndarray  # x, y and depth of the cells and boxes
    of_element: np.ndarray  # by element of the mesh
    shifts: int = 0

    @classmethod
    def of(cls, ground: Ground) -> "Unknowns":
        """Return the unknowns of a meshed ground, as yet without shifts. Ground beyond the boxes joins the nearest."""
        mesh, cells = ground.mesh, ground.cells
        assert mesh is not None
        centres = np.vstack([cells.centres, box_centres(outer_boxes(cells))])
        members, beyond = mesh.cells.copy(), mesh.cells < 0
        points = mesh.nodes[mesh.elements[beyond]].mean(axis=1)
        places, water = ground.terrain.unplace(points), ground.terrain.water is not None
        wet = water & (places[:, 2] < 0) & (points[:, 2] > ground.terrain.surface(points[:, :2]))
        members[beyond] = np.where(wet, len(centres), cKDTree(centres).query(places)[1])
        used, members = np.unique(members, return_inverse=True)
        return cls(centres[used[used < len(centres)]], members)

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


class Covariance:
    """This is the covariance of the unknowns before the survey, which is never held whole. In the ground it is

        C = s C₀ s + level² 1 1ᵀ

    C₀ is the design's prior, and the diagonal s scales it by unknown. The last term leaves the ground's level to the
    readings, so that a wrong ground.resistivity costs nothing. The other unknowns are independent.
    """

    def __init__(self, unknowns: Unknowns, sizes: PriorSizes, misplacement: float, scales: np.ndarray) -> None:
        """`misplacement` is the shifts' deviation in metres, and `scales` holds s."""
        places = unknowns.centres / [sizes.horizontal, sizes.horizontal, sizes.vertical]
        self._prior = Prior(sizes.deviation, places, np.empty(0), Symmetry.generated(1, len(places), []))
        others = [_WATER_DEVIATION] * (unknowns.parts - len(places)) + [misplacement] * unknowns.shifts
        self._scales = scales
        self.variances = np.append((sizes.deviation * scales) ** 2 + _LEVEL_DEVIATION**2, np.square(others))

    def entries(self, rows: slice, columns: slice) -> np.ndarray:
        """Return some rows and columns of C."""
        numbers, ground = np.arange(len(self.variances)), self._prior.covariance(0, rows, columns)
        values = np.zeros((len(numbers[rows]), len(numbers[columns])))
        both, across, down = np.intersect1d(numbers[columns], numbers[rows], True, return_indices=True)
        values[down, across] = self.variances[both]
        ground *= self._scales[rows, None]
        ground *= self._scales[columns]
        np.add(ground, _LEVEL_DEVIATION**2, out=values[: len(ground), : ground.shape[1]])
        return values

    def times(self, matrix: np.ndarray, ranks: Ranks) -> np.ndarray:
        """Return C · matrix as a shared array, which the caller releases. Every rank must call this."""
        return by_rows(ranks, matrix.shape, lambda rows: self.entries(rows, slice(None)), matrix)


def by_rows(ranks: Ranks, shape: tuple[int, ...], left: Callable[[slice], np.ndarray], right: np.ndarray) -> np.ndarray:
    """Return the shared product of a matrix, whose rows `left` gives, with `right`. Every rank must call this."""
    out = ranks.shared(shape)
    tasks = spans(len(out), _ROWS * (2 if len(out) > 16 * _ROWS else 1))
    ranks.fill(lambda rows: multiply(out[rows], left(rows), right), tasks, out.__getitem__)
    return out
