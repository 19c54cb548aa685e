"""What a design is chosen from and judged by."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hpc_erto.candidates.sampling import sample_size
from hpc_erto.candidates.shard import Shard
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.teams import ELSEWHERE
from hpc_erto.parallel.threads import spans
from hpc_erto.physics.cells import Cells
from hpc_erto.resolution.constraint import Constraint, roughness
from hpc_erto.resolution.model_resolution import factored_resolution, folded_resolution
from hpc_erto.resolution.prior import PRIOR_DAMPING, Prior
from hpc_erto.resolution.sampled.factors import FactoredSensitivities
from hpc_erto.resolution.sensitivities import Sensitivities
from hpc_erto.resolution.weights import RowNoise
from hpc_erto.runtime.runtime import Runtime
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
    directions: list[np.ndarray]  # the right and left bases of the search's subspace; none without a search

    @abstractmethod
    def resolution(self, arrays: np.ndarray, runtime: Runtime) -> np.ndarray:
        """Return R_jj for each cell from (n, 4) distinct arrays, by a fresh factorisation."""

    @abstractmethod
    def by_pairs(self, pairs: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        """Give Sᵀ for (n, 2) pairs of electrodes, as (cells, some pairs) at a time."""

    @abstractmethod
    def whole_rows(self, ranks: Ranks, arrays: np.ndarray, block: int | None, dtype: type) -> Iterator[np.ndarray]:
        """Give Gᵀ over the cells and outer boxes, some arrays at a time: in one symmetry block, or in none."""

    @abstractmethod
    def _with_outer_boxes(self, ranks: Ranks) -> Self: ...

    def outline(self) -> Self:
        """Return the problem's figures alone, for the teams of nodes that do not hold it."""
        return replace(self, prior=ELSEWHERE, directions=[])

    def for_error(self, ranks: Ranks) -> Self:
        """Return an engine's problem of lowering the expected error, with the bases of `prior.whitened`."""
        prior = self.prior.sought
        constraint, weights = Constraint(PRIOR_DAMPING, None, prior.symmetry), prior.shares / prior.deviation**2
        return replace(self._with_outer_boxes(ranks), constraint=constraint, weights=weights)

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

    def whole_rows(self, ranks: Ranks, arrays: np.ndarray, block: int | None, dtype: type) -> Iterator[np.ndarray]:
        symmetry, parts = self.prior.symmetry, (self.sensitivities, self.outer)
        arrays = arrays if block is None else symmetry.leaders(arrays)
        columns = symmetry.cells.shape[1] if block is None else len(symmetry.first_cells)
        memory = ranks.shared((min(len(arrays), 1024), columns), dtype)

        def work(these: np.ndarray, span: slice) -> None:
            if block is None:
                memory[span] = np.hstack([part.cell_rows(these[span]) for part in parts])
            else:
                memory[span] = np.hstack(
                    [part.rows(these[span], block, symmetry.images(these[span])) for part in parts]
                )

        for these in (arrays[span] for span in spans(len(arrays), 1024)):
            ranks.on_node(partial(work, these), spans(len(these), 256))
            yield memory[: len(these)].T
        ranks.release(memory)

    def _with_outer_boxes(self, ranks: Ranks) -> Self:
        inner, outer = self.sensitivities.blocks, self.outer.blocks
        blocks = ranks.shared((*inner.shape[:2], inner.shape[2] + outer.shape[2]))
        tasks = spans(inner.shape[1], 256)
        ranks.on_node(lambda rows: np.concatenate([inner[:, rows], outer[:, rows]], axis=2, out=blocks[:, rows]), tasks)
        return replace(self, sensitivities=replace(self.sensitivities, blocks=blocks, symmetry=self.prior.symmetry))

    def resolution(self, arrays: np.ndarray, runtime: Runtime) -> np.ndarray:
        return folded_resolution(self.sensitivities, self.constraint, self.weights, arrays, runtime)

    def by_pairs(self, pairs: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        return self.sensitivities.by_pairs(pairs, dtype)


@dataclass(frozen=True, eq=False)
class SampledProblem(Problem):
    """In this problem Rc and the number of candidates are estimated from a sample."""

    factors: FactoredSensitivities
    weights_from_half: np.ndarray  # by the first half of the sample

    def outline(self) -> Self:
        return replace(super().outline(), factors=ELSEWHERE)

    def whole_rows(self, ranks: Ranks, arrays: np.ndarray, block: int | None, dtype: type) -> Iterator[np.ndarray]:
        return self.factors.with_outer_boxes().by_arrays(arrays, dtype=dtype)

    def _with_outer_boxes(self, ranks: Ranks) -> Self:
        return replace(self, factors=self.factors.with_outer_boxes())

    def resolution(self, arrays: np.ndarray, runtime: Runtime) -> np.ndarray:
        return factored_resolution(self.factors, self.constraint, self.weights, arrays, runtime)

    def by_pairs(self, pairs: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        return self.factors.by_pairs(pairs, dtype)

    def uncertainty(self, resolution: np.ndarray) -> float:
        """Return the change in S_r from half the sample, plus the cells' own scatter, as it may cancel.

        The halves may also agree by chance, so this is never less than what a sample of this size leaves.
        """
        changes = (self.weights - self.weights_from_half) * resolution
        seen = abs(changes.sum()) + _ALIKE_CELLS**0.5 * np.linalg.norm(changes)
        least = _RESPONSE * (self.weights @ resolution) / sample_size(len(resolution)) ** 0.5
        return _MARGIN * float(max(seen, least))
