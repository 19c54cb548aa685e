"""One round of dipole scans: rough walks for many current dipoles, and exact scans for the few that promise most.

The round's dipoles are dealt into lots, and a rank's shard is some of the lots. It walks and scans them alone, and one
allreduce gives every rank the best commands of all. The lots do not depend on the number of ranks.
"""

from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.membership import Membership
from hpc_erto.compute.arrays import Array
from hpc_erto.compute.batches import spans
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.compute.threads import side_by_side
from hpc_erto.search.pairs.chains import ChainRules, best_command
from hpc_erto.search.pairs.dipoles import DipoleSampler
from hpc_erto.search.pairs.links import DipoleScan
from hpc_erto.search.pairs.scenarios import Scorers
from hpc_erto.search.pairs.walks import ElectrodeOdds, ProbeProducts, walk
from hpc_erto.survey.arrays import array_keys, stack

# The most electrodes that a walk chooses from: for a dipole's score, and for the electrodes of its scan.
_SCREENED_ELECTRODES = 64
_WALKED_ELECTRODES = 512
_LINKS_IN_TASK = 320
_MOST_LOTS = 16  # of a round that adds; more would hold the best dipoles less surely
_FORMS_AT_ONCE = 1e7  # entries, over all ranks


class ScanSizes(NamedTuple):
    """How widely a round searches."""

    walks: int  # dipoles that are scored roughly
    links: int  # in a walk
    scans: int  # the best of those dipoles, which are scanned exactly
    electrodes: int  # potential electrodes in a scan


class Lot(NamedTuple):
    """Some current dipoles, of which the best few are scanned."""

    dipoles: np.ndarray  # their numbers in the sampler
    scans: int
    favoured: int = 0  # the first so many are scanned whatever their walks say


