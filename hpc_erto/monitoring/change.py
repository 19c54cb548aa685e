"""Where the ground has changed since the baseline, told apart from the faults of electrodes and of single readings."""

from typing import NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field import health
from hpc_erto.field.health import Suspect
from hpc_erto.field.noise import NoiseModel
from hpc_erto.field.wiring_faults import rewiring
from hpc_erto.inversion.readings import FEWEST_READINGS, without_faults
from hpc_erto.inversion.time_lapse import Compared, TimeLapse, time_lapse
from hpc_erto.monitoring.baseline import Baseline
from hpc_erto.monitoring.cycles import Cycle

SIGNIFICANT = 10.0  # ln of the odds for a local change against a uniform one alone
_LEAST_CHANGE = 0.03  # of ln ρ; a smaller one may be the references' own error
_LARGEST_FACTOR = 30.0  # on all the readings; beyond it the files differ in their units
_ATTEMPTS = 4  # at an estimate, each without the electrode that the last one blamed most


class Change(NamedTuple):
    """The change of ln ρ since the baseline, and what it rests on."""

    local: np.ndarray  # by cell, beyond the uniform change; zero unless it is significant
    uniform: float
    lapse: TimeLapse
    suspects: list[Suspect]
    wrong_sign: np.ndarray  # the keys of such readings


def _compared(baseline: Baseline, cycle: Cycle, suspects: list[Suspect]) -> Compared:
    """Return the readings that use no suspect beside their references, unless they cannot be of the same ground."""
    readings = without_faults(cycle.readings, cycle.path, baseline.imager.site)
    readings = readings.taking(~health.using(readings.arrays, suspects))
    _require_enough(len(readings), cycle)
    compared = Compared(readings, baseline.references.of(readings.keys).resistances, baseline.doubts(readings.keys))
    if (opposite := (readings.values["r"] * compared.references < 0).sum()) > len(readings) / 2:
        raise InputError(
            f"{opposite:,} of the {len(readings):,} readings of {cycle.path} have the opposite sign to the baseline's; "
            "check that both files keep the resistances' signs, and the order of A, B, M and N"
        )
    if abs(compared.level) > np.log(_LARGEST_FACTOR):
        raise InputError(
            f"the readings of {cycle.path} are {np.exp(compared.level):.3g} times the baseline's; check their units"
        )
    return compared


def _require_enough(count: int, cycle: Cycle) -> None:
    if count < FEWEST_READINGS:
        raise InputError(f"only {count} readings of {cycle.path} can be compared with the baseline")


def _turned(compared: Compared, noise: NoiseModel) -> np.ndarray:
    """Return a flag for each reading that has about its reference's size, clear of the noise, and the other sign."""
    expected = np.exp(compared.level) * compared.references
    deviations = np.hypot(noise.deviations(expected), np.linalg.norm(compared.doubts, axis=1))
    ratios = -compared.readings.values["r"] / expected
    return (ratios > 0.5) & (ratios < 2) & (np.abs(expected) > health.OUTLIER * deviations)


def _blamed(baseline: Baseline, compared: Compared, bad: np.ndarray, table: np.ndarray, most: int) -> list[Suspect]:
    """Return any swapped electrodes, given the later ground's table, or else the `most` that explain `bad` readings.

    A reading that was an outlier in the baseline too says nothing new.
    """
    readings = compared.readings
    what = "readings fit no change in the ground"
    telling = ~np.isin(readings.keys, baseline.outliers)
    swapped = rewiring(readings.arrays, readings.values["r"], lambda _: table).suspects
    return swapped or health.blamed(readings.arrays[telling], readings.electrodes, bad[telling], what)[:most]


def _median(values: np.ndarray, shares: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order[np.cumsum(shares[order]).searchsorted(0.5)]])


def estimate_change(baseline: Baseline, cycle: Cycle, noise: NoiseModel, suspects: list[Suspect]) -> Change:
    """Return the change that explains a cycle, without the readings of these suspects and of any that it shows.

    The cycle's readings must have references. Every rank must call this.
    """
    imager = baseline.imager
    model = baseline.posterior.model
    ranks = baseline.imager.runtime.ranks
    compared = ranks.on_root(lambda: _compared(baseline, cycle, suspects))
    table = np.exp(compared.level) * imager.pole_poles(model)
    measured = compared.readings.values["r"]
    found = ranks.broadcast(rewiring(compared.readings.arrays, measured, lambda _: table).suspects)
    suspects = health.merged(suspects, found)
    blamed: list[Suspect] = []
    for remaining in reversed(range(_ATTEMPTS)):
        compared = compared.taking(~health.using(compared.readings.arrays, suspects + blamed))
        turned = _turned(compared, noise)
        _require_enough(int((~turned).sum()), cycle)
        lapse = time_lapse(imager, model, compared.taking(~turned), noise)
        bad = turned.copy()
        bad[~turned] = lapse.inverted.outliers
        # Until a bad electrode is left out, its neighbours' readings may look like outliers too.
        most = 1 if remaining > 1 else compared.readings.electrodes
        found = ranks.broadcast(_blamed(baseline, compared, bad, imager.pole_poles(lapse.model), most))
        blamed += found
        if not found:
            break
    fitted = lapse.inverted.fault is None
    uniform = _median(lapse.change, imager.site.shares)
    local = lapse.change - uniform
    if not (fitted and lapse.evidence > SIGNIFICANT and np.abs(local).max() > _LEAST_CHANGE):
        local = np.zeros(len(local))
        uniform = compared.level
    blamed = [suspect._replace(failed=suspect.failed and fitted) for suspect in blamed]  # or nothing is sure
    return ranks.broadcast(
        Change(local, uniform, lapse, health.merged(suspects, blamed), compared.readings.keys[turned])
    )
