"""Borehole logs as data: the resistivities of the cells that they pass through."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_erto.compute.arrays import Array, beside, namespace
from hpc_erto.inversion.gauss_newton import Forward


@dataclass(frozen=True, eq=False)
class WithLogs:
    """A forward model whose resistances are followed by the Ωm of some cells."""

    forward: Forward
    averaging: Any  # the sparse (those cells, parts) matrix of their means
    start: np.ndarray  # the job's own ln ρ by part

    def _logged(self, model: np.ndarray) -> np.ndarray:
        return np.exp(self.averaging @ (self.start + model[: len(self.start)]))

    def resistances(self, model: np.ndarray, arrays: np.ndarray) -> np.ndarray:
        """Return the resistances of (n, 4) arrays in ohm, and then the resistivities."""
        return np.append(self.forward.resistances(model, arrays), self._logged(model))

    def jacobian(self, model: np.ndarray, arrays: np.ndarray) -> Array:
        """Return their derivatives by the model."""
        jacobian = self.forward.jacobian(model, arrays)
        slopes = np.pad(self.averaging.T.toarray() * self._logged(model), [(0, len(model) - len(self.start)), (0, 0)])
        return namespace(jacobian).concatenate([jacobian, beside(jacobian, slopes)], axis=1)
