"""Scoring by scans of single current dipoles, with S and B in place of the pair tables."""

from collections.abc import Callable
from operator import methodcaller

import numpy as np

from hpc_erto.candidates.membership import Membership
from hpc_erto.compute.batches import spans
from hpc_erto.compute.kernels.tables import BANNED, Scoring
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.constraint import too_little_damping
from hpc_erto.estimation.problem import Problem
from hpc_erto.search.engine import Engine, Rating, RoundSizes
from hpc_erto.search.goal import Budget
from hpc_erto.search.pairs.chains import ChainRules
from hpc_erto.search.pairs.cross_terms import CrossTerms
from hpc_erto.search.pairs.dipoles import DipoleSampler
from hpc_erto.search.pairs.scans import CommandProposal, Removal, Scans, ScanSizes, lots_of
from hpc_erto.search.pairs.scenarios import Scorers
from hpc_erto.search.pairs.scorer import ProbeDraws, ScenarioScorer
from hpc_erto.search.pairs.walks import PROBES, ProbeProducts
from hpc_erto.search.pool import Pool
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import array_keys, canonical, four_pairs, stack, to_keys

_LINKS = 4  # single readings that one scan proposes
_POOL = 800  # arrays; a pool's tables cost their square
_DROPPABLE = 400
FOR_POOL = ScanSizes(walks=2400, links=1, scans=250, electrodes=24)
_UPDATE = 320  # arrays in one low-rank update
_MOST_DRIFT = 1e-5  # the relative error that updates may leave in B
_SINGLE_PRECISION_FROM = 2e6  # entries of S; below this, float64 costs nothing that matters
_LEAST_DAMPING_IN_SINGLE = 1e-4


def precision(pairs: float, rank: float, damping: float, roughness: bool) -> type:
    """Return the float type of S. The range of B grows as the damping falls, and with a roughness."""
    large = pairs * rank >= _SINGLE_PRECISION_FROM
    return np.float32 if large and damping >= _LEAST_DAMPING_IN_SINGLE and not roughness else np.float64


