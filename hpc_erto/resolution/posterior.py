"""The posterior of a sequence in linear theory, and the expected error of its image."""

from dataclasses import replace

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.linalg.precision import is_worth_single
from hpc_erto.parallel.threads import Threads
from hpc_erto.resolution.constraint import by_cell
from hpc_erto.resolution.prior import PRIOR_DAMPING, Prior
from hpc_erto.resolution.prior_precision import precisions
from hpc_erto.resolution.problem import Problem
from hpc_erto.runtime.runtime import Runtime


def posterior_deviations(problem: Problem, sequences: list[np.ndarray], runtime: Runtime) -> np.ndarray:
    """Return the standard deviation of ln ρ after each list of distinct arrays, as (sequences, cells).

        P = (Gᵀ N⁻¹ G + C₀⁻¹)⁻¹      deviation_j = √P_jj

    N holds the squares of the readings' relative noise, and C₀ is the prior's covariance (Tarantola 2005, chapter 3).
    The outer boxes are unknowns too. Each P comes from a fresh factorisation.
    """
    ranks, solver, prior = runtime.ranks, runtime.solver, problem.prior
    split = all(map(prior.symmetry.keeps, sequences))
    if not split:
        prior = replace(prior, symmetry=prior.symmetry.unused())
    symmetry = prior.symmetry
    variances = np.empty((len(sequences), symmetry.order, len(symmetry.first_cells)))

    def solve(block: int, numbers: list[int], dtype: type) -> list[int]:
        """Fill in the variances of the sequences of these numbers, and return those for which the digits sufficed."""
        if not numbers:
            return []
        for system, number in zip(precisions(ranks, prior, block, dtype, len(numbers)), numbers, strict=True):
            for rows in problem.whole_rows(ranks, sequences[number], block if split else None, dtype):
                system.add_gram(rows)
            variances[number, block] = PRIOR_DAMPING * solver.divided_diagonal(system, None)
            system.release()
        return [number for number in numbers if np.isfinite(variances[number, block]).all()]

    # The blocks are much alike, so a sequence that has needed float64 in one keeps to it.
    large = solver.name == "scipy" and is_worth_single(len(symmetry.first_cells))
    in_single = list(range(len(sequences))) if large else []
    for block in range(symmetry.order):
        try:
            in_single = solve(block, in_single, np.float32)
        except InputError:  # the prior itself needs more digits
            in_single = []
        in_double = [number for number in range(len(sequences)) if number not in in_single]
        if solve(block, in_double, np.float64) != in_double:
            raise InputError("the expected error cannot be computed for a prior this wide; lower prior.deviation")
    return np.sqrt([by_cell(symmetry, values)[: len(problem.weights)] for values in variances])


def expected_error(prior: Prior, variances: np.ndarray) -> float:
    """Return the expected RMS error of ln ρ over the zone that counts, from each cell's posterior variance.

        error = √ Σ_j share_j P_jj

    The shares are those of the zone's volume, and P is the posterior covariance of `posterior_deviations`.
    """
    return float(np.sqrt(prior.shares[: len(variances)] @ variances))


def _by_readings(prior: Prior, rows: np.ndarray, threads: Threads) -> tuple[np.ndarray, np.ndarray]:
    """Return G C₀ and the readings' covariance I + G C₀ Gᵀ, for `rows` of G over the relative noise."""
    spread = prior.times_covariance(rows, threads)
    with threads.in_blas():
        return spread, np.eye(len(rows)) + spread @ rows.T


def errors_without(prior: Prior, rows: np.ndarray, losses: list[np.ndarray], threads: Threads) -> list[float]:
    """Return the expected error of some readings without each set of them in `losses`, which are masks by reading.

    `rows` is G over the relative noise, as (readings, cells and boxes). One inverse by readings serves all the losses:

        P = C₀ − C₀Gᵀ K G C₀      K = (I + G C₀ Gᵀ)⁻¹      (Tarantola 2005, chapter 3)

    and losing the readings L adds X_Lᵀ K_LL⁻¹ X_L to P, with X = K G C₀.
    """
    spread, covariance = _by_readings(prior, rows, threads)
    with threads.in_blas():
        inverse = np.linalg.inv(covariance)
        solved = inverse @ spread
        variances = prior.deviation**2 - np.einsum("ij,ij->j", solved, spread)
        rises = (np.linalg.solve(inverse[np.ix_(lost, lost)], solved[lost]) * solved[lost] for lost in losses)
        return [expected_error(prior, variances + rise.sum(axis=0)) for rise in rises]


def posterior_within(prior: Prior, rows: np.ndarray, basis: np.ndarray, threads: Threads) -> np.ndarray:
    """Return TᵀPT for a (cells and boxes, any) basis T, with `rows` and P as in `errors_without`."""
    (spread, covariance), before = _by_readings(prior, rows, threads), prior.times_covariance(basis.T, threads)
    with threads.in_blas():
        common = spread @ basis
        return before @ basis - common.T @ np.linalg.solve(covariance, common)
