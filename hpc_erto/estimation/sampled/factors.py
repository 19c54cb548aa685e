"""S in factored form: in each cell, the sensitivity of the pair x, y is φ_x · φ_y for short vectors φ.

A cell's table is a Gram matrix of smooth fields, so some tens of columns hold it to seven digits, however many
electrodes there are. Any row of G follows from these on demand.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_erto.compute.arrays import Array, namespace, to_device
from hpc_erto.compute.batches import in_batches, length, spans
from hpc_erto.compute.kernels.factors import Factors, add_forms, factorised
from hpc_erto.compute.kernels.noise import RowNoise
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.sensitivities import CELLS_IN_WAVE
from hpc_erto.physics.response import CellTables


def _factors_of(tables: CellTables, cells: slice, electrodes: int, runtime: Runtime) -> list[Array]:
    """Return the widths and the values of some cells' factors. Each rank finds those of its share."""
    xp = runtime.xp
    numbers = np.arange(cells.start, cells.stop)
    own = runtime.ranks.share(len(numbers))
    parts = in_batches(xp, lambda span: factorised(tables(numbers[span])), own, 16 * electrodes**2, 4)
    widths = np.concatenate([np.empty(0, np.int64), *(part.widths for part in parts)])
    values = xp.concatenate([xp.empty(0, np.float32), *(part.values for part in parts)])
    return [runtime.ranks.stack(widths, len(numbers)), runtime.ranks.concatenate(values)]


@dataclass(frozen=True, eq=False)
class FactoredSensitivities:
    """S as a short vector φ for each cell and electrode. After the remotes comes one more index, which has φ = 0."""

    waves: list[tuple[slice, Factors]]  # runs of the cells, and then of the outer boxes
    cells: int
    noise: RowNoise

    @classmethod
    def of(
        cls, tables: CellTables, cells: int, outer: int, noise: RowNoise, runtime: Runtime
    ) -> "FactoredSensitivities":
        """Return the factors of so many cells and outer boxes."""
        electrodes = len(noise.resistances)
        waves = []
        for wave in spans(cells, CELLS_IN_WAVE) + spans(slice(cells, cells + outer), CELLS_IN_WAVE):
            compute = partial(_factors_of, tables, wave, electrodes, runtime)
            widths, values = runtime.store.keep(f"factors-{wave.start}", compute)
            waves.append((wave, Factors(to_device(runtime.xp, values), widths, electrodes + 1)))
        return cls(waves, cells, noise)

    def with_outer_boxes(self) -> "FactoredSensitivities":
        """Return the same factors, with the outer boxes counted as cells."""
        return replace(self, cells=self.waves[-1][0].stop)

    def add_columns(self, arrays: np.ndarray, scales: np.ndarray, cells: slice, out: Array) -> None:
        """Add scales · (AM − AN − BM + BN) of (n, 4) arrays to the columns of a (these cells, any), to each in turn."""
        for wave, factors in self.waves:
            first = max(wave.start, cells.start)
            last = min(wave.stop, cells.stop)
            if first < last:
                own = out[first - cells.start : last - cells.start]
                add_forms(factors, slice(first - wave.start, last - wave.start), arrays, scales, own)

    def _rows(self, arrays: np.ndarray, scales: np.ndarray, dtype: type, cells: slice | None) -> Array:
        cells = cells or slice(0, self.cells)
        columns = namespace(self.waves[0][1].values).zeros((length(cells), len(arrays)), dtype)
        self.add_columns(arrays, scales, cells, columns)
        return columns.T

    def rows(
        self,
        arrays: np.ndarray,
        amounts: np.ndarray | float = 1.0,
        dtype: type = np.float64,
        cells: slice | None = None,
    ) -> Array:
        """Return the rows of G for arrays that are measured `amounts` times, over some `cells` or all."""
        return self._rows(arrays, np.sqrt(amounts) / self.noise.deviations(arrays), dtype, cells)

    def pair_rows(self, pairs: np.ndarray, dtype: type, cells: slice | None = None) -> Array:
        """Return the rows of S for (n, 2) pairs of electrodes, in ohm."""
        arrays = np.full((len(pairs), 4), len(self.noise.resistances))
        arrays[:, ::2] = pairs
        return self._rows(arrays, np.ones(len(pairs)), dtype, cells)
