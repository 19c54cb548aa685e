"""Scoring by looks at single current dipoles, with S and X = SB in place of the pair tables."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpc_erto.linalg.lapack import multiply
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.search.engine import Engine, Pace, Timer
from hpc_erto.search.goal import Budget
from hpc_erto.search.pairs.basis import Basis
from hpc_erto.search.pairs.chains import Look, Wiring, best_command
from hpc_erto.search.pairs.gram import Gram
from hpc_erto.search.pairs.scout import Scout
from hpc_erto.search.pairs.slices import Sight, Slices
from hpc_erto.search.pool import Pooled
from hpc_erto.search.problem import Problem
from hpc_erto.search.resolution import too_little_damping
from hpc_erto.search.rule import BANNED, RowNoise, Rule
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import array_keys, canonical, four_pairs, stack, to_keys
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
    def __init__(
        self, ranks: Ranks, problem: Problem, slices: Slices, basis: Basis, codes: np.ndarray, scout: Scout,
        members: Membership, noise: RowNoise, timer: Timer,
    ) -> None:  # fmt: skip
        """`codes` gives each pair of electrodes its row of S."""
        super().__init__(ranks, problem, timer)
        self.scout, self.rank = scout, slices.rank
        self._slices, self._codes, self._members, self._noise = slices, codes, members, noise
        self._signs, self._whole = basis.signs, float(basis.signs @ (1 / basis.damping))
        self._design, self._quality = stack([]), 0.0
        self._trail: list[np.ndarray] = []  # the design that X was built for, then the arrays of each update
        self._pool_memory = ranks.shared((0,))

    def release(self) -> None:
        self._slices.release()
        self.ranks.release(self._pool_memory)
        del self._pool_memory

    def pace(self, budget: Budget) -> Pace:
        return single_pace(budget.fewest_readings or 20 * len(self._codes))

    def _located(self, arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return four_pairs(self._codes, arrays), 1 / self._noise.deviations(arrays)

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
        outgrown = self._slices.dtype == np.float32 and len(self._trail[0]) < self.rank // 4 and size > self.rank
        return outgrown or sum(map(len, self._trail[1:])) + changes > REBUILD_AFTER * self.rank

    def _rebuild(self, design: np.ndarray) -> None:
        try:
            self._quality = self._whole - float(self._signs @ self._slices.rebuild(*self._located(design)))
        except np.linalg.LinAlgError:
            raise too_little_damping(self.problem.constraint.damping) from None
        self._design, self._trail = design, [design]

    def _directions(self, rows: np.ndarray, solved: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and D such that B − FᵀDF is B after the arrays have joined (sign 1) or left (−1)."""
        METER.computed(4 * len(rows) * rows.size)
        values, vectors = np.linalg.eigh(np.diag(signs) + rows @ solved.T)
        return (vectors / np.sqrt(np.abs(values))).T @ solved, np.sign(values)

    def _update(self, changed: np.ndarray) -> None:
        """Each of the arrays joins the design, or leaves it."""
        leaving = np.isin(array_keys(changed), array_keys(self._design))
        for span in spans(len(changed), -(-len(changed) // -(-len(changed) // _UPDATE))):
            rows, solved = self._slices.rows(*self._located(changed[span]))
            directions, signs = self._directions(rows, solved, np.where(leaving[span], -1.0, 1.0))
            self._slices.update(directions, signs)
            self._quality += float(signs @ directions**2 @ self._signs)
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
        ranks, count = self.ranks, len(arrays)
        if len(self._pool_memory) < 2 * count**2:
            ranks.release(self._pool_memory)
            self._pool_memory = ranks.shared((3 * count**2,))
        tables, own = self._pool_memory[: 2 * count**2].reshape(2, count, count), ranks.node_share(self.rank)
        with self.timer("pool"):
            rows, solved = self._slices.rows(*self._located(arrays))

            def work(span: slice) -> None:
                for table, left in zip(tables, (rows[span, own], solved[span, own] * self._signs[own]), strict=True):
                    multiply(table[span, : span.stop], left, solved[: span.stop, own].T)
                    table[: span.start, span] = table[span, : span.start].T

            ranks.on_node(work, spans(count, 64 if count < 1000 else 128)[::-1])
            ranks.sum_nodes(tables)
        return Gram(tables)

    def pooled(self, arrays: np.ndarray) -> Pooled:
        return self.gram(arrays).pooled(arrays)

    def losses(self, members: np.ndarray) -> np.ndarray:
        parts = [np.empty(0)]
        with self.timer("pool"):
            for span in spans(len(members), 1024):
                rows, solved = self._slices.rows(*self._located(members[span]))
                parts.append(solved**2 @ self._signs / (1 - np.einsum("ij,ij->i", rows, solved)).clip(1e-12))
        return np.concatenate(parts)

    def droppable(self, members: np.ndarray) -> np.ndarray:
        """The weakest of a seeded part of the design."""
        part = np.random.default_rng(self.scout.turn).permutation(len(members))[: 4 * DROPPABLE]
        weakest = part[np.argsort(self.losses(members[part]), kind="stable")[:DROPPABLE]]
        return np.isin(np.arange(len(members)), weakest)

    def _vacated(self, commands: list[np.ndarray]) -> tuple[np.ndarray, list[slice], np.ndarray]:
        """For each command, rows F such that B + FᵀF is B without it: all of them, whose they are, and its loss."""
        if not commands:
            return np.empty((0, self.rank)), [], np.empty(0)
        rows, solved = self._slices.rows(*self._located(stack(commands)))
        places = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, commands)]).tolist())]
        parts = [self._directions(rows[own], solved[own], -np.ones(own.stop - own.start))[0] for own in places]
        return np.vstack(parts), places, np.array([(part**2 @ self._signs).sum() for part in parts])

    def look(
        self, quests: list[Quest], vacancies: list[np.ndarray], rule: Rule, wiring: Wiring
    ) -> tuple[list[Offer], np.ndarray]:
        """The best command that each quest finds, and what S_r would lose without each of the `vacancies`."""
        with self.timer("pool"):
            extras, places, losses = self._vacated(vacancies)
        banned, offers = rule.status >= BANNED, []
        vacancies, places = [*vacancies, stack([])], [*places, slice(0, 0)]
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

            def offer(task: tuple[int, np.ndarray]) -> Offer:
                number, products = task
                (a, b), seen = self.scout.dipoles[quests[number].dipole].tolist(), electrodes[number]
                if len(seen) < 2:
                    return Offer(stack([]), np.empty(0), np.empty(0))
                used = taken.with_dipole(a, b, seen, freed[quests[number].vacancy])
                resistances = self._noise.resistances[a, seen] - self._noise.resistances[b, seen]
                look = Look(a, b, seen, _forms(products, len(seen)), used, resistances)
                links, gains = best_command(look, self._members, self._noise, rule, wiring)
                arrays = np.empty((len(links), 4), np.int32)
                arrays[:, :2], arrays[:, 2:] = (a, b), links
                return Offer(arrays, *gains.T)

            for batch, products in self._slices.look(sights, extras) if quests else ():
                offers += self.ranks.map(offer, list(enumerate(products, batch.start)))
        return offers, losses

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


def _forms(products: np.ndarray, count: int) -> np.ndarray:
    """V and U between a look's electrodes, once the command of its extra rows has left the design."""
    forms = products[:, :count, :count].astype(np.float64)
    if count < products.shape[1]:
        a, h = products[:, :count, count:].astype(np.float64)
        h += a @ products[1, count:, count:] / 2
        METER.computed(6 * count * a.size)
        forms[0] += a @ a.T
        forms[1] += np.hstack([a, h]) @ np.hstack([h, a]).T
    return forms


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
