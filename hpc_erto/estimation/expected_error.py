"""What a sequence leaves unknown of each cell: the posterior by unknowns, in mirror blocks and in few digits."""

from dataclasses import replace

import numpy as np

from hpc_erto.compute.arrays import Array
from hpc_erto.compute.linalg.precision import in_fewest_digits
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.estimation.constraint import by_cell
from hpc_erto.estimation.posterior import normal_matrix, normal_times
from hpc_erto.estimation.prior import PRIOR_DAMPING, Prior
from hpc_erto.estimation.prior_precision import PriorPrecision
from hpc_erto.estimation.problem import Problem


class CellErrors:
    """The standard deviations of ln ρ after one sequence or another. The prior's precision is kept between them."""

    def __init__(self, problem: Problem, runtime: Runtime) -> None:
        self._problem = problem
        self._runtime = runtime
        self._precisions: dict[tuple[int, int, type], PriorPrecision] = {}

    def _precision(self, prior: Prior, block: int, dtype: type) -> PriorPrecision:
        key = prior.symmetry.order, block, dtype
        if key not in self._precisions:
            self._precisions = {other: kept for other, kept in self._precisions.items() if other[:2] != key[:2]}
            self._precisions[key] = PriorPrecision(prior, block, dtype, self._runtime)
        return self._precisions[key]

    def after(self, arrays: np.ndarray) -> np.ndarray:
        """Return the deviation of each cell after some distinct arrays, from a fresh factorisation.

            P = (Gᵀ N⁻¹ G + C₀⁻¹)⁻¹      deviation_j = √P_jj

        N holds the squares of the readings' relative noise (Tarantola 2005, chapter 3). Outer boxes are unknowns too.
        """
        prior = self._problem.prior
        split = prior.symmetry.keeps(arrays)
        if split:
            arrays = prior.symmetry.leaders(arrays)
        else:
            prior = replace(prior, symmetry=prior.symmetry.unused())
        size = len(prior.symmetry.first_cells)

        def in_block(block: int, dtype: type) -> np.ndarray:
            precision = self._precision(prior, block, dtype)

            def rows(readings: slice) -> Array:
                return self._problem.whole_rows(arrays[readings], block if split else None, dtype)

            def times(columns: Array) -> Array:
                return normal_times(rows, len(arrays), columns, self._runtime) + precision.times(columns)

            system = normal_matrix(rows, (len(arrays), size), dtype, self._runtime)
            precision.add_to(system)
            return PRIOR_DAMPING * self._runtime.solver.variances(system, times=times)

        try:  # the blocks are much alike, so they keep to one precision
            variances = in_fewest_digits(size, lambda dtype: [in_block(n, dtype) for n in range(prior.symmetry.order)])
        except np.linalg.LinAlgError:
            raise InputError(
                "the expected error cannot be computed for a prior this wide; lower prior.deviation"
            ) from None
        return np.sqrt(by_cell(prior.symmetry, np.array(variances))[: len(self._problem.weights)])
