"""A ground, and its response to the electrodes: in closed form for a half-space, and otherwise by finite elements."""

from dataclasses import dataclass

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.finite_elements.mesh import Mesh
from hpc_erto.physics.halfspace import half_space, transfer
from hpc_erto.physics.response import Response
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class Ground:
    """The ground under a layout, with the cells whose resolution counts."""

    layout: Layout
    terrain: Terrain
    cells: Cells
    mesh: Mesh | None  # None for a half-space, and where a plan has left it unmade
    elements: int  # 0 for a half-space
    resistivity: float  # Ωm, of a half-space
    cached: bool  # finite-element responses are kept between runs
    response: Response | None = None  # where it is already known, and may be that of an image

    def uniform_resistances(self, response: Response) -> np.ndarray:
        """Return the transfer resistances at 1 Ωm, by pair, that give the geometric factors in the crew's files.

        For a half-space they come from the coordinates as given, which the local ones may have rounded.
        """
        if self.mesh is not None:
            return response.uniform
        layout = self.layout
        given = np.column_stack([layout.frame.to_local(layout.positions)[:, :2], layout.local[:, 2]])
        return transfer(np.vstack([given, layout.remotes]))[0]


def solve_ground(ground: Ground, symmetry: Symmetry, runtime: Runtime) -> Response:
    """Return the ground's pole-pole resistances and sensitivities. One cell of each mirror group is quick to get."""
    if ground.response is not None:
        return ground.response
    with runtime.stage("ground"):
        if ground.mesh is None:
            return half_space(ground.layout.points, ground.cells, ground.resistivity, symmetry.first_cells, runtime.xp)
        from hpc_erto.physics.finite_elements.solution import finite_element

        return finite_element(ground.mesh, ground.terrain, ground.layout.points, ground.cached, runtime)