class PairEngine(Engine):
    """The engine that serves the weighted mean of its scenarios' qualities. Its `problem` is the first one's."""

    name = "pairs"

    def __init__(
        self, problem: Problem, scorers: Scorers, codes: np.ndarray, sampler: DipoleSampler, members: Membership,
        runtime: Runtime,
    ) -> None:  # fmt: skip
        """`codes` gives each pair of electrodes its row of S."""
        super().__init__(problem, runtime)
        self.scorers = scorers
        self.sampler = sampler
        self.rank = scorers.rank
        self._codes = codes
        self._members = members
        self._design = stack([])
        self._quality = 0.0
        self._as_given: np.ndarray | None = None  # the design's arrays in the order and form of the last `factorise`
        shape = len(scorers.own), int(codes.max()) + 1, 2 * PROBES
        self._probed = ProbeProducts(
            products=scorers.teams.ranks.neighbours(runtime.xp).shared(np, shape, np.float32),
            codes=codes,
            relative_noise=np.array([noise.fraction * noise.resistances for noise in scorers.noise]),
            floors=np.array([noise.floors for noise in scorers.noise]),
            taken=np.empty(0, np.int64),
        )

    def round_sizes(self, budget: Budget) -> RoundSizes:
        return pair_round_sizes(budget.fewest_readings or 20 * len(self._codes))

    def _total(self, work: Callable[[ScenarioScorer], np.ndarray | float]) -> np.ndarray:
        total = self.scorers.total(work)
        if np.isnan(total).any():
            raise too_little_damping(self.problem.constraint.damping)
        return total

    def factorise(self, arrays: np.ndarray) -> float:
        if self._as_given is not None and np.array_equal(arrays, self._as_given):
            return self._quality
        is_first = self._as_given is None
        self._as_given = arrays.copy()
        before = array_keys(self._design)
        after = array_keys(arrays)
        leaving = ~np.isin(before, after)
        joining = canonical(arrays[~np.isin(after, before)])
        changed = stack([joining, self._design[leaving]])
        signs = np.repeat([1.0, -1.0], [len(joining), leaving.sum()])
        self._design = stack([self._design[~leaving], joining])
        with self.timer("updates"):
            if is_first or not self._updated(changed, signs):
                self._quality = self._total(methodcaller("adopt", self._design)).item()
        return self._quality

    def _updated(self, changed: np.ndarray, signs: np.ndarray) -> bool:
        """Update B, and return whether it is still exact enough. Taking out what nothing can replace costs digits."""
        for part in spans(len(changed), _UPDATE):
            change, squared_error = self.scorers.total(methodcaller("update", changed[part], signs[part])).tolist()
            if not squared_error < _MOST_DRIFT**2:
                return False
            self._quality += change
        return True

    def _rate(self, surveys: list[np.ndarray], repeats: float) -> list[Rating]:
        figures = self._total(methodcaller("figures", surveys, repeats))
        return [Rating(quality, trace / len(self.problem.comprehensive)) for quality, trace in figures.tolist()]

    def can_score(self, arrays: np.ndarray) -> np.ndarray:
        return four_pairs(self._codes, arrays).min(axis=1) >= 0

    def prepare_scoring(self) -> None:
        """Do nothing, since B is always up to date."""

    def remembered(self, state: State) -> State:
        return state.then(turn=self.sampler.turn, dipole_scores=self.sampler.dipole_scores.copy())

    def resume(self, state: State) -> None:
        if len(state.dipole_scores) == len(self.sampler.dipole_scores):  # or else another engine began the search
            self.sampler.turn = state.turn
            self.sampler.dipole_scores = state.dipole_scores.copy()

    def cross_terms(self, arrays: np.ndarray) -> CrossTerms:
        """Return the exact cross terms of some arrays."""
        with self.timer("pool"):
            return CrossTerms(self.scorers.each(lambda scorer: scorer.cross_terms(arrays)))

    def picks(self, arrays: np.ndarray, choose: Callable[[CrossTerms], list[int]]) -> list[int]:
        """Return what rank 0 chooses with these arrays' cross terms. Several teams each bring their own scenarios'."""
        teams = self.scorers.teams
        if teams.count == 1:
            cross_terms = self.cross_terms(arrays)
            with self.timer("selection"):
                return self.ranks.on_root(lambda: choose(cross_terms))
        with self.timer("pool"):
            own = np.stack([scorer.cross_terms(arrays) for scorer in self.scorers.own])
        with self.timer("selection"):
            return choose(CrossTerms(own, teams.total))

    def pooled(self, arrays: np.ndarray) -> Pool:
        return self.cross_terms(arrays).pooled(arrays, self.symmetry)

    def losses(self, members: np.ndarray) -> np.ndarray:
        return self.command_losses(list(members[:, None]), rough=False)

    def droppable(self, members: np.ndarray) -> np.ndarray:
        """Return a flag for the weakest arrays of a seeded part of the design."""
        part = np.random.default_rng(self.sampler.turn).permutation(len(members))[: 4 * _DROPPABLE]
        losses = self.command_losses(list(members[part, None])) if len(part) > _DROPPABLE else part
        weakest = part[np.argsort(losses, kind="stable")[:_DROPPABLE]]
        return np.isin(np.arange(len(members)), weakest)

    def command_losses(self, commands: list[np.ndarray], rough: bool = True) -> np.ndarray:
        """Return the quality that the design would lose without each of its commands."""
        with self.timer("pool"):
            return self.scorers.each(lambda scorer: scorer.losses(commands, rough)).sum(axis=0)

    def scans(self, removed: list[np.ndarray], scoring: Scoring) -> Scans:
        """Begin a round of scans, in which each of the `removed` commands may be taken out."""
        teams, own = self.scorers[:2]
        odds = self.sampler.next_turn(self._design, scoring.status >= BANNED)
        links = max(map(len, removed), default=1)
        draws = [
            ProbeDraws.of(self.sampler.random, len(self._design), links * len(removed)) for _ in self.scorers.noise
        ]
        with self.timer("pool"):
            rows, losses = zip(*(scorer.without_commands(removed, links) for scorer in own), strict=True)
            removal = Removal(removed, list(rows), teams.stack(np.array(losses)).sum(axis=0))
        with self.timer("looks"):
            for scorer, number, without, out in zip(own, teams.own, rows, self._probed.products, strict=True):
                scorer.probe(self._design, without, draws[number], out)
            products = teams.stack(self._probed.products)
        keys = np.sort(array_keys(self._design))
        probed = self._probed._replace(
            products=products, taken=np.delete(keys, keys.searchsorted(array_keys(stack(removed))))
        )
        members = self._members._replace(stability=self.stability)
        return Scans(self.scorers, self.sampler, probed, odds, members, scoring, removal)

    def explore(self, sizes: ScanSizes, scoring: Scoring, chain_rules: ChainRules) -> list[CommandProposal]:
        """Return the proposals of the dipoles that promise most. There are none only if no candidate is left."""
        scans = self.scans([], scoring)

        def proposals(dipoles: np.ndarray, sizes: ScanSizes) -> list[CommandProposal]:
            lots = lots_of(dipoles, sizes.scans)
            self.work["looks"] += sum(lot.scans for lot in lots)
            results = scans.results(lots, chain_rules, sizes)
            scores = np.concatenate([result.rough_scores for result in results])
            self.sampler.saw(np.concatenate([lot.dipoles for lot in lots]), scores)
            return [proposal for result in results for proposal in result.proposals]

        with self.timer("looks"):
            while True:
                dipoles = self.sampler.choose(sizes.walks, scans.odds)
                if found := proposals(dipoles, sizes):
                    return found
                if len(dipoles) < sizes.walks:
                    # A walk sees only a sample of its dipole's electrodes, so the last candidates need whole scans.
                    return proposals(dipoles, sizes._replace(scans=len(dipoles), electrodes=len(scoring.status)))
                sizes = sizes._replace(walks=4 * sizes.walks)

    def top(self, scoring: Scoring, count: int, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        proposals = self.explore(FOR_POOL, scoring, ChainRules(_LINKS, False, 1))
        arrays = canonical(stack([proposal.arrays for proposal in proposals]))
        scores = np.concatenate([np.empty(0), *(proposal.scores for proposal in proposals)])
        order = np.argsort(-scores, kind="stable")
        order = order[np.sort(np.unique(to_keys(arrays[order]), return_index=True)[1])][:count]
        return arrays[order], scores[order]


def pair_round_sizes(readings: int) -> RoundSizes:
    """Return the sizes of the rounds for a budget of so many single readings."""
    steps = int(np.clip(readings // 8, 64, 300))
    return RoundSizes(_POOL, steps, 6 + readings // steps, 0.0)
