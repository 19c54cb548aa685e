"""The surveys that crews run on multichannel instruments, as whole commands in the order of their worth."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.limits import Limits
from hpc_erto.candidates.usual_cables import Cabling, Track
from hpc_erto.survey.arrays import GOLDEN, array_keys
from hpc_erto.survey.layout import Layout

DIPOLE_DIPOLE = "dipole-dipole"
GRADIENT = "multiple gradient"
POLE_DIPOLE = "pole-dipole"
CROSS_LINE = "cross-line"
CROSS_HOLE = "cross-hole zigzag"
WENNER_SCHLUMBERGER = "wenner-schlumberger"
_SLANTS = (0, 2, -2, 4, -4, 7, -7)  # electrodes by which the current slopes between two holes


class RankedCommands(NamedTuple):
    """Whole commands, with the order in which a crew would add them."""

    arrays: np.ndarray  # (commands, channels, 4)
    used: np.ndarray  # (commands, channels) bool
    ranks: np.ndarray  # lower ones are measured first

    @classmethod
    def joined(cls, parts: list["RankedCommands"]) -> "RankedCommands":
        """Return the commands of all the parts, in the order of their ranks."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(*(values[np.argsort(whole.ranks, kind="stable")] for values in whole))

    def without_repeats(self, taken: np.ndarray) -> "RankedCommands":
        """Return the commands without the (n, 4) `taken` arrays, and without those that an earlier command holds."""
        keys = np.append(array_keys(taken), array_keys(self.arrays[self.used]))
        first = np.zeros(len(keys), bool)
        fresh = self.used.copy()
        first[np.unique(keys, return_index=True)[1]] = True
        fresh[self.used] = first[len(taken) :]
        used = _longest_chains(fresh)
        return RankedCommands(*(values[used.any(axis=1)] for values in (self.arrays, used, self.ranks)))

    def first(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 4) readings of the first so many commands, and each reading's command."""
        return self.arrays[:count][self.used[:count]], np.nonzero(self.used[:count])[0]


def _longest_chains(links: np.ndarray) -> np.ndarray:
    """Return the longest unbroken run in each row of (commands, channels) flags."""
    channels = np.arange(links.shape[1])
    lengths = channels - np.maximum.accumulate(np.where(links, -1, channels), axis=1)
    ends = lengths.argmax(axis=1)[:, None]
    return (channels <= ends) & (channels > ends - lengths.max(axis=1, keepdims=True))


