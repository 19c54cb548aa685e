"""The automatic damping: the λ at which all candidates together just resolve the base of the model."""

from collections.abc import Callable

import numpy as np

from hpc_erto.compute.arrays import Array, beside, to_host
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.estimation.constraint import Constraint, by_cell
from hpc_erto.estimation.subspace import eigenvectors
from hpc_erto.physics.cells import Cells
from hpc_erto.survey.layout import Layout

BASE_RESOLUTION = 0.05
USUAL_AUTOMATIC_DAMPING = 0.01
_DAMPINGS = 1e-8, 1e3  # the range of an automatic one


def lowest_cells(cells: Cells, layout: Layout) -> np.ndarray:
    """Return a flag for each cell of the lowest layer that lies under the electrodes, not under the padding."""
    bounds = cells.bounds
    extent = np.ptp(layout.local[:, :2], axis=0)
    under = ((bounds[:, 1, :2] >= 0) & (bounds[:, 0, :2] <= extent)).all(axis=1)
    return under & (bounds[:, 1, 2] == bounds[under, 1, 2].max())


def automatic_damping(normals: list[Array], constraint: Constraint, base_cells: np.ndarray, runtime: Runtime) -> float:
    """Return the λ at which the comprehensive resolution of the cells at the model's base averages BASE_RESOLUTION."""
    from scipy.optimize import brentq

    symmetry = constraint.symmetry
    lowest, highest = _DAMPINGS

    def spectrum(block: int) -> tuple[np.ndarray, np.ndarray]:
        values, right, left = eigenvectors(normals[block], constraint, block, lowest / 100)
        picked = np.zeros((symmetry.order, len(right)))
        picked[block] = 1.0
        shares = np.bincount(symmetry.cell_group, by_cell(symmetry, picked) * base_cells) / base_cells.sum()
        return to_host(values), to_host(beside(right, shares) @ (right * left))

    values, shares = map(
        np.concatenate, zip(*runtime.ranks.map(spectrum, range(symmetry.order), runtime.xp), strict=True)
    )

    def excess(log_damping: float) -> float:
        return float(shares @ (values / (values + np.exp(log_damping)))) - BASE_RESOLUTION

    if excess(np.log(lowest)) < 0:
        raise _base_unresolved()
    root = np.log(highest) if excess(np.log(highest)) > 0 else brentq(excess, np.log(lowest), np.log(highest))
    return float(f"{np.exp(root):.3g}")


def _base_unresolved() -> InputError:
    return InputError(
        f"model.damping = 'auto': no damping from {_DAMPINGS[0]:g} up resolves the model's base to {BASE_RESOLUTION}; "
        "use fewer model.layers, or give a number"
    )


def damping_by_trial(base_resolution: Callable[[float], float]) -> float:
    """Return the automatic λ where each trial costs a factorisation, by secants on logarithmic scales."""
    lowest, highest = np.log(_DAMPINGS)
    tried = np.log(USUAL_AUTOMATIC_DAMPING)
    slope = -0.3
    earlier = None
    for _ in range(12):
        excess = np.log(max(base_resolution(float(np.exp(tried))), 1e-12) / BASE_RESOLUTION)
        if excess < 0 and tried == lowest:
            raise _base_unresolved()
        if abs(excess) < 0.005 or (excess > 0 and tried == highest):
            break
        if earlier is not None:
            slope = min(-0.02, (excess - earlier[1]) / (tried - earlier[0]))
        earlier = (tried, excess)
        tried = np.clip(tried - np.clip(excess / slope, -5, 5), lowest, highest)
    return float(f"{np.exp(tried):.3g}")
