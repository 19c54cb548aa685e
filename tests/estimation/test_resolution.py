"""Rc and R against dense textbook algebra, exact and from a sample."""

import numpy as np
import pytest
from support import (
    all_candidates,
    commands,
    dense_resolution,
    engine_for,
    four_terms,
    grid,
    ground_of,
    jacobian,
    read_sequence,
    response_of,
    running,
)

import hpc_erto
from hpc_erto.estimation.constraint import roughness
from hpc_erto.estimation.expected_error import CellErrors


@pytest.mark.parametrize("constraint", ["damping", "roughness"])
@pytest.mark.parametrize("noise", [None, {"a": 0.01, "b": 0.02}])
def test_reported_figures_are_those_of_the_sequence_written(design, tmp_path, constraint, noise):
    job = grid(5, 3, model={"constraint": constraint, "padding": 0.5}, design={"measurements": 60}) | (
        {"noise": noise} if noise else {}
    )
    summary = design(job)
    site, response = response_of(job)
    matrix = (
        roughness(ground_of(site).cells.neighbours(), ground_of(site).cells.count).toarray()
        if constraint == "roughness"
        else None
    )

    def resolution(arrays):
        weights = (
            0.01 / (noise["b"] + noise["a"] / np.abs(four_terms(response.resistances, arrays)))
            if noise
            else np.ones(len(arrays))
        )
        return dense_resolution(jacobian(ground_of(site).cells, response, arrays) * weights[:, None], 0.001, matrix)

    with engine_for(job) as (study, _):
        comprehensive = resolution(all_candidates(study))
    numbers, factors = read_sequence(summary["folder"])
    assert factors == pytest.approx(100 / four_terms(response.resistances, numbers - 1), rel=1e-9)
    assert summary["mean_resolution"] == pytest.approx(resolution(numbers - 1).mean(), abs=1e-8)
    assert summary["relative_resolution"] == pytest.approx((resolution(numbers - 1) / comprehensive).mean(), abs=1e-7)
    assert summary["relative_resolution"] > summary["conventional"]["relative_resolution"]
    # A sequence that is not its own mirror image, with an array that is no candidate.
    lopsided = np.vstack([numbers[:25], [1, 15, 7, 3]])
    np.savetxt(tmp_path / "s.txt", lopsided, "%d")
    assert hpc_erto.evaluate(job, tmp_path / "s.txt")["mean_resolution"] == pytest.approx(
        resolution(lopsided - 1).mean(), abs=1e-8
    )


def test_roughness_is_first_differences():
    matrix = roughness(np.array([[0, 1], [1, 2]]), 3).toarray()
    assert matrix.tolist() == [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]


@pytest.mark.long
@pytest.mark.parametrize("constraint", ["damping", "roughness"])
def test_a_sampled_rc_is_within_its_stated_error(design, request, constraint):
    job = commands(grid(9, 4, candidates={"set": "complete"}, model={"constraint": constraint}), 20, model="syscal")
    listed = design(job)
    request.getfixturevalue("as_if_large")
    sampled = hpc_erto.evaluate(job, listed["folder"])
    assert listed["comprehensive"] == "exact"
    assert sampled["comprehensive"] == "estimated"
    assert sampled["mean_resolution"] == pytest.approx(listed["mean_resolution"], abs=1e-5)
    assert sampled["candidates"] == pytest.approx(listed["candidates"], rel=0.02)
    difference = abs(sampled["relative_resolution"] - listed["relative_resolution"])
    assert difference < sampled["relative_resolution_error"] < 0.02 * listed["relative_resolution"]
    assert design(job)["mean_resolution"] > 0.98 * listed["mean_resolution"]


def in_both_precisions(monkeypatch, path, readings, noise_floor):
    """The relative changes that float32 makes in the S_r and the expected error of some random arrays."""
    job = commands(grid(6, 3, candidates={"set": "complete"}, noise={"a": noise_floor, "b": 0.02}), 10, model="syscal")
    random = np.random.default_rng(0)
    np.savetxt(path, [1 + random.permutation(18)[:4] for _ in range(readings)], "%d")
    double = hpc_erto.evaluate(job, path)
    monkeypatch.setattr("hpc_erto.compute.linalg.precision.SINGLE_FROM", 1)
    single = hpc_erto.evaluate(job, path)
    return [abs(single[key] / double[key] - 1) for key in ("relative_resolution", "expected_error")]


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("readings", [30, 200], ids=["by readings", "by cells"])
def test_figures_in_float32_are_those_in_float64(request, monkeypatch, tmp_path, sampled, readings):
    if sampled:
        request.getfixturevalue("as_if_large")
    changes = in_both_precisions(monkeypatch, tmp_path / "s.txt", readings, noise_floor=0.03)
    assert min(changes) > 0  # float32 has been used
    assert max(changes) < 1e-4


def test_under_heavy_weights_only_the_sum_is_in_float32_and_is_checked_too(monkeypatch, tmp_path):
    monkeypatch.setattr("hpc_erto.estimation.resolution._HEAVIEST_IN_SINGLE", 0)
    with monkeypatch.context() as patch:
        assert 0 < in_both_precisions(patch, tmp_path / "s.txt", 200, noise_floor=0.03)[0] < 1e-4
    assert max(in_both_precisions(monkeypatch, tmp_path / "s.txt", 200, noise_floor=0.001)) == 0


def test_nearly_null_arrays_with_little_noise_are_scored_in_float64(monkeypatch, tmp_path):
    """Their rows are so large that float32 would be off by 0.08 % in S_r and by 0.5 % in the error."""
    assert max(in_both_precisions(monkeypatch, tmp_path / "s.txt", 200, noise_floor=0.001)) == 0


def test_only_the_sequence_that_needs_float64_gets_it(monkeypatch):
    job = grid(6, 3, candidates={"set": "complete"}, noise={"a": 0.001, "b": 0.02}, design={"symmetry": False})
    with engine_for(job) as (study, _), running() as runtime:
        random = np.random.default_rng(0)
        plain = all_candidates(study)
        nearly_null = np.array([random.permutation(18)[:4] for _ in range(200)])
        sequences = [plain[:1], nearly_null, plain[1:2]]
        double = np.array(list(map(CellErrors(study.problem, runtime).after, sequences)))
        monkeypatch.setattr("hpc_erto.compute.linalg.precision.SINGLE_FROM", 1)
        changes = np.abs(np.array(list(map(CellErrors(study.problem, runtime).after, sequences))) / double - 1).max(
            axis=1
        )
    assert (changes > 0).tolist() == [True, False, True]
    assert changes.max() < 1e-3
