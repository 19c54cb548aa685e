"""Published figures, and their independent recomputation where the two differ."""

import numpy as np
import pytest
from support import JOBS, grid, line, read_sequence, reading_set, site_of

import hpc_erto
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.survey.arrays import ALPHA, BETA, GAMMA, is_symmetric, kinds


@pytest.mark.long
@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({}, {"compare-r": 0.958, "bgs-cr": 0.951, "bgs": 0.905, "eth": 0.831}),
        ({"design__measurements": 585}, {"compare-r": 0.842, "bgs": 0.654, "eth": 0.656}),
        ({"model__damping": 0.01}, {"compare-r": 0.874, "bgs-cr": 0.855, "bgs": 0.773, "eth": 0.672}),
    ],
)
def test_loke_2010(design, overrides, expected):
    found = {
        name: design(JOBS / "line30_compare_r.toml", design__method=name, **overrides)["relative_resolution"]
        for name in expected
    }
    assert found == pytest.approx(expected, abs=0.003)


@pytest.mark.long
@pytest.mark.parametrize(("method", "expected"), [("symmetric", 0.685), ("multi-step", 0.753), ("compare-r", 0.771)])
def test_qu_2026(design, method, expected):
    assert design(JOBS / "line48.toml", design__method=method)["relative_resolution"] == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.long
@pytest.mark.parametrize(("beta", "electrodes", "expected"), [(0.0, 31, 0.793), (2.0, 19, 0.744), (5.0, 16, 0.677)])
def test_uhlemann_2018(design, beta, electrodes, expected):
    summary = design(JOBS / "placement.toml", design__electrode_penalty=beta)
    assert summary["relative_resolution"] == pytest.approx(expected, abs=0.02)
    assert abs(summary["electrodes_used"] - electrodes) <= 2
    assert summary["electrodes_to_install"] == np.unique(read_sequence(summary["folder"])[0]).tolist()


@pytest.mark.long
def test_default_method_on_the_lines(design):
    small = design(JOBS / "line30_small.toml")
    assert small["measurements"] in (412, 413)
    assert small["relative_resolution"] >= 0.833
    assert 0 < 1 - small["relative_resolution"] / small["relative_resolution_bound"] < 0.01
    assert small["polarisation_exceptions"] == 0
    assert design(JOBS / "line48.toml")["relative_resolution"] >= 0.772


@pytest.mark.long
def test_default_method_on_the_grid(design):
    summary = design(JOBS / "grid21x8.toml")
    assert summary["cells"] == 5544
    assert summary["measurements"] == 3152
    assert summary["conventional"]["measurements"] == 3152
    assert summary["mean_resolution_comprehensive"] == pytest.approx(0.199, abs=5e-4)
    assert summary["conventional"]["mean_resolution"] == pytest.approx(0.081, abs=5e-4)
    assert summary["relative_resolution"] >= 0.548
    assert summary["mean_resolution"] >= 0.147


@pytest.mark.parametrize("method", METHODS)
def test_every_method_meets_the_budget_on_a_grid_and_keeps_its_base(design, method):
    job = grid(9, 3, design={"method": method, "measurements": 150, "base": {"dipole_dipole": 1}})
    numbers = read_sequence(design(job)["folder"])[0]
    readings = reading_set(numbers)
    assert 146 < len(numbers) <= 150
    assert len(set(map(str, readings))) == len(numbers)
    assert all([[n, n + 1], [n + 2, n + 3]] in readings for n in range(1, 7))
    if method == "symmetric":
        assert is_symmetric(numbers - 1, site_of(job).layout.points).all()


@pytest.mark.parametrize(("name", "kind"), [("alpha", ALPHA), ("beta", BETA), ("gamma", GAMMA)])
def test_random_sets_are_of_their_kind_and_follow_the_seed(design, name, kind):
    job = line(design={"method": f"random-{name}"})
    first, again, other = (read_sequence(design(job, design__seed=seed)["folder"])[0] for seed in (1, 1, 2))
    assert (kinds(first - 1, site_of(job).layout.points) == kind).all()
    assert reading_set(first) == reading_set(again) != reading_set(other)


def test_single_steps_of_compare_r_are_greedy(design):
    job = line(12, design={"measurements": 70, "base": {"dipole_dipole": 2}, "rank_tolerance": 0.0})
    single = design(job, design__method="compare-r", design__step=0.0)
    greedy = design(job, design__method="greedy")
    assert single["relative_resolution"] == pytest.approx(greedy["relative_resolution"], abs=1e-9)


def test_a_stalling_switch_lands_between_the_two_stages(design):
    job = line(24, design={"measurements": 700, "switch": "stall"})
    values = [
        design(job, design__method=name)["relative_resolution"] for name in ("symmetric", "multi-step", "compare-r")
    ]
    assert values[0] + 0.01 < values[1] < values[2]


@pytest.mark.parametrize("method", ["exchange", "greedy", "compare-r", "random"])
def test_a_budget_of_every_candidate(design, method):
    job = line(8, design={"method": method, "measurements": 1})
    count = hpc_erto.plan(job)["candidates"]
    summary = design(job, design__measurements=count)
    assert summary["measurements"] == count
    assert summary["relative_resolution"] == pytest.approx(1)
