"""What a design is chosen from and judged by."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpc_erto.candidates.sampling import sample_size
from hpc_erto.candidates.shard import Shard
from hpc_erto.compute.arrays import Array, namespace
from hpc_erto.compute.kernels.noise import RowNoise
from hpc_erto.compute.mpi.teams import ELSEWHERE
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.constraint import Constraint, by_cell, roughness
from hpc_erto.estimation.prior import PRIOR_DAMPING, Prior
from hpc_erto.estimation.resolution import block_resolution
from hpc_erto.estimation.sampled.factors import FactoredSensitivities
from hpc_erto.estimation.sensitivities import Sensitivities
from hpc_erto.physics.cells import Cells
from hpc_erto.survey.symmetry import Symmetry

_MARGIN = 1.5  # over the likely error, so that the stated one is seldom passed
_RESPONSE = 1 / 6  # the share by which Rc follows a change in A, which n arrays give to about 1 / √n
_ALIKE_CELLS = 10  # neighbours whose errors go together


@dataclass(frozen=True, eq=False)
class Model:
    """The model holds the unknowns of an image, how an inversion constrains them, and which of them matter."""

    cells: Cells
    symmetry: Symmetry
    damping: float  # λ, or a first guess at an automatic one
    lowest: np.ndarray | None  # for an automatic λ: a flag for each cell that it must just resolve
    roughness: bool  # C is a roughness, not the identity
    cell_weights: np.ndarray  # of the target, from 0 to 1
    prior: Prior

    def constraint(self, damping: float) -> Constraint:
        """Return the constraint λC for this λ."""
        matrix = roughness(self.cells.neighbours(), self.cells.count) if self.roughness else None
        return Constraint(damping, matrix, self.symmetry)

    def without_symmetry(self) -> "Model":
        """Return the same model as one symmetry block."""
        prior = replace(self.prior, symmetry=self.prior.symmetry.unused())
        return replace(self, symmetry=self.symmetry.unused(), prior=prior)


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """A problem holds the sensitivities that a design is chosen from, and the weights that it is judged by."""

    candidates: int  # over all ranks, mirror images included
    constraint: Constraint
    comprehensive: np.ndarray  # Rc by cell
    weights: np.ndarray  # by cell, so that S_r = weights · diag(R)
    prior: Prior
    noise: RowNoise
    directions: list[Array]  # the right and left bases of the search's subspace; none without a search

    @abstractmethod
    def resolution(self, arrays: np.ndarray, runtime: Runtime) -> np.ndarray:
        """Return R_jj for each cell from (n, 4) distinct arrays, by a fresh factorisation."""

    @abstractmethod
    def pair_rows(self, pairs: np.ndarray, dtype: type) -> Array:
        """Return the rows of S for (n, 2) pairs of electrodes, where there is no symmetry."""

    @abstractmethod
    def whole_rows(self, arrays: np.ndarray, block: int | None, dtype: type) -> Array:
        """Return G over the cells and outer boxes: in one symmetry block, for whole mirror groups, or in none."""

    @abstractmethod
    def _with_outer_boxes(self) -> Self: ...

    def outline(self) -> Self:
        """Return the problem's figures alone, for the teams that do not hold it."""
        return replace(self, prior=ELSEWHERE, directions=[])

    def for_error(self) -> Self:
        """Return an engine's problem of lowering the expected error, with the bases of `Bases.for_error`."""
        prior = self.prior.sought
        constraint = Constraint(PRIOR_DAMPING, None, prior.symmetry)
        weights = prior.shares / prior.deviation**2
        return replace(self._with_outer_boxes(), constraint=constraint, weights=weights)

    def uncertainty(self, resolution: np.ndarray) -> float | None:
        """Return the likely error in the S_r of this R_jj by cell, or None where Rc is exact."""
        return None


