"""The forward model and a step's algebra, against exact grounds, finite differences and dense formulas."""

import numpy as np
import pytest
from exact_grounds import FAR_REMOTES, contact, finite, pole_arrays, two_layers
from scipy import sparse
from support import four_terms, grid, line, merged, running
from surveys import any_arrays, usual_arrays

from hpc_erto.compute.arrays import to_device, to_host
from hpc_erto.estimation.posterior import ByReadings, ByUnknowns
from hpc_erto.inversion.unknowns import Unknowns
from hpc_erto.job.reading import load_job
from hpc_erto.physics.finite_elements.forward import ForwardModel
from hpc_erto.site.imaging_site import PriorSizes, imaging_site

FREE = None, np.zeros(280, int), np.full(280, np.nan)


def forward_model(job, runtime):
    site = imaging_site(load_job(job | {"ground": {"resistivity": 1.0}}), (1e11, 1))
    unknowns = Unknowns.of(site.ground, site.known.errors)
    return site, unknowns, ForwardModel(site.ground.mesh, unknowns.of_element, site.closed_form, runtime)


@pytest.mark.parametrize("contrast", [0.1, 10.0])
@pytest.mark.parametrize(
    ("job", "count", "layers", "limit"),
    [(line(20), 20, 1, 0.01), (line(20), 20, 3, 0.01), (grid(7, 3), 7, 1, 0.02), (grid(7, 3), 7, 3, 0.01)],
)
def test_the_coarse_mesh_gives_two_layers(job, count, layers, limit, contrast, within):
    site = imaging_site(load_job(job | {"ground": {"resistivity": 1.0}}), (1e11, 1))
    arrays = usual_arrays(count) - 1
    mesh = site.ground.mesh
    base = site.ground.cells.depth[layers]
    with running() as runtime:
        forward = ForwardModel(mesh, (mesh.centres[:, 2] < -base).astype(int), site.closed_form, runtime)
        modelled = forward.resistances(np.append([0.0, np.log(contrast)], np.zeros(forward.shifts)), arrays)
    errors = np.abs(modelled / four_terms(two_layers(site.layout.positions, base, contrast), arrays) - 1)
    cover = "one cell" if layers == 1 else "three cells"
    within(f"an inversion's {site.layout.kind}, with a cover of {cover}, against the series", errors, limit)


@pytest.mark.long
@pytest.mark.parametrize("placed", [True, False], ids=["placed", "at infinity"])
@pytest.mark.parametrize("job", [line(12), grid(5, 3)], ids=["line", "grid"])
def test_pole_arrays_over_a_conductive_cover(job, placed, within):
    job = merged(job, {"electrodes": FAR_REMOTES if placed else {}, "ground": {"resistivity": 1.0}})
    site = imaging_site(load_job(job), (1e11, 1), pole_pole=not placed)
    mesh = site.ground.mesh
    base = site.ground.cells.depth[3]
    arrays = pole_arrays(site.layout.count)
    with running() as runtime:
        forward = ForwardModel(mesh, (mesh.centres[:, 2] < -base).astype(int), site.closed_form, runtime)
        modelled = forward.resistances(np.append([0.0, np.log(10.0)], np.zeros(forward.shifts)), arrays)
    exact = four_terms(two_layers(finite(site.layout.points), base, 10.0), arrays)
    within(
        "an inversion's pole arrays, over a conductive cover, against the series", np.abs(modelled / exact - 1), 0.01
    )
    assert len(mesh.elements) < 40_000


def test_shifts_move_the_electrodes():
    with running() as runtime:
        site, unknowns, forward = forward_model(line(12), runtime)
        arrays = usual_arrays(12) - 1
        along = np.random.default_rng(0).normal(0, 0.01, 12)
        still = forward.resistances(np.zeros(unknowns.parts + 24), arrays)
        shifted = forward.resistances(np.concatenate([np.zeros(unknowns.parts), along, np.zeros(12)]), arrays)
    moved = four_terms(contact(site.layout.positions + np.outer(along, [1, 0, 0]), 0.0, 99.0, 1.0), arrays)
    assert np.linalg.norm((shifted - moved) / still) < 0.15 * np.linalg.norm(moved / still - 1)


