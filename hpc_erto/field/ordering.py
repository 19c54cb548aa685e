"""Ordering commands so that an electrode that has carried current rests before it measures potential.

The cost is Σ 1/d, d being the number of commands from a use as A or B to the next use as M or N.
"""

import numpy as np

from hpc_erto.compute.kernels.jit import helper, kernel
from hpc_erto.survey.sequence import Sequence

USUAL_GAP = 3  # commands between the two uses, as Loke et al. (2010) kept
_LOOK_AHEAD = 96  # waiting commands that the greedy pass chooses among
_BREACH = 1000.0  # the cost of a use within the gap
_ATTEMPTS = 400  # sweeps over the remaining breaches


def _tables(sequence: Sequence) -> tuple[np.ndarray, np.ndarray]:
    """Return each command's current electrodes as (commands, 2), and its potential ones as (commands, most).

    Remotes, which are taken not to polarise, are −1, as is the padding.
    """
    count = sequence.electrodes
    arrays = np.where(sequence.arrays < sequence.electrodes, sequence.arrays, -1)
    current = arrays[np.cumsum(sequence.sizes) - sequence.sizes, :2]
    commands, electrodes = np.divmod(
        np.unique((sequence.commands[:, None] * count + arrays)[:, 2:][arrays[:, 2:] >= 0]), count
    )
    columns = np.arange(len(commands)) - commands.searchsorted(commands)
    potential = np.full((len(current), columns.max(initial=0) + 1), -1, np.int32)
    potential[commands, columns] = electrodes
    return np.ascontiguousarray(current, np.int32), potential


@kernel
def _greedy(current: np.ndarray, potential: np.ndarray, order: np.ndarray, last_used: np.ndarray, gap: int) -> None:
    """Fill each place with the waiting command whose potential electrodes have rested longest."""
    for place in range(len(order)):
        choice = place
        lowest = np.inf
        for trial in range(place, min(place + _LOOK_AHEAD, len(order))):
            cost = 0.0
            for electrode in potential[order[trial]]:
                if electrode >= 0:
                    distance = place - last_used[electrode]
                    cost += _BREACH if distance <= gap else 1.0 / distance
            cost += 1e-3 * (trial - place)  # without this, awkward commands would all be left to the end
            if cost < lowest:
                choice = trial
                lowest = cost
        chosen = order[choice]
        for later in range(choice, place, -1):
            order[later] = order[later - 1]
        order[place] = chosen
        last_used[current[chosen, 0]] = last_used[current[chosen, 1]] = place


def _as_bits(potential: np.ndarray, electrodes: int) -> np.ndarray:
    """Return a bit for each command and electrode, set if it measures potential. The last byte, for −1, stays 0."""
    bits = np.zeros((len(potential), electrodes // 8 + 2), np.uint8)
    for column in potential.T:
        bits[np.arange(len(bits)), column // 8] |= ((column >= 0) << (column % 8)).astype(np.uint8)
    return bits


@helper
def _disturbs(current: np.ndarray, measuring: np.ndarray, earlier: int, later: int) -> int:
    a = current[earlier, 0]
    b = current[earlier, 1]
    return (measuring[later, a >> 3] >> (a & 7) | measuring[later, b >> 3] >> (b & 7)) & 1


@helper
def _breaches_at(current: np.ndarray, measuring: np.ndarray, order: np.ndarray, place: int, gap: int) -> int:
    count = 0
    for other in range(max(0, place - gap), min(len(order), place + gap + 1)):
        if other != place:
            count += _disturbs(current, measuring, order[min(other, place)], order[max(other, place)])
    return count


@kernel
def _repair(
    current: np.ndarray, measuring: np.ndarray, order: np.ndarray, gap: int, dice: np.ndarray, heat: float
) -> int:
    """Swap commands in breach with others, in one annealing sweep. Return twice the breaches that are left."""
    throw = 0
    for place in range(len(order)):
        for _ in range(min(400, 8 + 2_000_000 // len(order) ** 2 * 8, 8 + 200_000 // len(order))):
            # The odd swap of an innocent command lets a short sequence out of a dead end.
            throw = (throw + 2) % (len(dice) - 1)
            if not _breaches_at(current, measuring, order, place, gap) and (len(order) > 2000 or dice[throw] > 0.5):
                break
            other = int(dice[throw + 1] * len(order))
            change = -_breaches_at(current, measuring, order, place, gap)
            change -= _breaches_at(current, measuring, order, other, gap)
            if abs(place - other) <= gap and place != other:
                change += _disturbs(current, measuring, order[min(place, other)], order[max(place, other)])
            order[place], order[other] = order[other], order[place]
            change += _breaches_at(current, measuring, order, place, gap)
            change += _breaches_at(current, measuring, order, other, gap)
            if abs(place - other) <= gap and place != other:
                change -= _disturbs(current, measuring, order[min(place, other)], order[max(place, other)])
            if change > -heat * np.log(dice[throw]):
                order[place], order[other] = order[other], order[place]
    left = 0
    for place in range(len(order)):
        left += _breaches_at(current, measuring, order, place, gap)
    return left


def order_commands(sequence: Sequence, gap: int) -> Sequence:
    """Return the same commands, with at least `gap` others between the two uses of an electrode where that is found."""
    if gap == 0 or sequence.injections < 2:
        return sequence
    current, potential = _tables(sequence)
    order = np.lexsort((current[:, 1], current[:, 0]))
    _greedy(current, potential, order, np.full(sequence.electrodes + 1, -(10**9)), gap)
    if not breaches(ordered := sequence.taking_commands(order), gap):
        return ordered
    best = order.copy()
    fewest = np.inf
    measuring = _as_bits(potential, sequence.electrodes)
    random = np.random.default_rng(0)
    sweeps = int(np.clip(1_000_000 // len(order), 5, _ATTEMPTS))
    for heat in np.geomspace(0.3 if len(order) <= 2000 else 0.1, 0.05, sweeps):
        left = _repair(current, measuring, order, gap, random.random(2 * len(order) + 8191), heat)
        if left < fewest:
            best = order.copy()
            fewest = left
        if not left:
            break
    return sequence.taking_commands(best)


def breaches(sequence: Sequence, gap: int) -> int:
    """Return how many commands measure on an electrode with fewer than `gap` commands since it carried current."""
    current, potential = _tables(sequence)
    early = np.zeros(len(current), bool)
    for distance in range(1, gap + 1):
        later = potential[distance:, :, None]
        early[distance:] |= ((later == current[:-distance, None, :]) & (later >= 0)).any(axis=(1, 2))
    return int(early.sum())