@dataclass(frozen=True, eq=False)
class ListedProblem(Problem):
    """In this problem every candidate is listed, and Rc is exact."""

    sensitivities: Sensitivities
    outer: Sensitivities
    shard: Shard

    def outline(self) -> Self:
        return replace(super().outline(), sensitivities=ELSEWHERE, outer=ELSEWHERE, shard=ELSEWHERE)

    def whole_rows(self, arrays: np.ndarray, block: int | None, dtype: type) -> Array:
        if block is None:
            parts = [part.cell_rows(arrays, dtype) for part in (self.sensitivities, self.outer)]
        else:
            images = self.prior.symmetry.images(arrays)
            parts = [part.rows(arrays, block, images, dtype) for part in (self.sensitivities, self.outer)]
        return namespace(parts[0]).concatenate(parts, axis=1)

    def _with_outer_boxes(self) -> Self:
        inner = self.sensitivities
        return replace(self, sensitivities=replace(inner, beyond=self.outer.blocks, symmetry=self.prior.symmetry))

    def resolution(self, arrays: np.ndarray, runtime: Runtime) -> np.ndarray:
        """The arrays need not share the problem's symmetry."""
        full = self.sensitivities
        if not full.symmetry.keeps(arrays):
            unsplit = replace(self.constraint, symmetry=full.symmetry.unused())

            def cell_rows(readings: slice, cells: slice, dtype: type) -> Array:
                return full.cell_rows(arrays[readings], dtype)[:, cells]

            return block_resolution(cell_rows, (len(arrays), len(self.weights)), unsplit, 0, self.weights, runtime)
        leaders = full.symmetry.leaders(arrays)
        images = full.symmetry.images(leaders)

        def in_block(block: int, team: Runtime) -> np.ndarray:
            def rows(readings: slice, cells: slice, dtype: type) -> Array:
                return full.rows(leaders[readings], block, images[readings], dtype)[:, cells]

            shape = len(leaders), full.blocks.shape[2]
            return block_resolution(rows, shape, self.constraint, block, self.weights, team)

        return by_cell(full.symmetry, np.array(runtime.on_teams(in_block, list(range(full.symmetry.order)))))

    def pair_rows(self, pairs: np.ndarray, dtype: type) -> Array:
        return self.sensitivities.pair_rows(pairs, dtype)


@dataclass(frozen=True, eq=False)
class SampledProblem(Problem):
    """In this problem Rc and the number of candidates are estimated from a sample."""

    factors: FactoredSensitivities
    weights_from_half: np.ndarray  # by the first half of the sample

    def outline(self) -> Self:
        return replace(super().outline(), factors=ELSEWHERE)

    def whole_rows(self, arrays: np.ndarray, block: int | None, dtype: type) -> Array:
        return self.factors.with_outer_boxes().rows(arrays, dtype=dtype)

    def _with_outer_boxes(self) -> Self:
        return replace(self, factors=self.factors.with_outer_boxes())

    def resolution(self, arrays: np.ndarray, runtime: Runtime) -> np.ndarray:
        def rows(readings: slice, cells: slice, dtype: type) -> Array:
            return self.factors.rows(arrays[readings], dtype=dtype, cells=cells)

        return block_resolution(rows, (len(arrays), self.factors.cells), self.constraint, 0, self.weights, runtime)

    def pair_rows(self, pairs: np.ndarray, dtype: type) -> Array:
        return self.factors.pair_rows(pairs, dtype)

    def uncertainty(self, resolution: np.ndarray) -> float:
        """Return the change in S_r from half the sample, plus the cells' own scatter, as it may cancel.

        The halves may also agree by chance, so this is never less than what a sample of this size leaves.
        """
        changes = (self.weights - self.weights_from_half) * resolution
        seen = abs(changes.sum()) + _ALIKE_CELLS**0.5 * np.linalg.norm(changes)
        least = _RESPONSE * (self.weights @ resolution) / sample_size(len(resolution)) ** 0.5
        return _MARGIN * float(max(seen, least))
