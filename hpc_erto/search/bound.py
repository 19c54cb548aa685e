"""An upper bound on the S_r of every design of a given size.

With C = I, S_r is concave in the shares 0 ≤ x ≤ 1 with which candidates are measured. So for any x,
S_r(x) + max ∇ · (s − x), over shares s that keep to the size, bounds every real design, symmetric or not.
The bound is tight where x is optimal. That x is sought in the subspace, but the bound is evaluated without
truncation, so it holds however well or badly the seeking went.
"""

import numpy as np

from hpc_erto.compute.arrays import to_host
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.compute.linalg import dense
from hpc_erto.search.tables.engine import TableEngine
from hpc_erto.survey.arrays import stack

_PASSES = 14
_NEWTON_STEPS = 12
_CLOSE = 1e-3


def _gradient_scoring(engine: TableEngine) -> Scoring:
    return Scoring(np.zeros(engine.symmetry.electrodes.shape[1], np.int64), np.ones(5), 0.0)


def upper_bound(
    engine: TableEngine, base: np.ndarray, arrays: np.ndarray, shares: np.ndarray, room: int
) -> tuple[float, float]:
    """Return S_r at these shares, and a bound on every design of the base and `room` more measurements.

        S_r(s) ≤ S_r(x) + max_s ∇S_r(x) · (s − x)      ∂S_r/∂x_i = c_iᵀ U c_i

    x holds the `shares` from 0 to 1 of the (n, 4) arrays, and the best s takes the `room` steepest candidates. This is
    the duality gap of Frank and Wolfe (1956), which holds since S_r is concave in x.
    """
    quality = engine.factorise(stack([base, arrays]), np.append(np.ones(len(base)), shares))
    engine.build_tables()
    steepest, slopes = engine.top(_gradient_scoring(engine), room, base)
    sizes = engine.symmetry.images(steepest)
    ascent = slopes @ (room - np.cumsum(sizes) + sizes).clip(0, sizes)
    here = engine.ranks.on_root(lambda: engine.slopes(arrays))
    return quality, quality + float(ascent - here @ (shares * engine.symmetry.images(arrays)))


def relax(engine: TableEngine, base: np.ndarray, chosen: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]:
    """Return arrays and their nearly optimal shares: optimise those in hand, add the steepest others, repeat."""
    arrays = chosen
    shares = np.ones(len(chosen))
    best = np.inf, arrays, shares
    for _ in range(_PASSES):
        quality, bound = upper_bound(engine, base, arrays, shares, room)
        if bound < best[0]:
            best = bound, arrays, shares
        if bound - quality < _CLOSE * quality:
            break
        new, _ = engine.top(_gradient_scoring(engine), max(1000, 2 * len(chosen)), stack([base, arrays]))
        arrays = stack([arrays, new])
        shares = _optimise(engine, base, arrays, np.append(shares, np.zeros(len(new))), room)
        arrays = arrays[shares > 0]
        shares = shares[shares > 0]
    return best[1:]


def _optimise(engine: TableEngine, base: np.ndarray, arrays: np.ndarray, shares: np.ndarray, room: int) -> np.ndarray:
    """Return better shares, by accelerated projected ascent that is scaled by the diagonal of the Hessian."""
    everything = stack([base, arrays])
    fixed = np.ones(len(base))
    images = engine.symmetry.images(everything)
    sizes = images[len(base) :]

    def measure(shares: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        amounts = np.append(fixed, shares)
        measured = amounts > 0

        def in_block(block: int) -> np.ndarray:
            rows = engine.sensitivities.rows(everything[measured], block, (images * amounts)[measured])
            factor = engine.inverse_factor(dense.gram(rows))
            metric = engine.whiten(factor, engine.objective[block])
            whitened = dense.lower_times(factor, engine.sensitivities.rows(arrays, block, sizes).T).T
            slopes = (whitened @ metric * whitened).sum(axis=1)
            parts = [-engine.xp.trace(metric)[None], slopes, 2 * slopes * dense.squared_norms(whitened.T)]
            return to_host(engine.xp.concatenate(parts))

        sums = np.sum(engine.each_block(in_block), axis=0)
        return sums[0], sums[1 : 1 + len(shares)], sums[1 + len(shares) :]

    value, slopes, curvatures = measure(shares)
    length = 0.1
    momentum = np.zeros(len(shares))
    for _ in range(_NEWTON_STEPS):
        reach = length / curvatures.clip(1e-12 * curvatures.max())
        trial = _project(shares + 0.6 * momentum + reach * slopes, reach * sizes, sizes, room)
        measured = measure(trial)
        if measured[0] > value:
            value, slopes, curvatures = measured
            momentum = trial - shares
            shares = trial
            length = 1.25 * length
        else:
            momentum = 0 * momentum
            length = length / 2.5
    return shares


def _project(shares: np.ndarray, rates: np.ndarray, sizes: np.ndarray, room: int) -> np.ndarray:
    """Lower all shares at their rates until, clipped to [0, 1], they fit the room."""
    low = 0.0
    high = float((shares / rates).max())
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if sizes @ (shares - middle * rates).clip(0, 1) > room else (low, middle)
    return (shares - high * rates).clip(0, 1)
