from itertools import combinations

import numpy as np
import pytest
from support import (
    JOBS,
    all_candidates,
    dense_resolution,
    engine_for,
    grid,
    jacobian,
    line,
    read_sequence,
    reading_set,
    site_of,
)

import hpc_erto
from hpc_erto.formats.result import read_result


@pytest.mark.parametrize(("symmetry", "size"), [(True, 3), (False, 3), (False, 4)])
def test_bound_against_exhaustive_search(design, symmetry, size):
    job = line(
        6, model={"layers": 2, "damping": 0.05}, design={"measurements": size, "bound": True, "symmetry": symmetry}
    )
    summary = design(job)
    with engine_for(job) as (study, _):
        rows = jacobian(study.scenario.model.cells, study.response, all_candidates(study))
        best = max(
            study.problem.weights @ dense_resolution(rows[list(picks)], 0.05)
            for picks in combinations(range(len(rows)), size)
        )
    assert summary["relative_resolution"] <= best + 1e-9 <= summary["relative_resolution_bound"] + 1e-9
    assert summary["relative_resolution_bound"] < 1


def test_bound_holds_however_coarse_the_subspace(design):
    job = line(16, design={"bound": True})
    assert design(job, design__rank_tolerance=1.0)["relative_resolution_bound"] >= design(job)["relative_resolution"]


def test_no_bound_under_a_roughness(design):
    summary = design(line(model={"constraint": "roughness"}, design={"bound": True}))
    assert summary["relative_resolution_bound"] is None
    assert "roughness" in summary["bound_note"]


def test_sixteen_electrodes_beat_the_conventional_thirty_two(design):
    summary = design(JOBS / "placement_cap.toml")
    assert summary["electrodes_used"] <= 16
    assert summary["measurements"] >= 933
    assert summary["relative_resolution"] > 0.680


@pytest.mark.parametrize(
    "options",
    [{"measurements": 40}, {"measurements": 40, "method": "compare-r", "base": {"dipole_dipole": 0}},
     {"injections": 12}, {"relative_resolution": 0.25}],
)  # fmt: skip
def test_cap_holds_with_every_kind_of_budget(design, options):
    summary = design(line(20, instrument={"channels": 4}) | {"design": options | {"max_electrodes": 9}})
    assert len(np.unique(read_sequence(summary["folder"])[0])) <= 9


def test_noise_weights(design):
    noisy = line(24, design={"measurements": 300}) | {"noise": {"a": 0.005, "b": 0.01}}
    plain = design(line(24, design={"measurements": 300}))
    weighted = design(noisy)
    assert weighted["median_geometric_factor"] < plain["median_geometric_factor"]
    assert weighted["relative_resolution"] > hpc_erto.evaluate(noisy, plain["folder"])["relative_resolution"] + 0.01


@pytest.mark.parametrize("constraint", ["damping", "roughness"])
def test_automatic_damping(design, constraint):
    result = read_result(design(line(20, model={"damping": "auto", "layers": 8, "constraint": constraint}))["folder"])
    assert result.resolution_comprehensive[-1].mean() == pytest.approx(0.05, abs=1e-3)
    assert result.job["model"]["damping"] == result.summary["damping"]


@pytest.mark.parametrize("method", ["exchange", "greedy", "compare-r"])
def test_wanted_resolution(design, method):
    summary = design(line(20, design={"method": method}), design__relative_resolution=0.7)
    assert 0.7 <= summary["relative_resolution"] < 0.715
    history = read_result(summary["folder"]).history
    assert (np.diff(history[:, :2], axis=0) > 0).all()
    assert history[-1, 0] == summary["measurements"]


def test_targets_by_box_polygon_and_file_agree(tmp_path):
    def model_for(target):
        return site_of(line() | {"target": target}).scenarios[0].model

    box = model_for({"boxes": [{"x": [4.0, 8.0], "depth": [0.5, 2.0]}]})
    polygon = model_for({"polygons": [{"vertices": [[4, 0.5], [8, 0.5], [8, 2], [4, 2]]}]})
    table = np.column_stack([box.cells.centres[:, ::2], -3 * box.cell_weights.round()])
    np.savetxt(tmp_path / "change.csv", table, delimiter=",", header="x,depth,change", comments="")
    from_file = model_for({"file": str(tmp_path / "change.csv")})
    assert box.cell_weights.round().sum() == 4 * 3
    assert box.cell_weights.tolist() == polygon.cell_weights.tolist() == from_file.cell_weights.tolist()


def test_keep_a_sequence_and_replace_what_failed_electrodes_carried(design):
    first = design(grid())
    old = read_sequence(first["folder"])[0]
    base = {"file": str(first["folder"] / "sequence.csv")}
    longer = design(grid(design={"base": base, "measurements": 200}))
    assert all(reading in reading_set(read_sequence(longer["folder"])[0]) for reading in reading_set(old))
    repaired = design(grid(electrodes={"failed": [10]}) | {"design": {"base": base}})
    new = read_sequence(repaired["folder"])[0]
    assert len(new) == len(old)
    assert 10 in old
    assert 10 not in new
    assert all(reading in reading_set(new) for reading in reading_set(old[(old != 10).all(axis=1)]))


@pytest.mark.parametrize("kind", ["pole-dipole", "pole-pole"])
@pytest.mark.parametrize("remotes", [{}, {"remote_current": [-40.0, 5.0, 0.0], "remote_potential": [60.0, 0.0, 0.0]}])
def test_designs_with_remotes(design, kind, remotes):
    job = line(
        electrodes=remotes, candidates={"arrays": [kind]}, design={"measurements": 60}, instrument={"channels": 4}
    )
    summary = design(job)
    numbers, factors = read_sequence(summary["folder"])
    assert (numbers[:, 1] == 0).all()
    assert (numbers[:, 3] == 0).all() == (kind == "pole-pole")
    assert (factors > 0).all()
    assert hpc_erto.evaluate(job, summary["folder"])["relative_resolution"] == pytest.approx(
        summary["relative_resolution"]
    )


def test_everything_at_once(design):
    job = line(
        24, model={"constraint": "roughness", "damping": "auto", "layers": 9}, electrodes={"failed": [11]},
        design={"electrode_penalty": 1.0, "max_electrodes": 14, "measurements": 150},
    ) | {"noise": {"a": 0.001, "b": 0.02}, "target": {"boxes": [{"x": [8.0, 14.0], "depth": [0.5, 3.0]}]}}  # fmt: skip
    summary = design(job)
    assert summary["measurements"] == 150
    assert summary["electrodes_used"] <= 14
    assert 11 not in summary["electrodes_to_install"]
    assert summary["relative_resolution"] > summary["conventional"]["relative_resolution"]
