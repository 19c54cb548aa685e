"""The comprehensive A and Rc of a set too large to sum, from a seeded sample that follows each array's leverage.

A pilot sample gives a rough B = (A + λ)⁻¹, and with it every candidate's leverage gᵀBg from a few random
directions. The real sample takes candidates in proportion to that, weighted by the inverse of their chance.

The inverse of a sampled matrix is too large on average, as if each of the n rows had lost the share d / n of its
weight, d being the trace of R. The damping is lowered by that share instead. What bias and scatter remain are about
as large as the difference from the first half of the sample, which is reported as the error.

Under a plain damping the sample's rows are summed into a `Sketch`, whose systems are far smaller than the model.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.sampling import SAMPLE, Draws, sample_size
from hpc_erto.compute.arrays import Array, to_device, to_host
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.constraint import Constraint
from hpc_erto.estimation.damping import damping_by_trial
from hpc_erto.estimation.posterior import normal_matrix
from hpc_erto.estimation.sampled.factors import FactoredSensitivities
from hpc_erto.estimation.sampled.sketch import Sketch
from hpc_erto.survey.arrays import superpose

_PILOT = 0.7  # arrays for each cell
_PILOT_ROWS = 5.0  # at most, for each electrode and decade of damping; the trace of Rc is some 1.5 to 3 for each
_ROWS_PER_DIMENSION = 1.8  # of a sketch; from 1.5 on it adds little to the sample's own error
_SPARE_ROWS = 128
_FULLEST = 0.75  # the trace of R over a sketch's rows, beyond which the sketch is not trusted
_SETTLED = 0.01  # the change in a sketch's damping at which it stays; S_r moves a sixth as much
_MOST_TRIALS = 8
_DIRECTIONS = 16  # random ones, from which the leverages are estimated
# A pilot overrates what it has missed by orders of magnitude, so its leverages are levelled off at both ends.
_LEAST_LEVERAGE = 0.1
_MOST_LEVERAGE = 10.0
_PAIRS = 1024  # the fewest for which every cell's factor is read
_UNEVENNESS = 1.25  # the sample's leverages are not all d / n; this is their mean square over their squared mean


class Sample(NamedTuple):
    """A sample holds (n, 4) candidates, and the number of candidates that each stands for."""

    arrays: np.ndarray
    weights: np.ndarray
    dimension: float  # the trace of R, roughly


def sampled_normal(factors: FactoredSensitivities, arrays: np.ndarray, amounts: np.ndarray, runtime: Runtime) -> Array:
    """Return GᵀG of (n, 4) arrays, each measured `amounts` times."""
    shape = len(arrays), factors.cells
    return normal_matrix(lambda rows: factors.rows(arrays[rows], amounts[rows]), shape, np.float64, runtime)


def _along(
    factors: FactoredSensitivities, cells: slice, directions: Array, measurable: np.ndarray, runtime: Runtime
) -> np.ndarray:
    """Return S along the pilot's random directions by pair of electrodes, given this rank's cells of those."""
    pairs = np.argwhere(np.triu(measurable))

    def multiply(rows: slice) -> Array:
        return factors.pair_rows(pairs[rows], np.float64, cells) @ directions

    parts = in_batches(runtime.xp, multiply, len(pairs), 8 * len(directions), _PAIRS)
    products = runtime.ranks.sum(to_host(runtime.xp.concatenate(parts)))
    by_pair = np.zeros((*measurable.shape, _DIRECTIONS), np.float32)
    by_pair[pairs[:, 0], pairs[:, 1]] = by_pair[pairs[:, 1], pairs[:, 0]] = products
    return by_pair


def pilot_size(cells: int) -> int:
    """Return the arrays of the pilot sample."""
    return int(_PILOT / SAMPLE * sample_size(cells))


def pilot_rows(cells: int, electrodes: int, damping: float) -> int:
    """Return the rows of the pilot's sketch, which should well exceed the trace of Rc."""
    return min(pilot_size(cells), 2 * cells, int(_PILOT_ROWS * electrodes * max(2.0, np.log10(1 / damping))))


def sketch_rows(dimension: float) -> int:
    """Return the rows of the sketch for an Rc of about this trace."""
    return int(_ROWS_PER_DIMENSION * dimension) + _SPARE_ROWS


def _pilot_directions(
    factors: FactoredSensitivities, draws: Draws, electrodes: int, damping: float, runtime: Runtime
) -> tuple[slice, Array, float]:
    """Return this rank's cells, its part of the directions in which a row's mean square is its leverage, and d."""
    pilot = Sketch(factors, pilot_rows(factors.cells, electrodes, damping), runtime)
    pilot.add(*draws.thinned(lambda _, weights: np.ones(len(weights)), pilot_size(factors.cells)))
    return pilot.cells, *pilot.random_directions(max(damping, pilot.least_damping()), _DIRECTIONS)


