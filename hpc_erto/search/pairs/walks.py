"""Rough chains along a few random directions, which tell the dipoles and electrodes that are worth an exact scan.

With probes Ω of covariance B and Ψ of covariance B², an array's forms are about

    cᵀVc ≈ |ΩᵀSᵀc|²      cᵀUc ≈ |ΨᵀSᵀc|²

So a potential electrode is a short vector, and a potential dipole the difference of two. A walk goes from electrode to
electrode by the largest gain, and takes each link out of the vectors as `chains` takes it out of the forms.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.candidates.membership import Membership, is_free
from hpc_erto.compute.kernels.jit import helper, kernel, subroutine
from hpc_erto.compute.kernels.simd import load, prefetch, splat, store
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.search.pairs.links import link_variance

PROBES = 32  # for each form; four times as many raise S_r by under half a percent
_LANES = (0,) * 16  # electrodes whose vectors are interleaved
_WIDTH = len(_LANES)


class ProbeProducts(NamedTuple):
    """What a walk reads of the design and of each scenario."""

    products: np.ndarray  # (scenarios, pairs, 2 · PROBES) float32: SΩ, then SΨ times the root of the scenario's weight
    codes: np.ndarray  # gives each pair of electrodes its row of S
    relative_noise: np.ndarray  # (scenarios, electrodes, electrodes): the noise's fraction of each transfer resistance
    floors: np.ndarray  # (scenarios, electrodes), of the noise
    taken: np.ndarray  # the sorted keys of the readings that may not be measured again


class ElectrodeOdds(NamedTuple):
    """The odds of a potential electrode are its `shares` over its distance from the nearer of A and B."""

    searched: np.ndarray  # bool by pair
    distances: np.ndarray  # by pair
    shares: np.ndarray  # by electrode; 0 for a banned one
    most: int  # that a walk may choose from


class _Workspace(NamedTuple):
    electrodes: np.ndarray  # (any,): those drawn
    odds: np.ndarray  # (any,)
    open: np.ndarray  # (most,): the factor on the score of a link to here, which is 0 once the walk has been here
    vectors: np.ndarray  # (scenarios, most / lanes, 2 · PROBES, lanes), each less that of where the walk stands
    forms: np.ndarray  # (scenarios, 2, most): V and U of the link from there
    noise: np.ndarray  # (scenarios, 2, most): as in a `DipoleScan`
    scores: np.ndarray  # (most,)
    score_bits: np.ndarray  # the same memory, as integers
    own: np.ndarray  # (2 · PROBES,): the vector of the electrode that the walk goes to


@helper
def _draw(odds: ElectrodeOdds, work: _Workspace, a: int, b: int, offset: float) -> int:
    """Take a dipole's potential electrodes, or a systematic sample of too many, and return their number."""
    count = 0
    total = 0.0
    for x in range(len(odds.shares)):
        if odds.shares[x] > 0 and odds.searched[a, x] and odds.searched[b, x]:
            work.electrodes[count] = x
            work.odds[count] = odds.shares[x] / min(odds.distances[a, x], odds.distances[b, x])
            total += work.odds[count]
            count += 1
    if count <= odds.most:
        return count
    scale = odds.most / total
    drawn = 0
    passed = offset
    for _ in range(2):  # no chance can exceed 1, so the others grow by what those would have had
        total = 0.0
        for x in range(count):
            total += min(1.0, scale * work.odds[x])
        scale *= odds.most / total
    for x in range(count):
        passed += min(1.0, scale * work.odds[x])
        is_remote = work.electrodes[x] == len(odds.shares) - 1
        if is_remote or (passed >= 1 and drawn < odds.most - 1):
            work.electrodes[drawn] = work.electrodes[x]
            drawn += 1
            passed -= 1
    return drawn


