"""Mirror symmetry: detecting it, and sorting electrodes, pairs, cells and arrays into mirror groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.survey.arrays import array_keys, canonical, from_keys, to_keys


@dataclass(frozen=True)
class Mirror:
    """A mirror is the vertical plane on which the local coordinate `axis` equals `position`, in metres."""

    axis: int
    position: float
    tolerance: float

    def permutation(self, points: np.ndarray) -> np.ndarray | None:
        """Return where each point goes, or None unless the points are their own image. Points at infinity stay."""
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        images = points[finite]
        images[:, self.axis] = 2 * self.position - images[:, self.axis]
        distances, nearest = cKDTree(points[finite]).query(images, distance_upper_bound=self.tolerance)
        if np.isinf(distances).any() or len(np.unique(nearest)) < len(nearest):
            return None
        permutation = np.arange(len(points))
        permutation[finite] = finite[nearest]
        return permutation


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A symmetry is a group of 1, 2 or 4 reflections, in which g followed by h is g XOR h, and 0 is the identity.

    Even and odd combinations split every matrix into as many blocks as the group has members.
    """

    electrodes: np.ndarray  # (order, electrodes + 2)
    cells: np.ndarray  # (order, cells)

    @classmethod
    def generated(cls, electrodes: int, cells: int, mirrors: list[tuple[np.ndarray, np.ndarray]]) -> "Symmetry":
        """Return the group that some mirrors make, from each one's permutations of electrodes and of cells."""
        of_electrodes = np.arange(electrodes)[None]
        of_cells = np.arange(cells)[None]
        for electrode_images, cell_images in mirrors:
            of_electrodes = np.vstack([of_electrodes, electrode_images[of_electrodes]])
            of_cells = np.vstack([of_cells, cell_images[of_cells]])
        return cls(of_electrodes.astype(np.int32), of_cells)

    @property
    def order(self) -> int:
        """Return the number of reflections, which is also the number of blocks."""
        return len(self.electrodes)

    def unused(self) -> "Symmetry":
        """Return the identity alone."""
        return Symmetry(self.electrodes[:1], self.cells[:1])

    @cached_property
    def characters(self) -> np.ndarray:
        """Return the sign that each reflection gives to the vectors of each block, as (reflections, blocks)."""
        return np.array([[(-1.0) ** (g & b).bit_count() for b in range(self.order)] for g in range(self.order)])

    @cached_property
    def first_cells(self) -> np.ndarray:
        """Return one cell of each mirror group; these are the columns of every block."""
        return np.flatnonzero(self.cells.min(axis=0) == self.cells[0])

    @cached_property
    def cell_group(self) -> np.ndarray:
        """Return each cell's column."""
        return np.searchsorted(self.first_cells, self.cells.min(axis=0))

    @cached_property
    def cell_images(self) -> np.ndarray:
        """Return the number of distinct cells in each column's group."""
        return np.bincount(self.cell_group)

    @cached_property
    def cell_basis(self) -> np.ndarray:
        """Return each cell's coefficient in its column's unit vector, as (blocks, cells); 0 on an odd plane."""
        basis = np.zeros((self.order, self.cells.shape[1]))
        for signs, images in zip(self.characters, self.cells, strict=True):
            basis[:, images[self.first_cells]] += signs[:, None]
        return basis * np.sqrt(self.cell_images[self.cell_group]) / self.order

    def _image_keys(self, arrays: np.ndarray) -> np.ndarray:
        return np.array([array_keys(arrays), *(self._mirrored_keys(images[arrays]) for images in self.electrodes[1:])])

    def _mirrored_keys(self, mirrored: np.ndarray) -> np.ndarray:
        """Return the keys of mirrored arrays. The remotes are alike, so a pole-pole may have either end as A."""
        arrays = canonical(mirrored)
        last = self.electrodes.shape[1] - 1
        arrays[(arrays[:, 1] == last) & (arrays[:, 3] == last - 1), 1::2] = last - 1, last
        return to_keys(arrays)

    def images(self, arrays: np.ndarray) -> np.ndarray:
        """Return how many distinct arrays each one's mirror group holds."""
        keys = self._image_keys(arrays)
        return self.order // (keys == keys[0]).sum(axis=0)

    def leaders(self, arrays: np.ndarray) -> np.ndarray:
        """Return the first array of each mirror group in canonical form, from a set that holds whole groups."""
        arrays = canonical(arrays)
        keys = to_keys(arrays)
        for images in self.electrodes[1:]:
            first = keys <= self._mirrored_keys(images[arrays])
            arrays = arrays[first]
            keys = keys[first]
        return arrays

    def lead(self, arrays: np.ndarray) -> np.ndarray:
        """Return the first array of each one's mirror group."""
        return from_keys(self._image_keys(arrays).min(axis=0))

    def expand(self, arrays: np.ndarray) -> np.ndarray:
        """Return each array followed by its distinct mirror images."""
        keys = np.sort(self._image_keys(arrays).T, axis=1)
        return from_keys(keys[np.diff(keys, axis=1, prepend=-1) != 0])

    def keeps(self, arrays: np.ndarray) -> bool:
        """Return whether this list of arrays, repeats counted, is its own mirror image."""
        keys = np.sort(self._image_keys(arrays), axis=1)
        return bool((keys == keys[0]).all())

    def pair_rows(self, *wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Give a row to one pair of each mirror group, for each boolean table of pairs in turn.

        Returns the rows' pairs, the code (4 · row + reflection) of every pair or −1, and the rows after each table.
        """
        count = self.electrodes.shape[1]
        codes = np.full((count, count), -1, np.int32)
        pairs = np.empty((0, 2), int)
        totals = []
        for table in wanted:
            x, y = np.nonzero(np.triu((table | table.T) & (codes < 0), 1))
            ends = np.sort(np.stack([self.electrodes[:, x], self.electrodes[:, y]]), axis=0).astype(np.int64)
            x, y = np.divmod(np.unique((ends[0] * count + ends[1]).min(axis=0)), count)
            for g in reversed(range(self.order)):
                first = self.electrodes[g, x]
                second = self.electrodes[g, y]
                codes[first, second] = codes[second, first] = 4 * (len(pairs) + np.arange(len(x))) + g
            pairs = np.vstack([pairs, np.column_stack([x, y])])
            totals.append(len(pairs))
        return pairs, codes, totals
