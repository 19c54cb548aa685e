"""The few directions in model space that the candidates can see, in which the search works.

With C = KKᵀ, the change of variables S ← S K⁻ᵀ makes any constraint a plain damping. The basis Q holds the
eigenvectors of the comprehensive A, so changed, whose eigenvalues matter beside λ. In the same way a prior's covariance
becomes a plain damping, so the engines that raise S_r lower the expected error too, given other bases.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array, beside, namespace
from hpc_erto.compute.batches import in_batches, length
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.constraint import Constraint
from hpc_erto.estimation.prior import Prior
from hpc_erto.estimation.sensitivities import Sensitivities

_DAMPING_FOR_ERROR = 1e-3


class Truncation(NamedTuple):
    """A truncation leaves out of the search the directions whose eigenvalues are below a tolerance times λ."""

    stated: float | None  # the job's own tolerance
    usual: float  # the method's, where the candidates are listed
    for_error: bool  # the objective is the expected error

    def tolerance(self, damping: float, listed: bool) -> float:
        """Return the tolerance. The expected error knows no λ, so a large one does not coarsen its subspace."""
        tolerance = (self.usual if listed else 1.0) if self.stated is None else self.stated
        return tolerance * (min(1.0, _DAMPING_FOR_ERROR / damping) if self.for_error else 1.0)


@dataclass(frozen=True, eq=False)
class Subspace:
    """A subspace holds S in its own coordinates. A resolution R̃ in them is right · R̃ · leftᵀ over the cells."""

    sensitivities: Sensitivities  # S in the subspace
    right: Array  # (blocks, columns, rank): K⁻ᵀQ
    left: Array  # KQ

    def metric(self, block: int, weights: np.ndarray) -> Array:
        """Return the (rank, rank) W̃ with tr(W̃R̃) = Σ_j w_j R_jj, for weights over all cells."""
        own = beside(self.left, weights[self.sensitivities.symmetry.first_cells])
        product = self.left[block].T * own @ self.right[block]
        return (product + product.T) / 2


def no_truncation(full: Sensitivities) -> list[Array]:
    """Return what `exact_directions` gives, for all directions and C = I."""
    xp = namespace(full.blocks)
    blocks, _, columns = full.blocks.shape
    return [xp.broadcast_to(xp.eye(columns), (blocks, columns, columns))]


def eigenvectors(normal: Array, constraint: Constraint, block: int, floor: float) -> tuple[Array, Array, Array]:
    """Return A's eigenvalues in one block above `floor` (all if it is 0), with the right and left bases."""
    if constraint.blocks is not None:
        # A roughness leaves a uniform model free. Data fix it so firmly that a slight damping of it changes nothing.
        uniform = np.sqrt(constraint.symmetry.cell_images / constraint.symmetry.cells.shape[1])
        uniform = beside(normal, uniform * (block == 0))  # a uniform model is even about every plane
        definite = dense.plus_sparse(1e-4 * uniform[:, None] * uniform, constraint.blocks[block])
        factor = dense.cholesky(dense.plus_diagonal(definite, 1e-10))
        normal = dense.solve_lower(factor, dense.solve_lower(factor, normal.copy()).T)
    values, basis = dense.eigh_above(normal, floor) if floor > 0 else dense.eigh(normal.copy())
    if constraint.blocks is None:
        return values, basis, basis
    return values, dense.solve_lower(factor, basis.copy(), transposed=True), dense.lower_times(factor, basis)


def exact_directions(
    full: Sensitivities,
    normals: list[Array],
    constraint: Constraint,
    kept: np.ndarray,
    tolerance: float,
    runtime: Runtime,
) -> list[Array]:
    """Return the right basis, and the left if it differs, without the eigenvalues below tolerance · λ.

    Arrays in `kept` need not be candidates, and are seen in full.
    """
    blocks, _, columns = full.blocks.shape
    sides = 1 if constraint.matrix is None else 2

    def decompose(block: int) -> tuple[Array, ...]:
        extra = full.rows(kept, block, full.symmetry.images(kept))
        matrix = normals[block] + extra.T @ extra if len(kept) else normals[block]
        return eigenvectors(matrix, constraint, block, tolerance * constraint.damping)[1 : 1 + sides]

    bases = runtime.ranks.map(decompose, range(blocks), runtime.xp)
    rank = max(1, *(own[0].shape[1] for own in bases))
    directions = [runtime.xp.zeros((blocks, columns, rank)) for _ in range(sides)]
    for block, own in enumerate(bases):
        for side, basis in zip(directions, own, strict=True):
            side[block, :, : basis.shape[1]] = basis
    return directions


def _whitened(prior: Prior, block: int, right: Array, left: Array, runtime: Runtime) -> tuple[Array, Array]:
    """Return the basis that one block's rows are projected on, and the one that the metric sees.

    Each is (cells and boxes, rank and boxes). Rows are taken as g ≈ (g · right) leftᵀ, and their outer part whole. With
    T = diag(left, I) and LLᵀ = TᵀC₀T, the two are diag(right, I) L and C₀ T L⁻ᵀ. With an aim, C₀ is the change's, and
    LLᵀ = Tᵀ(C₀ + P)T, so that a reading is worth the less the more uncertain its reference is.
    """
    xp = runtime.xp
    inner, rank = right.shape
    columns = len(prior.symmetry.first_cells)
    covariance = prior.sought.covariance
    own = runtime.ranks.share(columns)

    def embedded(basis: Array, rows: slice) -> Array:
        whole = xp.zeros((length(rows), rank + columns - inner))
        whole[: len(basis[rows]), :rank] = basis[rows]
        whole[len(basis[rows]) :, rank:] = xp.eye(columns - inner)[
            max(0, rows.start - inner) : max(0, rows.stop - inner)
        ]
        return whole

    spread = xp.empty((length(own), rank + columns - inner))

    def fill(rows: slice) -> None:
        entries = covariance.in_block(xp, prior.symmetry, block, rows, slice(None))
        out = spread[rows.start - own.start : rows.stop - own.start]
        dense.product(entries[:, :inner], left, out[:, :rank])
        out[:, rank:] = entries[:, inner:]

    in_batches(xp, fill, own, 32 * columns, 256)
    square = runtime.ranks.sum(embedded(left, own).T @ spread)
    if prior.aim:
        square += prior.aim.unknown_before(embedded(left, slice(0, columns)), runtime)
    factor = runtime.solver.cholesky(
        dense.plus_diagonal(square, 1e-12 * float(xp.trace(square)))
    )  # it may end in zeros
    projection = dense.lower_times(factor, embedded(right, own).T, transposed=True).T
    return runtime.ranks.stack(projection, columns), runtime.ranks.stack(dense.solve_lower(factor, spread.T).T, columns)


class Bases(NamedTuple):
    """The bases of a subspace for one objective. Each is (blocks, columns, rank)."""

    projection: Array  # of the rows
    right: Array
    left: Array

    @classmethod
    def for_resolution(cls, directions: list[Array]) -> "Bases":
        """Return the bases for S_r, from the right basis and any left one."""
        return cls(directions[0], directions[0], directions[-1])

    @classmethod
    def for_error(cls, prior: Prior, directions: list[Array], runtime: Runtime) -> "Bases":
        """Return the bases for the expected error, in which the prior is a plain damping."""
        pairs = enumerate(zip(directions[0], directions[-1], strict=True))
        by_block = zip(*(_whitened(prior, block, *bases, runtime) for block, bases in pairs), strict=True)
        projection, for_metric = (parts[0][None] if len(parts) == 1 else runtime.xp.stack(parts) for parts in by_block)
        return cls(projection, for_metric, for_metric)
