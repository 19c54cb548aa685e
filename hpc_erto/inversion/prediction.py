"""What readings that were not measured would have given over an image, and how sure that is."""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import beside, to_host
from hpc_erto.estimation.posterior import posterior_of
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.inversion.likelihood import split
from hpc_erto.inversion.misfit import Misfit, Observed

_WITHIN_TWO_DEVIATIONS = 0.9545  # the share of normal draws
_LEAST_CALIBRATION = 0.5


class BaselineImage(NamedTuple):
    """All of an inversion that a prediction needs."""

    model: np.ndarray  # by unknown
    arrays: np.ndarray  # that were measured
    weighed: np.ndarray  # their variances in ohm²
    sizes: np.ndarray  # of the noise and the prior, in the order of `likelihood.NAMES`
    calibration: float  # the factor on its deviations with which the readings predict each other as well as is said

    @classmethod
    def of(cls, inverted: Inverted) -> "BaselineImage":
        """Return what is kept of an inversion."""
        misses, expected, weighed = inverted.left_out
        calibration = float(np.quantile(np.abs(misses) / np.sqrt(expected), _WITHIN_TWO_DEVIATIONS) / 2)
        sizes = np.array([*inverted.noise, *inverted.prior, inverted.misplacement])
        return cls(inverted.model, inverted.readings.arrays, weighed, sizes, max(calibration, _LEAST_CALIBRATION))


class Predicted(NamedTuple):
    """The resistances that some arrays would have measured."""

    resistances: np.ndarray  # ohm
    covariance: np.ndarray  # ohm², from what the survey leaves unknown of the ground
    deviations: np.ndarray  # ohm, with the survey's noise too, which holds the errors of the model

    def taking(self, rows: np.ndarray) -> "Predicted":
        """Return those of some of the arrays."""
        return Predicted(self.resistances[rows], self.covariance[np.ix_(rows, rows)], self.deviations[rows])


def predict(imager: Imager, image: BaselineImage, arrays: np.ndarray) -> Predicted:
    """Return what (n, 4) arrays would have measured together with the survey. Every rank must call this.

        covariance = H C Hᵀ − H C Gᵀ K⁻¹ G C Hᵀ

    H is their Jacobian at the image, and G, C and K are as in `estimation.posterior`.
    """
    noise, prior, misplacement = split(image.sizes)
    known, wanted = (imager.forward.jacobian(image.model, each) for each in (image.arrays, arrays))
    posterior = posterior_of(known, imager.unknowns.covariance(prior, misplacement), imager.runtime)
    posterior.weigh(image.weighed)
    left = image.calibration**2 * to_host(posterior.within(wanted))
    resistances = imager.resistances(image.model, arrays)
    misfit = Misfit(Observed(arrays, resistances), noise, to_host(beside(wanted, imager.unknowns.units) @ abs(wanted)))
    of_noise = image.calibration**2 * misfit.variances(noise) / misfit.slopes(resistances) ** 2
    return Predicted(resistances, (left + left.T) / 2, np.sqrt(left.diagonal().clip(0) + of_noise))
