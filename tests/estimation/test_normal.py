"""The matrices that are summed or inverted by shorter ways, against the long ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import engine_for, grid, line, running

from hpc_erto.compute.arrays import to_host
from hpc_erto.estimation import normal
from hpc_erto.estimation.prior import PRIOR_DAMPING
from hpc_erto.estimation.prior_precision import PriorPrecision, model_mirrors


@pytest.mark.parametrize("sparse", [0.0, np.inf])
@pytest.mark.parametrize("symmetry", [True, False])
def test_the_normal_matrix_is_that_of_the_rows(monkeypatch, xp, sparse, symmetry):
    monkeypatch.setattr(normal, "_SPARSE", sparse)
    with engine_for(grid(9, 4, design={"symmetry": symmetry}), xp) as (study, _), running(xp) as runtime:
        sensitivities = study.problem.sensitivities
        (arrays, images) = study.problem.shard.arrays()
        assert sensitivities.blocks.shape[2] >= 32
        for block, found in enumerate(
            map(to_host, normal.normal_matrices(sensitivities, study.problem.shard, runtime))
        ):
            rows = to_host(sensitivities.rows(arrays, block, images))
            np.testing.assert_allclose(found, rows.T @ rows, atol=1e-9 * found.max())


@pytest.mark.parametrize(("job", "order"), [(line(13), 2), (grid(6, 3), 4), (grid(5, 3, model={"padding": 0.5}), 4)])
def test_the_priors_inverse_from_mirror_blocks_is_its_inverse(xp, job, order):
    with engine_for(job) as (study, _):
        prior = replace(study.problem.prior, symmetry=study.problem.prior.symmetry.unused())
    uneven = replace(prior, scales=np.linspace(1, 2, len(prior.places)))
    assert [model_mirrors(each).order for each in (prior, uneven)] == [order, 1]
    with running(xp) as runtime:
        for each, scales in ((prior, 1.0), (uneven, np.outer(uneven.scales, uneven.scales))):
            covariance = prior.deviation**2 * scales * np.exp(-cdist(prior.places, prior.places))
            expected = PRIOR_DAMPING * np.linalg.inv(covariance)
            PriorPrecision(each, 0, np.float64, runtime).add_to(found := xp.zeros(expected.shape))
            np.testing.assert_allclose(np.tril(to_host(found)), np.tril(expected), atol=1e-9 * expected.max())
