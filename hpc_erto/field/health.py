"""Which electrodes a measured cycle casts doubt on."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import bdtrc

from hpc_erto.errors import InputError
from hpc_erto.field.noise import NoiseModel, fit_noise, reciprocal_pairs
from hpc_erto.survey.sequence import Sequence

_FAILING_CONTACT = 5.0  # times the median
_FAILED_CONTACT = 20.0
_FAILING_SHARE = 0.25  # of an electrode's readings are bad
_FAILED_SHARE = 0.6
_FALSE_ALARM = 1e-3  # the chance that so many bad readings fall on any one electrode by accident
_WILD = 30.0  # times the usual apparent resistivity, or that share of it
OUTLIER = 4.0  # standard deviations


class Suspect(NamedTuple):
    """A suspect is an electrode that the data cast doubt on."""

    electrode: int  # its index
    failed: bool  # or only failing
    reason: str


def blamed(arrays: np.ndarray, count: int, bad: np.ndarray, what: str) -> list[Suspect]:
    """Return the fewest of `count` electrodes that explain the `bad` readings among (n, 4) arrays.

    A bad electrode spoils its neighbours' counts, so each one's readings are set aside before the next is sought.
    """
    suspects: list[Suspect] = []
    while bad.any():
        used, spoilt = (np.bincount(these.ravel(), minlength=count)[:count] for these in (arrays, arrays[bad]))
        elsewhere = ((bad.sum() - spoilt) + 0.5) / ((len(bad) - used) + 1.0)
        chances = bdtrc(spoilt - 1, used, elsewhere.clip(max=1.0))
        chances[(spoilt < 3) | (spoilt < _FAILING_SHARE * used)] = 1.0
        worst = int(chances.argmin())
        if chances[worst] * (count + 1) > _FALSE_ALARM:
            break
        failed = bool(spoilt[worst] >= _FAILED_SHARE * used[worst])
        suspects.append(Suspect(worst, failed, f"{spoilt[worst]} of its {used[worst]} {what}"))
        others = (arrays != worst).all(axis=1)
        arrays = arrays[others]
        bad = bad[others]
    return suspects


def using(arrays: np.ndarray, suspects: list[Suspect]) -> np.ndarray:
    """Return a flag for each of the (n, 4) arrays that uses a suspect."""
    return np.isin(arrays, [suspect.electrode for suspect in suspects]).sum(axis=1) > 0


def by_contact(contacts: np.ndarray) -> list[Suspect]:
    """Return the electrodes whose contact resistance, in ohm, is far above the median."""
    if np.isnan(contacts).all():
        return []
    ratios = contacts / np.nanmedian(contacts)
    reason = "a contact resistance of {:,.0f} ohm, {:.0f} times the usual"
    high = np.flatnonzero(ratios > _FAILING_CONTACT).tolist()
    return [Suspect(n, bool(ratios[n] > _FAILED_CONTACT), reason.format(contacts[n], ratios[n])) for n in high]


def by_values(readings: Sequence, expected: np.ndarray) -> list[Suspect]:
    """Return the electrodes whose resistances "r" have another sign, or a far other size, than the `expected` ohm."""
    known = np.isfinite(readings.values["r"]) & (expected != 0)
    ratios = readings.values["r"][known] / expected[known]
    if not (ratios > 0).any():
        return []
    ratios /= np.median(ratios[ratios > 0])
    wild = (ratios < 1 / _WILD) | (ratios > _WILD)
    return blamed(readings.arrays[known], readings.electrodes, wild, "readings have a sign or a size unlike the rest")


def by_reciprocals(sequence: Sequence, resistances: np.ndarray) -> tuple[list[Suspect], NoiseModel | None]:
    """Return the electrodes whose reciprocals disagree, and the noise of the others; None without enough pairs."""
    arrays, sizes, differences = reciprocal_pairs(sequence, resistances)
    suspects: list[Suspect] = []
    noise = None
    with suppress(InputError):
        for _ in range(3):  # bad electrodes inflate the first fit
            clean = ~using(sequence.arrays, suspects)
            noise = fit_noise(sequence.taking(clean), resistances[clean], "")
            limits = np.maximum(OUTLIER * np.sqrt(2) * noise.deviations(sizes), 0.05 * sizes)
            suspects = blamed(arrays, sequence.electrodes, differences > limits, "reciprocals disagree")
    return suspects, noise


def out_of_place(positions: np.ndarray, table: np.ndarray) -> list[Suspect]:
    """Return the electrodes whose pole-pole readings fall off round another electrode's place.

    The `table` has the resistances in ohm by pair, and NaN where one is unmeasured. Swapped take-outs cause this fault.
    It repeats perfectly, and reciprocals cannot show it.
    """
    with np.errstate(divide="ignore"):
        nearness = 1 / cdist(positions, positions)
    places = np.arange(len(positions))
    for _ in range(2):  # the second time, without the readings against those that the first found
        trusted = places == np.arange(len(places))
        places = places.copy()
        for electrode, row in enumerate(table):
            known = np.isfinite(row) & trusted
            if known.sum() < 12:
                continue
            usable = known & np.isfinite(nearness)
            x = np.where(usable, nearness, 0.0)
            y = np.where(usable, row, 0.0)
            x, y = ((v - v.sum(axis=1, keepdims=True) / usable.sum(axis=1, keepdims=True)) * usable for v in (x, y))
            misfits = 1 - (x * y).sum(axis=1) / np.sqrt((x * x).sum(axis=1) * (y * y).sum(axis=1) + 1e-300)
            wrong = misfits[electrode] > max(0.05, 2 * misfits.min())
            places[electrode] = misfits.argmin() if wrong else electrode
    at = list(map(tuple, positions.tolist()))
    moved = np.flatnonzero(places != np.arange(len(places))).tolist()
    return [Suspect(n, True, f"it reads as if it stood at {at[places[n]]}, not at {at[n]}") for n in moved]


def merged(*lists: list[Suspect]) -> list[Suspect]:
    """Return one suspect for each electrode in any of the lists, with all its reasons."""
    found: dict[int, Suspect] = {}
    for suspect in (suspect for suspects in lists for suspect in suspects):
        if earlier := found.get(suspect.electrode):
            suspect = Suspect(
                suspect.electrode, suspect.failed or earlier.failed, f"{earlier.reason}; {suspect.reason}"
            )
        found[suspect.electrode] = suspect
    return sorted(found.values())
