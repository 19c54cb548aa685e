"""Estimating the noise and the prior: those under which a linearised step's data are likeliest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_erto.estimation.posterior import Posterior
from hpc_erto.field.noise import MODELLING_ERROR, USUAL_NOISE, NoiseModel
from hpc_erto.site.imaging_site import ImagingSite, PriorSizes

NAMES = (*NoiseModel._fields, *PriorSizes._fields, "misplacement")
_DEVIATION, _HORIZONTAL, _VERTICAL, _MISPLACEMENT = map(NAMES.index, (*PriorSizes._fields, "misplacement"))
_FREEDOM = np.array([3.0, 2.0, 0.7, 0.4, 0.4, 1.5])  # how far each one's logarithm is expected to stray from the usual
SETTLED_LIKELIHOOD = 2.0  # a gain in its logarithm that is not worth another step
INDEPENDENT = 500  # readings; more share the errors of the model, and tell little more of these sizes
_LARGEST_STEP = 1.5  # in a logarithm
_NUDGE = 1e-4  # of a logarithm, for its derivative
_FIRST_A = 0.1  # as a share of the noise that b gives the weakest readings
_DEVIATIONS = (0.02, 3.0)
_LENGTHS = (0.1, 10.0)  # as shares of the usual ones
_MISPLACEMENTS = np.array([0.001, 0.01, 0.3])  # the least, the usual and the most, in spacings


def split(sizes: np.ndarray) -> tuple[NoiseModel, PriorSizes, float]:
    """Return the noise, the prior and the electrodes' misplacement in metres, from sizes in the order of NAMES."""
    a, b, *prior, misplacement = sizes.tolist()
    return NoiseModel(a, b), PriorSizes(*prior), misplacement


class OpenSizes(NamedTuple):
    """Which sizes of the noise and the prior are estimated, and within what. All follow NAMES."""

    usual: np.ndarray  # the stated ones, and where the others start
    lowest: np.ndarray
    highest: np.ndarray
    groups: list[list[int]]  # the sizes that change together, of which the first says how far they may

    @classmethod
    def of(cls, site: ImagingSite, resistances: np.ndarray) -> "OpenSizes":
        """Return what a site leaves open for these measured resistances. A body has one correlation length."""
        first_a = _FIRST_A * USUAL_NOISE.b * np.quantile(np.abs(resistances), 0.05)
        noise = site.noise.at_least(MODELLING_ERROR) if site.noise else NoiseModel(first_a, USUAL_NOISE.b)
        groups = [[NAMES.index(name)] for name in (*(() if site.noise else NoiseModel._fields), *site.open_prior)]
        if groups[-2:] == [[_HORIZONTAL], [_VERTICAL]]:
            groups[-2:] = [[_HORIZONTAL, _VERTICAL]] + ([] if site.layout.form == "body" else [[_VERTICAL]])
        lengths = np.array(site.prior[1:])
        least, usual, most = _MISPLACEMENTS * site.layout.spacing
        lowest = np.array([1e-3 * first_a, MODELLING_ERROR, _DEVIATIONS[0], *lengths * _LENGTHS[0], least])
        highest = np.array([np.abs(resistances).max(), 1.0, _DEVIATIONS[1], *lengths * _LENGTHS[1], most])
        return cls(np.array([*noise, *site.prior, usual]), lowest, highest, [*groups, [_MISPLACEMENT]])

    @property
    def names(self) -> list[str]:
        """Return the names of the sizes that are estimated."""
        return [name for index, name in enumerate(NAMES) if any(index in group for group in self.groups)]

    def for_sharp_prior(self) -> "OpenSizes":
        """Return what may change in a sharp image. Its deviation only falls, since an interface needs no wider one."""
        highest = self.highest.copy()
        highest[_DEVIATION] = self.usual[_DEVIATION]
        return self._replace(
            highest=highest,
            groups=[each for each in self.groups if each[0] not in (_HORIZONTAL, _VERTICAL)],
        )

    def with_usual_prior(self, sizes: np.ndarray) -> np.ndarray:
        """Return the sizes with the job's own prior."""
        return np.where(np.isin(NAMES, PriorSizes._fields), self.usual, sizes)

    def only_prior(self) -> "OpenSizes":
        """Return these with the noise and the misplacement as they are."""
        return self._replace(groups=[group for group in self.groups if NAMES[group[0]] in PriorSizes._fields])

    def rising_noise(self, sizes: np.ndarray) -> "OpenSizes":
        """Return what may change while the image is far from its data: noise and misplacement, and only upward."""
        groups = [group for group in self.groups if NAMES[group[0]] not in PriorSizes._fields]
        return self._replace(lowest=sizes, groups=groups)

    def highest_at(self, sizes: np.ndarray) -> np.ndarray:
        """Return the upper limits. An estimated vertical length stays within the horizontal one, as beds do."""
        highest = self.highest.copy()
        highest[_VERTICAL] = min(highest[_VERTICAL], sizes[_HORIZONTAL])
        return highest


