"""The model resolution of a list of arrays, from a fresh factorisation over the cells or over the readings."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hpc_erto.compute.arrays import Array, namespace, to_host
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.precision import in_fewest_digits, is_worth_single, require_digits
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.constraint import Constraint, too_little_damping
from hpc_erto.estimation.posterior import normal_matrix

# Readings for each cell below which the system by readings is cheaper: as a rule, and where only it is all float32.
FEW_READINGS = 0.7
_FEW_BESIDE_DOUBLE = 0.9
_HEAVIEST_IN_SINGLE = 200.0  # the sum of the weights of S_r, which is the mean of 1 / Rc

Rows = Callable[[slice, slice, type], Array]
"""Gives some readings' rows of G, over some of the cells, in a float type."""


def resolution_by_readings(own_columns: Array, factor: Array, cells: int, runtime: Runtime) -> np.ndarray:
    """Return R_jj for each cell, from this rank's columns of G, which this overwrites, and L with LLᵀ = GGᵀ + λI.

        R = (GᵀG + λI)⁻¹ GᵀG = Gᵀ (GGᵀ + λI)⁻¹ G

    The first form is that of Loke et al. 2010, equation 2.
    """
    return runtime.ranks.stack(to_host(dense.squared_norms(dense.solve_lower(factor, own_columns))), cells)


def _by_readings(rows: Rows, shape: tuple[int, int], damping: float, dtype: type, runtime: Runtime) -> np.ndarray:
    readings, cells = shape
    own = rows(slice(0, readings), runtime.ranks.share(cells), dtype)
    system = dense.plus_diagonal(runtime.ranks.sum(dense.gram(own.T)), damping)
    diagonal = to_host(namespace(system).diagonal(system).copy())
    factor = runtime.solver.cholesky(system)
    resolution = resolution_by_readings(own, factor, cells, runtime)
    if dtype == np.float32:
        require_digits(diagonal, runtime.solver.inverse_diagonal(factor))
    return resolution


def block_resolution(
    rows: Rows, shape: tuple[int, int], constraint: Constraint, block: int, weights: np.ndarray, runtime: Runtime
) -> np.ndarray:
    """Return the diagonal of R in one symmetry block, whose G has this shape.

    By cells it comes as a difference from 1, whose rounding the `weights` of S_r multiply. Where they are heavy, A may
    still be summed in float32, since that rounds each entry beside its own cells' sensitivities.
    """
    readings, cells = shape
    heavy = weights.sum() > _HEAVIEST_IN_SINGLE

    def by_cells(dtype: type) -> np.ndarray:
        normal = normal_matrix(lambda some: rows(some, slice(0, cells), dtype), shape, dtype, runtime)
        normal = normal.astype(np.float64, copy=False) if heavy else normal
        return constraint.block_resolution(normal, block, runtime.solver, rounded=dtype == np.float32)

    few = _FEW_BESIDE_DOUBLE if heavy and is_worth_single(readings) else FEW_READINGS
    with suppress(np.linalg.LinAlgError):
        if constraint.matrix is not None:
            return by_cells(np.float64)
        if readings > few * cells:
            return in_fewest_digits(cells, by_cells)
        return in_fewest_digits(readings, lambda dtype: _by_readings(rows, shape, constraint.damping, dtype, runtime))
    raise too_little_damping(constraint.damping)
