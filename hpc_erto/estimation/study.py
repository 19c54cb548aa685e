"""A scenario, and its study: all that is known of it before any array is chosen."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_erto.candidates.space import Candidates
from hpc_erto.candidates.stability import Stability
from hpc_erto.compute.mpi.teams import ELSEWHERE
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.problem import Model, Problem
from hpc_erto.field.noise import ElectrodeNoise
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.response import Response
from hpc_erto.survey.arrays import distinct, geometric_factors
from hpc_erto.survey.sequence import Sequence


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario is one possible state of a site. A job without [[scenarios]] has one, with no name."""

    ground: Ground
    model: Model
    noise: ElectrodeNoise
    name: str = ""
    weight: float = 1.0  # the scenarios' weights sum to 1


@dataclass(frozen=True, eq=False)
class Study:
    """A study is a scenario with its ground solved, its candidates found and their comprehensive resolution known.

    Only one team of ranks holds its sensitivities. `Runtime.on_teams` gives a list of studies to their own teams.
    """

    scenario: Scenario
    response: Response
    candidates: Candidates
    problem: Problem

    def outline(self) -> "Study":
        """Return what other teams need of the study. `in_scenario` gives them back what they have already."""
        response = replace(self.response, sensitivities=ELSEWHERE)
        candidates = replace(self.candidates, share=ELSEWHERE)
        return Study(ELSEWHERE, response, candidates, self.problem.outline())

    def in_scenario(self, scenario: Scenario) -> "Study":
        """Return the study, or its outline, with its scenario and that one's prior."""
        return replace(self, scenario=scenario, problem=replace(self.problem, prior=scenario.model.prior))

    @cached_property
    def stability(self) -> Stability:
        """Return the test of which arrays stay well behaved over this scenario's prior."""
        ground = self.scenario.ground
        points = self.scenario.ground.layout.points.copy()
        placed = np.isfinite(points).all(axis=1)
        points[placed] = ground.terrain.unplace(points[placed]).round(9)
        return Stability.of(points, ground.cells.planar, self.candidates.limits.uniform, self.problem.prior.deviation)

    def unstable(self, arrays: np.ndarray) -> int:
        """Return how many of the (n, 4) arrays real ground may turn negative."""
        return int((~self.stability.holds(arrays)).sum())

    def resolution(self, arrays: np.ndarray, runtime: Runtime) -> np.ndarray:
        """Return R_jj for each cell from (readings, 4) arrays, in which repeats and reciprocals count once."""
        if not len(arrays):
            return np.zeros(self.scenario.model.cells.count)
        return self.problem.resolution(distinct(arrays), runtime)

    def relative(self, resolution: np.ndarray) -> float:
        """Return S_r, the weighted mean over the cells of R_jj / Rc_jj (Loke et al. 2014, equation 11)."""
        return float(self.problem.weights @ resolution)

    @cached_property
    def _uniform(self) -> np.ndarray:
        return self.scenario.ground.uniform_resistances(self.response)

    def with_factors(self, sequence: Sequence) -> Sequence:
        """Return the sequence with its geometric factors in this ground, in metres."""
        return replace(sequence, values={"k": geometric_factors(self._uniform, sequence.arrays)})


def resolutions(studies: list[Study], arrays: np.ndarray, runtime: Runtime) -> list[np.ndarray]:
    """Return R_jj for each cell in each scenario, from (readings, 4) arrays."""
    return runtime.on_teams(lambda study, team: study.resolution(arrays, team), studies)


def weighted(studies: list[Study], values: Iterable[float]) -> float:
    """Return the mean of a figure over the scenarios, by their weights."""
    return float(np.dot([study.scenario.weight for study in studies], list(values)))
