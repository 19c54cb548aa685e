"""An image of the ground, which can be looked up at any point."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.physics.cells import Cells
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Frame


@dataclass(frozen=True, eq=False)
class GroundImage:
    """An image holds a resistivity for each cell, and then for the outer boxes that the ground reaches into."""

    frame: Frame
    terrain: Terrain
    cells: Cells
    centres: np.ndarray  # (cells and boxes, 3): x, y and depth
    resistivities: np.ndarray  # Ωm
    errors: np.ndarray  # the posterior deviation of ln ρ

    @property
    def cell_positions(self) -> np.ndarray:
        """Return the (cells, 3) centres in the user's coordinates, with z up."""
        return self.frame.to_world(self.terrain.place(self.cells.centres))

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the Ωm at (n, 3) points in the user's coordinates: of the cell that holds each, or the nearest."""
        local = self.terrain.unplace(self.cells.in_section(self.frame.to_local(points)))
        found = self.cells.containing(local)
        found[found < 0] = cKDTree(self.centres).query(local[found < 0])[1]
        return self.resistivities[found]