def lots_of(dipoles: np.ndarray, scans: int) -> list[Lot]:
    """Return dipoles that are in random order as lots, which have so many scans in all."""
    scans = min(scans, len(dipoles))
    count = int(np.clip(scans // 2, 1, _MOST_LOTS))
    return [Lot(dipoles[number::count], len(range(number, scans, count))) for number in range(count)]


class CommandProposal(NamedTuple):
    """The best command that one scan has found."""

    arrays: np.ndarray  # empty if the dipole has no candidate left
    gains: np.ndarray  # successive, by array
    scores: np.ndarray  # the same after the penalty for new electrodes


class LotResult(NamedTuple):
    """What a lot has given."""

    rough_scores: np.ndarray  # by dipole
    proposals: list[CommandProposal]  # without the empty ones
    loss: float  # of quality, without any command that the lot is to replace


class Removal(NamedTuple):
    """The commands that a round may replace, each from the lot of its own number."""

    commands: list[np.ndarray]
    rows: list[Array]  # by scorer of this team: F of `without_commands`
    losses: np.ndarray  # of quality, without each


class Scans(NamedTuple):
    """What the scans of one round share."""

    scorers: Scorers
    sampler: DipoleSampler
    probed: ProbeProducts  # without the removed commands
    odds: ElectrodeOdds
    members: Membership
    scoring: Scoring
    removal: Removal

    def _walked(
        self, numbers: np.ndarray, draws: np.ndarray, links: int, most: int, electrodes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        dipoles = self.sampler.dipoles[numbers]
        state = self.probed, self.odds._replace(most=most), self.members, self.scoring

        def work(span: slice) -> tuple[np.ndarray, np.ndarray]:
            return walk(*state, dipoles[span], draws[span], links, electrodes)

        in_task = max(1, _LINKS_IN_TASK * _SCREENED_ELECTRODES // most // max(links, electrodes))
        scores, visited = zip(*side_by_side(work, spans(max(1, len(numbers)), in_task)), strict=True)
        return np.concatenate(scores), np.vstack(visited)

    def _electrodes(
        self, dipoles: np.ndarray, lots: np.ndarray, draws: np.ndarray, links: int, count: int
    ) -> np.ndarray:
        """Return flags for each scan's potential electrodes: all, or about `count` from its walks and command."""
        commands = self.removal.commands
        possible = self.sampler.potential_electrodes(dipoles) & (self.odds.shares > 0)
        too_many = np.flatnonzero(possible.sum(axis=1) > count)
        paths = self._walked(dipoles[too_many], draws[too_many], links, _WALKED_ELECTRODES, count)[1]
        for number, path in zip(too_many, paths, strict=True):
            wanted = np.zeros(possible.shape[1], bool)
            wanted[path[path >= 0]] = True
            if commands and set(self.sampler.dipoles[dipoles[number]]) & set(commands[lots[number]].flat):
                wanted[commands[lots[number]]] = True
            possible[number] &= wanted
        return possible

    def _taken(self, lot: int) -> np.ndarray:
        """Return the sorted keys of the readings that a lot's commands may not repeat."""
        others = np.sort(array_keys(stack(self.removal.commands[:lot] + self.removal.commands[lot + 1 :])))
        return np.insert(self.probed.taken, self.probed.taken.searchsorted(others), others)

    def _scan(
        self, dipoles: np.ndarray, lots: np.ndarray, flags: np.ndarray, rules: ChainRules, out: np.ndarray
    ) -> None:
        """Write each dipole's best command into its (channels, 6) of `out`: the arrays, gains and scores."""
        ends = self.sampler.dipoles[dipoles]
        scanned = list(map(np.flatnonzero, flags))
        longest = max([1, *map(len, scanned)])
        if self.scorers.teams.count > 1:
            (longest,) = self.scorers.teams.everyone.largest(longest)
        pairs = np.zeros((len(dipoles), longest, 2), np.int64)
        for own, dipole, electrodes in zip(pairs, ends, scanned, strict=True):
            own[: len(electrodes)] = self.probed.codes[dipole, electrodes[:, None]]
        forms = self.scorers.scan(pairs, self.removal.rows, lots)
        taken = {lot: self._taken(lot) for lot in set(lots.tolist())}

        def chain(number: int) -> None:
            a, b = ends[number].tolist()
            electrodes = scanned[number]
            if len(electrodes) < 2:
                return
            relative = self.probed.relative_noise[:, a, electrodes] - self.probed.relative_noise[:, b, electrodes]
            floors = np.maximum(self.probed.floors[:, electrodes], self.probed.floors[:, [a, b]].max(axis=1)[:, None])
            free = self.members.free_links(a, b, electrodes, taken[lots[number]])
            own = np.ascontiguousarray(forms[number, :, :, : len(electrodes), : len(electrodes)])
            noise = np.ascontiguousarray(np.stack([relative, floors], axis=1))
            links, gains = best_command(DipoleScan(a, b, electrodes, own, free, noise), self.scoring, rules)
            out[number, : len(links)] = np.column_stack([np.tile([a, b], (len(links), 1)), links, gains])

        side_by_side(chain, range(len(dipoles)))

    def results(self, lots: list[Lot], rules: ChainRules, sizes: ScanSizes) -> list[LotResult]:
        """Return what each lot gives. Every rank must call this."""
        ranks = self.scorers.teams.everyone
        walk_ends = np.cumsum([0, *(len(lot.dipoles) for lot in lots)])
        scan_ends = np.cumsum([0, *(min(lot.scans, len(lot.dipoles)) for lot in lots)])
        walk_draws, scan_draws = (self.sampler.random.random((ends[-1], 2)) for ends in (walk_ends, scan_ends))
        message = np.zeros(len(lots) + walk_ends[-1] + scan_ends[-1] * rules.channels * 6)

        def parts_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            losses, scores, commands = np.split(values, [len(lots), len(lots) + walk_ends[-1]])
            return losses, scores, commands.reshape(-1, rules.channels, 6)

        losses, scores, commands = parts_of(message)
        shard = ranks.share(len(lots))
        walked, scanned = (slice(ends[shard.start], ends[shard.stop]) for ends in (walk_ends, scan_ends))
        if self.removal.commands:
            losses[shard] = self.removal.losses[shard]
        dipoles = np.concatenate([lot.dipoles for lot in lots])
        scores[walked] = self._walked(dipoles[walked], walk_draws[walked], sizes.links, _SCREENED_ELECTRODES, 0)[0]
        best = [_best_of(lots[n], scores[walk_ends[n] : walk_ends[n + 1]]) for n in range(shard.start, shard.stop)]
        chosen = np.concatenate([dipoles[:0], *best])
        owners = np.repeat(np.arange(len(lots)), np.diff(scan_ends))[scanned]
        electrodes = max(sizes.electrodes, 2 * rules.channels)
        flags = self._electrodes(chosen, owners, scan_draws[scanned], sizes.links, electrodes)
        batches = 1 + int(scan_ends[-1] * len(self.scorers.noise) * electrodes**2 / _FORMS_AT_ONCE)
        for batch in range(batches):
            some = slice(batch, None, batches)
            self._scan(chosen[some], owners[some], flags[some], rules, commands[scanned][some])

        losses, scores, commands = parts_of(ranks.sum(message))
        return [
            LotResult(
                scores[slice(*walk_ends[n : n + 2])], _proposals(commands[slice(*scan_ends[n : n + 2])]), losses[n]
            )
            for n in range(len(lots))
        ]


def _best_of(lot: Lot, scores: np.ndarray) -> np.ndarray:
    order = np.argsort(np.where(np.arange(len(scores)) < lot.favoured, -np.inf, -scores), kind="stable")
    return lot.dipoles[order[: lot.scans]]


def _proposals(commands: np.ndarray) -> list[CommandProposal]:
    """Return the commands of `Scans._scan` that are not empty. A row of a reading has two current electrodes."""
    filled = (command[command[:, 0] != command[:, 1]] for command in commands)
    return [CommandProposal(rows[:, :4].astype(np.int32), rows[:, 4], rows[:, 5]) for rows in filled if len(rows)]
