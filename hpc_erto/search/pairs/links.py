"""The links of one current dipole, from V and U between its potential electrodes.

A potential dipole M, N has the forms H_MM + H_NN − 2 H_MN. Taking it changes them exactly by

    V ← V − a aᵀ      U ← U − a hᵀ − h aᵀ      a = Vc / √d      h = Uc / √d − a cᵀUc / 2d      d = σ² + cᵀVc

and only the rows that are read are brought up to date.
"""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.kernels.jit import helper, subroutine
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.field.noise import reading_noise


class DipoleScan(NamedTuple):
    """A scan holds the forms between one current dipole's potential electrodes. A gain sums over scenarios."""

    a: int
    b: int
    electrodes: np.ndarray  # the potential electrodes; the remote one, if any, is the last
    forms: np.ndarray  # (scenarios, 2, n, n): V, and U times the scenario's weight
    free: np.ndarray  # (n, n) bool: the dipoles that may be measured with AB; a link that is taken is not
    noise: np.ndarray  # (scenarios, 2, n): the noise's fraction of u_AM − u_BM, and the worst floor of A, B and M


class Workspace(NamedTuple):
    """The links that have been taken in a scan, and what they have done to its forms."""

    steps: np.ndarray  # (scenarios, channels, 2, n): a and h
    rows: np.ndarray  # (scenarios, 4, n): up-to-date rows of V and U, and their diagonals
    status: np.ndarray  # (n + 1,): as in the rule; the last is that of A and B together
    closed: np.ndarray  # (n,) bool: no further link may end here
    held: np.ndarray  # (n,) bool: the command measures on it
    bests: np.ndarray  # (3, n): each electrode's best score at the start, and when last seen; one row's gains
    links: np.ndarray  # (channels, 2)
    gains: np.ndarray  # (channels, 2): before and after the penalty


@helper
def read_row(scan: DipoleScan, work: Workspace, scenario: int, step: int, m: int) -> None:
    """Bring row m of V and U into the workspace, as it is after so many links."""
    v = work.rows[scenario, 0]
    u = work.rows[scenario, 1]
    for n in range(len(v)):
        v[n] = scan.forms[scenario, 0, m, n]
        u[n] = scan.forms[scenario, 1, m, n]
    for past in range(step):
        a = work.steps[scenario, past, 0]
        h = work.steps[scenario, past, 1]
        a_m = a[m]
        h_m = h[m]
        for n in range(len(v)):
            v[n] -= a_m * a[n]
            u[n] -= a_m * h[n] + h_m * a[n]


@helper
def link_variance(noise: np.ndarray, m: int, n: int) -> float:
    """Return σ² of the link M, N, from one scenario's noise."""
    deviation = reading_noise(max(noise[1, m], noise[1, n]), np.float32(1), noise[0, m] - noise[0, n])
    return deviation * deviation


@subroutine
def best_partner(scan: DipoleScan, scoring: Scoring, work: Workspace, step: int, m: int) -> tuple[int, float]:
    """Return the best N for this M, and its score."""
    scores = work.bests[2]
    status = work.status[-1] + work.status[m]
    for n in range(len(scores)):
        scores[n] = 0.0
    for scenario in range(len(scan.forms)):
        read_row(scan, work, scenario, step, m)
        rows = work.rows[scenario]
        noise = scan.noise[scenario]
        for n in range(len(scores)):
            v = rows[2, m] + rows[2, n] - 2 * rows[0, n]
            u = rows[3, m] + rows[3, n] - 2 * rows[1, n]
            scores[n] += u / (link_variance(noise, m, n) + max(v, 0.0))
    choice = -1
    best = -np.inf
    for n in range(len(scores)):
        score = scores[n] * scoring.penalty[status + work.status[n]]
        if score > best and scan.free[m, n] and not work.closed[n]:
            choice = n
            best = score
    return choice, best


@subroutine
def take(scan: DipoleScan, work: Workspace, step: int, m: int, n: int, score: float) -> None:
    """Measure M, N as the link of that number."""
    work.links[step, 0] = m
    work.links[step, 1] = n
    work.gains[step, 0] = 0.0
    work.gains[step, 1] = score
    for scenario in range(len(scan.forms)):
        rows = work.rows[scenario]
        a = work.steps[scenario, step, 0]
        h = work.steps[scenario, step, 1]
        read_row(scan, work, scenario, step, m)
        for x in range(len(a)):
            a[x] = rows[0, x]
            h[x] = rows[1, x]
        read_row(scan, work, scenario, step, n)
        for x in range(len(a)):
            a[x] -= rows[0, x]
            h[x] -= rows[1, x]
        divisor = link_variance(scan.noise[scenario], m, n) + max(a[m] - a[n], 0.0)
        gain = (h[m] - h[n]) / divisor
        scale = 1 / np.sqrt(divisor)
        for x in range(len(a)):
            a[x] *= scale
            h[x] = scale * h[x] - 0.5 * gain * a[x]
            rows[2, x] -= a[x] * a[x]
            rows[3, x] -= 2 * a[x] * h[x]
        work.gains[step, 0] += gain
    work.status[m] = work.status[n] = work.status[-1] = 0
    scan.free[m, n] = scan.free[n, m] = False


@helper
def begin(scan: DipoleScan, scoring: Scoring, work: Workspace) -> None:
    """Go back to before the first link."""
    for x in range(len(scan.electrodes)):
        for scenario in range(len(scan.forms)):
            work.rows[scenario, 2, x] = scan.forms[scenario, 0, x, x]
            work.rows[scenario, 3, x] = scan.forms[scenario, 1, x, x]
        work.status[x] = scoring.status[scan.electrodes[x]]
        work.closed[x] = False
        work.held[x] = False
    work.status[-1] = scoring.status[scan.a] + scoring.status[scan.b]


@helper
def put_back(scan: DipoleScan, work: Workspace, length: int) -> None:
    """Let the first links, which have been taken, be taken again."""
    for step in range(length):
        m = work.links[step, 0]
        n = work.links[step, 1]
        scan.free[m, n] = scan.free[n, m] = True
