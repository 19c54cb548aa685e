"""Electrodes that only carry current, or only measure potential."""

from typing import NamedTuple

import numpy as np


class Roles(NamedTuple):
    """Both are bool by electrode and remote."""

    current_only: np.ndarray
    potential_only: np.ndarray

    @classmethod
    def of(cls, current_only: np.ndarray, potential_only: np.ndarray) -> "Roles":
        """From the electrodes' own. Each remote has its terminal, which only matters once any other has a role."""
        given = bool(current_only.any() or potential_only.any())
        return cls(np.append(current_only, [given, False]), np.append(potential_only, [False, given]))

    def paired(self, near: np.ndarray) -> np.ndarray:
        """By pair: may they form a dipole?"""
        opposed = np.outer(self.current_only, self.potential_only)
        return near & ~opposed & ~opposed.T

    def measurable(self, near: np.ndarray) -> np.ndarray:
        """By pair: may one carry the current that the other measures?"""
        return (
            near & ~np.outer(self.current_only, self.current_only) & ~np.outer(self.potential_only, self.potential_only)
        )

    def broken(self, arrays: np.ndarray) -> np.ndarray:
        return self.potential_only[arrays[:, :2]].any(axis=1) | self.current_only[arrays[:, 2:]].any(axis=1)

    def oriented(self, arrays: np.ndarray) -> np.ndarray:
        """Each array the way round that it can be measured."""
        return np.where(self.broken(arrays)[:, None], arrays[:, [2, 3, 0, 1]], arrays)