@pytest.mark.parametrize("job", [line(10), grid(4, 3)], ids=["line", "grid"])
def test_the_jacobian_is_the_derivative(xp, job):
    with running(xp) as runtime:
        site, unknowns, forward = forward_model(job, runtime)
        random = np.random.default_rng(0)
        arrays = any_arrays(site.layout.count, 30) - 1
        arrays[:10, 1] = site.layout.count
        arrays[:5, 3] = site.layout.count + 1
        model = np.append(random.normal(1, 0.5, unknowns.parts), np.zeros(forward.shifts))
        direction = random.standard_normal(len(model))
        jacobian = to_host(forward.jacobian(model, arrays))
        above, below = (forward.resistances(model + step * direction, arrays) for step in (1e-5, -1e-5))
    assert direction @ jacobian == pytest.approx((above - below) / 2e-5, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("form", [ByReadings, ByUnknowns])
def test_both_forms_give_the_dense_posterior(xp, form):
    random = np.random.default_rng(0)
    averaging = sparse.kron(sparse.identity(140), [[0.3, 0.7]], "csr")
    unknowns = Unknowns(random.uniform(0, 9, (280, 3)), np.arange(281), averaging, np.arange(280), *FREE, shifts=9)
    scales = random.uniform(0.5, 2, 280)
    rows = random.standard_normal((300, 290)) / 30
    variances = random.uniform(0.01, 0.1, 300)
    data = random.standard_normal(300)
    distances = np.linalg.norm((unknowns.centres[:, None] - unknowns.centres) / [3, 3, 1], axis=2)
    prior = np.diag([0] * 280 + [1e-6] + [0.05**2] * 9)
    prior[:280, :280] = 0.49 * np.outer(scales, scales) * np.exp(-distances) + 1
    inverse = np.linalg.inv(rows @ prior @ rows.T + np.diag(variances))
    with running(xp) as runtime:
        linear = form(to_device(xp, rows.T), unknowns.covariance(PriorSizes(0.7, 3.0, 1.0), 0.05, scales), runtime)
        linear.weigh(variances)
        solved = linear.solve(data[:, None])[:, 0]
        draws = linear.draws()
        assert solved == pytest.approx(inverse @ data, abs=1e-6)
        assert linear.precisions == pytest.approx(np.diag(inverse))
        assert linear.estimate(data)[0] == pytest.approx(prior @ rows.T @ inverse @ data, abs=1e-6)
        posterior = (prior - prior @ rows.T @ inverse @ rows @ prior)[:280, :280]
        assert linear.variances(averaging) == pytest.approx(np.diag(averaging @ posterior @ averaging.T), abs=1e-8)
        basis = np.eye(290, 7)
        assert to_host(linear.within(to_device(xp, basis))) == pytest.approx(posterior[:7, :7], abs=1e-8)
    assert np.mean(draws * np.linalg.solve(inverse, draws)) == pytest.approx(1, abs=0.05)


def test_the_covariances_slopes_are_its_differences(xp):
    random = np.random.default_rng(0)
    unknowns = Unknowns(
        random.uniform(0, 9, (280, 3)),
        np.arange(281),
        None,
        np.arange(280),
        None,
        np.arange(280) % 2,
        FREE[2],
        shifts=9,
    )
    scales = random.uniform(0.5, 2, 280)
    matrix = random.standard_normal((290, 3))
    sizes = np.array([0.7, 3, 1, 0.05])

    def covariance(logarithms):
        *prior, misplacement = sizes * np.exp(logarithms)
        return unknowns.covariance(PriorSizes(*prior), misplacement, scales)

    with running(xp) as runtime:
        slopes = ByReadings(to_device(xp, np.eye(290)), covariance(0), runtime).signal_slopes(matrix, 9)
        for index, nudge in enumerate(1e-5 * np.eye(4)):
            above, below = (to_host(covariance(each).times(to_device(xp, matrix), runtime)) for each in (nudge, -nudge))
            assert slopes[index] == pytest.approx((above - below) / 2e-5, abs=1e-6)
