"""The change between an image and a later survey: the same inversion, of readings over their references.

Each reading is multiplied by what the image gives for it over its reference (Daily et al. 1992), so that whatever the
image fails to explain of both cancels. The image is then the prior's mean, and the change is the departure from it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array
from hpc_erto.compute.stage_store import StageStore
from hpc_erto.field.noise import NoiseModel
from hpc_erto.inversion.gauss_newton import GaussNewton
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.inversion.likelihood import NAMES, OpenSizes
from hpc_erto.inversion.misfit import Observed
from hpc_erto.inversion.steps import LeftOut
from hpc_erto.physics.finite_elements.forward import ForwardModel
from hpc_erto.site.imaging_site import PriorSizes
from hpc_erto.survey.sequence import Sequence

_USUAL_CHANGE = 0.2  # the deviation of ln ρ from which its estimate starts
_SHORTER = 0.5  # of the prior's lengths; what changes is usually smaller than the geology
_LEAST_NOISE = 0.003  # as a share of a reading; the errors of the model cancel, so it is below an image's
_LARGEST_FACTOR = 0.2  # of a correction, as a share of the reference; one near zero is corrected by a term
_UNIT = 0.3  # the deviation of the unknowns that stand for the references' errors, so that steps limit them as ln ρ
_DOUBTS = np.array([0.5, 1.0, 2.0])  # the least, the usual and the most factor on those errors


def change_prior(prior: PriorSizes) -> PriorSizes:
    """Return what is believed of a change before it is seen, given the job's prior of the ground."""
    return PriorSizes(_USUAL_CHANGE, _SHORTER * prior.horizontal, _SHORTER * prior.vertical)


class Compared(NamedTuple):
    """A later survey's readings, with what they gave or would have given at the time of the image."""

    readings: Sequence  # with their resistances as "r"
    references: np.ndarray  # ohm
    doubts: np.ndarray  # (readings, any) in ohm: the predicted references err by this times standard normal draws

    def taking(self, rows: np.ndarray) -> "Compared":
        """Return some of the readings."""
        return Compared(self.readings.taking(rows), self.references[rows], self.doubts[rows])

    @property
    def level(self) -> float:
        """Return the logarithm of the factor by which most readings have changed."""
        return float(np.median(np.log(np.abs(self.readings.values["r"] / self.references))))


class TimeLapse(NamedTuple):
    """A time-lapse is the change in the ground since an image."""

    inverted: Inverted  # of the corrected readings
    model: np.ndarray  # of the later ground, for the imager
    change: np.ndarray  # of ln ρ by cell
    evidence: float  # ln of the odds that it is more than a uniform change


@dataclass(frozen=True, eq=False)
class _WithDoubts:
    """A forward model that keeps the image's shifts of the electrodes. Its last unknowns are the references' errors."""

    forward: ForwardModel
    shifts: np.ndarray
    slopes: np.ndarray  # (those unknowns, readings) in ohm

    def for_imager(self, model: np.ndarray) -> np.ndarray:
        return np.append(model[: len(model) - len(self.slopes)], self.shifts)

    def resistances(self, model: np.ndarray, arrays: np.ndarray) -> np.ndarray:
        return (
            self.forward.resistances(self.for_imager(model), arrays)
            + model[len(model) - len(self.slopes) :] @ self.slopes
        )

    def jacobian(self, model: np.ndarray, arrays: np.ndarray) -> Array:
        return self.forward.jacobian(self.for_imager(model), arrays, self.slopes)


def _open_sizes(imager: Imager, resistances: np.ndarray, noise: NoiseModel, doubted: bool) -> OpenSizes:
    """Return the sizes of a change and its noise, all of which are estimated. `noise` is that of one survey."""
    site = replace(imager.site, noise=None, prior=change_prior(imager.site.prior), open_prior=PriorSizes._fields)
    usual, lowest, highest, groups = OpenSizes.of(site, resistances)
    lowest[NAMES.index("b")] = _LEAST_NOISE
    usual[:2] = np.clip(np.sqrt(2) * np.array([noise.a or usual[0], noise.b]), lowest[:2], highest[:2])
    lowest[-1], usual[-1], highest[-1] = _UNIT * _DOUBTS
    return OpenSizes(usual, lowest, highest, groups if doubted else groups[:-1])


def _evidence(left_out: LeftOut, trusted: np.ndarray, residuals: np.ndarray, causes: np.ndarray) -> float:
    """Return ln of the odds that the `trusted` readings predict each other better through a change than without.

    Without one, their `residuals` are noise and some mixture of the (readings, any) `causes`. Each side may scale its
    variances as suits it best, so that a wrong noise is no evidence.
    """
    misses, expected, variances = (column[trusted] for column in left_out)
    weighted = causes[trusted] / variances[:, None]
    explained = np.linalg.solve(np.eye(causes.shape[1]) + causes[trusted].T @ weighted, weighted.T).T
    precisions = 1 / variances - (explained * weighted).sum(axis=1)
    solved = residuals[trusted] / variances - explained @ (residuals[trusted] @ weighted)
    without, with_change = (np.mean(each) + 1e-6 for each in (solved**2 / precisions, misses**2 / expected))
    return float(len(misses) * np.log(without / with_change) - np.log(precisions * expected).sum()) / 2


def time_lapse(imager: Imager, model: np.ndarray, compared: Compared, noise: NoiseModel) -> TimeLapse:
    """Return the change since the image of this `model`, whose survey had that noise. Every rank must call this."""
    readings, references, doubts = compared
    level = compared.level
    before = imager.resistances(model, readings.arrays)
    regular = np.abs(before - references) < _LARGEST_FACTOR * np.abs(references)
    measured = readings.values["r"]
    corrected = np.where(regular, measured * before / references, measured + np.exp(level) * (before - references))
    runtime = replace(imager.runtime, store=StageStore())
    parts = imager.unknowns.parts
    anywhere = {"shapes": 0 * imager.unknowns.shapes, "held": np.nan * imager.unknowns.held}
    unknowns = replace(
        imager.unknowns, shifts=doubts.shape[1], shift_unit=1.0, water_deviation=_USUAL_CHANGE, **anywhere
    )
    forward = _WithDoubts(imager.forward, model[parts:], np.exp(level) * doubts.T / _UNIT)
    mean = np.append(model[:parts] + level, np.zeros(unknowns.shifts))
    opened = _open_sizes(imager, corrected, noise, unknowns.shifts > 0)
    observed = Observed(readings.arrays, corrected)
    steps = GaussNewton(forward, unknowns, observed, mean, imager.site.shares, opened, "sparse", runtime)
    with imager.runtime.stage("inversion"):
        inverted = imager.result_of(steps, *steps.run(), replace(readings, values={"r": corrected}))
    later = forward.for_imager(inverted.model)
    uniform = np.exp(level) * before
    causes = np.column_stack([uniform, inverted.misplacement * forward.slopes.T])
    evidence = runtime.ranks.on_root(
        lambda: _evidence(inverted.left_out, ~inverted.outliers, corrected - uniform, causes)
    )
    return TimeLapse(inverted, later, unknowns.by_cell(later - model)[: len(imager.site.shares)], evidence)
