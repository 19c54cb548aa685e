"""What the change seen so far says of the change to come, as the aim of a design."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from hpc_erto.compute.arrays import Array
from hpc_erto.compute.batches import spans
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.prior import Aim, Prior
from hpc_erto.inversion.likelihood import split
from hpc_erto.inversion.time_lapse import change_prior
from hpc_erto.monitoring.baseline import Baseline
from hpc_erto.monitoring.losses import posterior_after
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.response import Response
from hpc_erto.site.imaging_site import PriorSizes

REMEMBERED = 3  # cycles whose changes make the belief
_REACH = 1.0  # spacings, within which the change may have moved on
_ELSEWHERE = 0.15  # the deviation where nothing has changed, as a share of the largest change


def believed_deviations(cells: Cells, changes: list[np.ndarray], spacing: float) -> np.ndarray:
    """Return the deviation of the next change of ln ρ by cell, from some earlier ones as (layers, y, x)."""
    seen = np.nan_to_num(np.abs(changes)).max(axis=0).ravel()[cells.active]
    sources = np.flatnonzero(seen > _ELSEWHERE * seen.max())

    def nearby(rows: slice) -> np.ndarray:
        distances = cdist(cells.centres[rows], cells.centres[sources]) / (_REACH * spacing)
        return (seen[sources] * np.exp(-(distances**2) / 2)).max(axis=1)

    return np.hypot(np.concatenate(list(map(nearby, spans(cells.count, 256)))), _ELSEWHERE * seen.max())


def _lengths(sizes: PriorSizes) -> np.ndarray:
    return np.array([sizes.horizontal, sizes.horizontal, sizes.vertical])


def aimed(prior: Prior, deviations: np.ndarray, baseline: Baseline, response: Response, in_use: np.ndarray) -> Prior:
    """Return the job's prior with the aim of a change of these deviations by cell. The response is the baseline's."""
    stated = baseline.imager.site.prior
    posterior = baseline.posterior
    centres = prior.places * _lengths(stated)
    found = split(posterior.sizes)[1]
    deviations = np.append(deviations, np.full(len(centres) - len(deviations), deviations.min()))
    deviation = float(np.sqrt(prior.shares @ deviations**2))
    places = centres / _lengths(change_prior(stated))
    change = replace(prior, deviation=deviation, places=places, scales=deviations / deviation)
    before = replace(prior, deviation=found.deviation, places=centres / _lengths(found))

    def unknown_before(basis: Array, runtime: Runtime) -> Array:
        noise = np.sqrt(posterior.weighed)
        after = posterior_after(response.sensitivities, before.covariance, posterior.arrays, noise, runtime)
        return posterior.calibration**2 * after.within(basis)

    return replace(prior, aim=Aim(change, unknown_before, in_use))
