"""Scoring by scans of single current dipoles, with S and B in place of the pair tables."""

import numpy as np

from hpc_erto.candidates.membership import Membership
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.problem import Problem
from hpc_erto.search.engine import Engine, Rating, RoundSizes, Timer
from hpc_erto.search.goal import Budget
from hpc_erto.search.pairs.chains import ChainRules
from hpc_erto.search.pairs.device import Device, WorkSpace
from hpc_erto.search.pairs.dipoles import DipoleSampler
from hpc_erto.search.pairs.gram import Gram
from hpc_erto.search.pairs.scans import Breadth, CommandProposal, Removal, ScanRequest, Scans
from hpc_erto.search.pairs.scorer import ProbeDraws, Scorers
from hpc_erto.search.pairs.walks import PROBES, Probed
from hpc_erto.search.pool import PoolTables
from hpc_erto.search.scoring import BANNED, Scoring
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import array_keys, canonical, four_pairs, stack, to_keys

_LINKS = 4  # single readings that one scan proposes
_POOL, DROPPABLE = 800, 400  # arrays; a pool's tables cost their square
FOR_POOL = Breadth(walks=2400, links=1, scans=250, electrodes=24)
_UPDATE = 256  # arrays in one low-rank update
REBUILD_AFTER = 6  # changed arrays, in ranks; this bounds the drift, and the updates that a resumed run retraces
_SINGLE_PRECISION_FROM = 2e6  # entries of S; below this, float64 costs nothing that matters
_LEAST_DAMPING_IN_SINGLE = 1e-4


def precision(pairs: float, rank: float, damping: float, roughness: bool) -> type:
    """Return the float type of S. The range of B grows as the damping falls, and with a roughness."""
    large = pairs * rank >= _SINGLE_PRECISION_FROM
    return np.float32 if large and damping >= _LEAST_DAMPING_IN_SINGLE and not roughness else np.float64


