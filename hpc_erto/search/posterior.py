"""The expected error of an image, in linear theory: diag (GᵀG / noise² + C₀⁻¹)⁻¹, from a fresh factorisation."""

from dataclasses import replace
from functools import partial

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.linalg.solvers import Solver
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.search.prior import PRIOR_DAMPING
from hpc_erto.search.problem import Problem
from hpc_erto.search.resolution import by_cell


def posterior_deviations(ranks: Ranks, solver: Solver, problem: Problem, sequences: list[np.ndarray]) -> np.ndarray:
    """(sequences, cells): the standard deviation of ln ρ after each list of distinct arrays. Collective."""
    prior = problem.prior
    split = all(map(prior.symmetry.keeps, sequences))
    if not split:
        prior = replace(prior, symmetry=prior.symmetry.unused())
    symmetry = prior.symmetry
    variances = np.empty((len(sequences), symmetry.order, len(symmetry.first_cells)))
    for block in range(symmetry.order):
        precision = Triangle(ranks, len(symmetry.first_cells))
        precision.fill(partial(prior.covariance, block))
        try:
            precision.invert_factor()
        except np.linalg.LinAlgError:
            raise InputError("prior.correlation is too long for cells this small; shorten it") from None
        precision.square(PRIOR_DAMPING)
        for number, arrays in enumerate(sequences):
            system = precision.copy() if number < len(sequences) - 1 else precision
            for rows in problem.whole_rows(ranks, arrays, block if split else None):
                system.add_gram(rows)
            variances[number, block] = PRIOR_DAMPING * solver.divided_diagonal(system, None)
            system.release()
    if not np.isfinite(variances).all():
        raise InputError("the expected error cannot be computed for a prior this wide; lower prior.deviation")
    return np.sqrt([by_cell(symmetry, values)[: len(problem.weights)] for values in variances])
