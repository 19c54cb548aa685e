"""The best command for one current dipole. Growing one costs so little beside a scan that several starts are tried."""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.kernels.jit import helper, kernel
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.search.pairs.links import DipoleScan, Workspace, begin, best_partner, put_back, take
from hpc_erto.search.pairs.relinking import relinked


class ChainRules(NamedTuple):
    """Which commands a scan may build, and how hard it tries."""

    channels: int
    chained: bool  # each potential dipole starts where the one before ends
    starts: int  # first links to try
    electrodes: int = 2**15  # the most potential electrodes
    against_remote: int = 2**15  # the most links, where they end at the potential remote


@helper
def _spare_switch(work: Workspace, most: int) -> None:
    """Bar the loose dipoles that would need more than the `most` potential electrodes."""
    free = most
    for x in range(len(work.held)):
        free -= work.held[x]
    for x in range(len(work.held)):
        if free < 2 and not work.held[x]:
            work.bests[1, x] = -np.inf
            work.closed[x] |= free < 1


@helper
def _grow(scan: DipoleScan, scoring: Scoring, chain_rules: ChainRules, work: Workspace, first: int) -> int:
    """Grow a command from the best link of the electrode `first`, and return its length."""
    last = len(scan.electrodes) - 1
    remote = last if scan.electrodes[last] == len(scoring.status) - 1 else -1
    head = tail = first
    length = 0
    while length < chain_rules.channels:
        m = -1
        n = -1
        score = -np.inf
        ends_given = chain_rules.chained or head == tail
        # Among loose dipoles scores only fall, so one that is still the best when renewed is the best.
        for attempt in range(2 if ends_given else last + 1):
            end = (head if attempt == 0 else tail) if ends_given else int(np.argmax(work.bests[1]))
            if (attempt and head == tail) or (not ends_given and work.bests[1, end] <= score):
                break
            other = -1
            value = -np.inf
            if ends_given or end != remote:
                other, value = best_partner(scan, scoring, work, length, end)
            work.bests[1, end] = value
            if value > score:
                m = end
                n = other
                score = value
        if m < 0:
            break
        take(scan, work, length, m, n, score)
        length += 1
        if remote in (m, n):  # pole-pole channels all measure against the remote
            head = tail = remote
            if length == chain_rules.against_remote:
                break
        elif m == tail:
            tail = n
        elif chain_rules.chained:
            head = n
        if chain_rules.chained:
            work.closed[m] = work.closed[n] = True
        else:
            work.held[m] = work.held[n] = True
            _spare_switch(work, chain_rules.electrodes)
        if remote >= 0:
            work.closed[remote] = True
        if not chain_rules.chained and head == tail != remote:
            tail = -1
    put_back(scan, work, length)
    return length


@kernel
def _best(
    scan: DipoleScan, scoring: Scoring, chain_rules: ChainRules, work: Workspace,
    links: np.ndarray, gains: np.ndarray,
) -> int:  # fmt: skip
    count = len(scan.electrodes)
    longest = 0
    highest = -np.inf
    begin(scan, scoring, work)
    for m in range(count):
        work.bests[0, m] = work.bests[1, m] = best_partner(scan, scoring, work, 0, m)[1]
    for _ in range(chain_rules.starts if chain_rules.chained else 1):
        first = int(np.argmax(work.bests[0]))
        if work.bests[0, first] == -np.inf:
            break
        begin(scan, scoring, work)
        length = _grow(scan, scoring, chain_rules, work, first)
        work.bests[0, work.links[0, 0]] = work.bests[0, work.links[0, 1]] = -np.inf
        score = 0.0
        for step in range(length):
            score += work.gains[step, 1]
        if score > highest:
            longest = length
            highest = score
            for step in range(length):
                for side in range(2):
                    links[step, side] = work.links[step, side]
                    gains[step, side] = work.gains[step, side]
    return longest


def best_command(scan: DipoleScan, scoring: Scoring, chain_rules: ChainRules) -> tuple[np.ndarray, np.ndarray]:
    """Return the best command's (links, 2) potential dipoles, and their (links, 2) successive gains in quality.

    The first gain is plain, and the second has the penalty for new electrodes.
    """
    scenarios = len(scan.forms)
    count = len(scan.electrodes)
    channels = chain_rules.channels
    links = np.empty((2, channels, 2), np.int64)
    gains = np.empty((2, channels, 2))
    work = Workspace(
        np.empty((scenarios, channels, 2, count)), np.empty((scenarios, 4, count)), np.empty(count + 1, np.int64),
        np.empty(count, bool), np.empty(count, bool), np.empty((3, count)), links[0],
        gains[0],
    )  # fmt: skip
    length = _best(scan, scoring, chain_rules, work, links[1], gains[1])
    found = links[1, :length], gains[1, :length]
    is_plain = scoring.penalty[1] == 1 or not scoring.status[[scan.a, scan.b, *scan.electrodes]].any()
    if chain_rules.chained and length > 2 and is_plain and scan.electrodes[-1] < len(scoring.status) - 1:
        found = relinked(scan, scoring, work, found[0])
    return np.sort(scan.electrodes[found[0]], axis=1), found[1]
