"""The constraint λC of an inversion, and the resolution R = (A + λC)⁻¹A that it leaves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hpc_erto.compute.arrays import Array, beside, to_host
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.solvers import Solver
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.survey.symmetry import Symmetry

UNRESOLVED = 1e-10  # a cell with less comprehensive resolution holds only rounding, and is left out of S_r


def roughness(neighbours: np.ndarray, cells: int) -> Any:
    """Return the sparse (cells, cells) C = DᵀD, with D the first differences across the faces between cells."""
    faces = np.repeat(np.arange(len(neighbours)), 2)
    steps = np.tile([1.0, -1.0], len(neighbours))
    differences = sparse.csr_matrix((steps, (faces, neighbours.ravel())), (len(neighbours), cells))
    return (differences.T @ differences).tocsr()


@dataclass(frozen=True, eq=False)
class Constraint:
    """A constraint is the term λC that an inversion adds to A = GᵀG."""

    damping: float  # λ
    matrix: Any  # C, sparse over all cells; None for the identity
    symmetry: Symmetry

    @cached_property
    def blocks(self) -> list[Any] | None:
        """Return C in each symmetry block, with 1 on the diagonal for the columns that a block lacks."""
        if self.matrix is None:
            return None
        group = self.symmetry.cell_group
        blocks = []
        for coefficients in self.symmetry.cell_basis:
            basis = sparse.csr_matrix((coefficients, (np.arange(len(group)), group)))
            lacking = sparse.diags((coefficients[self.symmetry.first_cells] == 0).astype(float))
            blocks.append((basis.T @ self.matrix @ basis + lacking).tocsr())
        return blocks

    def block_resolution(self, normal: Array, block: int, solver: Solver, rounded: bool = False) -> np.ndarray:
        """Return the diagonal of R in one block from its A, which this overwrites, or raise LinAlgError.

            R = B A = I − λ B C      B = (A + λC)⁻¹      A = GᵀG

        This is Loke et al. 2014, equation 2. `rounded` is as for `Solver.variances`.
        """
        if self.blocks is None:
            return 1 - self.damping * solver.variances(dense.plus_diagonal(normal, self.damping), rounded)
        penalty = (self.damping * self.blocks[block]).tocoo()
        inverse = dense.inverse_of(solver.cholesky(dense.plus_sparse(normal, penalty)))
        lower = (beside(inverse, pick(penalty.row, penalty.col)) for pick in (np.maximum, np.minimum))
        return 1 - np.bincount(penalty.row, penalty.data * to_host(inverse[tuple(lower)]), len(inverse))

    def resolution(self, normals: list[Array], runtime: Runtime) -> np.ndarray:
        """Return every cell's R_jj, from 0 for unseen to 1 for fully determined, given each block's A."""

        def in_block(block: int, team: Runtime) -> np.ndarray:
            try:
                return self.block_resolution(normals[block].copy(), block, team.solver)
            except np.linalg.LinAlgError:
                raise too_little_damping(self.damping) from None

        return by_cell(self.symmetry, np.array(runtime.on_teams(in_block, list(range(len(normals))))))


def too_little_damping(damping: float) -> InputError:
    """Return the error for a damping at which A + λC cannot be factorised."""
    return InputError(f"model.damping = {damping:g} is too small to factorise this model; raise it")


def by_cell(symmetry: Symmetry, diagonals: np.ndarray) -> np.ndarray:
    """Return a matrix's diagonal over the cells, from its (blocks, columns) diagonals in the symmetry blocks."""
    return (diagonals[:, symmetry.cell_group] * symmetry.cell_basis**2).sum(axis=0)


def objective_weights(cell_weights: np.ndarray, comprehensive: np.ndarray) -> np.ndarray:
    """Return the weight w of each cell, such that the relative resolution is S_r = Σ_j w_j R_jj.

        S_r = Σ_j t_j (R_jj / Rc_jj) / Σ_j t_j

    With equal `cell_weights` t this is Loke et al. 2014, equation 11; a target's are those of Uhlemann et al. 2018.
    """
    counted = np.where(comprehensive > UNRESOLVED, cell_weights, 0.0)
    if counted.max() < 1e-6 * cell_weights.max():
        raise InputError("even all the candidates together do not resolve the target; move it, or lower model.damping")
    return counted / counted.sum() / np.maximum(comprehensive, UNRESOLVED)
