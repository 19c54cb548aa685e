"""The model resolution of a list of arrays, from a fresh factorisation over the cells or over the readings."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from hpc_erto.linalg.solvers import Solver
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import OneThread, Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.constraint import Constraint, by_cell
from hpc_erto.resolution.factors import FactoredSensitivities
from hpc_erto.resolution.sample import add_arrays
from hpc_erto.resolution.sensitivities import Sensitivities
from hpc_erto.runtime.runtime import Runtime

FEW_READINGS = 0.7  # for each cell; below this, the system by readings is the cheaper


def _has_few_readings(constraint: Constraint, readings: int, cells: int, solver: Solver) -> bool:
    return solver.name == "scipy" and constraint.matrix is None and readings <= FEW_READINGS * cells


def resolution_by_readings(
    parts: Callable[[], Iterable[np.ndarray]], readings: int, damping: float, ranks: Ranks
) -> np.ndarray:
    """Return R_jj for each cell, through a system that is only as large as the readings are many.

        R = (GᵀG + λI)⁻¹ GᵀG = Gᵀ (GGᵀ + λI)⁻¹ G

    The first form is that of Loke et al. 2010, equation 2. `parts` gives Gᵀ as (some cells, readings) at a time.
    """
    gram = Triangle(ranks, readings)
    for part in parts():
        gram.add_gram(part.T)
    gram.add_sparse(damping * sparse.identity(readings, format="csr"))
    gram.invert_factor()
    resolution = np.concatenate([gram.squared_norms(part.T) for part in parts()])
    gram.release()
    return resolution


def folded_resolution(
    sensitivities: Sensitivities, constraint: Constraint, arrays: np.ndarray, runtime: Runtime
) -> np.ndarray:
    """Return R_jj for each cell from (readings, 4) distinct arrays, which need not share the problem's symmetry."""
    symmetry = sensitivities.symmetry
    if split := symmetry.keeps(arrays):
        arrays = symmetry.leaders(arrays)
        images = symmetry.images(arrays)
    else:
        constraint = replace(constraint, symmetry=(symmetry := symmetry.unused()))
    columns = len(symmetry.first_cells)

    def rows(block: int, span: slice) -> np.ndarray:
        return sensitivities.rows(arrays[span], block, images[span]) if split else sensitivities.cell_rows(arrays[span])

    def normal(block: int, own: slice) -> np.ndarray:
        matrix = np.zeros((own.stop - own.start, columns))
        for span in spans(len(arrays), 4096):
            part = rows(block, span)
            METER.computed(matrix.size * len(part))
            matrix += part[:, own].T @ part
        return matrix

    def by_readings(ranks: Ranks, block: int) -> np.ndarray:
        transposed = rows(block, slice(None)).T
        return resolution_by_readings(lambda: [transposed], len(arrays), constraint.damping, ranks)

    if not _has_few_readings(constraint, len(arrays), columns, runtime.solver):
        return constraint.resolution(runtime.solver, normal)
    if symmetry.order == 1:
        return by_readings(runtime.ranks, 0)
    return by_cell(symmetry, np.array(runtime.ranks.map(partial(by_readings, OneThread()), range(symmetry.order))))


def factored_resolution(
    factors: FactoredSensitivities, constraint: Constraint, arrays: np.ndarray, runtime: Runtime
) -> np.ndarray:
    """Return R_jj for each cell from (readings, 4) distinct arrays, with the matrices divided among the nodes."""
    if _has_few_readings(constraint, len(arrays), factors.cells, runtime.solver):
        return resolution_by_readings(partial(factors.by_cells, arrays), len(arrays), constraint.damping, runtime.ranks)
    normal = Triangle(runtime.ranks, factors.cells)
    add_arrays(normal, factors, arrays)
    return constraint.divided_resolution(runtime.solver, normal)
