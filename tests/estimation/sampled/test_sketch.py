"""Rc and the subspace from a sketch, against the listed candidates and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from support import commands, line, running, site_of

from hpc_erto.compute.runtime import Algorithms
from hpc_erto.estimation.sampled import sample
from hpc_erto.estimation.sampled.sketch import Sketch
from hpc_erto.run import pipeline

JOB = commands(line(24, model={"cell_size": 0.5, "layers": 12, "damping": 0.001}), 12, model="syscal")


def studied(job, listed, runtime):
    site = site_of(job).without_symmetry()
    return pipeline.study(site, site.scenarios[0], replace(runtime, algorithms=Algorithms(False, listed)))


def study_of(job, listed):
    with running() as runtime:
        return studied(job, listed, runtime)


@pytest.fixture(scope="module")
def exact():
    return study_of(JOB, listed=True)


@pytest.fixture
def routes(monkeypatch):
    """The kinds of normal matrix that the estimates of Rc end with."""
    found = []

    def watched(*arguments):
        rc = sample.estimate(*arguments)
        found.append(type(rc.normal).__name__)
        return rc

    monkeypatch.setattr("hpc_erto.estimation.comprehensive.estimate", watched)
    return found


def test_a_sketched_rc_is_the_exact_one_cell_by_cell(exact, routes):
    ratios = study_of(JOB, listed=False).problem.comprehensive / exact.problem.comprehensive
    assert routes == ["Sketch"]
    assert ratios.mean() == pytest.approx(1, abs=0.005)
    assert ratios.std() < 0.02


@pytest.mark.parametrize("why", ["too few rows", "too few digits"])
def test_a_sketch_that_cannot_be_trusted_gives_way_to_the_cells(exact, routes, monkeypatch, why):
    if why == "too few rows":
        monkeypatch.setattr(sample, "sketch_rows", lambda dimension: int(1.1 * dimension))
    else:
        monkeypatch.setattr(Sketch, "least_damping", lambda _: 0.001)
    ratios = study_of(JOB, listed=False).problem.comprehensive / exact.problem.comprehensive
    assert routes == ["ndarray"]
    assert ratios.mean() == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("tolerance", [1.0, 0.1, 0.001])
def test_the_subspace_keeps_what_the_candidates_resolve(exact, tolerance):
    """The finest tolerance asks for more than a sketch is trusted with."""
    job = JOB | {"design": JOB["design"] | {"rank_tolerance": tolerance}}
    ((basis,),) = study_of(job, listed=False).problem.directions
    rows = exact.problem.sensitivities.cell_rows(exact.candidates.share.arrays()[0])
    normal = rows.T @ rows
    within = np.linalg.eigvalsh(basis.T @ normal @ basis)
    whole = np.linalg.eigvalsh(normal)
    assert np.linalg.norm(basis, 2) < 1 + 1e-9  # directions that no candidate sees may be shorter
    assert (within / (within + 0.001)).sum() > 0.995 * (whole / (whole + 0.001)).sum()


def test_a_sketchs_random_directions_have_its_inverse_as_their_covariance():
    arrays = np.array([[a, a + 1, a + 1 + n, a + 2 + n] for a in range(15) for n in (1, 2, 4, 6)])
    with running() as runtime:
        factors = studied(JOB, False, runtime).problem.factors
        rows = factors.rows(arrays)
        sketch = Sketch(factors, 60, runtime)  # a row for each array, so that nothing is summed
        sketch.add(arrays)
        directions = sketch.random_directions(0.01, 4000)[0]
    inverse = np.linalg.inv(rows.T @ rows + 0.01 * np.eye(factors.cells))
    assert ((rows @ directions) ** 2).mean(axis=1) == pytest.approx(np.diag(rows @ inverse @ rows.T), rel=0.1)
    assert (directions**2).mean(axis=1) == pytest.approx(np.diag(inverse), rel=0.1)
