"""Four-electrode readings from measured pole-pole resistances (Rucker and Glaser): R = AM − AN − BM + BN."""

from dataclasses import dataclass

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.survey.arrays import four_pairs, superpose


@dataclass(frozen=True, eq=False)
class PolePole:
    """Tables by pair of electrode numbers, NaN where a pair was not measured. Row 0 is a remote, and zero."""

    resistances: np.ndarray
    deviations: np.ndarray  # ohm

    @classmethod
    def from_readings(
        cls, count: int, numbers: np.ndarray, values: np.ndarray, errors: np.ndarray, source: str
    ) -> "PolePole":
        """Repeats and reciprocals are averaged. Readings that are not pole-pole, or are NaN, do not count."""
        poles = ((numbers[:, :2] == 0).sum(axis=1) == 1) & ((numbers[:, 2:] == 0).sum(axis=1) == 1)
        if not poles.any():
            raise InputError(f"{source} holds no pole-pole readings, which have B and N remote (0)")
        poles &= np.isfinite(values)
        numbers, values, errors = numbers[poles], values[poles], errors[poles]
        pairs = (numbers[:, :2].max(axis=1), numbers[:, 2:].max(axis=1))
        signed = values * (-1.0) ** (numbers[:, [0, 2]] == 0).sum(axis=1)
        sums = np.zeros((3, count + 1, count + 1))
        for table, terms in zip(sums, (1.0, signed, (errors * values) ** 2), strict=True):
            np.add.at(table, pairs, terms)
        repeats, total, variance = sums + sums.transpose(0, 2, 1)
        repeats[repeats == 0] = np.nan
        repeats[0] = repeats[:, 0] = 1
        return cls(total / repeats, np.sqrt(variance) / repeats)

    def superposed(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """Resistances, NaN where a pair is missing, and two relative errors.

        "propagated" adds the four variances and divides by |R|. "sum" is the paper's sum of the four relative
        errors, which ignores that R is a small difference of large terms.
        """
        resistances, deviations = superpose(self.resistances, numbers), four_pairs(self.deviations, numbers)
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "r": resistances,
                "propagated": np.linalg.norm(deviations, axis=1) / np.abs(resistances),
                "sum": np.nansum(deviations / np.abs(four_pairs(self.resistances, numbers)), axis=1),
            }