class PairEngine(Engine):
    """This engine serves the weighted mean of its scenarios' qualities. Its `problem` is the first one's."""

    def __init__(
        self, ranks: Ranks, problem: Problem, scorers: Scorers, codes: np.ndarray,
        sampler: DipoleSampler, members: Membership, timer: Timer,
    ) -> None:  # fmt: skip
        """`codes` gives each pair of electrodes its row of S."""
        super().__init__(ranks, problem, timer)
        self.scorers, self.sampler, self.rank = scorers, sampler, scorers.rank
        self._codes, self._members = codes, members
        self._design, self._quality = stack([]), 0.0
        self._as_given: np.ndarray | None = None  # the design's arrays in the order and form of the last `factorise`
        self._trail: list[np.ndarray] = []  # the design that B was built for, then the arrays of each update
        self._work = WorkSpace(Device(ranks))
        self._probed = Probed(
            ranks.shared((len(scorers.noise), int(codes.max()) + 1, 2 * PROBES), np.float32), codes,
            np.array([noise.fraction * noise.resistances for noise in scorers.noise]),
            np.array([noise.floors for noise in scorers.noise]), np.empty(0, np.int64),
        )  # fmt: skip

    def release(self) -> None:
        for scorer in self.scorers.own.values():
            scorer.release()
        self._work.release()
        self.ranks.release(self._probed.products)
        del self._probed

    def round_sizes(self, budget: Budget) -> RoundSizes:
        return pair_round_sizes(budget.fewest_readings or 20 * len(self._codes))

    def factorise(self, arrays: np.ndarray) -> float:
        if self._as_given is not None and np.array_equal(arrays, self._as_given):
            return self._quality
        self._as_given, before, after = arrays.copy(), array_keys(self._design), array_keys(arrays)
        changed = canonical(stack([arrays[~np.isin(after, before)], self._design[~np.isin(before, after)]]))
        with self.timer("updates"):
            if not self._trail or (len(changed) and self._stale(len(changed))):
                self._rebuild(canonical(arrays))
            elif len(changed):
                self._update(changed)
        return self._quality

    def _stale(self, changes: int) -> bool:
        """Return whether B should be built anew, rather than updated for so many changes."""
        return sum(map(len, self._trail[1:])) + changes > REBUILD_AFTER * self.rank

    def _rate(self, arrays: np.ndarray, repeats: float) -> Rating:
        quality, trace = np.sum(self.scorers.each(lambda scorer: scorer.figures(arrays, repeats)), axis=0).tolist()
        return Rating(quality, trace / len(self.problem.comprehensive))

    def can_score(self, arrays: np.ndarray) -> np.ndarray:
        return four_pairs(self._codes, arrays).min(axis=1) >= 0

    def _rebuild(self, design: np.ndarray) -> None:
        self._quality = sum(self.scorers.each(lambda scorer: scorer.adopt(design)))
        self._design, self._trail = design, [design]

    def _update(self, changed: np.ndarray) -> None:
        """Let each of the arrays join the design, or leave it."""
        leaving = np.isin(array_keys(changed), array_keys(self._design))
        signs, parts = (
            np.where(leaving, -1.0, 1.0),
            spans(len(changed), -(-len(changed) // -(-len(changed) // _UPDATE))),
        )
        self._quality += sum(
            self.scorers.each(lambda scorer: sum(scorer.update(changed[span], signs[span]) for span in parts))
        )
        self._design = stack([self._design[~np.isin(array_keys(self._design), array_keys(changed))], changed[~leaving]])
        self._trail.append(changed)

    def prepare_scoring(self) -> None:
        """Do nothing, since B is always up to date."""

    def remembered(self, state: State) -> State:
        state = state.with_trail(self._trail).counting(turn=self.sampler.turn)
        return state.then(dipole_scores=self.sampler.dipole_scores.copy())

    def resume(self, state: State, scoring: Scoring) -> None:
        if state.by_tables or len(state.dipole_scores) != len(self.sampler.dipole_scores):
            return  # a new search, or one that another engine began
        self.sampler.turn, self.sampler.dipole_scores = int(state.counters["turn"]), state.dipole_scores.copy()
        self._as_given = None
        with self.timer("updates"):
            for step, arrays in enumerate(state.trail_designs()):
                (self._update if step else self._rebuild)(arrays)

    def gram(self, arrays: np.ndarray) -> Gram:
        """Return the exact cross terms of some arrays. They are valid on rank 0, until the next are asked for."""
        tables = self._work.space("pool", (len(self.scorers.noise), 2, len(arrays), len(arrays)), np.float64)
        with self.timer("pool"):
            for number, scorer in self.scorers.own.items():
                scorer.cross_terms(arrays, tables[number])
            self.scorers.teams.join(tables)
        return Gram(tables)

    def pooled(self, arrays: np.ndarray) -> list[PoolTables]:
        return self.gram(arrays).pooled(arrays)

    def losses(self, members: np.ndarray) -> np.ndarray:
        parts = [members[span] for span in spans(len(members), 1024)]
        with self.timer("pool"):
            return np.sum(self.scorers.each(lambda scorer: np.concatenate([[], *map(scorer.losses, parts)])), axis=0)

    def droppable(self, members: np.ndarray) -> np.ndarray:
        """Return a flag for the weakest arrays of a seeded part of the design."""
        part = np.random.default_rng(self.sampler.turn).permutation(len(members))[: 4 * DROPPABLE]
        losses = self.command_losses(np.split(members[part], len(part))) if len(part) > DROPPABLE else part
        weakest = part[np.argsort(losses, kind="stable")[:DROPPABLE]]
        return np.isin(np.arange(len(members)), weakest)

    def command_losses(self, commands: list[np.ndarray]) -> np.ndarray:
        """Return roughly the quality that the design would lose without each of its commands."""
        with self.timer("pool"):
            parts = [commands[span] for span in spans(len(commands), max(1, 1024 // max(map(len, commands))))]
            return np.sum(self.scorers.each(lambda own: np.concatenate(list(map(own.command_losses, parts)))), axis=0)

    def scans(self, removed: list[np.ndarray], scoring: Scoring) -> Scans:
        """Begin a round of scans, in which each of the `removed` commands may be taken out."""
        odds, products = self.sampler.next_turn(self._design, scoring.status >= BANNED), self._probed.products
        teams, own = self.scorers.teams, self.scorers.own
        draws = [ProbeDraws.of(self.sampler.random, len(self._design), len(stack(removed))) for _ in products]
        with self.timer("pool"):
            without = {number: scorer.without_commands(removed) for number, scorer in own.items()}
            rows, losses = {number: without[number][0] for number in own}, teams.map(lambda number: without[number][1])
        with self.timer("looks"):
            for number, scorer in own.items():
                scorer.probed(self._design, rows[number], draws[number], products[number])
            teams.join(products)
        keys = np.sort(array_keys(self._design))
        probed = self._probed._replace(taken=np.delete(keys, keys.searchsorted(array_keys(stack(removed)))))
        members, removal = (
            self._members._replace(stability=self.stability),
            Removal(removed, rows, np.sum(losses, axis=0)),
        )
        return Scans(self.ranks, self.scorers, self.sampler, probed, odds, members, scoring, removal)

    def explore(self, breadth: Breadth, scoring: Scoring, chain_rules: ChainRules) -> list[CommandProposal]:
        """Return the proposals of the dipoles that promise most. There are none only if no candidate is left."""
        scans = self.scans([], scoring)

        def proposals(dipoles: np.ndarray, breadth: Breadth) -> list[CommandProposal]:
            self.work["looks"] += len(dipoles)
            found = scans.proposals([ScanRequest(dipole, -1) for dipole in dipoles], chain_rules, breadth)
            return [proposal for proposal in found if len(proposal.arrays)]

        with self.timer("looks"):
            while True:
                dipoles = self.sampler.choose(breadth.walks, scans.odds)
                scores = scans.rough_scores(dipoles, breadth.links)
                self.sampler.saw(dipoles, scores)
                if found := proposals(dipoles[np.argsort(-scores, kind="stable")[: breadth.scans]], breadth):
                    return found
                if len(dipoles) < breadth.walks:
                    # A walk sees only a sample of its dipole's electrodes, so the last candidates need whole scans.
                    return proposals(dipoles, breadth._replace(electrodes=len(scoring.status)))
                breadth = breadth._replace(walks=4 * breadth.walks)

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
