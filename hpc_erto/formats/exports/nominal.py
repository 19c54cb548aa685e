"""The even grid that a crew laid out, for the formats that describe electrodes by one."""

import numpy as np

from hpc_erto.survey.layout import Layout

MOVED = "the electrodes are written at their nominal grid, up to {:.2g} m from their true places"
_NEAR = 0.1  # of a step


def nominal_steps(layout: Layout) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each electrode's station and line, and the metres in each; None unless all are near such a grid."""
    if layout.lattice is None or layout.buried.any():
        return None
    plan = layout.local[:, :2]
    stations = np.zeros((layout.count, 2))
    steps = np.ones(2)
    for axis, lattice in enumerate((layout.lattice, layout.lattice.T)):
        gaps = np.diff(np.where(lattice >= 0, plan[lattice, axis], np.nan), axis=1)
        if not np.isfinite(gaps).any():
            continue
        stations[:, axis] = np.round(
            (plan[:, axis] - plan[:, axis].min()) / np.nanmedian(gaps[gaps < 1.5 * np.nanmin(gaps)])
        )
        fitted = np.polyfit(stations[:, axis], plan[:, axis], 1)[0]
        exact = np.ptp(plan[:, axis] - fitted * stations[:, axis]) < 1e-5
        rounded = float(f"{fitted:.{7 if exact else 2}g}")
        steps[axis] = rounded if abs(rounded / fitted - 1) < 0.01 else float(f"{fitted:.4g}")
    misses = plan - stations * steps
    scales = np.where(stations.any(axis=0), steps, steps[0])
    return (stations, steps) if (np.abs(misses - np.median(misses, axis=0)) <= _NEAR * scales).all() else None


def nominal_plan(layout: Layout) -> np.ndarray | None:
    """Return the (electrodes, 2) metres of the nominal grid, or None unless all electrodes are near one."""
    return None if (found := nominal_steps(layout)) is None else (found[0] * found[1]).round(9)
