"""Four-electrode readings from measured pole-pole resistances (Rucker and Glaser): R = AM − AN − BM + BN."""

from dataclasses import dataclass

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.survey.arrays import four_pairs, polarity, superpose
from hpc_erto.survey.sequence import Sequence


@dataclass(frozen=True, eq=False)
class PolePole:
    """Tables by pair of electrodes, and NaN where a pair was not measured. The remotes' rows are zero."""

    resistances: np.ndarray
    deviations: np.ndarray  # ohm

    @classmethod
    def from_readings(cls, sequence: Sequence, values: np.ndarray, errors: np.ndarray, source: str) -> "PolePole":
        """Return the tables of a sequence's resistances in ohm, which have these relative errors.

        Repeats and reciprocals are averaged. Readings that are not pole-pole, or are NaN, do not count.
        """
        count = sequence.electrodes
        dipoles = sequence.arrays.reshape(-1, 2, 2)
        poles = ((dipoles >= count).sum(axis=2) == 1).all(axis=1)
        if not poles.any():
            raise InputError(f"{source} holds no pole-pole readings, which have B and N remote (0)")
        poles &= np.isfinite(values)
        values = values[poles]
        errors = errors[poles]
        pairs = tuple(dipoles[poles].min(axis=2).T)
        signed = values * polarity(sequence.arrays[poles])
        sums = np.zeros((3, count + 2, count + 2))
        for table, terms in zip(sums, (1.0, signed, (errors * values) ** 2), strict=True):
            np.add.at(table, pairs, terms)
        repeats, total, variance = sums + sums.transpose(0, 2, 1)
        repeats[repeats == 0] = np.nan
        repeats[count:] = repeats[:, count:] = 1
        return cls(total / repeats, np.sqrt(variance) / repeats)

    def superposed(self, arrays: np.ndarray) -> dict[str, np.ndarray]:
        """Return the resistances of (n, 4) arrays in ohm, NaN where a pair is missing, and two relative errors.

            R = R_AM − R_AN − R_BM + R_BN      (Rucker and Glaser)

        "propagated" adds the four variances and divides by |R|. "sum" is the paper's sum of the four relative errors,
        which ignores that R is a small difference of large terms.
        """
        resistances = superpose(self.resistances, arrays)
        deviations = four_pairs(self.deviations, arrays)
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "r": resistances,
                "propagated": np.linalg.norm(deviations, axis=1) / np.abs(resistances),
                "sum": np.nansum(deviations / np.abs(four_pairs(self.resistances, arrays)), axis=1),
            }
