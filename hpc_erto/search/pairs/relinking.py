"""Improving a grown chain: each electrode in turn leaves it, and the best one for the gap joins the two pieces.

The pieces may be turned round for that. Two links, with forms v and u and with σ² added to v₁₁ and v₂₂, together gain

    (u₁₁ v₂₂ + u₂₂ v₁₁ − 2 u₁₂ v₁₂) / (v₁₁ v₂₂ − v₁₂²)
"""

import numpy as np

from hpc_erto.compute.kernels.jit import helper, kernel, subroutine
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.search.pairs.links import (
    DipoleScan,
    Workspace,
    begin,
    best_partner,
    link_variance,
    put_back,
    read_row,
    take,
)

_SWEEPS = 2  # through a chain's electrodes, at most
_WORTHWHILE = 1.0001  # times the gain


@subroutine
def _take_without(scan: DipoleScan, scoring: Scoring, work: Workspace, path: np.ndarray, left_out: int) -> float:
    """Take the links of a path that do not end at the place `left_out`, and return their gain."""
    begin(scan, scoring, work)
    step = 0
    gain = 0.0
    for place in range(len(path)):
        work.closed[path[place]] = place != left_out
        if place and left_out != place and left_out != place - 1:
            take(scan, work, step, path[place - 1], path[place], 0.0)
            gain += work.gains[step, 0]
            step += 1
    put_back(scan, work, step)
    return gain


@helper
def _best_bridge(scan: DipoleScan, work: Workspace, step: int, p: int, q: int, least: float) -> tuple[int, float]:
    """Return the electrode x for which the links P, x and x, Q gain most, and their gain; x is −1 if too little."""
    gains = work.bests[2]
    v_p = work.bests[0]
    u_p = work.bests[1]
    for x in range(len(gains)):
        gains[x] = 0.0
    for scenario in range(len(scan.forms)):
        rows = work.rows[scenario]
        noise = scan.noise[scenario]
        read_row(scan, work, scenario, step, p)
        for x in range(len(gains)):
            v_p[x] = rows[0, x]
            u_p[x] = rows[1, x]
        read_row(scan, work, scenario, step, q)
        for x in range(len(gains)):
            v11 = link_variance(noise, p, x) + max(rows[2, p] + rows[2, x] - 2 * v_p[x], 0.0)
            v22 = link_variance(noise, q, x) + max(rows[2, q] + rows[2, x] - 2 * rows[0, x], 0.0)
            u11 = rows[3, p] + rows[3, x] - 2 * u_p[x]
            u22 = rows[3, q] + rows[3, x] - 2 * rows[1, x]
            v12 = v_p[q] - v_p[x] - rows[0, x] + rows[2, x]
            u12 = u_p[q] - u_p[x] - rows[1, x] + rows[3, x]
            gains[x] += (u11 * v22 + u22 * v11 - 2 * u12 * v12) / (v11 * v22 - v12 * v12)
    choice = -1
    for x in range(len(gains)):
        if gains[x] > least and scan.free[p, x] and scan.free[q, x] and not work.closed[x]:
            choice = x
            least = gains[x]
    return choice, least


@helper
def _rejoin(path: np.ndarray, place: int, turn_first: bool, turn_second: bool, electrode: int, out: np.ndarray) -> None:
    """Write the path with an electrode in this place, and with the pieces before and after it turned as asked."""
    for k in range(place):
        out[k] = path[place - 1 - k] if turn_first else path[k]
    for k in range(place + 1, len(path)):
        out[k] = path[len(path) + place - k] if turn_second else path[k]
    out[place] = electrode


@kernel
def _relink(scan: DipoleScan, scoring: Scoring, work: Workspace, path: np.ndarray, better: np.ndarray) -> None:
    last = len(path) - 1
    unchanged = 0
    best = _take_without(scan, scoring, work, path, -1)
    for attempt in range(_SWEEPS * len(path)):
        place = attempt % len(path)
        rest = _take_without(scan, scoring, work, path, place)
        unchanged = unchanged + 1
        for way in range(4):
            turn_first = way % 2 == 1
            turn_second = way > 1
            if (turn_first and place < 2) or (turn_second and place > last - 2):
                continue
            p = path[0 if turn_first else max(place - 1, 0)]
            q = path[last if turn_second else min(place + 1, last)]
            if place == 0 or place == last:
                electrode, gain = best_partner(scan, scoring, work, last - 1, p if place else q)
            else:
                electrode, gain = _best_bridge(scan, work, last - 2, p, q, _WORTHWHILE * best - rest)
            if electrode >= 0 and rest + gain > _WORTHWHILE * best:
                best = rest + gain
                unchanged = 0
                _rejoin(path, place, turn_first, turn_second, electrode, better)
        if unchanged > last:
            break
        for k in range(len(path)):
            path[k] = better[k]
    _take_without(scan, scoring, work, path, -1)


def relinked(scan: DipoleScan, scoring: Scoring, work: Workspace, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a chain that is as long and no worse, and its successive gains twice. No link may bear a penalty.

    Each of the `links` goes from an end of those before it to a new electrode.
    """
    electrodes = [links[0, 0]]
    for end, new in links.tolist():
        electrodes.insert(len(electrodes) if end == electrodes[-1] else 0, new)
    path = np.array(min(electrodes, electrodes[::-1]))  # rounding has decided from which end the chain grew
    _relink(scan, scoring, work, path, path.copy())
    return work.links[: len(links)], work.gains[: len(links), [0, 0]]
