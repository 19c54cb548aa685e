"""What is believed of ln ρ before the survey, and the search's coordinates under that belief.

With covariance C₀ = KKᵀ and S ← SK, the posterior is (A + I)⁻¹, as under a plain damping. So the engines that raise
S_r lower the expected error too, given another basis and another metric.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from hpc_erto.linalg.lapack import cholesky, inverse_cholesky, multiply, times_lower
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import Threads, spans
from hpc_erto.resolution.weights import REFERENCE_NOISE
from hpc_erto.survey.symmetry import Symmetry

PRIOR_DAMPING = REFERENCE_NOISE**2


class Aim(NamedTuple):
    """An aim makes a search lower the expected error of a change since a baseline, in place of the ground's own.

    A reading sees the change together with what the baseline has left unknown of the ground, whose covariance is P.
    """

    change: "Prior"
    unknown_before: Callable[[np.ndarray], np.ndarray]  # gives TᵀPT for a (cells and boxes, any) T, on rank 0 alone
    in_use: np.ndarray  # the (n, 4) distinct arrays that the search has to improve on


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior is Gaussian in ln ρ, over the model's cells and then the outer boxes.

    C₀ = deviation² · exp(−distance in correlation lengths)
    """

    deviation: float
    places: np.ndarray  # centres, in correlation lengths
    shares: np.ndarray  # of the volume whose error counts; they sum to 1
    symmetry: Symmetry
    # These two need a prior without symmetry.
    scales: np.ndarray | None = None  # factors on the deviation by place, whose mean square over the shares is 1
    aim: Aim | None = None

    @property
    def sought(self) -> "Prior":
        """Return the prior of what a search is for."""
        return self.aim.change if self.aim else self

    def covariance(self, block: int, rows: slice, columns: slice) -> np.ndarray:
        """Return some rows and columns of C₀ in a symmetry block, with 1 on the diagonal for columns it lacks."""
        symmetry, first = self.symmetry, self.symmetry.first_cells
        values = np.zeros((len(first[rows]), len(first[columns])))
        for sign, images in zip(symmetry.characters[:, block], symmetry.cells, strict=True):
            distances = cdist(self.places[first[rows]], self.places[images[first[columns]]])
            values += sign * self.deviation**2 * np.exp(-distances, out=distances)
        if symmetry.order > 1:
            present = symmetry.cell_basis[block, first] != 0
            scales = np.sqrt(symmetry.cell_images / symmetry.order) * present
            values *= np.outer(scales[rows], scales[columns])
            values += (first[rows, None] == first[columns]) & ~present[columns]
        return values if self.scales is None else values * np.outer(self.scales[rows], self.scales[columns])

    def times_covariance(self, rows: np.ndarray, threads: Threads) -> np.ndarray:
        """Return (readings, cells and boxes) rows times C₀, for a prior without symmetry. C₀ is never held whole."""
        parts = spans(rows.shape[1], 256)
        return np.hstack(threads.map(lambda span: rows @ self.covariance(0, slice(None), span), parts))

    def error_at(self, quality: float) -> float:
        """Return the expected error of ln ρ at an engine's quality, which is the share of the variance removed."""
        return self.sought.deviation * max(0.0, 1 - quality) ** 0.5


def whitened(ranks: Ranks, prior: Prior, right: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis that rows are projected on, and the one that the metric sees, for a subspace's bases.

    Each is (blocks, cells and boxes, rank). Rows are taken as g ≈ (g · right) leftᵀ, and their outer part in full. With
    T = diag(left, I) and LLᵀ = TᵀC₀T, the two are diag(right, I) L and C₀ T L⁻ᵀ. With an aim, C₀ is the change's, and
    LLᵀ = Tᵀ(C₀ + P)T, so that a reading is worth the less the more uncertain its reference is.
    """
    (blocks, inner, rank), columns = right.shape, len(prior.symmetry.first_cells)
    width = rank + columns - inner
    projection, metric_basis = ranks.shared((blocks, columns, width)), ranks.shared((blocks, columns, width))
    square = ranks.shared((blocks, width, width))
    tasks = [(block, span) for span in spans(columns, 256) for block in range(blocks)]

    def spread(task: tuple[int, slice]) -> None:
        covariance = prior.sought.covariance(*task, slice(None))
        multiply(metric_basis[task][:, :rank], covariance[:, :inner], left[task[0]])
        metric_basis[task][:, rank:] = covariance[:, inner:]

    def gather(task: tuple[int, slice]) -> None:
        block, span = task
        multiply(square[block, :rank, span], left[block].T, metric_basis[block, :inner, span])
        square[block, rank:, span] = metric_basis[block, inner:, span]

    ranks.fill(spread, tasks, metric_basis.__getitem__)
    strips = [(block, span) for span in spans(width, 256) for block in range(blocks)]
    ranks.fill(gather, strips, lambda task: square[task[0], :, task[1]])
    if aim := prior.aim:
        unknown = ranks.on_root(lambda: aim.unknown_before(block_diag(left[0], np.eye(columns - inner))))
        ranks.on_node(lambda task: np.add(square[task], unknown[task[1]], out=square[task]), strips)
    factors = ranks.shared((blocks, 2, width, width))

    def factorise(block: int) -> None:
        definite = square[block] + 1e-12 * np.trace(square[block]) * np.eye(width)  # blocks are padded with zeros
        factors[block] = cholesky(definite.copy()), inverse_cholesky(definite)

    def finish(task: tuple[int, slice]) -> None:
        (factor, inverse), rows = factors[task[0]], np.arange(columns)[task[1]]
        embedded = np.zeros((len(rows), width))
        embedded[rows < inner, :rank] = right[task]
        embedded[rows >= inner, rank + rows[rows >= inner] - inner] = 1.0
        projection[task] = times_lower(embedded, factor)
        metric_basis[task] = times_lower(metric_basis[task], inverse, transposed=True)

    ranks.fill(factorise, range(blocks), factors.__getitem__)
    ranks.fill(finish, tasks, projection.__getitem__)
    ranks.publish([metric_basis[task] for task in tasks])
    ranks.release(square)
    ranks.release(factors)
    return projection, metric_basis
