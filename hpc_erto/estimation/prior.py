"""What is believed of ln ρ before the survey. Designs, inversions and health checks share this one covariance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array, ArrayModule, namespace, to_device
from hpc_erto.compute.batches import in_batches, length
from hpc_erto.compute.kernels.noise import REFERENCE_NOISE
from hpc_erto.compute.linalg.dense import distances, inverse_of, plus_transpose, product, solve_lower
from hpc_erto.compute.runtime import Runtime
from hpc_erto.survey.symmetry import Symmetry

PRIOR_DAMPING = REFERENCE_NOISE**2
_ROWS = 128  # the fewest in a product


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of the unknowns, which is never held whole. For those with a place in the ground it is

        C = s C₀ s + level² 1 1ᵀ      C₀ = deviation² · exp(−distance in correlation lengths)

    The diagonal s scales it by unknown. The last term leaves the ground's level to the readings. Places in different
    `shapes` are independent, and so are the `independent` unknowns, which follow those with a place.
    """

    deviation: float
    places: np.ndarray  # in correlation lengths
    scales: np.ndarray | None = None
    levels: np.ndarray | None = None  # by place; the same throughout a shape
    independent: np.ndarray = field(default_factory=lambda: np.empty(0))  # their variances
    shapes: np.ndarray | None = None  # by place, if there are several

    def __len__(self) -> int:
        return len(self.places) + len(self.independent)

    @cached_property
    def deviations(self) -> np.ndarray:
        """Return deviation · s by place."""
        return self.deviation * (np.ones(len(self.places)) if self.scales is None else self.scales)

    @property
    def variances(self) -> np.ndarray:
        """Return the diagonal."""
        return np.append(self.deviations**2 + (0 if self.levels is None else self.levels**2), self.independent)

    def between(self, xp: ArrayModule, rows: np.ndarray | slice, columns: np.ndarray | slice) -> Array:
        """Return the entries between some unknowns that have places."""
        values = distances(to_device(xp, self.places[rows]), to_device(xp, self.places[columns]))
        xp.exp(xp.negative(values, out=values), out=values)
        values *= to_device(xp, self.deviations[rows])[:, None]
        values *= self.deviation if self.scales is None else to_device(xp, self.deviations[columns])
        if self.levels is not None:
            values += to_device(xp, self.levels[rows, None] ** 2)
        return self._within_shapes(values, rows, columns)

    def _within_shapes(self, values: Array, rows: np.ndarray | slice, columns: np.ndarray | slice) -> Array:
        if self.shapes is not None:
            xp = namespace(values)
            values *= to_device(xp, self.shapes[rows, None]) == to_device(xp, self.shapes[columns])
        return values

    def in_block(self, xp: ArrayModule, symmetry: Symmetry, block: int, rows: slice, columns: slice) -> Array:
        """Return some rows and columns in a symmetry block, with 1 on the diagonal for the columns that it lacks."""
        first = symmetry.first_cells
        values = self.between(xp, first[rows], first[columns])
        if symmetry.order == 1:
            return values
        for sign, images in zip(symmetry.characters[1:, block].tolist(), symmetry.cells[1:], strict=True):
            values += sign * self.between(xp, first[rows], images[first[columns]])
        present = symmetry.cell_basis[block, first] != 0
        scales = to_device(xp, np.sqrt(symmetry.cell_images / symmetry.order) * present)
        values *= scales[rows, None]
        values *= scales[columns]
        lacking = to_device(xp, np.where(present, -1, first))
        values += lacking[rows, None] == to_device(xp, first[columns])
        return values

    def dense(self, xp: ArrayModule) -> Array:
        """Return the symmetric matrix itself."""
        whole = xp.zeros((len(self), len(self)))
        placed = len(self.places)

        def fill(rows: slice) -> None:
            whole[rows, : rows.stop] = self.between(xp, rows, slice(0, rows.stop))

        in_batches(xp, fill, placed, 8 * placed)
        whole[placed:, placed:] = to_device(xp, np.diag(self.independent))
        return whole

    def precision(self, draws: int, runtime: Runtime) -> tuple[Array, Array]:
        """Return the lower triangle of C⁻¹, and so many seeded normal draws whose covariance that is."""
        factor = runtime.solver.cholesky(self.dense(runtime.xp))
        drawn = to_device(runtime.xp, np.random.default_rng(1).standard_normal((len(self), draws)))
        drawn = solve_lower(factor, drawn, transposed=True)
        return inverse_of(factor), drawn

    def _own_rows_times(self, matrix: Array, own: slice, halved: bool) -> Array:
        xp = namespace(matrix)
        placed = len(self.places)
        out = xp.empty((length(own), matrix.shape[1]))

        def multiply(rows: slice) -> None:
            columns = slice(0, rows.stop if halved else placed)
            entries = self.between(xp, rows, columns)
            if halved:
                entries[:, rows] /= 2
            product(entries, matrix[columns], out[rows.start - own.start : rows.stop - own.start])

        in_batches(xp, multiply, slice(min(own.start, placed), min(own.stop, placed)), 32 * placed, _ROWS)
        rest = np.arange(max(own.start, placed), own.stop)
        variances = to_device(xp, self.independent[rest - placed] / (1 + halved))
        out[len(out) - len(rest) :] = variances[:, None] * matrix[own.stop - len(rest) : own.stop]
        return out

    def times(self, matrix: Array, runtime: Runtime) -> Array:
        """Return C · matrix."""
        own = runtime.ranks.share(len(self))
        return runtime.ranks.stack(self._own_rows_times(matrix, own, False), len(self))

    def form(self, matrix: Array, runtime: Runtime) -> Array:
        """Return matrixᵀ · C · matrix. A block-triangular T with T + Tᵀ = C halves the entries that it needs."""
        own = runtime.ranks.share(len(self), np.arange(len(self)) + matrix.shape[1] + 1.0)
        return plus_transpose(runtime.ranks.sum(matrix[own].T @ self._own_rows_times(matrix, own, True)))

    def slopes_times(self, matrix: Array, runtime: Runtime) -> Array:
        """Return ∂C / ∂ ln size · matrix as (places, 3, columns), for the deviation and the two correlation lengths.

        With d the distance in correlation lengths, a length multiplies C₀ by its own part of d², over d.
        """
        xp = runtime.xp
        places = to_device(xp, self.places)
        deviations = to_device(xp, self.deviations[:, None])
        scaled = deviations * matrix[: len(places)]

        def slopes(rows: slice) -> Array:
            apart = distances(places[rows], places).clip(1e-12, None)
            correlations = self._within_shapes(xp.exp(-apart), rows, slice(None))
            downward = (places[rows, 2, None] - places[:, 2]) ** 2
            downward *= correlations
            downward /= apart
            apart *= correlations
            plain, both, vertical = (deviations[rows] * (each @ scaled) for each in (correlations, apart, downward))
            return xp.stack([2 * plain, both - vertical, vertical], axis=1)

        parts = in_batches(xp, slopes, runtime.ranks.share(len(places)), 24 * len(places), 16)
        return runtime.ranks.stack(xp.concatenate([xp.empty((0, 3, matrix.shape[1])), *parts]), len(places))


