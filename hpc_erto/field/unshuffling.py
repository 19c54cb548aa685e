"""Finding the commands of a measured sequence again, after its file's rows have been sorted or shuffled.

Packing takes the longest chain first, which may leave the rest of a current dipole's readings in pieces. These were
measured as whole chains, so a search can look for as few as the channels allow.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpc_erto.field.instruments import ChannelRules
from hpc_erto.field.packing import Links, as_chains, links_by_electrode, pack
from hpc_erto.survey.sequence import Sequence

_EFFORT = 300_000  # steps of backtracking for one current dipole and one number of chains


def _chains(links: Links, count: int, channels: int, steps: Iterator[int]) -> list[list[int]] | None:
    """Return the rows of at most `count` chains that hold all the links, or None if the `steps` find none."""
    neighbours = links_by_electrode(links)
    uses = {electrode: len(own) for electrode, own in neighbours.items()}
    ends = [electrode for electrode, used in uses.items() if used % 2]  # some chain must end at each of these
    if not links or len(ends) > 2 * count or max(uses.values()) > 2 * count:
        return None if links else []

    def walk(rows: list[int], visited: list[int]) -> list[list[int]] | None:
        if next(steps, None) is None:
            return None
        for row, following in neighbours[visited[-1]] if len(rows) < channels else []:
            if following not in visited and (found := walk([*rows, row], [*visited, following])):
                return found
        if not rows or len(links) - len(rows) > (count - 1) * channels:
            return None
        others = _chains({row: link for row, link in links.items() if row not in rows}, count - 1, channels, steps)
        return None if others is None else [rows, *others]

    starts = [min(ends, key=uses.__getitem__)] if ends else uses
    return next(filter(None, (walk([], [start]) for start in starts)), None)


def unshuffled(sequence: Sequence, rules: ChannelRules) -> Sequence:
    """Return distinct readings in as few commands as can be found, each with the current dipole that it has."""
    packed = pack(sequence, rules, reciprocity=False)
    if not rules.chained or rules.channels == 1:
        return packed
    commands = packed.commands.copy()
    dipoles = np.sort(packed.arrays[:, :2]) @ [2**16, 1]
    for dipole in np.unique(dipoles):
        rows = np.flatnonzero((dipoles == dipole) & (packed.arrays[:, 2:] < packed.electrodes).all(axis=1))
        links = {int(row): (int(m), int(n)) for row, (m, n) in zip(rows, packed.arrays[rows, 2:], strict=True)}
        own = np.unique(commands[rows])
        for count in range(-(-len(rows) // rules.channels), len(own)):
            if chains := _chains(links, count, rules.channels, iter(range(_EFFORT))):
                for command, chain in zip(own, chains, strict=False):
                    commands[chain] = command
                break
    order = np.argsort(commands, kind="stable")
    searched = as_chains(replace(packed.taking(order), commands=commands[order]), rules)
    return searched if searched.injections < packed.injections else packed
