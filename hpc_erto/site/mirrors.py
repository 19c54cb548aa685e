"""The mirror planes that a whole site shares."""

import numpy as np

from hpc_erto.candidates.families import CandidateSet
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.finite_elements.mesh import Mesh
from hpc_erto.physics.surroundings import box_centres, outer_boxes
from hpc_erto.search.goal import Goal
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.symmetry import Mirror, Symmetry

_FEWEST_FOR_MIRRORS = {True: 16, False: 32}  # electrodes under a cap, in a section and in 3-D


def may_mirror(goal: Goal, candidates: CandidateSet, layout: Layout, planar: bool) -> bool:
    """Return whether a design may be made of whole mirror groups.

    Commands are not closed under mirroring, nor pole-pole arrays with placed remotes; and a tight cap cannot afford
    electrodes in groups.
    """
    placed_poles = "pole-pole" in candidates.arrays and np.isfinite(layout.remotes).any()
    return not (goal.budget.by_commands or placed_poles or goal.max_electrodes < _FEWEST_FOR_MIRRORS[planar])


def detect_symmetry(
    layout: Layout, cells: Cells, mesh: Mesh | None, weights: np.ndarray, tables: list[np.ndarray], kept: np.ndarray
) -> Symmetry:
    """Return the mirrors that electrodes, cells, ground, weights, allowed pairs and kept arrays all share."""
    found = []
    for axis in (0,) if cells.planar else (0, 1):
        mirror = Mirror(axis, float(np.ptp(layout.local[:, axis]) / 2), 1e-5 * layout.spacing)
        electrodes = mirror.permutation(layout.points)
        images = mirror.permutation(cells.centres)
        if electrodes is None or images is None or not np.allclose(weights[images], weights, rtol=1e-9, atol=0):
            continue
        if (
            mirror.permutation(box_centres(outer_boxes(cells))) is not None
            and (images != np.arange(cells.count)).any()
            and np.allclose(np.diff(cells.bounds[:, :, axis])[images], np.diff(cells.bounds[:, :, axis]))
            and all(np.array_equal(table[np.ix_(electrodes, electrodes)], table) for table in tables)
            and Symmetry.generated(len(electrodes), cells.count, [(electrodes, images)]).keeps(kept)
            and (mesh is None or mesh.has_mirror(mirror))
        ):
            found.append((electrodes, images))
    return Symmetry.generated(layout.count + 2, cells.count, found)
