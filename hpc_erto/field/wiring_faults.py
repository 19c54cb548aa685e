"""Take-outs that were swapped, and cables that were laid the wrong way round."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hpc_erto.field.health import Suspect, merged
from hpc_erto.survey.arrays import superpose

_TRIED_FOR_EXCHANGE = 8  # electrodes, of those whose readings fit worst
_CLEARLY_BETTER = 0.1  # a fall in a reading's relative misfit
_FEWEST_BETTER = 5  # readings that must show it
_LONGEST_CABLE = 64  # take-outs
_SAMPLED = 1000  # readings, on which every run of electrodes is tried in reverse
_FEWEST_WILD = 0.02  # the share of readings with the wrong sign from which that is done


class Rewiring(NamedTuple):
    """A rewiring says where the electrodes really were."""

    places: np.ndarray  # by electrode and remote, the index of the one whose place it had
    suspects: list[Suspect]


def _misfits(table: np.ndarray, arrays: np.ndarray, measured: np.ndarray) -> np.ndarray:
    modelled = superpose(table, arrays)
    return (np.abs(measured - modelled) / np.maximum(np.abs(measured), np.abs(modelled))).clip(max=1)


def _moved(size: int, electrodes: np.ndarray) -> np.ndarray:
    """Return the places with these electrodes in reverse."""
    places = np.arange(size)
    places[electrodes] = electrodes[::-1]
    return places


def _gain(places: np.ndarray, arrays: np.ndarray, measured: np.ndarray, table: np.ndarray, plain: np.ndarray) -> float:
    """Return how far the squared `plain` misfits fall with the electrodes at these places; 0 if not clearly."""
    rows = (places[arrays] != arrays).any(axis=1)
    before = plain[rows]
    after = _misfits(table, places[arrays[rows]], measured[rows])
    better, worse = ((change > _CLEARLY_BETTER).sum() for change in (before - after, after - before))
    clear = better >= max(_FEWEST_BETTER, 3 * worse) and after @ after < before @ before / 2
    return float(before @ before - after @ after) if clear else 0.0


def _likeliest_run(arrays: np.ndarray, measured: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the run of three or more electrodes whose reversal fits some of the readings best."""
    count = len(table) - 2
    step = -(-len(arrays) // _SAMPLED)
    arrays = arrays[::step]
    measured = measured[::step]
    ends = [(first, last) for first in range(count) for last in range(first + 2, min(count, first + _LONGEST_CABLE))]
    runs = [np.arange(first, last + 1) for first, last in ends]
    return min(runs, key=lambda run: _misfits(table, _moved(len(table), run)[arrays], measured).sum())


def rewiring(arrays: np.ndarray, measured: np.ndarray, table_for: Callable[[np.ndarray], np.ndarray]) -> Rewiring:
    """Return the pairs and the runs of electrodes whose readings fit a ground only in reverse.

    `table_for` gives that ground's resistances in ohm by pair of electrodes and remotes, if the readings were of these
    arrays. A reversed cable spoils so many that a ground which is fitted to them must be fitted again.
    """
    table = table_for(arrays)
    count = len(table) - 2
    places = np.arange(len(table))
    suspects: list[Suspect] = []
    for _ in range(count):
        now = places[arrays]
        plain = _misfits(table, now, measured)
        used = np.bincount(now.ravel(), minlength=count)[:count]
        means = np.bincount(now.ravel(), plain.repeat(4), count)[:count] / used.clip(1)
        tried = list(map(np.array, combinations(np.argsort(-means)[:_TRIED_FOR_EXCHANGE], 2)))
        gains = [_gain(_moved(len(table), pair), now, measured, table, plain) for pair in tried]
        if np.mean(plain == 1) > _FEWEST_WILD:
            tried.append(_likeliest_run(now, measured, table))
            turned = _moved(len(table), tried[-1])
            gains.append(_gain(turned, now, measured, table_for(turned[now]), plain))
        if not max(gains):
            break
        best = np.argsort(places)[tried[np.argmax(gains)]].tolist()
        places = _moved(len(table), tried[np.argmax(gains)])[places]
        table = table_for(places[arrays])
        if len(best) == 2:
            suspects += [
                Suspect(n, True, f"it reads as if swapped with electrode {m + 1}") for n, m in (best, best[::-1])
            ]
        else:
            reason = f"electrodes {min(best) + 1} to {max(best) + 1} read as if their cable were reversed"
            suspects += [Suspect(n, True, reason) for n in best]
    return Rewiring(places, merged(suspects))
