"""What the selection methods ask of an engine. `tables` and `pairs` each have one."""

import hashlib
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.stability import NO_TEST, Stability
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.problem import Problem
from hpc_erto.search.goal import Budget
from hpc_erto.search.pool import Pool
from hpc_erto.search.state import State


class RoundSizes(NamedTuple):
    """The length of a search, which follows from the job's sizes, so that no result depends on the machine."""

    pool: int  # outsiders in a round
    steps: int  # arrays added or dropped in a round
    rounds: int  # of exchange, at most
    least_gain: float  # the share of S_r that a round of exchange must gain for another to follow


class Rating(NamedTuple):
    """A rating is what the subspace sees of a survey."""

    quality: float
    mean_resolution: float  # of R_jj, where the quality is S_r


class Engine(ABC):
    """An engine scores candidates against a design. Every rank must call its methods.

    Arrays are (n, 4), and stand for their whole mirror groups. Quality is S_r, or the share of the prior variance that
    a design removes, as the problem has it.
    """

    name: str
    rank: int  # directions in a block
    stability = NO_TEST  # that the candidates which it offers must pass

    def __init__(self, problem: Problem, runtime: Runtime) -> None:
        self.problem = problem
        self.ranks = runtime.ranks
        self.timer = runtime.stage
        self.symmetry = problem.constraint.symmetry
        self.blocks = self.symmetry.order
        # What the mathematics has asked for, to set beside the times. Summaries call dipole scans "looks".
        self.work: dict[str, float] = {"scoring_passes": 0, "selection_bytes": 0, "looks": 0}
        self._ratings: dict[tuple[bytes, float], Rating] = {}

    def keep_to(self, stability: Stability) -> None:
        """From now on, offer only the candidates that pass this test."""
        self.stability = stability

    @abstractmethod
    def round_sizes(self, budget: Budget) -> RoundSizes:
        """Return the sizes of a round of the search for this budget."""

    @abstractmethod
    def factorise(self, arrays: np.ndarray) -> float:
        """Make these arrays the design, and return its S_r."""

    def ratings(self, surveys: list[np.ndarray], repeats: float = 1.0) -> list[Rating]:
        """Return the rating of each survey's distinct arrays, measured so many times. The design stays as it is."""
        keys = [(hashlib.sha256(arrays.astype(np.int32).tobytes()).digest(), repeats) for arrays in surveys]
        if new := {key: arrays for key, arrays in zip(keys, surveys, strict=True) if key not in self._ratings}:
            self._ratings.update(zip(new, self._rate(list(new.values()), repeats), strict=True))
        return [self._ratings[key] for key in keys]

    def qualities(self, surveys: list[np.ndarray]) -> list[float]:
        """Return the qualities of `ratings`. Ranks find several sooner at once than in turn."""
        return [rating.quality for rating in self.ratings(surveys)]

    def quality(self, arrays: np.ndarray, repeats: float = 1.0) -> float:
        """Return the quality of one survey."""
        return self.ratings([arrays], repeats)[0].quality

    @abstractmethod
    def _rate(self, surveys: list[np.ndarray], repeats: float) -> list[Rating]: ...

    def can_score(self, arrays: np.ndarray) -> np.ndarray:
        """Return a flag for each candidate whose pairs of electrodes the engine holds."""
        return np.ones(len(arrays), bool)

    @abstractmethod
    def prepare_scoring(self) -> None:
        """Get ready to score. Call it between `factorise` and `top`, `pooled`, `losses` or `droppable`."""

    @abstractmethod
    def top(self, scoring: Scoring, count: int, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best candidates found that are not `taken`, best first, and their scores."""

    @abstractmethod
    def pooled(self, arrays: np.ndarray) -> Pool:
        """Return the pool of these arrays."""

    @abstractmethod
    def losses(self, members: np.ndarray) -> np.ndarray:
        """Return what S_r would lose without each array of the design."""

    @abstractmethod
    def droppable(self, members: np.ndarray) -> np.ndarray:
        """Return a flag for each of the design's arrays that a round of exchange takes into its pool."""

    def remembered(self, state: State) -> State:
        """Return the state with what the engine has learnt, for a checkpoint."""
        return state

    def resume(self, state: State) -> None:  # noqa: B027
        """Take up what an earlier run's engine had learnt."""
