"""S, the pairs × cells sensitivities, split into symmetry blocks. G is never stored."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_erto.compute.arrays import Array, beside, namespace, to_device
from hpc_erto.compute.batches import in_batches, spans
from hpc_erto.compute.kernels.gathering import sum_rows
from hpc_erto.compute.kernels.noise import RowNoise
from hpc_erto.compute.kernels.pair_index import PairIndex, packed_index
from hpc_erto.compute.runtime import Runtime
from hpc_erto.physics.response import CellTables
from hpc_erto.survey.arrays import PAIR_SIGNS, four_pairs
from hpc_erto.survey.symmetry import Symmetry

CELLS_IN_WAVE = 2048  # between two chances to stop


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """S whole, in ohm. An array and its mirror images are one row of G in each symmetry block.

    g = √images · (S_AM − S_AN − S_BM + S_BN) / σ
    """

    blocks: Array  # (blocks, pair rows, columns); the candidates' pairs come first
    index: PairIndex
    noise: RowNoise
    symmetry: Symmetry
    beyond: Array = None  # any further columns, which only `pair_rows` and `projected` see

    def codes(self, arrays: np.ndarray) -> np.ndarray:
        """Return the pair codes of AM, AN, BM and BN for (n, 4) arrays."""
        return four_pairs(self.index.codes, arrays)

    def _whole(self, block: int, rows: Array) -> Array:
        if self.beyond is None:
            return self.blocks[block, rows]
        return namespace(self.blocks).concatenate([self.blocks[block, rows], self.beyond[block, rows]], axis=1)

    def pair_rows(self, pairs: np.ndarray, dtype: type) -> Array:
        """Return the rows of S for (n, 2) pairs of electrodes, where there is no symmetry."""
        return self._whole(0, beside(self.blocks, self.index.codes[pairs[:, 0], pairs[:, 1]] >> 2)).astype(
            dtype, copy=False
        )

    def projected(self, bases: Array, runtime: Runtime) -> "Sensitivities":
        """Return S times a (columns, rank) basis in each block."""
        blocks, rows, _ = self.blocks.shape
        reduced = runtime.ranks.shared(runtime.xp, (blocks, rows, bases.shape[2]))

        def project(span: slice) -> None:
            for block in range(blocks):
                reduced[block, span] = self._whole(block, span) @ bases[block]

        with runtime.ranks.filling(reduced.transpose(1, 0, 2)) as own:
            in_batches(runtime.xp, project, own, 8 * bases.shape[1], 512)
        return Sensitivities(reduced, self.index, self.noise, self.symmetry)

    def rows(self, arrays: np.ndarray, block: int, amounts: np.ndarray | float, dtype: type = np.float64) -> Array:
        """Return one block's (n, columns) rows of G, for arrays measured `amounts` times, images counted."""
        codes = self.codes(arrays)
        scales = np.sqrt(amounts) / self.noise.deviations(arrays)
        signs = self.index.characters[codes & 3, block] * PAIR_SIGNS
        return sum_rows(self.blocks[block], codes >> 2, scales[:, None] * signs, dtype)

    def cell_rows(self, arrays: np.ndarray, dtype: type = np.float64) -> Array:
        """Return the (n, cells) rows of G, each up to its sign."""
        if self.symmetry.order == 1:
            return self.rows(arrays, 0, 1.0, dtype)
        xp = namespace(self.blocks)
        groups = to_device(xp, self.symmetry.cell_group)
        rows = xp.zeros((len(arrays), len(groups)), dtype)
        for block, basis in enumerate(self.symmetry.cell_basis):
            rows += xp.take(self.rows(arrays, block, 1.0, dtype), groups, axis=1) * to_device(xp, basis, dtype)
        return rows


def fold(
    tables: CellTables, noise: RowNoise, symmetry: Symmetry, wanted: list[np.ndarray], name: str, runtime: Runtime
) -> Sensitivities:
    """Compute S from each cell's table, for the candidates' pairs and then for any others that are wanted.

    One cell of each mirror group suffices: its table holds the mirrored pairs, which stand for the mirrored cells.
    """
    xp = runtime.xp
    pairs, codes, totals = symmetry.pair_rows(*wanted)
    cells = symmetry.first_cells
    blocks = runtime.ranks.shared(xp, (symmetry.order, len(pairs), len(cells)))
    ends = symmetry.electrodes[:, pairs].astype(np.intp)
    mirrored = to_device(xp, ends[:, :, 0] * len(codes) + ends[:, :, 1])
    scales = to_device(xp, np.abs(symmetry.cell_basis[:, cells]) * symmetry.cell_images / symmetry.order)
    characters = to_device(xp, symmetry.characters)

    def fill(span: slice) -> None:
        values = xp.take(tables(cells[span]).reshape(-1, codes.size), mirrored, axis=1)
        blocks[:, :, span] = (characters @ values).transpose(1, 2, 0) * scales[:, None, span]

    def fill_wave(wave: slice) -> None:
        with runtime.ranks.filling(blocks.T[wave]) as own:
            in_batches(xp, fill, slice(wave.start + own.start, wave.start + own.stop), 24 * codes.size, 16)

    runtime.store.repeat(name, [blocks], [partial(fill_wave, wave) for wave in spans(len(cells), CELLS_IN_WAVE)])
    return Sensitivities(blocks, packed_index(codes, totals[0], symmetry.characters), noise, symmetry)
