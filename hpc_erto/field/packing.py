"""Packing readings into few commands, by the rules of an instrument's channels."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import groupby, islice

import numpy as np

from hpc_erto.field.instruments import ChannelRules
from hpc_erto.survey.sequence import Sequence

_EFFORT = 200  # steps of backtracking in the search for one chain

_Reading = tuple[int, int, int, int, int]  # its row in the sequence, and A, B, M and N
_Command = list[_Reading]
Links = dict[int, tuple[int, int]]  # potential dipoles by row


def _readings(sequence: Sequence) -> list[_Reading]:
    return list(zip(range(len(sequence)), *sequence.terminals.T.tolist(), strict=True))


def _rearranged(sequence: Sequence, commands: list[_Command]) -> Sequence:
    table = np.array([reading for command in commands for reading in command], np.int64).reshape(-1, 5)
    injections = np.repeat(np.arange(len(commands)), list(map(len, commands)))
    return replace(sequence.taking(table[:, 0]).measured_as(table[:, 1:]), commands=injections)


def _potential_electrodes(command: _Command) -> set[int]:
    return {electrode for reading in command for electrode in reading[3:]}


def _joins(command: _Command, reading: _Reading, rules: ChannelRules, remote: int) -> bool:
    """Add the reading to the command if one injection can measure them all, and return whether it could."""
    row, a, b, m, n = reading
    start, end = command[-1][3:]
    if command[0][1:3] != (a, b) or len(command) == rules.channels:
        return False
    if max(n, end) >= remote:  # against a remote N every channel takes any electrode, but none takes another N
        fits = n == end and len(command) < rules.against_remote
    else:
        begins_chain = len(command) == 1 or (rules.gaps and command[-2][4] != start)
        if begins_chain and start in (m, n):  # only the second link shows which way a chain runs
            command[-1] = (*command[-1][:3], end, start)
            end = start
        if n == end:
            m, n = n, m
        held = _potential_electrodes(command)
        linked = n not in held and (m == end or (rules.gaps and m not in held))
        fits = (linked or not rules.chained) and len(held | {m, n}) <= rules.potential_electrodes
    if fits:
        command.append((row, a, b, m, n))
    return fits


def _in_order(readings: list[_Reading], rules: ChannelRules, remote: int) -> list[_Command]:
    """Return the commands that the readings form in their order. Electrodes from `remote` on are remotes."""
    commands: list[_Command] = []
    for row, a, b, m, n in readings:
        reading = (row, a, b, n, m) if m >= remote else (row, a, b, m, n)
        if not (commands and _joins(commands[-1], reading, rules, remote)):
            commands.append([reading])
    return commands


def _loose_dipoles(links: Links, rules: ChannelRules) -> list[tuple[int, int, int]]:
    """Return the first links (row, M, N) that the channels and the switch have room for."""
    taken: list[tuple[int, int, int]] = []
    held: set[int] = set()
    for row, (m, n) in links.items():
        if len(taken) < rules.channels and len(held | {m, n}) <= rules.potential_electrodes:
            taken.append((row, m, n))
            held |= {m, n}
    return taken


def links_by_electrode(links: Links) -> dict[int, list[tuple[int, int]]]:
    """Return for each electrode the row and the other end of every link that it has."""
    neighbours = defaultdict(list)
    for row, (m, n) in links.items():
        neighbours[m].append((row, n))
        neighbours[n].append((row, m))
    return neighbours


def _paths(
    neighbours: dict[int, list[tuple[int, int]]], path: list[tuple[int, int, int]], visited: list[int]
) -> Iterator[list[tuple[int, int, int]]]:
    """Give a path of links (row, M, N) through the `visited` electrodes, and then all that lengthen it."""
    yield path
    for row, following in neighbours[visited[-1]]:
        if following not in visited:
            yield from _paths(neighbours, [*path, (row, visited[-1], following)], [*visited, following])


def _longest_chain(links: Links, rules: ChannelRules, remote: int) -> list[tuple[int, int, int]]:
    """Return as many links (row, M, N) for one injection as a bounded search finds."""
    if len(links) == 1:
        return [(row, m, n) for row, (m, n) in links.items()]
    highest = max(n for _, n in links.values())
    if highest >= remote:  # against a remote N, every channel takes any electrode
        return [(row, m, n) for row, (m, n) in links.items() if n == highest][: rules.against_remote]
    if not rules.chained:
        return _loose_dipoles(links, rules)
    neighbours = links_by_electrode(links)
    goal = min(rules.channels, len(links))
    starts = sorted(neighbours, key=lambda electrode: len(neighbours[electrode]))
    longest: list[tuple[int, int, int]] = []
    for path in islice((path for start in starts for path in _paths(neighbours, [], [start])), _EFFORT):
        if len(path) == goal:
            return path
        if len(path) > len(longest):
            longest = path
    return longest


def _greedy(readings: list[_Reading], rules: ChannelRules, remote: int, reversible: set[int]) -> list[_Command]:
    """Take the longest chain of any current dipole, again and again. The `reversible` rows may use reciprocity."""
    by_dipole: dict[tuple[int, int], Links] = defaultdict(dict)
    for row, a, b, m, n in readings:
        current = (min(a, b), max(a, b))
        potential = (min(m, n), max(m, n))
        by_dipole[current][row] = potential
        if row in reversible:
            by_dipole[potential][row] = current
    queue = [(-min(rules.channels, len(links)), len(links), dipole) for dipole, links in by_dipole.items()]
    heapq.heapify(queue)
    commands = []

    @cache
    def longest(dipole: tuple[int, int], links_left: int) -> list[tuple[int, int, int]]:
        return _longest_chain(by_dipole[dipole], rules, remote)

    while queue:
        expected, _, dipole = heapq.heappop(queue)
        if not by_dipole[dipole]:
            continue
        chain = longest(dipole, len(by_dipole[dipole]))
        if len(chain) >= -expected:
            commands.append([(row, *dipole, m, n) for row, m, n in chain])
            for row, _, _ in chain:
                by_dipole.get(by_dipole[dipole].pop(row), {}).pop(row, None)
        heapq.heappush(queue, (-len(chain), len(by_dipole[dipole]), dipole))
    return _joined_across_gaps(commands, rules, remote) if rules.gaps else commands


def _joined_across_gaps(chains: list[_Command], rules: ChannelRules, remote: int) -> list[_Command]:
    """Join short chains of one current dipole into one command, with an idle channel between them."""
    by_dipole: dict[tuple[int, ...], list[_Command]] = defaultdict(list)
    for chain in chains:
        needed = _potential_electrodes(chain)
        for command in by_dipole[chain[0][1:3]]:
            held = _potential_electrodes(command)
            if max(held | needed) < remote and not held & needed and len(held | needed) <= rules.potential_electrodes:
                command += chain
                break
        else:
            by_dipole[chain[0][1:3]].append(chain)
    return [command for group in by_dipole.values() for command in group]


def _fewest(readings: list[_Reading], rules: ChannelRules, remote: int) -> list[_Command]:
    """Return the fewest commands that are found without reciprocity. The given order wins a tie."""
    as_given = _in_order(readings, rules, remote)
    return as_given if len(as_given) == 1 else min(as_given, _greedy(readings, rules, remote, set()), key=len)


def _least_without_reciprocity(sequence: Sequence, rules: ChannelRules) -> int:
    """Return a number of commands that no packing goes below while each reading keeps its current dipole.

    A dipole's readings must fit the channels. And an unbroken chain ends at each electrode with an odd number of links.
    """
    terminals = sequence.terminals
    _, dipoles, readings = np.unique(np.sort(terminals[:, :2]) @ [2**16, 1], return_inverse=True, return_counts=True)
    least = -(-readings // rules.channels)
    if rules.chained and not rules.gaps:
        linked = terminals[:, 2:].max(axis=1) < sequence.electrodes
        places, links = np.unique(dipoles[linked, None] * 2**16 + terminals[linked, 2:], return_counts=True)
        ends = np.bincount(places[links % 2 == 1] // 2**16, minlength=len(least))
        least = np.maximum(least, ends // 2)
    return int(least.sum())


def in_given_order(sequence: Sequence, rules: ChannelRules) -> Sequence:
    """Return the commands that the readings form as they stand, with only M and N exchanged to make chains.

    This is how the commands of a file that does not mark them are read.
    """
    if rules.channels == 1:
        return replace(sequence, commands=np.arange(len(sequence)))
    return _rearranged(sequence, _in_order(_readings(sequence), rules, sequence.electrodes))


def pack(sequence: Sequence, rules: ChannelRules, reciprocity: bool = True) -> Sequence:
    """Return the same readings in as few commands as can be found, by polarity and, if allowed, by reciprocity."""
    if rules.channels == 1:
        return in_given_order(sequence, rules)
    readings = _readings(sequence)
    remote = sequence.electrodes
    if not reciprocity:
        return _rearranged(sequence, _fewest(readings, rules, remote))
    # A reading and its reciprocal must stay so, and each remote has its own terminal.
    once = np.bincount(sequence.normals, minlength=len(sequence)) == 1
    reversible = np.flatnonzero(once & ~sequence.using([remote, remote + 1, *rules.one_way]))
    commands = _greedy(readings, rules, remote, set(reversible.tolist()))
    if _least_without_reciprocity(sequence, rules) <= len(commands):
        commands = min(_fewest(readings, rules, remote), commands, key=len)
    return _rearranged(sequence, commands)


def _by_command(sequence: Sequence, rules: ChannelRules) -> Iterator[list[_Command]]:
    for _, readings in groupby(_readings(sequence), lambda reading: sequence.commands[reading[0]]):
        yield _fewest(list(readings), rules, sequence.electrodes)


def as_chains(sequence: Sequence, rules: ChannelRules) -> Sequence:
    """Return the sequence's own commands, each laid out as a chain, and split only where the rules demand it."""
    return _rearranged(sequence, [command for pieces in _by_command(sequence, rules) for command in pieces])


def joined_at_remotes(sequence: Sequence, rules: ChannelRules) -> Sequence:
    """Return the sequence with the commands of one current dipole and a remote joined, where an instrument would."""
    remote = sequence.using([sequence.electrodes, sequence.electrodes + 1])
    dipoles = np.sort(sequence.terminals[remote, :2], axis=1) @ [2**16, 1]
    order = np.argsort(dipoles, kind="stable")
    poles = sequence.taking(np.flatnonzero(remote)[order])
    joined = as_chains(replace(poles, commands=dipoles[order]), rules)
    return sequence.taking(~remote).followed_by(joined) if joined.injections < poles.injections else sequence


def surviving(sequence: Sequence, lost: np.ndarray, rules: ChannelRules) -> Sequence:
    """Return the commands without the readings that `lost` flags. A broken chain keeps its longest piece."""
    whole = sequence.taking(~lost)
    kept = []
    broken = np.isin(np.unique(sequence.commands[~lost]), sequence.commands[lost])
    for pieces, was_broken in zip(_by_command(whole, rules), broken, strict=True):
        kept += [max(pieces, key=len)] if was_broken else pieces
    return _rearranged(whole, kept)
