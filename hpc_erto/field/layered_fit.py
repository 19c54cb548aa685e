"""The layered ground that fits most of a survey's readings, and the electrodes that it shows to be off their places.

Layers act as images of the source at various depths d, so a pair's resistance u becomes u · r · Σ size / √(r² + d²).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr
from scipy.spatial.distance import cdist

from hpc_erto.survey.arrays import pole_terms
from hpc_erto.survey.layout import nearest_spacing

_IMAGE_DEPTHS = np.append(0, 2.0 ** np.arange(-1, 7))  # in spacings
_USUAL_MISFIT = 0.2  # as a share of a reading; a larger one counts by its size, and not by its square
_LEAST_RATIO = 0.2
_STEPS = 20
_FREE = 100.0  # scales the images' columns, so that the damping of the shifts does not hold their sizes
_USUAL_SHIFT = 0.1  # this and the next two are in spacings
_LARGEST_STEP = 0.15
_LEAST_SHIFT = 0.08
_CLEARLY_BETTER = 4.0  # times the misfit of an electrode's readings
_BETTER = 2.0  # the same, where another electrode is clearly off
_FEW = 0.4  # of the electrodes
_FEWEST_READINGS = 8  # of an electrode
_MOST_READINGS = 20_000  # that are looked at


def _misfits(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return −ln of modelled over measured readings, which goes on as a line for small ones, and how fast it falls."""
    held = ratios.clip(_LEAST_RATIO)
    return 1 - ratios / held - np.log(held), 1 / held