def _pattern(name: str, stations: int, channels: int) -> tuple[list[int], list[int]]:
    """Return the places of A and B, and those of the chain, in dipole lengths. The cable has room for `stations`."""
    links = range(channels + 1)
    if name == GRADIENT:
        inside = max(1, min(channels, stations - 3))
        return [0, inside + 2], [1 + link for link in links if link <= inside]
    if name == WENNER_SCHLUMBERGER:
        # In reciprocal form the current is in the middle. The chain crosses it to and fro, so every other link is a
        # Wenner-Schlumberger array, and those between are one station longer on one side.
        return [0, 1], [2 + link // 2 if link % 2 else -1 - link // 2 for link in links]
    if name == POLE_DIPOLE:
        return [0], [1 + link for link in links]
    return [1, 0], [2 + link for link in links]


def _commands(track: Track, remote: int, name: str, a: int, channels: int) -> np.ndarray:
    """Return a (stations, channels, 4) command at each current station, with −1 for electrodes beyond the cable."""
    current, chain = _pattern(name, (len(track.potential.places) - 1) // a + 1, channels)
    walked = track.walk(a * np.array(current + chain), np.arange(len(current + chain)) < len(current))
    arrays = np.full((len(walked), channels, 4), remote, np.int32)
    arrays[:, :, : len(current)] = walked[:, None, : len(current)]
    chains = np.pad(walked[:, len(current) :], [(0, 0), (0, channels + 1 - len(chain))], constant_values=-1)
    arrays[:, :, 2] = chains[:, :-1]
    arrays[:, :, 3] = chains[:, 1:]
    return arrays


def _tracks(cabling: Cabling, name: str, across: bool) -> list[Track]:
    tracks = cabling.crosswise() if across else cabling.lengthwise()
    if across and name == DIPOLE_DIPOLE:
        tracks = cabling.into_next_line() + tracks
    if name == POLE_DIPOLE or (name == DIPOLE_DIPOLE and cabling.restricted):
        return [way for track in tracks for way in (track, track.reversed())]
    return tracks


def _panels(layout: Layout, holes: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give the pairs of holes between which a crew measures: those up to twice as far apart as either's nearest."""
    tops = layout.local[[hole[0] for hole in holes], :2]
    distances = np.linalg.norm(tops[:, None] - tops, axis=2) + np.diag(np.full(len(holes), np.inf))
    for one, other in combinations(range(len(holes)), 2):
        if distances[one, other] < 1.99 * max(distances[one].min(), distances[other].min()):
            yield holes[one], holes[other]


def _zigzags(cabling: Cabling, limits: Limits, channels: int) -> RankedCommands:
    """Return commands whose current goes from one hole to another, and whose chain goes to and fro between the two.

    The chain is centred on the current. It goes down by one electrode with each link, and passes over those that the
    limits forbid. Level currents come first, and then ever steeper ones.
    """
    parts = [RankedCommands(np.empty((0, channels, 4), np.int32), np.empty((0, channels), bool), np.empty(0))]
    layout = cabling.layout
    for panel, pair in enumerate(_panels(layout, cabling.holes())):
        one, other = sorted(pair, key=len)
        level = np.abs(layout.local[one, None, 2] - layout.local[other, 2]).argmin(axis=1)
        for turn, slant in enumerate(_SLANTS):
            rows = np.flatnonzero((level + slant >= 0) & (level + slant < len(other)))
            tops = np.clip(rows + slant // 2 - channels // 2, 0, max(0, len(one) - channels - 1))
            current = np.column_stack([one[rows], other[level[rows] + slant]])
            arrays = np.zeros((len(rows), channels, 4), np.int32)
            links = np.zeros(len(rows), int)
            last = np.full(len(rows), -1)
            side = (rows // 2 + panel + turn) % 2
            for step in range(len(one)):
                at = np.minimum(tops + step, len(one) - 1)
                following = np.where(side, other[level[at]], one[at])
                tried = np.column_stack([current, last, following])
                free = (tops + step < len(one)) & (links < channels) & (following[:, None] != current).all(axis=1)
                fit = free & (last >= 0)
                fit[fit] = limits.fit(tried[fit])
                arrays[fit, links[fit]] = tried[fit]
                moved = fit | (free & (links == 0))
                links += fit
                last[moved] = following[moved]
                side = side ^ moved
            kept = links > 0
            spread = (rows * GOLDEN + 0.37 * panel) % 1
            ranks = (turn + spread[kept]) * (channels / links[kept]) ** 4  # full ones first
            parts.append(RankedCommands(arrays[kept], np.arange(channels) < links[kept, None], ranks))
    return RankedCommands.joined(parts)


def commands_of(cabling: Cabling, limits: Limits, name: str, across: bool, channels: int) -> RankedCommands:
    """Return the commands of one kind, along the lines or `across` them. Longer dipoles are thinned more."""
    if name == CROSS_HOLE:
        return _zigzags(cabling, limits, channels)
    parts = [RankedCommands(np.empty((0, channels, 4), np.int32), np.empty((0, channels), bool), np.empty(0))]
    for line, track in enumerate(_tracks(cabling, name, across)):
        for a in range(1, max(1, (track.length - 1) // 3) + 1):
            arrays = _commands(track, cabling.layout.count, name, a, channels)
            fit = arrays.min(axis=2) >= 0
            fit[fit] = limits.fit(arrays[fit])
            used = _longest_chains(fit)
            spread = ((np.arange(len(arrays)) + 1) * GOLDEN + 0.37 * (line + a)) % 1
            kept = used.any(axis=1)
            parts.append(RankedCommands(arrays[kept], used[kept], spread[kept] * a * channels / used[kept].sum(axis=1)))
    return RankedCommands.joined(parts)
