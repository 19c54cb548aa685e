"""One round of dipole scans: rough walks for many current dipoles, and exact scans for the few that promise most."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.membership import Membership
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.search.pairs.chains import ChainRules, best_command
from hpc_erto.search.pairs.dipoles import DipoleSampler
from hpc_erto.search.pairs.links import DipoleScan
from hpc_erto.search.pairs.scorer import Scorers, places_of
from hpc_erto.search.pairs.slices import ScanRows, scan_batches
from hpc_erto.search.pairs.walks import ElectrodeOdds, Probed, walk
from hpc_erto.search.scoring import Scoring
from hpc_erto.survey.arrays import array_keys, stack

SCREENED_ELECTRODES, WALKED_ELECTRODES = 64, 512  # the most that a walk chooses from: for a score, and for a scan
_LINKS_IN_TASK = 320

_Described = dict[int, tuple[np.ndarray, np.ndarray]]
"""The forms and the noise of one scan, by scenario."""


class Breadth(NamedTuple):
    """This says how widely a round looks."""

    walks: int  # dipoles that are scored roughly
    links: int  # in a walk
    scans: int  # the best of those dipoles, which are scanned exactly
    electrodes: int  # potential electrodes in a scan


class ScanRequest(NamedTuple):
    """A request asks for the best command of one current dipole."""

    dipole: int  # its index in the sampler
    replaced: int  # the command that is taken out for this scan, or −1


class CommandProposal(NamedTuple):
    """A proposal is the best command that one scan has found."""

    arrays: np.ndarray  # a command; empty if the dipole has no candidate left
    gains: np.ndarray  # successive, by array
    scores: np.ndarray  # the same after the penalty for new electrodes


class Removal(NamedTuple):
    """These are the commands that a round may replace."""

    commands: list[np.ndarray]
    rows: dict[int, np.ndarray]  # by scenario of this team: the commands' stacked F, such that B + FᵀF is B without one
    losses: np.ndarray  # of quality, without each


class Scans(NamedTuple):
    """This holds what the scans of one round share. Every rank must call its methods."""

    ranks: Ranks
    scorers: Scorers
    sampler: DipoleSampler
    probed: Probed  # without the removed commands
    odds: ElectrodeOdds
    members: Membership
    scoring: Scoring
    removal: Removal

    def _walked(self, numbers: np.ndarray, links: int, most: int, electrodes: int) -> tuple[np.ndarray, np.ndarray]:
        dipoles, throws, odds = self.sampler.dipoles[numbers], self.sampler.throws(len(numbers)), self.odds

        def work(span: slice) -> tuple[np.ndarray, np.ndarray]:
            state = (self.probed, odds._replace(most=most), self.members, self.scoring)
            return walk(*state, dipoles[span], throws[span], links, electrodes)

        in_task = max(1, _LINKS_IN_TASK * SCREENED_ELECTRODES // most // max(links, electrodes))
        scores, visited = zip(*self.ranks.map(work, spans(max(1, len(numbers)), in_task)), strict=True)
        return np.concatenate(scores), np.vstack(visited)

    def rough_scores(self, dipoles: np.ndarray, links: int) -> np.ndarray:
        """Return roughly what a chain of so many links would score with each of these dipoles, by their numbers."""
        return self._walked(dipoles, links, SCREENED_ELECTRODES, 0)[0]

    def _electrodes(self, requests: list[ScanRequest], links: int, count: int) -> list[np.ndarray]:
        """Return each scan's potential electrodes: all, or about `count` that its walks and its own command visit."""
        dipoles, commands = np.array([request.dipole for request in requests]), self.removal.commands
        possible = self.sampler.potential_electrodes(dipoles) & (self.odds.shares > 0)
        too_many = np.flatnonzero(possible.sum(axis=1) > count)
        paths = self._walked(dipoles[too_many], links, WALKED_ELECTRODES, count)[1]
        for number, path in zip(too_many, paths, strict=True):
            wanted, replaced = np.zeros(possible.shape[1], bool), requests[number].replaced
            wanted[path[path >= 0]] = True
            if replaced >= 0 and set(self.sampler.dipoles[dipoles[number]]) & set(commands[replaced].flat):
                wanted[commands[replaced]] = True
            possible[number] &= wanted
        return list(map(np.flatnonzero, possible))

    def proposals(
        self, requests: list[ScanRequest], chain_rules: ChainRules, breadth: Breadth
    ) -> list[CommandProposal]:
        """Return the best command that each request finds, among as many potential electrodes as the breadth has."""
        if not requests:
            return []
        removed, places = self.removal.commands, [*places_of(self.removal.commands), slice(0, 0)]
        others = [stack(removed[:n] + removed[n + 1 :]) for n in range(len(removed) + 1)]
        taken = [_with_keys(self.probed.taken, array_keys(arrays)) for arrays in others]
        scanned = self._electrodes(requests, breadth.links, max(breadth.electrodes, 2 * chain_rules.channels))
        scans = [
            ScanRows(self.probed.codes[self.sampler.dipoles[dipole, :, None], own], places[replaced])
            for (dipole, replaced), own in zip(requests, scanned, strict=True)
        ]

        dipoles = [self.sampler.dipoles[request.dipole].tolist() for request in requests]

        def described(number: int) -> _Described:
            (a, b), own = dipoles[number], self.scorers.own
            return {n: own[n].described(a, b, scanned[number], products[n][number - batch.start]) for n in own}

        def proposal(describe: Callable[[int], _Described], number: int) -> CommandProposal:
            (a, b), own = dipoles[number], scanned[number]
            if len(own) < 2:
                return CommandProposal(stack([]), np.empty(0), np.empty(0))
            forms, noise = map(np.array, zip(*(part for _, part in sorted(describe(number).items())), strict=True))
            free = self.members.free_links(a, b, own, taken[requests[number].replaced])
            links, gains = best_command(DipoleScan(a, b, own, forms, free, noise), self.scoring, chain_rules)
            arrays = np.empty((len(links), 4), np.int32)
            arrays[:, :2], arrays[:, 2:] = (a, b), links
            return CommandProposal(arrays, *gains.T)

        found: list[CommandProposal] = []
        for batch in scan_batches(scans):
            numbers, rows = range(batch.start, batch.stop), self.removal.rows
            products = {n: scorer.slices.scan(scans[batch], rows[n]) for n, scorer in self.scorers.own.items()}
            found += self.ranks.map(partial(proposal, self._from_all_teams(described, numbers)), numbers)
        return found

    def _from_all_teams(self, described: Callable[[int], _Described], numbers: range) -> Callable[[int], _Described]:
        """Return what describes the scans of these numbers in every scenario, from what does so in this team's."""
        teams = self.scorers.teams
        if teams.count == 1:
            return described
        whole: dict[int, _Described] = {number: {} for number in numbers}
        for part in self.ranks.gather({number: described(number) for number in teams.ranks.mine(numbers)}):
            for number, by_scenario in part.items():
                whole[number] |= by_scenario
        return whole.__getitem__


def _with_keys(keys: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Return sorted keys with some more among them."""
    more = np.sort(more)
    return np.insert(keys, keys.searchsorted(more), more)