class LayeredFit:
    """A layered fit scales a ground's pole-pole resistances by distance."""

    def __init__(self, table: np.ndarray, points: np.ndarray) -> None:
        """`table` is in ohm by pair of the electrodes and remotes at these `points`."""
        placed = np.isfinite(points).all(axis=1)
        self._spacing = nearest_spacing(points[:-2])
        self._points = np.where(placed[:, None], points, 0.0) / self._spacing
        self._distances = cdist(self._points, self._points).clip(1e-9)
        self._strengths = table * self._distances

    def _shares(self, arrays: np.ndarray, measured: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each image's part in each reading, and the derivatives by the distances' squares, over the readings.

        They are (readings, images) and (readings, 4 pairs, images).
        """
        x, y, signs = pole_terms(arrays)
        moved = self._points + shifts
        squares = ((moved[x] - moved[y]) ** 2).sum(axis=2).clip(1e-18)[..., None] + _IMAGE_DEPTHS**2
        terms = (signs * self._strengths[x, y] / measured[:, None])[..., None] / np.sqrt(squares)
        return terms.sum(axis=1), -terms / squares / 2

    @staticmethod
    def _sizes(shares: np.ndarray) -> np.ndarray:
        sizes = np.eye(shares.shape[1])[0] / np.median(np.abs(shares[:, 0]))
        for _ in range(10):
            roots = 1 / np.hypot(shares @ sizes - 1, _USUAL_MISFIT)
            sizes = np.linalg.lstsq(roots[:, None] * shares, roots, rcond=1e-6)[0]
        return sizes

    def table(self, arrays: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """Return the pole-pole resistances that fit these readings in ohm."""
        sizes = self._sizes(self._shares(arrays, measured, 0 * self._points)[0])
        falls = (size / np.hypot(self._distances, depth) for size, depth in zip(sizes, _IMAGE_DEPTHS, strict=True))
        return self._strengths * sum(falls)

    def _by_shift(self, arrays: np.ndarray, by_square: np.ndarray, shifts: np.ndarray, free: np.ndarray) -> Any:
        """Return the sparse (readings, 3 × points) derivatives by the shifts of the `free` points."""
        x, y, _ = pole_terms(arrays)
        moved = self._points + shifts
        slopes = 2 * by_square[..., None] * (moved[x] - moved[y])
        ends = np.hstack([x, y])[..., None]
        entries = np.hstack([slopes, -slopes]) * free[ends]
        starts = entries[0].size * np.arange(len(arrays) + 1)
        return sparse.csr_matrix(
            (entries.ravel(), (3 * ends + np.arange(3)).ravel(), starts), (len(arrays), shifts.size)
        )

    def _fitted(
        self, arrays: np.ndarray, measured: np.ndarray, free: np.ndarray, fewest_from: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifts of the `free` points in spacings, and the misfits that are left, by Gauss-Newton steps.

        Going on from some shifts, it seeks the fewest that do as well: each is then damped the less, the larger it is.
        """
        shifts = 0 * self._points if fewest_from is None else fewest_from
        usual = np.full(shifts.size, _USUAL_SHIFT)
        shares, slopes = self._shares(arrays, measured, shifts)
        sizes = self._sizes(shares)
        for _ in range(_STEPS * bool(free.any())):
            misfits, steepness = _misfits(shares @ sizes)
            weights = 1 / np.hypot(misfits, 2 * max(0.01, float(np.median(np.abs(misfits)))))
            roots = weights * steepness
            basis, triangle = np.linalg.qr(roots[:, None] * shares)
            if fewest_from is not None:
                usual = np.sqrt(_USUAL_SHIFT * np.linalg.norm(shifts, axis=1)).repeat(3)
            by_shift = sparse.diags(roots) @ self._by_shift(arrays, slopes @ sizes, shifts, free)
            wanted = weights * misfits + by_shift @ shifts.ravel()
            system = sparse.hstack([by_shift @ sparse.diags(usual), _FREE * basis], "csr")
            found = lsmr(system, wanted, damp=1.0, maxiter=100)[0]
            step = (usual * found[: shifts.size]).reshape(-1, 3) - shifts
            shifts = shifts + step.clip(-_LARGEST_STEP, _LARGEST_STEP)
            sizes = sizes + np.linalg.lstsq(triangle, _FREE * found[shifts.size :], rcond=1e-6)[0]
            shares, slopes = self._shares(arrays, measured, shifts)
        return shifts, np.abs(_misfits(shares @ sizes)[0]).clip(max=1)

    def shifts(self, arrays: np.ndarray, measured: np.ndarray, on_trial: bool = False) -> np.ndarray:
        """Return (points, 3) metres by which electrodes are off their places, and 0 for any where that is not clear.

        It is clear where it takes away most of the misfit of an electrode's readings. Less will then do for the others,
        since neighbours that have slid together must be taken together. A few shifts take the place of many if they do
        nearly as well, or if they are only `on_trial`.
        """
        every = -(-len(arrays) // _MOST_READINGS)
        arrays = arrays[::every]
        measured = measured[::every]
        counts = np.bincount(arrays.ravel(), minlength=len(self._points))
        free = counts >= _FEWEST_READINGS
        free[-2:] = False
        before = self._fitted(arrays, measured, np.zeros_like(free))[1]

        def gains(after: np.ndarray, times: float) -> np.ndarray:
            return np.bincount(arrays.ravel(), (before - times * after).repeat(4), len(free))

        shifts, after = self._fitted(arrays, measured, free)
        of_each = gains(after, _CLEARLY_BETTER)
        clear = (of_each > 0) & (np.linalg.norm(shifts, axis=1) > _LEAST_SHIFT)
        if not clear.any():
            return 0 * shifts
        fewest, left = self._fitted(arrays, measured, free, shifts)
        moved = np.linalg.norm(fewest, axis=1) > _LEAST_SHIFT
        if moved.sum() < _FEW * free.sum():
            few, after_few = self._fitted(arrays, measured, moved)
            if on_trial or of_each.sum() <= 0 or after_few.sum() < _BETTER * after.sum():
                shifts = few
        return self._spacing * shifts * (clear | (gains(left, _BETTER) > 0) | (of_each.sum() > 0))[:, None]
