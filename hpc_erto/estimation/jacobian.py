"""The Jacobian G, held as the sensitivities S of pairs of electrodes."""

from hpc_erto.candidates.space import Candidates
from hpc_erto.compute.kernels.noise import REFERENCE_NOISE, RowNoise
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.problem import Model
from hpc_erto.estimation.sampled.factors import FactoredSensitivities
from hpc_erto.estimation.sensitivities import Sensitivities, fold
from hpc_erto.field.noise import ElectrodeNoise
from hpc_erto.physics.response import Response
from hpc_erto.survey.arrays import pairs_of
from hpc_erto.survey.symmetry import Symmetry

ListedSensitivities = tuple[Sensitivities, Sensitivities]
PairSensitivities = ListedSensitivities | FactoredSensitivities
"""S to the cells and to the outer boxes where the candidates are listed, and S in factors where they are drawn."""


def pair_sensitivities(
    candidates: Candidates, response: Response, model: Model, noise: ElectrodeNoise, runtime: Runtime
) -> PairSensitivities:
    """Return S, the (pairs, cells) derivatives of pole-pole resistances by ln ρ, in ohm.

    Any array's row of G, which is d ln ρa / d ln ρ (Loke et al. 2014, equation 1), is a sum of four rows of S:

        g = (S_AM − S_AN − S_BM + S_BN) / σ

    σ is the array's resistance |R|. With a noise model it is (a + b |R|) / 0.01, which weighs the row by its noise.
    """
    fraction = noise.model.b / REFERENCE_NOISE if noise.model else 1.0
    limits = candidates.limits
    rows = RowNoise(limits.actual[0], noise.floors / REFERENCE_NOISE, fraction)
    table = response.sensitivities
    count = model.cells.count
    with runtime.stage("sensitivities"):
        if not runtime.algorithms.listed:
            return FactoredSensitivities.of(table, count, len(model.prior.places) - count, rows, runtime)
        pairs = [limits.measurable, pairs_of(candidates.kept, len(limits.near))]
        beyond = Symmetry(model.symmetry.electrodes, model.prior.symmetry.cells[:, count:] - count)
        inner = fold(table, rows, model.symmetry, pairs, "cells", runtime)
        return inner, fold(lambda boxes: table(count + boxes), rows, beyond, pairs, "outer", runtime)
