"""The best command for one current dipole, from V and U between its potential electrodes.

A potential dipole M, N has the forms H_MM + H_NN − 2 H_MN. Taking it changes them exactly by

    V ← V − a aᵀ      U ← U − a hᵀ − h aᵀ      a = Vc / √d      h = Uc / √d − a cᵀUc / 2d      d = σ² + cᵀVc

and only the rows that are read are brought up to date. That is so cheap beside forming V and U that several
first links are tried.
"""

from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.membership import Membership, is_candidate
from hpc_erto.field.noise import reading_noise
from hpc_erto.parallel.jit import helper, kernel
from hpc_erto.parallel.meter import METER
from hpc_erto.search.scoring import Scoring


class DipoleScan(NamedTuple):
    """A scan holds the forms between one current dipole's potential electrodes. A gain sums over scenarios."""

    a: int
    b: int
    electrodes: np.ndarray  # the potential electrodes; the remote one, if any, is the last
    forms: np.ndarray  # (scenarios, 2, n, n): V, and U times the scenario's weight
    taken: np.ndarray  # (n, n) bool: dipoles that may not be measured with AB; the kernel adds to them
    noise: np.ndarray  # (scenarios, 2, n): the noise's fraction of u_AM − u_BM, and the worst floor of A, B and M


class ChainRules(NamedTuple):
    """These say which commands a scan may build, and how hard it tries."""

    channels: int
    chained: bool  # each potential dipole starts where the one before ends
    starts: int  # first links to try
    electrodes: int = 2**15  # the most potential electrodes
    against_remote: int = 2**15  # the most links, where they end at the potential remote


class _Workspace(NamedTuple):
    steps: np.ndarray  # (scenarios, channels, 2, n): a and h
    rows: np.ndarray  # (scenarios, 4, n): up-to-date rows of V and U, and their diagonals
    status: np.ndarray  # (n + 1,): as in the rule; the last is that of A and B together
    closed: np.ndarray  # (n,) bool: no further link may end here
    held: np.ndarray  # (n,) bool: the command measures on it
    bests: np.ndarray  # (3, n): each electrode's best score at the start, and when last seen; one row's gains
    links: np.ndarray  # (channels, 2)
    gains: np.ndarray  # (channels, 2): before and after the penalty


@helper
def _read_row(scan: DipoleScan, work: _Workspace, scenario: int, step: int, m: int) -> None:
    v, u = work.rows[scenario, 0], work.rows[scenario, 1]
    for n in range(len(v)):
        v[n], u[n] = scan.forms[scenario, 0, m, n], scan.forms[scenario, 1, m, n]
    for past in range(step):
        a, h = work.steps[scenario, past, 0], work.steps[scenario, past, 1]
        a_m, h_m = a[m], h[m]
        for n in range(len(v)):
            v[n] -= a_m * a[n]
            u[n] -= a_m * h[n] + h_m * a[n]


@helper
def _variance(noise: np.ndarray, m: int, n: int) -> float:
    return reading_noise(max(noise[1, m], noise[1, n]), 1.0, noise[0, m] - noise[0, n]) ** 2


@helper
def _partner(
    scan: DipoleScan, members: Membership, scoring: Scoring, work: _Workspace, step: int, m: int
) -> tuple[int, float]:
    """Return the best N for this M, and its score."""
    scores, status = work.bests[2], work.status[-1] + work.status[m]
    for n in range(len(scores)):
        scores[n] = 0.0
    for scenario in range(len(scan.forms)):
        _read_row(scan, work, scenario, step, m)
        rows, noise = work.rows[scenario], scan.noise[scenario]
        for n in range(len(scores)):
            v, u = rows[2, m] + rows[2, n] - 2 * rows[0, n], rows[3, m] + rows[3, n] - 2 * rows[1, n]
            scores[n] += u / (_variance(noise, m, n) + max(v, 0.0))
    choice, best = -1, -np.inf
    for n in range(len(scores)):
        score = scores[n] * scoring.penalty[status + work.status[n]]
        if score > best and not (work.closed[n] or scan.taken[m, n] or n == m):
            if is_candidate(members, scan.a, scan.b, scan.electrodes[m], scan.electrodes[n]):
                choice, best = n, score
            else:
                scan.taken[m, n] = scan.taken[n, m] = True
    return choice, best


@helper
def _take(scan: DipoleScan, work: _Workspace, step: int, m: int, n: int, score: float) -> None:
    work.links[step, 0], work.links[step, 1], work.gains[step, 0], work.gains[step, 1] = m, n, 0.0, score
    for scenario in range(len(scan.forms)):
        rows, a, h = work.rows[scenario], work.steps[scenario, step, 0], work.steps[scenario, step, 1]
        _read_row(scan, work, scenario, step, m)
        for x in range(len(a)):
            a[x], h[x] = rows[0, x], rows[1, x]
        _read_row(scan, work, scenario, step, n)
        for x in range(len(a)):
            a[x] -= rows[0, x]
            h[x] -= rows[1, x]
        divisor = _variance(scan.noise[scenario], m, n) + max(a[m] - a[n], 0.0)
        gain, scale = (h[m] - h[n]) / divisor, 1 / np.sqrt(divisor)
        for x in range(len(a)):
            a[x] *= scale
            h[x] = scale * h[x] - 0.5 * gain * a[x]
            rows[2, x] -= a[x] * a[x]
            rows[3, x] -= 2 * a[x] * h[x]
        work.gains[step, 0] += gain
    work.status[m] = work.status[n] = work.status[-1] = 0
    scan.taken[m, n] = scan.taken[n, m] = True