def draw_sample(
    factors: FactoredSensitivities, draws: Draws, measurable: np.ndarray, damping: float, runtime: Runtime
) -> Sample:
    """Return a sample of the draws, each taken in proportion to its leverage at that damping."""
    size = pilot_size(factors.cells)
    cells, directions, dimension = _pilot_directions(factors, draws, len(measurable) - 2, damping, runtime)
    by_pair = _along(factors, cells, directions, measurable, runtime)

    def leverages(arrays: np.ndarray, weights: np.ndarray) -> np.ndarray:
        along = superpose(by_pair, arrays)
        in_pilot = weights * draws.per_batch / size
        leverage = in_pilot * np.mean(along**2, axis=1) / factors.noise.deviations(arrays) ** 2
        return _LEAST_LEVERAGE + leverage / (1 + leverage / _MOST_LEVERAGE)

    return Sample(*draws.thinned(leverages, sample_size(factors.cells)), dimension)


class SampledResolution(NamedTuple):
    """Rc as a sample estimates it."""

    normal: Array | Sketch  # A
    damping: float
    resolution: np.ndarray  # Rc
    from_half: np.ndarray  # Rc by the first half of the sample


def estimate(
    factors: FactoredSensitivities, sample: Sample, constraint: Constraint, lowest: np.ndarray | None, runtime: Runtime
) -> SampledResolution:
    """Return Rc from a sample. With `lowest` cells, λ is the one that resolves them as `automatic_damping` does.

    The pilot has told the trace of Rc only for a plain damping that the job states, so only that can be sketched.
    """
    rows = sketch_rows(sample.dimension)
    plain = constraint.matrix is None and lowest is None
    worth_sketching = plain and rows < min(factors.cells, len(sample.arrays) / 2)
    found = _by_sketch(Sketch(factors, rows, runtime), sample, constraint.damping) if worth_sketching else None
    return found or _by_cells(factors, sample, constraint, lowest, runtime)


def _sketched_resolution(sketch: Sketch, arrays: int, damping: float, dimension: float) -> np.ndarray | None:
    """Return R_jj from a sketch of so many sampled arrays, or None if it has too few rows or digits for that.

    The damping must be lowered by a share that depends on the trace of R, so the two are found in turn.
    """

    def unbiased(dimension: float) -> float:
        return damping * (1 - dimension / sketch.rows) * (1 - (_UNEVENNESS - 1) * dimension / arrays)

    for _ in range(_MOST_TRIALS):
        if dimension > _FULLEST * sketch.rows or unbiased(dimension) < sketch.least_damping():
            break
        damping_tried = unbiased(dimension)
        factor = sketch.factor(damping_tried)
        dimension = sketch.dimension(factor.copy(), damping_tried)
        if abs(unbiased(dimension) / damping_tried - 1) < _SETTLED:
            return sketch.resolution(factor)
    return None


def _by_sketch(sketch: Sketch, sample: Sample, damping: float) -> SampledResolution | None:
    count = len(sample.arrays)
    middle = len(sample.arrays) // 2
    sketch.add(sample.arrays[:middle], sample.weights[:middle])
    from_half = _sketched_resolution(sketch, middle, damping * middle / count, sample.dimension)
    if from_half is None:
        return None
    sketch.add(sample.arrays[middle:], sample.weights[middle:])
    resolution = _sketched_resolution(sketch, count, damping, from_half.sum())
    return None if resolution is None else SampledResolution(sketch, damping, resolution, from_half)


def _by_cells(
    factors: FactoredSensitivities, sample: Sample, constraint: Constraint, lowest: np.ndarray | None, runtime: Runtime
) -> SampledResolution:
    count = len(sample.arrays)
    middle = count // 2

    def summed(rows: slice) -> list[Array]:
        return [sampled_normal(factors, sample.arrays[rows], sample.weights[rows], runtime)]

    def resolution(normal: Array, rows: int, damping: float, dimension: float) -> np.ndarray:
        unbiased = damping * rows / count * max(0.5, 1 - _UNEVENNESS * dimension / rows)
        return replace(constraint, damping=unbiased).resolution([normal], runtime)

    half = to_device(runtime.xp, *runtime.store.keep("first-half", partial(summed, slice(0, middle))))

    def with_second_half() -> list[Array]:
        (normal,) = summed(slice(middle, count))
        normal += half
        return [normal]

    whole = to_device(runtime.xp, *runtime.store.keep("whole-sample", with_second_half))
    damping = constraint.damping
    if lowest is not None:
        damping = damping_by_trial(lambda tried: resolution(whole, count, tried, sample.dimension)[lowest].mean())
    from_half = resolution(half, middle, damping, sample.dimension)
    return SampledResolution(whole, damping, resolution(whole, count, damping, from_half.sum()), from_half)
