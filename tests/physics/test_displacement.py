"""The readings of electrodes that are off their places, against exact grounds."""

import numpy as np
import pytest
from exact_grounds import layered
from support import four_terms
from surveys import usual_arrays

from hpc_erto.physics.displacement import displaced

PLACES = np.outer(np.arange(16), [1.0, 0, 0])
ARRAYS = usual_arrays(16) - 1
SHIFTS = np.outer(0.5 * (np.arange(16) == 5) - 0.3 * (np.arange(16) == 11), [0.8, 0.6, 0])


def gradients_over(resistivities):
    longer, shorter = (layered(scale * PLACES, resistivities, [1.0])[:16, :16] for scale in (1.0001, 0.9999))
    offsets = PLACES[:, None] - PLACES
    return ((longer - shorter) / 2e-4 / (offsets**2).sum(axis=2).clip(1e-9))[..., None] * offsets


@pytest.mark.parametrize(("resistivities", "missed"), [([100, 100], 1e-6), ([300, 30], 0.06), ([30, 300], 0.06)])
def test_shifts_of_half_a_spacing_are_modelled(resistivities, missed):
    before, after = (four_terms(layered(each, resistivities, [1.0]), ARRAYS) for each in (PLACES, PLACES + SHIFTS))
    gains = displaced(PLACES, gradients_over(resistivities), SHIFTS, ARRAYS).gains
    assert np.linalg.norm((before + gains - after) / after) < missed * np.linalg.norm(1 - before / after)


def test_the_slopes_are_those_of_the_gains():
    gradients = gradients_over([300, 30])
    step = 1e-6 * np.random.default_rng(0).standard_normal(SHIFTS.shape)
    low, middle, high = (displaced(PLACES, gradients, SHIFTS + sign * step, ARRAYS) for sign in (-1, 0, 1))
    assert step.T.ravel() @ middle.slopes == pytest.approx((high.gains - low.gains) / 2, rel=1e-5, abs=1e-12)
