"""Designing for a budget of injections: whole commands, each one current dipole with its potential dipoles.

A round offers the current dipoles of the best candidates, each with every potential dipole it allows. The
dipole whose chain promises most is taken, and its chain is built link by link with exact gains.
"""

import numpy as np

from hpc_erto.parallel.jit import kernel
from hpc_erto.search.methods.greedy import Selection, pool_size
from hpc_erto.search.rule import BANNED, Rule
from hpc_erto.search.state import DONE, Search, State
from hpc_erto.survey.arrays import array_keys, stack, to_keys
from hpc_erto.survey.shard import Shard

_OFFERED = 120_000  # candidates in a round's pool, roughly


@kernel
def _next_link(
    scores: np.ndarray, members: np.ndarray, ends: np.ndarray, visited: np.ndarray, head: int, tail: int
) -> int:
    """The best of a dipole's candidates that extends the chain from `head` to `tail`; any of them if head < 0."""
    choice, highest = -1, -np.inf
    for i in range(len(members)):
        m, n = ends[i, 0], ends[i, 1]
        joins = head < 0 or ((m in (head, tail)) and not visited[n]) or ((n in (head, tail)) and not visited[m])
        if joins and scores[members[i]] > highest:
            choice, highest = i, scores[members[i]]
    return choice


class _Chain:
    """A command being built from one current dipole's candidates."""

    def __init__(self, search: Search, members: np.ndarray, ends: np.ndarray) -> None:
        self.members, self._ends = members, ends
        self._visited = np.zeros(len(search.points), bool)
        self._head = self._tail = -1
        self._chained, self._remote = search.chained, len(search.points) - 1

    def extend(self, scores: np.ndarray) -> int:
        """Take the best link, and return its place among the members, or −1."""
        link = _next_link(scores, self.members, self._ends, self._visited, self._head, self._tail)
        if link >= 0 and self._chained:
            m, n = self._ends[link].tolist()
            if self._head < 0:
                # Pole-pole channels all measure against the remote, so both ends of their "chain" stay there.
                self._head, self._tail = (n, n) if n == self._remote else (m, n)
            elif self._head != self._tail:
                joint, new = (m, n) if self._visited[m] else (n, m)
                self._head, self._tail = (new, self._tail) if joint == self._head else (self._head, new)
            self._visited[[m, n]] = True
            self._visited[self._remote] = True
        return link


def _offers(search: Search, state: State, rule: Rule) -> np.ndarray:
    """Candidates outside the design, turned so that A and B are one of the promising current dipoles."""
    engine, design, count = search.engine, search.design(state), len(search.points)
    leading, _ = engine.top(rule, pool_size(search) // 8, design)
    dipoles = (leading[:, [0, 2]].astype(np.int64) * count + leading[:, [1, 3]]).ravel()
    dipoles = dipoles[np.sort(np.unique(dipoles, return_index=True)[1])]
    # The remote potential electrode cannot carry current, nor the remote current electrode measure.
    dipoles = dipoles[dipoles % count != count - 1]
    pairs = len(engine.sensitivities.index.row_start)
    offered = np.zeros(count * count, bool)
    offered[dipoles[: max(8, int(_OFFERED * pairs / (2 * engine.problem.candidates)))]] = True

    def scan(part: Shard) -> np.ndarray:
        arrays = part.arrays()[0]
        arrays = stack([arrays, arrays[:, [2, 3, 0, 1]]])
        arrays = arrays[offered[arrays[:, 0].astype(np.int64) * count + arrays[:, 1]]]
        return arrays[(arrays[:, 3] != count - 2) & (rule.status[arrays].sum(axis=1) < BANNED)]

    with engine.timer("scoring"):
        offers = stack(engine.ranks.gather(stack(engine.ranks.threads.map(scan, engine.problem.shard.parts()))))
        offers = offers[~np.isin(array_keys(offers), array_keys(design))]
        return offers[np.argsort(to_keys(offers))]


def add_commands(search: Search, state: State) -> State:
    """One round. Mirror symmetry is off in these designs, so arrays keep the direction they are measured in."""
    engine, design = search.engine, search.design(state)
    done = len(np.unique(state.commands))
    left = search.goal.budget.injections - done
    quality = engine.factorise(design)
    state = state.then(history=np.vstack([state.history, search.point(design, quality)]))
    if left <= 0:
        return state.then(phase=DONE)
    engine.build_tables()
    rule = search.rule(state)
    offers = _offers(search, state, rule)
    if not len(offers):
        raise search.exhausted(state)

    def select() -> State:
        _, first, members = np.unique(array_keys(offers), return_index=True, return_inverse=True)
        selection = Selection(search, state, rule, offers[first], quality, droppable=False)
        groups = np.split(np.arange(len(offers)), np.flatnonzero(np.diff(to_keys(offers) >> 32)) + 1)
        dipoles = [(members[group], np.ascontiguousarray(offers[group, 2:])) for group in groups]

        def promise(dipole: int) -> float:
            """The gains along a greedy chain, as if its links told nothing of one another."""
            chain, scores, total = _Chain(search, *dipoles[dipole]), selection.scores(), 0.0
            taken: dict[int, float] = {}
            while len(taken) < search.channels and (link := chain.extend(scores)) >= 0:
                member = chain.members[link]
                taken[member], scores[member] = scores[member], -np.inf
                total += taken[member]
            scores[list(taken)] = list(taken.values())
            return total if taken else -np.inf

        promises = np.array([promise(dipole) for dipole in range(len(dipoles))])
        chosen: list[int] = []
        commands: list[int] = []
        for command in range(min(left, max(2, done // 4), max(1, selection.pool.steps_left // search.channels))):
            while True:  # promises only fall, so one that is still the best when renewed is the best
                dipole = int(promises.argmax())
                promises[dipole] = promise(dipole)
                if promises[dipole] >= promises.max():
                    break
            chain = _Chain(search, *dipoles[dipole])
            for _ in range(min(search.channels, selection.pool.steps_left)):
                if (link := chain.extend(selection.scores())) < 0:
                    break
                selection.flip(chain.members[link])
                chosen.append(groups[dipole][link])
                commands.append(done + command)
        return state.then(chosen=stack([state.chosen, offers[chosen]]), commands=np.append(state.commands, commands))

    with engine.timer("selection"):
        return engine.ranks.on_root(select)
