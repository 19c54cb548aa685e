"""The inverse of the prior's covariance. A model is mostly its own mirror image, even where its electrodes are not."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.jit import kernel
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.resolution.prior import PRIOR_DAMPING, Prior
from hpc_erto.survey.symmetry import Mirror, Symmetry

_SAME_PLACE = 1e-9  # correlation lengths


def model_mirrors(prior: Prior) -> Symmetry:
    """Return the reflections that keep the covariance, whatever they do to the electrodes."""
    low, high, mirrors = prior.places.min(axis=0), prior.places.max(axis=0), []
    for axis in np.flatnonzero(high[:2] - low[:2] > _SAME_PLACE) if prior.scales is None else []:
        images = Mirror(int(axis), (low[axis] + high[axis]) / 2, _SAME_PLACE).permutation(prior.places)
        if images is not None:
            mirrors.append((np.zeros(1, int), images))
    return Symmetry.generated(1, len(prior.places), mirrors)


def _inverted(ranks: Ranks, prior: Prior, block: int, dtype: type) -> Triangle:
    precision = Triangle(ranks, len(prior.symmetry.first_cells), dtype)
    precision.fill(partial(prior.covariance, block))
    try:
        precision.invert_factor()
    except np.linalg.LinAlgError:
        precision.release()
        raise InputError("prior.correlation is too long for cells this small; shorten it") from None
    precision.square(PRIOR_DAMPING)
    return precision


@kernel
def _unfold(blocks: np.ndarray, basis: np.ndarray, groups: np.ndarray, top: int, left: int, out: np.ndarray) -> None:
    """Add some entries over the cells, from row `top` and column `left` on, of a matrix that is given in blocks."""
    for i in range(len(out)):
        row = out[i]
        for block in range(len(blocks)):
            values, own = blocks[block, groups[top + i]], basis[block, top + i]
            coefficients, columns = basis[block, left:], groups[left:]
            for j in range(len(row)):
                row[j] += own * coefficients[j] * values[np.uintp(columns[j])]


def precisions(ranks: Ranks, prior: Prior, block: int, dtype: type, count: int) -> Iterator[Triangle]:
    """Give PRIOR_DAMPING · C₀⁻¹ in one block so many times, for the caller to release. Every rank must call this."""
    mirrors = model_mirrors(prior) if prior.symmetry.order == 1 else None
    if mirrors is None or mirrors.order == 1:
        precision = _inverted(ranks, prior, block, dtype)
        yield from (precision.copy() for _ in range(count - 1))
        yield precision
        return
    folded, columns = replace(prior, symmetry=mirrors), len(mirrors.first_cells)
    blocks = ranks.shared((mirrors.order, columns, columns), dtype)
    for number in range(mirrors.order):
        precision = _inverted(ranks, folded, number, dtype)
        for span in precision.spans:
            precision.read_rows(span, blocks[number, span])
        precision.release()

    def entries(rows: slice, columns: slice) -> np.ndarray:
        values = np.zeros((rows.stop - rows.start, columns.stop - columns.start))
        _unfold(blocks, mirrors.cell_basis, mirrors.cell_group, rows.start, columns.start, values)
        return values

    for _ in range(count):
        precision = Triangle(ranks, len(prior.places), dtype)
        precision.fill(entries)
        yield precision
    ranks.release(blocks)
