"""Scoring by looks at single current dipoles, with S and X = SB in place of the pair tables."""

from itertools import product
from typing import NamedTuple

import numpy as np

from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.search.engine import Engine, Pace, Timer
from hpc_erto.search.goal import Budget
from hpc_erto.search.pairs.chains import Look, Wiring, best_command
from hpc_erto.search.pairs.gram import Gram
from hpc_erto.search.pairs.scout import Scout
from hpc_erto.search.pairs.slices import Sight
from hpc_erto.search.pairs.view import View, places_of
from hpc_erto.search.pool import Pooled
from hpc_erto.search.problem import Problem
from hpc_erto.search.rule import BANNED, Rule
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import array_keys, canonical, stack, to_keys
from hpc_erto.survey.membership import Membership

LOOKS_FOR_POOL = 0.5  # for each of its arrays
_LINKS = 4  # single readings that one look offers
_POOL, DROPPABLE = 1200, 400  # arrays; a pool's tables cost their square
_UPDATE = 256  # arrays in one low-rank update
REBUILD_AFTER = 6  # changed arrays, in ranks; this bounds the drift, and the updates that a resumed run retraces
_SINGLE_PRECISION_FROM = 4e6  # entries of S; below this, float64 costs nothing that matters
_LEAST_DAMPING_IN_SINGLE = 1e-4


def precision(pairs: float, rank: float, damping: float, roughness: bool) -> type:
    """Of S and X. The range of B grows as the damping falls, and with a roughness."""
    large = pairs * rank >= _SINGLE_PRECISION_FROM
    return np.float32 if large and damping >= _LEAST_DAMPING_IN_SINGLE and not roughness else np.float64


class Quest(NamedTuple):
    dipole: int  # the scout's number
    vacancy: int  # the command that is taken out for this look, or −1


class Offer(NamedTuple):
    arrays: np.ndarray  # a command; empty if the dipole has no candidate left
    gains: np.ndarray  # successive, by array
    scores: np.ndarray  # the same after the penalty for new electrodes


