"""The scorers of all the scenarios. Each is held by a team of ranks, and the teams exchange only what they find."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array
from hpc_erto.compute.kernels.noise import RowNoise
from hpc_erto.compute.mpi.teams import Teams
from hpc_erto.search.pairs.scorer import ScenarioScorer


class Scorers(NamedTuple):
    """One team's scorers, and what it knows of the others. Every rank must call the methods."""

    teams: Teams
    own: list[ScenarioScorer]  # of the scenarios `teams.own`
    noise: list[RowNoise]  # by scenario
    rank: int  # the highest

    def total(self, work: Callable[[ScenarioScorer], np.ndarray | float]) -> np.ndarray:
        """Return the sum of a few numbers over the scenarios and the ranks, each of which gives its part."""
        return self.teams.everyone.sum(np.atleast_1d(sum(map(work, self.own))))

    def each(self, work: Callable[[ScenarioScorer], np.ndarray]) -> np.ndarray:
        """Return what `work` gives in each scenario, as (scenarios, any)."""
        parts = list(map(work, self.own))
        return self.teams.stack(parts[0][None] if len(parts) == 1 else np.stack(parts))

    def scan(self, pairs: np.ndarray, removed: list[Array], replaced: np.ndarray) -> np.ndarray:
        """Return the forms of this rank's scans as (scans, scenarios, 2, n, n). `removed` is by scorer of this team.

        With one team a rank needs no other for that. With more, each team finds every rank's forms in its scenarios.
        """
        teams = self.teams

        def forms(pairs: np.ndarray, replaced: np.ndarray) -> np.ndarray:
            return np.stack([scorer.scan(pairs, own, replaced) for scorer, own in zip(self.own, removed, strict=True)])

        if teams.count == 1:
            return forms(pairs, replaced).swapaxes(0, 1)
        all_pairs, all_replaced = zip(*teams.everyone.gather((pairs, replaced)), strict=True)
        first = sum(map(len, all_pairs[: teams.everyone.rank]))
        count = sum(map(len, all_pairs))
        share = teams.ranks.share(count)
        found = forms(np.concatenate(all_pairs)[share], np.concatenate(all_replaced)[share])
        by_scenario = teams.stack(teams.ranks.stack(found.swapaxes(0, 1), count).swapaxes(0, 1))
        return by_scenario.swapaxes(0, 1)[first : first + len(pairs)]
