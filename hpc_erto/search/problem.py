"""What a design is chosen from and judged by."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_erto.linalg.solvers import Solver
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.search.pairs.estimate import factored_resolution
from hpc_erto.search.pairs.factors import Factors
from hpc_erto.search.resolution import Constraint, sequence_resolution
from hpc_erto.search.sensitivities import Sensitivities
from hpc_erto.survey.shard import Shard

_MARGIN = 1.5  # over the likely error, so that the stated one is seldom passed
_ALIKE_CELLS = 10  # neighbours whose errors go together


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    candidates: int  # over all ranks, mirror images included
    constraint: Constraint
    comprehensive: np.ndarray  # Rc by cell
    weights: np.ndarray  # by cell, so that S_r = weights · diag(R)

    @abstractmethod
    def resolution(self, ranks: Ranks, solver: Solver, arrays: np.ndarray) -> np.ndarray:
        """R_jj of distinct arrays, from a fresh factorisation over the cells."""

    @abstractmethod
    def by_pairs(self, pairs: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        """Sᵀ over the cells, some pairs at a time."""

    @abstractmethod
    def error(self, resolution: np.ndarray) -> float | None:
        """Of the S_r of this resolution, where Rc is estimated."""


@dataclass(frozen=True, eq=False)
class ListedProblem(Problem):
    """Every candidate is listed, and Rc is exact."""

    sensitivities: Sensitivities
    shard: Shard

    def resolution(self, ranks: Ranks, solver: Solver, arrays: np.ndarray) -> np.ndarray:
        return sequence_resolution(ranks, solver, self.sensitivities, self.constraint, arrays)

    def by_pairs(self, pairs: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        return self.sensitivities.by_pairs(pairs, dtype)

    def error(self, resolution: np.ndarray) -> None:
        return None


@dataclass(frozen=True, eq=False)
class SampledProblem(Problem):
    """Rc and the number of candidates are estimated from a sample."""

    factors: Factors
    weights_from_half: np.ndarray  # by the first half of the sample

    def resolution(self, ranks: Ranks, solver: Solver, arrays: np.ndarray) -> np.ndarray:
        return factored_resolution(ranks, solver, self.factors, self.constraint, arrays)

    def by_pairs(self, pairs: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        return self.factors.by_pairs(pairs, dtype)

    def error(self, resolution: np.ndarray) -> float:
        """The difference from half the sample. It may cancel by chance, so the cells' own scatter is added."""
        changes = (self.weights - self.weights_from_half) * resolution
        return _MARGIN * float(abs(changes.sum()) + _ALIKE_CELLS**0.5 * np.linalg.norm(changes))