class PairEngine(Engine):
    """It serves the weighted mean of its views' qualities. `problem` is the first one's."""

    def __init__(
        self, ranks: Ranks, problem: Problem, views: list[View], codes: np.ndarray, scout: Scout, members: Membership,
        timer: Timer,
    ) -> None:  # fmt: skip
        """`codes` gives each pair of electrodes its row of S."""
        super().__init__(ranks, problem, timer)
        self.views, self.scout, self.rank = views, scout, max(view.slices.rank for view in views)
        self._codes, self._members = codes, members
        self._design, self._quality = stack([]), 0.0
        self._trail: list[np.ndarray] = []  # the design that X was built for, then the arrays of each update
        self._pool_memory = ranks.shared((0,))

    def release(self) -> None:
        for view in self.views:
            view.slices.release()
        self.ranks.release(self._pool_memory)
        del self._pool_memory

    def pace(self, budget: Budget) -> Pace:
        return single_pace(budget.fewest_readings or 20 * len(self._codes))

    def factorise(self, arrays: np.ndarray) -> float:
        before, after = array_keys(self._design), array_keys(arrays)
        changed = canonical(stack([arrays[~np.isin(after, before)], self._design[~np.isin(before, after)]]))
        with self.timer("updates"):
            if not self._trail or (len(changed) and self._stale(len(changed), len(arrays))):
                self._rebuild(canonical(arrays))
            elif len(changed):
                self._update(changed)
        return self._quality

    def _stale(self, changes: int, size: int) -> bool:
        """X shrinks most while the design is small, and float32 keeps the rounding of its first, large values."""
        outgrown = (
            self.views[0].slices.dtype == np.float32 and len(self._trail[0]) < self.rank // 4 and size > self.rank
        )
        return outgrown or sum(map(len, self._trail[1:])) + changes > REBUILD_AFTER * self.rank

    def quality(self, arrays: np.ndarray) -> float:
        return sum(view.quality(arrays, adopt=False) for view in self.views)

    def _rebuild(self, design: np.ndarray) -> None:
        self._quality = sum(view.quality(design, adopt=True) for view in self.views)
        self._design, self._trail = design, [design]

    def _update(self, changed: np.ndarray) -> None:
        """Each of the arrays joins the design, or leaves it."""
        leaving = np.isin(array_keys(changed), array_keys(self._design))
        for span in spans(len(changed), -(-len(changed) // -(-len(changed) // _UPDATE))):
            self._quality += sum(view.update(changed[span], np.where(leaving[span], -1.0, 1.0)) for view in self.views)
        self._design = stack([self._design[~np.isin(array_keys(self._design), array_keys(changed))], changed[~leaving]])
        self._trail.append(changed)

    def prepare_scoring(self) -> None:
        """X is always up to date."""

    def remembered(self, state: State) -> State:
        return state.with_trail(self._trail).then(promises=self.scout.promises.copy()).counting(turn=self.scout.turn)

    def resume(self, state: State, rule: Rule) -> None:
        if state.by_tables or len(state.promises) != len(self.scout.promises):
            return  # a new search, or one that another engine began
        self.scout.turn, self.scout.promises = int(state.counters["turn"]), state.promises.copy()
        with self.timer("updates"):
            for step, arrays in enumerate(state.trail_designs()):
                (self._update if step else self._rebuild)(arrays)

    def gram(self, arrays: np.ndarray) -> Gram:
        """The exact cross terms of some arrays. It is valid until the next."""
        shape = (len(self.views), 2, len(arrays), len(arrays))
        if len(self._pool_memory) < (size := int(np.prod(shape))):
            self.ranks.release(self._pool_memory)
            self._pool_memory = self.ranks.shared((size + size // 2,))
        tables = self._pool_memory[:size].reshape(shape)
        with self.timer("pool"):
            for view, own in zip(self.views, tables, strict=True):
                view.cross_terms(self.ranks, arrays, own)
        return Gram(tables)

    def pooled(self, arrays: np.ndarray) -> list[Pooled]:
        return self.gram(arrays).pooled(arrays)

    def losses(self, members: np.ndarray) -> np.ndarray:
        losses = np.zeros(len(members))
        with self.timer("pool"):
            for view, span in product(self.views, spans(len(members), 1024)):
                losses[span] += view.losses(members[span])
        return losses

    def droppable(self, members: np.ndarray) -> np.ndarray:
        """The weakest of a seeded part of the design."""
        part = np.random.default_rng(self.scout.turn).permutation(len(members))[: 4 * DROPPABLE]
        weakest = part[np.argsort(self.losses(members[part]), kind="stable")[:DROPPABLE]]
        return np.isin(np.arange(len(members)), weakest)

    def look(
        self, quests: list[Quest], vacancies: list[np.ndarray], rule: Rule, wiring: Wiring
    ) -> tuple[list[Offer], np.ndarray]:
        """The best command that each quest finds, and what S_r would lose without each of the `vacancies`."""
        with self.timer("pool"):
            extras, losses = zip(*(view.vacated(vacancies) for view in self.views), strict=True)
        banned, offers = rule.status >= BANNED, []
        vacancies, places = [*vacancies, stack([])], [*places_of(vacancies), slice(0, 0)]
        self.work["looks"] += len(quests)
        with self.timer("looks"):
            taken, freed = _Taken(self._design), list(map(array_keys, vacancies))
            electrodes = [
                self.scout.electrodes(dipole, banned, vacancies[vacancy].ravel()) for dipole, vacancy in quests
            ]
            sights = [
                Sight(
                    self._codes[self.scout.dipoles[dipole, 0], seen],
                    self._codes[self.scout.dipoles[dipole, 1], seen],
                    places[vacancy],
                )
                for (dipole, vacancy), seen in zip(quests, electrodes, strict=True)
            ]

            def offer(task: tuple[int, tuple[np.ndarray, ...]]) -> Offer:
                number, products = task
                (a, b), seen = self.scout.dipoles[quests[number].dipole].tolist(), electrodes[number]
                if len(seen) < 2:
                    return Offer(stack([]), np.empty(0), np.empty(0))
                used = taken.with_dipole(a, b, seen, freed[quests[number].vacancy])
                forms, noise = (
                    np.empty((len(products), 2, len(seen), len(seen))),
                    np.empty((len(products), 2, len(seen))),
                )
                for view, *own in zip(self.views, products, forms, noise, strict=True):
                    view.describe(a, b, seen, *own)
                links, gains = best_command(Look(a, b, seen, forms, used, noise), self._members, rule, wiring)
                arrays = np.empty((len(links), 4), np.int32)
                arrays[:, :2], arrays[:, 2:] = (a, b), links
                return Offer(arrays, *gains.T)

            looking = [view.slices.look(sights, own) for view, own in zip(self.views, extras, strict=True) if quests]
            for batches in zip(*looking, strict=True):
                products = zip(*(own for _, own in batches), strict=True)
                offers += self.ranks.map(offer, list(enumerate(products, batches[0][0].start)))
        return offers, np.sum(losses, axis=0)

    def explore(self, count: int, rule: Rule, wiring: Wiring) -> list[Offer]:
        """What so many dipoles offer; more of them, if those have nothing left."""
        while True:
            self.scout.next_turn()
            dipoles = self.scout.choose(count, rule.status >= BANNED)
            offers = self.look([Quest(dipole, -1) for dipole in dipoles], [], rule, wiring)[0]
            self.scout.saw(dipoles, np.array([offer.scores.sum() for offer in offers]))
            if any(len(offer.arrays) for offer in offers) or len(dipoles) < count:
                return [offer for offer in offers if len(offer.arrays)]
            count *= 4

    def top(self, rule: Rule, count: int, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offers = self.explore(int(count * LOOKS_FOR_POOL), rule, Wiring(_LINKS, False, 1))
        arrays = canonical(stack([offer.arrays for offer in offers]))
        scores = np.concatenate([np.empty(0), *(offer.scores for offer in offers)])
        order = np.argsort(-scores, kind="stable")
        order = order[np.sort(np.unique(to_keys(arrays[order]), return_index=True)[1])][:count]
        return arrays[order], scores[order]


def single_pace(readings: int) -> Pace:
    """For a budget of single readings."""
    steps = int(np.clip(readings // 8, 64, 300))
    return Pace(_POOL, steps, 4 + 2 * readings // steps, 0.0)


class _Taken:
    """The design's readings by current dipole, either way round."""

    def __init__(self, design: np.ndarray) -> None:
        both = stack([design, design[:, [2, 3, 0, 1]]])
        self._arrays = both[np.argsort(to_keys(both))]
        self._keys, self._identities = to_keys(self._arrays), array_keys(self._arrays)

    def with_dipole(self, a: int, b: int, electrodes: np.ndarray, freed: np.ndarray) -> np.ndarray:
        """By pair of these sorted electrodes: is it measured with A and B, and not among the keys `freed`?"""
        dipole = a << 48 | b << 32
        own = slice(*self._keys.searchsorted([dipole, dipole + 2**32]))
        table = np.zeros((len(electrodes),) * 2, bool)
        if own.stop > own.start:
            ends = self._arrays[own, 2:][(self._identities[own, None] != freed).all(axis=1)]
            places = np.minimum(electrodes.searchsorted(ends), len(electrodes) - 1)
            m, n = places[(electrodes[places] == ends).all(axis=1)].T
            table[m, n] = table[n, m] = True
        return table
