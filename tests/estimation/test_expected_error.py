"""The expected error and its objective, against dense algebra and simulated inversions; and scenarios."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import JOBS, commands, four_terms, grid, line, merged, read_sequence, response_of, table_of

import hpc_erto
from hpc_erto.formats.result import read_result
from hpc_erto.job.reading import load_job

NOISE = {"a": 0.002, "b": 0.02}
ERROR = {"design": {"objective": "error"}, "noise": NOISE}


def linear_problem(job, folder):
    """Rows over their noise, the prior's covariance, and each unknown's share of the zone."""
    site, response = response_of(job)
    arrays = read_sequence(folder)[0] - 1
    prior = site.scenarios[0].model.prior
    rows = np.column_stack([four_terms(table_of(response, cell), arrays) for cell in range(len(prior.places))])
    noise = site.scenarios[0].noise.model.a + site.scenarios[0].noise.model.b * np.abs(
        four_terms(response.resistances, arrays)
    )
    return rows / noise[:, None], prior.deviation**2 * np.exp(-cdist(prior.places, prior.places)), prior.shares


@pytest.mark.parametrize("job", [line(), grid(), commands(line(), 10, channels=4)], ids=["line", "grid", "commands"])
def test_the_summary_has_the_dense_posterior(design, job):
    summary = design(job := merged(job, ERROR))
    rows, covariance, shares = linear_problem(job, summary["folder"])
    variances = np.diag(np.linalg.inv(rows.T @ rows + np.linalg.inv(covariance)))
    assert summary["expected_error"] == pytest.approx(np.sqrt(shares @ variances), rel=1e-4)
    assert read_result(summary["folder"]).error.ravel() == pytest.approx(variances[: summary["cells"]] ** 0.5, rel=1e-3)


@pytest.mark.long
def test_the_study_against_monte_carlo(design):
    keys = {"design.objective": "error", "candidates.set": "complete"}
    keys["prior.correlation"] = {"horizontal": 8.0, "vertical": 2.5}
    job = load_job(JOBS / "line48_syscal.toml", keys).model_dump(exclude_unset=True)
    summary = design(job)
    random = np.random.default_rng(0)
    rows, covariance, shares = linear_problem(job, summary["folder"])
    models = np.linalg.cholesky(covariance) @ random.standard_normal((len(covariance), 2000))
    data = rows @ models + random.standard_normal((len(rows), 2000))
    images = covariance @ rows.T @ np.linalg.solve(rows @ covariance @ rows.T + np.eye(len(rows)), data)
    assert summary["expected_error"] == pytest.approx(np.sqrt(shares @ ((images - models) ** 2).mean(axis=1)), rel=0.02)
    assert summary["injections"] == 60
    assert round(summary["expected_error"], 3) <= 0.373


@pytest.mark.long
@pytest.mark.parametrize("engine", ["tables", "pairs", "sampled"])
def test_each_objective_wins_by_its_own_measure(design, request, engine):
    if engine == "sampled":
        request.getfixturevalue("as_if_large")
    job = line(20, noise=NOISE, design={"measurements": 60})
    job = job if engine == "tables" else commands(job, 12, channels=5)
    resolving = design(job)
    careful = design(job, design__objective="error")
    assert careful["engine"] == ("tables" if engine == "tables" else "pairs")
    assert careful["expected_error"] < resolving["expected_error"] < resolving["conventional"]["expected_error"]
    assert resolving["relative_resolution"] > careful["relative_resolution"]


def test_a_target_is_served_and_the_certificate_holds(design):
    job = merged(line(design={"measurements": 40}), ERROR)
    aimed = job | {"target": {"boxes": [{"x": [2.0, 5.0], "depth": [1.0, 2.5]}]}}
    summary = design(aimed, design__bound=True)
    assert summary["expected_error"] < 0.97 * hpc_erto.evaluate(aimed, design(job)["folder"])["expected_error"]
    assert 0.93 * summary["expected_error"] < summary["expected_error_bound"] <= summary["expected_error"]


@pytest.mark.long
@pytest.mark.parametrize(("objective", "measure"), [("resolution", "relative_resolution"), ("error", "expected_error")])
def test_one_design_for_two_grounds_has_the_best_worse_case(design, objective, measure):
    """One ground is the harder for any design, so a case is judged against that ground's own design."""
    grounds = {
        "wet": {"resistivity": 300.0, "layers": [{"thickness": 1.5, "resistivity": 10.0}]},
        "dry": {"resistivity": 10.0, "layers": [{"thickness": 1.5, "resistivity": 300.0}]},
    }
    job = commands(line(noise=NOISE, design={"objective": objective}), 30, channels=5)
    both = job | {"scenarios": [{"name": name, "ground": ground} for name, ground in grounds.items()]}
    summary = design(both)
    figures = [summary["scenarios"][name][measure] for name in grounds]
    alone = [hpc_erto.evaluate(job | {"ground": ground}, summary["folder"])[measure] for ground in grounds.values()]
    assert figures == pytest.approx(alone, rel=1e-6)
    singles = [hpc_erto.evaluate(both, design(job | {"ground": ground})["folder"]) for ground in grounds.values()]
    crossed = np.array([[single["scenarios"][name][measure] for name in grounds] for single in singles])
    shortfalls = np.abs(np.vstack([figures, crossed]) / np.diag(crossed) - 1).max(axis=1)
    assert shortfalls[0] < 0.5 * shortfalls[1:].min()


def test_weights_shift_a_design_between_targets(design):
    def served(weight):
        targets = {"west": [1.0, 5.0], "east": [10.0, 14.0]}
        scenarios = [
            {"name": name, "target": {"boxes": [{"x": x, "depth": [1.0, 3.0]}]}} for name, x in targets.items()
        ]
        scenarios[0]["weight"] = weight
        summary = design(line(design={"measurements": 30}) | {"scenarios": scenarios})
        west, east = (summary["scenarios"][name]["relative_resolution"] for name in targets)
        assert summary["relative_resolution"] == pytest.approx((weight * west + east) / (weight + 1))
        return west - east

    assert served(10.0) > 0.05 > -0.05 > served(0.1)
