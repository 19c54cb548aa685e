"""The baseline: its image, which is made once and kept in the folder, and the references that follow from it."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.compute.arrays import to_device, to_host
from hpc_erto.compute.linalg.dense import eigh
from hpc_erto.errors import NOTES, InputError
from hpc_erto.field import health
from hpc_erto.field.noise import NoiseModel
from hpc_erto.formats.result import reading_hdf5, write_hdf5
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.inversion.prediction import BaselineImage, Predicted, predict
from hpc_erto.inversion.readings import without_faults
from hpc_erto.job.reading import identity
from hpc_erto.job.schema import Job
from hpc_erto.monitoring.cycles import Cycle
from hpc_erto.monitoring.references import References
from hpc_erto.survey.arrays import array_keys, from_keys

FILE_NAME = "baseline.h5"
_DECIDING = ("electrodes.", "model.", "ground.", "prior.")
_NOT_DECIDING = ("electrodes.failed", "electrodes.current_only", "electrodes.potential_only", "electrodes.separate")
_SAME_READINGS = 1e-3  # the median difference, as a share, within which a stored image is of this mesh
_NEGLIGIBLE = 1e-3  # the share of the references' variance below which a direction of their errors is left out
_NOTHING_PREDICTED = Predicted(np.empty(0), np.empty((0, 0)), np.empty(0))


def baseline_identity(job: Job, cycle: Cycle) -> str:
    """Return the cycle's digest, and after it one of all that decides its image in a job without scenarios."""
    keys = [item for item in identity(job).items() if item[0].startswith(_DECIDING)]
    deciding = [item for item in keys if not item[0].startswith(_NOT_DECIDING)], job.prior.left_open
    return f"{cycle.digest}-{hashlib.sha256(repr(deciding).encode()).hexdigest()[:16]}"


def _inverted(imager: Imager, cycle: Cycle) -> Inverted:
    """Return the cycle's image, without the readings of electrodes that it shows to be bad."""
    ranks = imager.runtime.ranks
    store = imager.runtime.store
    readings = ranks.on_root(lambda: without_faults(cycle.readings, cycle.path, imager.site))
    sound = ~health.using(readings.arrays, cycle.suspects)
    store.begin("baseline")
    inverted = imager.invert_smoothly(readings.taking(sound))
    if failed := ranks.broadcast([suspect for suspect in inverted.suspects if suspect.failed]):
        store.begin("without-failed")
        inverted = imager.invert_smoothly(readings.taking(sound & ~health.using(readings.arrays, failed)))
    store.close()
    if fault := ranks.broadcast(inverted.fault):
        raise InputError(
            f"no image fits the baseline {cycle.path}, as {fault}; look at it with `hpc-erto invert`, and check the "
            "electrodes' places and order"
        )
    for suspect in health.merged(cycle.suspects, failed) if ranks.rank == 0 else []:
        NOTES.warning("%s: electrode %d is left out, as %s", cycle.path, suspect.electrode + 1, suspect.reason)
    return inverted


def _stored(path: Path, own: str) -> dict[str, Any] | None:
    """Return the content of a baseline's file, if it has this identity. It is a cache, so damage is no error."""
    with suppress(InputError), reading_hdf5(path, "") as content:
        return content if content["identity"] == own else None
    return None


class Baseline:
    """A baseline gives any reading a reference: its own, or else what its image predicts.

    Every rank must call `complete`, and make the object. It has the same content on all of them.
    """

    def __init__(self, imager: Imager, cycle: Cycle, noise: NoiseModel, own: str, folder: Path) -> None:
        """Take the image of identity `own` from the folder, or else invert the cycle. `noise` is its readings'."""
        self.imager = imager
        self.identity = own
        ranks = imager.runtime.ranks
        stored = ranks.on_root(lambda: _stored(folder / FILE_NAME, own))
        self._unsaved = not (stored and self._fits_mesh(stored))
        if self._unsaved:
            inverted = _inverted(imager, cycle)
            stored = BaselineImage.of(inverted)._asdict() | _NOTHING_PREDICTED._asdict()
            stored |= {"outliers": inverted.outliers, "modelled": inverted.modelled, "keys": np.empty(0, np.int64)}
            stored = ranks.broadcast(stored)
        assert stored is not None
        self.posterior = BaselineImage(*(stored[name] for name in BaselineImage._fields))
        self._outliers = stored["outliers"]
        self._modelled = stored["modelled"]
        self._keys = stored["keys"]
        self._predicted = Predicted(*(stored[name] for name in Predicted._fields))
        keys = array_keys(self.posterior.arrays[~self._outliers])
        values = cycle.resistances[cycle.keys.searchsorted(keys)]
        self._measured = References(keys, values, noise.relative(values), np.ones(len(keys), bool))

    def _fits_mesh(self, stored: dict[str, Any]) -> bool:
        """Return whether a stored image gives the readings that it gave, as it may not in a later release."""
        if len(stored["model"]) != len(self.imager.unknowns):
            return False
        differences = self.imager.resistances(stored["model"], stored["arrays"]) / stored["modelled"] - 1
        return self.imager.runtime.ranks.broadcast(bool(np.median(np.abs(differences)) < _SAME_READINGS))

    @property
    def outliers(self) -> np.ndarray:
        """Return the keys of the readings that its image does not fit, such as those of the wrong sign."""
        return array_keys(self.posterior.arrays[self._outliers])

    @property
    def references(self) -> References:
        """Return the measured references, and those that have been predicted."""
        values, _, deviations = self._predicted
        return self._measured.beside(
            References(self._keys, values, deviations / np.abs(values), np.zeros(len(values), bool))
        )

    def complete(self, keys: np.ndarray) -> None:
        """Make sure that the arrays of these keys have references. Other predicted ones may be forgotten."""
        wanted = np.setdiff1d(keys, self._measured.keys)
        runtime = self.imager.runtime
        if not np.isin(wanted, self._keys).all():
            with runtime.stage("references"):
                self._predicted = runtime.ranks.broadcast(predict(self.imager, self.posterior, from_keys(wanted)))
            self._keys = wanted
            self._unsaved = True

    def doubts(self, keys: np.ndarray) -> np.ndarray:
        """Return a (keys, any) F in ohm, such that FFᵀ is the covariance of the references that are predicted."""
        rows = np.flatnonzero(np.isin(keys, self._keys))
        _, covariance, deviations = self._predicted.taking(self._keys.searchsorted(keys[rows]))
        correlations = to_device(self.imager.runtime.xp, covariance / np.outer(deviations, deviations))
        values, vectors = map(to_host, eigh(correlations)) if len(rows) else (deviations, covariance)
        kept = values > _NEGLIGIBLE
        factor = np.zeros((len(keys), kept.sum()))
        factor[rows] = deviations[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return factor

    def save(self, folder: Path) -> None:
        """Write the image and the predictions into the folder, unless they are as they were read."""
        if self._unsaved:
            own = {
                "identity": self.identity,
                "outliers": self._outliers,
                "modelled": self._modelled,
                "keys": self._keys,
            }
            write_hdf5(folder / FILE_NAME, own | self.posterior._asdict() | self._predicted._asdict())
