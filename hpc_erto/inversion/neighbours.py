"""Which parts of the ground touch, and how an image differs between them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpc_erto.physics.finite_elements.mesh import Mesh, shared_faces

_RINGS = 3


class Neighbours(NamedTuple):
    """Neighbours are the pairs of parts that touch within one of the job's shapes."""

    pairs: np.ndarray  # (n, 2)
    shares: np.ndarray  # by pair: how much of their sides they have in common, from 0 to 1

    @classmethod
    def of(cls, mesh: Mesh, parts: np.ndarray, centres: np.ndarray, shapes: np.ndarray) -> "Neighbours":
        """Return them for each element's part. Parts beyond those with `centres` and `shapes` have none."""
        faces, elements, _ = shared_faces(mesh.elements)
        sides = np.sort(parts[elements], axis=1)
        shapes = np.append(shapes, -1)[sides.clip(max=len(centres))]
        kept = (sides[:, 0] != sides[:, 1]) & (shapes[:, 0] == shapes[:, 1])
        edges = np.diff(mesh.nodes[faces[kept]], axis=1)
        spans = edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1]) / 2
        keys, same = np.unique(sides[kept] @ [len(centres), 1], return_inverse=True)
        pairs = np.column_stack(np.divmod(keys, len(centres)))
        distances = np.linalg.norm(centres[pairs[:, 0]] - centres[pairs[:, 1]], axis=1)
        volumes = np.sqrt(np.bincount(parts, mesh.volumes)[pairs].prod(axis=1))
        return cls(pairs, (np.bincount(same, np.linalg.norm(spans, axis=1)) * distances / volumes).clip(1e-3, 1))

    def differences(self, unknowns: int) -> Any:
        """Return the sparse (pairs, unknowns) matrix that takes each pair's difference."""
        count = len(self.pairs)
        entries = np.tile([1.0, -1.0], count), self.pairs.ravel(), 2 * np.arange(count + 1)
        return sparse.csr_matrix(entries, (count, unknowns))

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """Return each part's largest difference from the parts that are up to three neighbours away."""
        low = values.copy()
        high = values.copy()
        for _ in range(_RINGS):
            np.minimum.at(low, self.pairs, low[self.pairs[:, ::-1]])
            np.maximum.at(high, self.pairs, high[self.pairs[:, ::-1]])
        return np.maximum(high - values, values - low)

    def variation(self, values: np.ndarray) -> float:
        """Return the sum of the differences' sizes over all faces, which the sharp prior penalises."""
        first, second = self.pairs.T
        return float(self.shares @ np.abs(values[first] - values[second]))
