"""The matrices that are summed or inverted by shorter ways, against the long ones."""

from dataclasses import replace

import numpy as np
import pytest
from support import engine_for, grid, line, running

from hpc_erto.resolution import normal
from hpc_erto.resolution.prior import PRIOR_DAMPING
from hpc_erto.resolution.prior_precision import model_mirrors, precisions


@pytest.mark.parametrize("sparse", [0.0, np.inf])
@pytest.mark.parametrize("symmetry", [True, False])
def test_the_normal_matrix_is_that_of_the_rows(monkeypatch, sparse, symmetry):
    monkeypatch.setattr(normal, "SPARSE", sparse)
    with engine_for(grid(9, 4, design={"symmetry": symmetry})) as (study, engine):
        sensitivities, (arrays, images) = study.problem.sensitivities, study.problem.shard.arrays()
        assert sensitivities.blocks.shape[2] >= 32
        for block, found in enumerate(normal.normal_matrices(engine.ranks, sensitivities, study.problem.shard)):
            rows = sensitivities.rows(arrays, block, images)
            np.testing.assert_allclose(found, rows.T @ rows, atol=1e-9 * found.max())


@pytest.mark.parametrize(("job", "order"), [(line(13), 2), (grid(6, 3), 4)])
def test_the_priors_inverse_from_mirror_blocks_is_its_inverse(job, order):
    with engine_for(job) as (study, _):
        prior = replace(study.problem.prior, symmetry=study.problem.prior.symmetry.unused())
    uneven = replace(prior, scales=np.linspace(1, 2, len(prior.places)))
    assert [model_mirrors(each).order for each in (prior, uneven)] == [order, 1]
    with running() as runtime:
        for each in (prior, uneven):
            expected = PRIOR_DAMPING * np.linalg.inv(each.covariance(0, slice(None), slice(None)))
            for precision in precisions(runtime.ranks, each, 0, np.float64, 2):
                np.testing.assert_allclose(np.tril(precision.dense()), np.tril(expected), atol=1e-9 * expected.max())
                precision.release()
