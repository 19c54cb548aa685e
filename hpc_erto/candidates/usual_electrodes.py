"""The electrodes that a crew would install for a conventional survey under a cap."""

from collections.abc import Iterable

import numpy as np

from hpc_erto.survey.layout import Layout
from hpc_erto.survey.symmetry import Symmetry

_FEWEST_ON_CABLE = 6  # with fewer, a cable holds hardly any array


def _filled(groups: Iterable[np.ndarray], fixed: np.ndarray, cap: int, symmetry: Symmetry) -> np.ndarray:
    """Return a flag for the `fixed` electrodes, and for each group with its mirror images that the cap has room for."""
    chosen = np.zeros(symmetry.electrodes.shape[1], bool)
    chosen[fixed] = chosen[-2:] = True
    room = cap - chosen[:-2].sum()
    for group in groups:
        images = np.unique(symmetry.electrodes[:, group])
        new = images[~chosen[images]]
        if len(new) <= room:
            chosen[new] = True
            room = room - len(new)
        if room <= 0:
            break
    return chosen[:-2]


def _evenly(total: int, count: int) -> np.ndarray:
    """Return so many indices from 0 to `total` − 1, evenly spread and the same from either end."""
    first = np.linspace(0, total - 1, count)[: (count + 1) // 2].round().astype(int) if count > 1 else [total // 2]
    return np.append(first, total - 1 - np.array(first[: count // 2], int)[::-1])


def spread_out(layout: Layout, failed: np.ndarray, fixed: np.ndarray, cap: int, symmetry: Symmetry) -> np.ndarray:
    """Return a flag for each electrode of the whole layout thinned evenly, in its cables and along them."""
    cables = [working for cable in layout.cables if len(working := cable[~np.isin(cable, failed)])]
    room = cap - len(fixed)
    total = sum(map(len, cables))
    lines = len(cables) if layout.kind != "grid" else round(len(cables) * (room / total) ** 0.5)
    cables = [cables[number] for number in _evenly(len(cables), max(1, min(lines, room // _FEWEST_ON_CABLE)))]
    share = min(1.0, room / sum(map(len, cables)))
    wanted = np.concatenate([cable[_evenly(len(cable), max(1, int(share * len(cable) + 1e-9)))] for cable in cables])
    return _filled(wanted[:, None], fixed, cap, symmetry)


def close_together(
    layout: Layout, arrays: np.ndarray, centre: np.ndarray, fixed: np.ndarray, cap: int, symmetry: Symmetry
) -> np.ndarray:
    """Return a flag for each electrode of those (n, 4) usual arrays that lie nearest to a local (3,) centre."""
    distances = np.append(np.linalg.norm(layout.local - centre, axis=1), [0.0, 0.0])
    return _filled(arrays[np.argsort(distances[arrays].max(axis=1), kind="stable")], fixed, cap, symmetry)