@helper
def _begin(scan: DipoleScan, scoring: Scoring, work: _Workspace) -> None:
    for x in range(len(scan.electrodes)):
        for scenario in range(len(scan.forms)):
            work.rows[scenario, 2, x], work.rows[scenario, 3, x] = (
                scan.forms[scenario, 0, x, x],
                scan.forms[scenario, 1, x, x],
            )
        work.status[x], work.closed[x], work.held[x] = scoring.status[scan.electrodes[x]], False, False
    work.status[-1] = scoring.status[scan.a] + scoring.status[scan.b]


@helper
def _spare_switch(work: _Workspace, most: int) -> None:
    """Bar the loose dipoles that would need more than the `most` potential electrodes."""
    free = most
    for x in range(len(work.held)):
        free -= work.held[x]
    for x in range(len(work.held)):
        if free < 2 and not work.held[x]:
            work.bests[1, x] = -np.inf
            work.closed[x] |= free < 1


@helper
def _grow(
    scan: DipoleScan, members: Membership, scoring: Scoring, chain_rules: ChainRules, work: _Workspace, first: int
) -> int:
    """Grow a command from the best link of the electrode `first`, and return its length."""
    last = len(scan.electrodes) - 1
    remote = last if scan.electrodes[last] == len(scoring.status) - 1 else -1
    head = tail = first
    length = 0
    while length < chain_rules.channels:
        m, n, score = -1, -1, -np.inf
        ends_given = chain_rules.chained or head == tail
        # Among loose dipoles scores only fall, so one that is still the best when renewed is the best.
        for attempt in range(2 if ends_given else last + 1):
            end = (head if attempt == 0 else tail) if ends_given else int(np.argmax(work.bests[1]))
            if (attempt and head == tail) or (not ends_given and work.bests[1, end] <= score):
                break
            other, value = -1, -np.inf
            if ends_given or end != remote:
                other, value = _partner(scan, members, scoring, work, length, end)
            work.bests[1, end] = value
            if value > score:
                m, n, score = end, other, value
        if m < 0:
            break
        _take(scan, work, length, m, n, score)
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
    for step in range(length):
        m, n = work.links[step, 0], work.links[step, 1]
        scan.taken[m, n] = scan.taken[n, m] = False
    return length


@kernel
def _best(
    scan: DipoleScan, members: Membership, scoring: Scoring, chain_rules: ChainRules, work: _Workspace,
    links: np.ndarray, gains: np.ndarray,
) -> int:  # fmt: skip
    count, longest, highest = len(scan.electrodes), 0, -np.inf
    _begin(scan, scoring, work)
    for m in range(count):
        work.bests[0, m] = work.bests[1, m] = _partner(scan, members, scoring, work, 0, m)[1]
    for _ in range(chain_rules.starts if chain_rules.chained else 1):
        first = int(np.argmax(work.bests[0]))
        if work.bests[0, first] == -np.inf:
            break
        _begin(scan, scoring, work)
        length = _grow(scan, members, scoring, chain_rules, work, first)
        work.bests[0, work.links[0, 0]] = work.bests[0, work.links[0, 1]] = -np.inf
        score = 0.0
        for step in range(length):
            score += work.gains[step, 1]
        if score > highest:
            longest, highest = length, score
            for step in range(length):
                for side in range(2):
                    links[step, side], gains[step, side] = work.links[step, side], work.gains[step, side]
    return longest


def best_command(
    scan: DipoleScan, members: Membership, scoring: Scoring, chain_rules: ChainRules
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best command's (links, 2) potential dipoles, and their (links, 2) successive gains in quality.

    The first gain is plain, and the second has the penalty for new electrodes.
    """
    scenarios, count, channels = len(scan.forms), len(scan.electrodes), chain_rules.channels
    links, gains = np.empty((2, channels, 2), np.int64), np.empty((2, channels, 2))
    work = _Workspace(
        np.empty((scenarios, channels, 2, count)), np.empty((scenarios, 4, count)), np.empty(count + 1, np.int64),
        np.empty(count, bool), np.empty(count, bool), np.empty((3, count)), links[0], gains[0],
    )  # fmt: skip
    length = _best(scan, members, scoring, chain_rules, work, links[1], gains[1])
    METER.computed(scenarios * (10 * count**2 + 18 * count * channels**2 * chain_rules.starts))
    return np.sort(scan.electrodes[links[1, :length]], axis=1), gains[1, :length]