class Aim(NamedTuple):
    """An aim makes a search lower the expected error of a change since a baseline, in place of the ground's own.

    A reading sees the change together with what the baseline has left unknown of the ground, whose covariance is P.
    """

    change: "Prior"
    unknown_before: Callable[[Array, Runtime], Array]  # gives TᵀPT for a (cells and boxes, any) T
    in_use: np.ndarray  # the (n, 4) distinct arrays that the search has to improve on


@dataclass(frozen=True, eq=False)
class Prior:
    """A design's prior is Gaussian in ln ρ, over the model's cells and then the outer boxes."""

    deviation: float
    places: np.ndarray  # centres, in correlation lengths
    shares: np.ndarray  # of the volume whose error counts; they sum to 1
    symmetry: Symmetry
    # These two need a prior without symmetry.
    scales: np.ndarray | None = None  # factors on the deviation by place, whose mean square over the shares is 1
    aim: Aim | None = None

    @property
    def covariance(self) -> Covariance:
        """Return its covariance."""
        return Covariance(self.deviation, self.places, self.scales)

    @property
    def sought(self) -> "Prior":
        """Return the prior of what a search is for."""
        return self.aim.change if self.aim else self

    def error_at(self, quality: float) -> float:
        """Return the expected error of ln ρ at an engine's quality, which is the share of the variance removed."""
        return self.sought.deviation * max(0.0, 1 - quality) ** 0.5

    def expected_error(self, variances: np.ndarray) -> float:
        """Return the expected RMS error of ln ρ over the zone that counts, from each cell's posterior variance.

        error = √ Σ_j share_j P_jj
        """
        return float(np.sqrt(self.shares[: len(variances)] @ variances))
