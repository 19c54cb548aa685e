"""What an earlier survey says of the instrument and the site: the time of an injection, and contact resistances."""

import numpy as np
from scipy import sparse

_PAUSE = 5.0  # times the usual interval, beyond which the instrument was waiting, not measuring
_FEWEST_INJECTIONS = 3
_SHARED_STAMPS = 0.1  # of the injections may have the stamp of the one before, unless the clock is coarse


def injection_starts(arrays: np.ndarray, commands: np.ndarray | None, times: np.ndarray) -> np.ndarray:
    """Return the row of each injection's first reading, for readings in the order of their times."""
    changed = np.diff(arrays[:, :2], axis=0).any(axis=1)
    changed |= np.diff(times) != 0 if commands is None else np.diff(commands) != 0
    return np.flatnonzero(np.append(True, changed))


def fit_timing(
    arrays: np.ndarray, commands: np.ndarray | None, times: np.ndarray, channels: int
) -> tuple[float, float] | None:
    """Return the seconds of an injection on so many channels, and those that each idle channel saves.

    `times` are each reading's stamp in seconds, and pauses are left out. The answer is None if too few differ.
    """
    order = np.flatnonzero(np.isfinite(times))
    order = order[np.argsort(times[order], kind="stable")]
    if not len(order):
        return None
    starts = injection_starts(arrays[order], None if commands is None else commands[order], times[order])
    intervals = np.diff(times[order][starts])
    used = np.diff(starts, append=len(order))[1:]
    if np.count_nonzero(intervals) < _FEWEST_INJECTIONS:
        return None
    coarse = np.mean(intervals == 0) > _SHARED_STAMPS  # only the mean of such intervals says anything
    measuring = intervals <= _PAUSE * max(np.median(intervals[intervals > 0]), 1.0)
    intervals = intervals[measuring]
    used = used[measuring]
    slope = float(np.polyfit(used, intervals, 1)[0]) if np.ptp(used) and not coarse else 0.0
    slope = float(np.clip(slope, 0.0, 0.9 * intervals.mean() / used.mean()))
    return float(intervals.mean() + slope * (channels - used.mean())), slope


def electrode_contacts(count: int, arrays: np.ndarray, loops: np.ndarray) -> np.ndarray:
    """Return each electrode's contact resistance in ohm, from each reading's resistance between A and B.

    It is NaN for an electrode that never carried current. A remote counts as one more electrode. Where sums do not
    settle their parts, the parts stay near the usual value.
    """
    from scipy.sparse.linalg import lsqr

    known = np.isfinite(loops) & (loops > 0)
    if not known.any():
        return np.full(count, np.nan)
    dipoles, same = np.unique(np.sort(arrays[known, :2], axis=1).clip(max=count), axis=0, return_inverse=True)
    sums = np.exp(np.bincount(same.ravel(), np.log(loops[known])) / np.bincount(same.ravel()))
    usual = np.median(sums) / 2
    rows = np.repeat(np.arange(len(dipoles)), 2)
    # No electrode has more than the least of its sums, so each is free to move by about that much.
    least = np.full(count + 1, np.inf)
    np.minimum.at(least, dipoles.ravel(), sums[rows])
    used = np.isfinite(least)
    least = np.where(np.isfinite(least), least, usual)
    matrix = sparse.csr_matrix(
        (least[dipoles.ravel()] / sums[rows], (rows, dipoles.ravel())), (len(dipoles), count + 1)
    )
    contacts = usual + least * lsqr(matrix, 1 - 2 * usual / sums, damp=0.02)[0]
    return np.where(used, contacts.clip(0.05 * least, least), np.nan)[:count]