def likelier(
    sizes: np.ndarray,
    opened: OpenSizes,
    linear: Posterior,
    shifts: int,
    data: np.ndarray,
    variances: Callable[[NoiseModel], np.ndarray],
) -> tuple[np.ndarray, float]:
    """Return the sizes after one Newton step on the marginal likelihood, and what its logarithm should gain.

        ∂ ln L / ∂θ_i = ½ αᵀ K_i α − ½ tr(K⁻¹ K_i)      −∂² ln L / ∂θ_i ∂θ_j ≈ ½ (K_i α)ᵀ K⁻¹ (K_j α)

    θ holds the sizes' logarithms, K_i is ∂K / ∂θ_i, and α = K⁻¹ · data. The second formula is the average information,
    and seeded draws estimate the trace. A wide prior on θ keeps what the data cannot tell near the usual. The
    gain is that of the readings that count as independent.
    """
    directions = np.array([np.isin(np.arange(len(sizes)), group) for group in opened.groups], float)
    vectors = np.column_stack([linear.solve(data[:, None]), linear.draws()])
    noise = split(sizes)[0]
    nudged = [noise._replace(a=noise.a * np.exp(_NUDGE)), noise._replace(b=noise.b * np.exp(_NUDGE))]
    of_noise = [(variances(each) - variances(noise))[:, None] * vectors / _NUDGE for each in nudged]
    changes = np.tensordot(directions, [*of_noise, *linear.signal_slopes(vectors, shifts)], 1)
    forms = np.einsum("ri,gri->gi", vectors, changes)
    slopes_of_data = changes[:, :, 0].T
    strays = np.log(np.divide(sizes, opened.usual, where=directions.any(axis=0), out=np.ones(len(sizes))))
    repeats = max(1.0, len(data) / INDEPENDENT)
    firmness = repeats / _FREEDOM**2
    of_data = (forms[:, 0] - forms[:, 1:].mean(axis=1)) / 2
    slopes = of_data - directions @ (firmness * strays)
    curvature = slopes_of_data.T @ linear.solve(slopes_of_data) / 2 + firmness * directions @ directions.T
    curvature += np.diag(np.abs(of_data)) / _LARGEST_STEP  # a size that hardly matters yet would swing to and fro
    first = [group[0] for group in opened.groups]
    free = np.where(slopes > 0, (sizes < opened.highest_at(sizes))[first], (sizes > opened.lowest)[first])
    step = np.zeros(len(first))
    step[free] = np.linalg.solve(curvature[np.ix_(free, free)], slopes[free])
    found = sizes * np.exp(step.clip(-_LARGEST_STEP, _LARGEST_STEP) @ directions)
    found = np.where(directions.any(axis=0), found.clip(opened.lowest, opened.highest_at(found)), sizes)
    return found, float(slopes @ step / 2 / repeats)