@helper
def _read(probed: ProbeProducts, work: _Workspace, a: int, b: int, count: int) -> None:
    for scenario in range(len(work.vectors)):
        products = probed.products[scenario]
        vectors = work.vectors[scenario]
        floors = probed.floors[scenario]
        for x in range(count):
            for end in (a, b):
                for k in range(0, 2 * PROBES, 16):
                    prefetch(products, np.intp(probed.codes[end, work.electrodes[x]]) * 2 * PROBES + k)
        for x in range(count):
            electrode = work.electrodes[x]
            relative = probed.relative_noise[scenario]
            with_a = products[probed.codes[a, electrode]]
            with_b = products[probed.codes[b, electrode]]
            for k in range(2 * PROBES):
                vectors[x // _WIDTH, k, x % _WIDTH] = with_a[k] - with_b[k]
            work.noise[scenario, 0, x] = relative[a, electrode] - relative[b, electrode]
            work.noise[scenario, 1, x] = max(floors[electrode], max(floors[a], floors[b]))
        for x in range(count, -(-count // _WIDTH) * _WIDTH):  # what is left in spare lanes could grow without end
            for k in range(2 * PROBES):
                vectors[x // _WIDTH, k, x % _WIDTH] = 0.0


@helper
def _overlaps(vectors: np.ndarray, own: np.ndarray) -> Any:
    """Return the products of some interleaved vectors with one, along the probes of V."""
    sums = splat(np.float32(0), _LANES)
    for k in range(PROBES):
        sums = sums + splat(own[k], _LANES) * load(vectors, k * _WIDTH, _LANES)
    return sums


@helper
def _shift(vectors: np.ndarray, own: np.ndarray, multiples: Any) -> Any:
    """Take multiples of one vector from some interleaved ones, and return their squared lengths."""
    squares = splat(np.float32(0), _LANES)
    for k in range(PROBES):
        shifted = load(vectors, k * _WIDTH, _LANES) - splat(own[k], _LANES) * multiples
        store(vectors, k * _WIDTH, shifted)
        squares = squares + shifted * shifted
    return squares


@subroutine
def _move(work: _Workspace, count: int, m: int, n: int) -> None:
    """Go to electrode n, and measure the link from m unless that is −1."""
    own = work.own
    ones = splat(np.float32(1), _LANES)
    for scenario in range(len(work.vectors)):
        vectors = work.vectors[scenario]
        forms = work.forms[scenario]
        for k in range(2 * PROBES):
            own[k] = vectors[n // _WIDTH, k, n % _WIDTH]
        square = for_v = for_u = 0.0
        if m >= 0:
            square = forms[0, n]
            variance = link_variance(work.noise[scenario], m, n)
            for_v = 1 / (variance + square + np.sqrt(variance * (variance + square)))
            for_u = 1 / (variance + square)
        for group in range(-(-count // _WIDTH)):
            beyond = _overlaps(vectors[group], own) - splat(np.float32(square), _LANES)
            v = _shift(vectors[group], own, ones + beyond * splat(np.float32(for_v), _LANES))
            u = _shift(vectors[group, PROBES:], own[PROBES:], ones + beyond * splat(np.float32(for_u), _LANES))
            store(forms[0], group * _WIDTH, v)
            store(forms[1], group * _WIDTH, u)


@helper
def _largest(bits: np.ndarray, count: int) -> int:
    """Return the place of the first largest float32, from their bits, since only integers' maxima are vectorised."""
    best: Any = count
    for n in range(count):
        best = max(best, np.int64(bits[n]) << 16 | (count - n))
    return count - (best & 0xFFFF)


@subroutine
def _partner(
    probed: ProbeProducts, members: Membership, work: _Workspace, a: int, b: int, count: int, m: int
) -> tuple[int, float]:
    """Return the best open electrode for a link from m, where the walk stands, and the link's score."""
    scores = work.scores
    electrodes = work.electrodes
    for n in range(count):
        scores[n] = 0.0
    for scenario in range(len(work.vectors)):
        v = work.forms[scenario, 0]
        u = work.forms[scenario, 1]
        noise = work.noise[scenario]
        for n in range(count):
            scores[n] += u[n] / (link_variance(noise, m, n) + v[n])
    for n in range(count):
        scores[n] *= work.open[n]
    scores[m] = 0.0
    while True:
        choice = _largest(work.score_bits, count)
        if not scores[choice] > 0:
            return -1, 0.0
        if is_free(members, probed.taken, a, b, electrodes[m], electrodes[choice]):
            return choice, float(scores[choice])
        scores[choice] = 0.0


@helper
def _start(probed: ProbeProducts, members: Membership, work: _Workspace, a: int, b: int, count: int, first: int) -> int:
    """Return the next open electrode, from `first` on and round about, that has a link to another; or −1."""
    for turn in range(count):
        m = (first + turn) % count
        if work.open[m]:
            for n in range(count):
                if work.open[n] and is_free(members, probed.taken, a, b, work.electrodes[m], work.electrodes[n]):
                    return m
            work.open[m] = 0.0
    return -1


@kernel
def _walk(
    probed: ProbeProducts, odds: ElectrodeOdds, members: Membership, scoring: Scoring, work: _Workspace,
    dipoles: np.ndarray, draws: np.ndarray, links: int, again: bool, scores: np.ndarray, visited: np.ndarray,
) -> None:  # fmt: skip
    for number in range(len(dipoles)):
        a = dipoles[number, 0]
        b = dipoles[number, 1]
        path = visited[number]
        count = _draw(odds, work, a, b, draws[number, 0])
        length = 0
        for x in range(count):
            work.open[x] = scoring.penalty[scoring.status[work.electrodes[x]]]
        start = int(draws[number, 1] * count)
        while length < len(path) - 1 and (again or not length):
            start = _start(probed, members, work, a, b, count, start)
            if start < 0:
                break
            _read(probed, work, a, b, count)
            _move(work, count, -1, start)
            m = _partner(probed, members, work, a, b, count, start)[0]  # a better start than a random one
            if m < 0:
                break
            _move(work, count, -1, m)
            path[length] = work.electrodes[m]
            work.open[m] = 0.0
            length += 1
            for link in range(min(links, len(path) - length)):
                n, score = _partner(probed, members, work, a, b, count, m)
                if n < 0:
                    break
                path[length] = work.electrodes[n]
                work.open[n] = 0.0
                length += 1
                scores[number] += score * scoring.penalty[0 if link else scoring.status[a] + scoring.status[b]]
                if link < links - 1:
                    _move(work, count, m, n)
                if work.electrodes[m] == len(odds.shares) - 1:  # pole-pole channels all measure against the remote
                    _move(work, count, -1, m)
                else:
                    m = n


def walk(
    probed: ProbeProducts, odds: ElectrodeOdds, members: Membership, scoring: Scoring, dipoles: np.ndarray,
    draws: np.ndarray, links: int, electrodes: int = 0,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return the rough score of a chain of so many links for each of the (n, 2) dipoles, and the electrodes visited.

    With a number of `electrodes`, further chains are walked until so many have been visited. Those are (n, any), and
    end in −1 where a dipole has fewer. `draws` are (n, 2) random numbers between 0 and 1.
    """
    scenarios = len(probed.products)
    count = len(odds.shares)
    groups = -(-min(odds.most, count) // _WIDTH)
    most = groups * _WIDTH
    single = partial(np.zeros, dtype=np.float32)
    link_scores = single(most)
    work = _Workspace(
        np.empty(count, np.int64), np.empty(count), single(most), single((scenarios, groups, 2 * PROBES, _WIDTH)),
        single((scenarios, 2, most)), single((scenarios, 2, most)), link_scores, link_scores.view(np.int32),
        single(2 * PROBES),
    )  # fmt: skip
    scores = np.zeros(len(dipoles))
    visited = np.full((len(dipoles), max(electrodes, links + 1)), -1)
    _walk(probed, odds, members, scoring, work, dipoles, draws, links, electrodes > 0, scores, visited)
    return scores, visited
