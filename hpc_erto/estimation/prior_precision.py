"""The inverse of the prior's covariance. A model is mostly its own mirror image, even where its electrodes are not."""

import numpy as np

from hpc_erto.compute.arrays import Array, namespace, to_device, to_host
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.precision import require_digits
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.estimation.prior import PRIOR_DAMPING, Prior
from hpc_erto.survey.symmetry import Mirror, Symmetry

_SAME_PLACE = 1e-9  # correlation lengths


def model_mirrors(prior: Prior) -> Symmetry:
    """Return the reflections that keep the covariance, whatever they do to the electrodes."""
    low = prior.places.min(axis=0)
    high = prior.places.max(axis=0)
    mirrors = []
    for axis in np.flatnonzero(high[:2] - low[:2] > _SAME_PLACE) if prior.scales is None else []:
        images = Mirror(int(axis), (low[axis] + high[axis]) / 2, _SAME_PLACE).permutation(prior.places)
        if images is not None:
            mirrors.append((np.zeros(1, int), images))
    return Symmetry.generated(1, len(prior.places), mirrors)


def _inverted(prior: Prior, symmetry: Symmetry, dtype: type, block: int, runtime: Runtime) -> Array:
    """Return PRIOR_DAMPING · C₀⁻¹ in one block. In float32 it may raise LinAlgError."""
    xp = runtime.xp
    size = len(symmetry.first_cells)
    covariance = prior.covariance
    matrix = xp.zeros((size, size), dtype)

    def fill(rows: slice) -> None:
        matrix[rows, : rows.stop] = covariance.in_block(xp, symmetry, block, rows, slice(0, rows.stop))

    in_batches(xp, fill, size, 8 * size, 32)
    diagonal = to_host(xp.diagonal(matrix).copy())
    try:
        inverse = dense.inverse_of(runtime.solver.cholesky(matrix))
    except np.linalg.LinAlgError:
        if dtype == np.float32:
            raise
        raise InputError("prior.correlation is too long for cells this small; shorten it") from None
    if dtype == np.float32:
        require_digits(diagonal, runtime.ranks.broadcast(to_host(xp.diagonal(inverse).copy())))
    inverse *= PRIOR_DAMPING
    return inverse


def _inverted_blocks(prior: Prior, mirrors: Symmetry, dtype: type, runtime: Runtime) -> list[Array]:
    """Return `_inverted` whole for every block. Each is a factorisation of its own, so they go to different ranks."""

    def in_block(block: int, team: Runtime) -> Array | None:
        try:
            return dense.mirrored(_inverted(prior, mirrors, dtype, block, team))
        except np.linalg.LinAlgError:
            return None

    blocks = runtime.on_teams(in_block, list(range(mirrors.order)))
    if any(block is None for block in blocks):
        raise np.linalg.LinAlgError("the prior is too ill-conditioned for float32")
    return blocks


class PriorPrecision:
    """PRIOR_DAMPING · C₀⁻¹ in one block of the prior's symmetry. A block of all the cells is held by its mirrors."""

    def __init__(self, prior: Prior, block: int, dtype: type, runtime: Runtime) -> None:
        self._mirrors = model_mirrors(prior) if prior.symmetry.order == 1 else prior.symmetry.unused()
        if self._mirrors.order == 1:
            self._whole = _inverted(prior, prior.symmetry, dtype, block, runtime)
            return
        xp = runtime.xp
        blocks = _inverted_blocks(prior, self._mirrors, dtype, runtime)
        # The entry between the images g and h of two first cells depends only on g XOR h.
        signs = to_device(xp, self._mirrors.characters / self._mirrors.order, dtype)
        by_mirror = xp.tensordot(signs, xp.stack(blocks), 1)
        lacking = self._mirrors.cell_basis[:, self._mirrors.first_cells] == 0
        for matrix, own in zip(by_mirror, self._mirrors.characters, strict=True):
            dense.plus_diagonal(matrix, -PRIOR_DAMPING * (own @ lacking) / self._mirrors.order)
        scales = to_device(xp, np.sqrt(self._mirrors.order / self._mirrors.cell_images), dtype)
        by_mirror *= scales
        by_mirror *= scales[:, None]
        self._by_mirror = by_mirror

    def times(self, columns: Array) -> Array:
        """Return the precision times some columns."""
        whole = namespace(columns).zeros((len(columns), len(columns)), columns.dtype)
        self.add_to(whole)
        return dense.mirrored(whole) @ columns

    def add_to(self, matrix: Array) -> None:
        """Add the precision to a symmetric matrix."""
        if self._mirrors.order == 1:
            matrix += self._whole
            return
        xp = namespace(matrix)
        first = self._mirrors.first_cells
        groups = self._mirrors.cell_group
        mirror_of = (self._mirrors.cells[:, first[groups]] == np.arange(len(groups))).argmax(axis=0)
        by_row = to_device(xp, mirror_of[:, None] ^ np.arange(self._mirrors.order))
        own_groups = to_device(xp, groups)
        columns = to_device(xp, mirror_of * len(first) + groups)

        def add(rows: slice) -> None:
            images = self._by_mirror[by_row[rows], own_groups[rows, None]]
            matrix[rows, : rows.stop] += xp.take(images.reshape(len(images), -1), columns[: rows.stop], axis=1)

        in_batches(xp, add, len(matrix), 8 * len(matrix))
