"""Nothing that a job or its files say of the site is set aside."""

from pathlib import Path

import numpy as np
import pytest
from exact_grounds import two_layers
from support import FAULTS, four_terms, from_file, grid, ground_of, line, merged, read_sequence, response_of, site_of
from surveys import usual_arrays, write_data

from hpc_erto import InputError
from hpc_erto.job.starting import starter

RELIEFS = {
    "a bank": lambda y: -np.clip((abs(y) - 6) / 2, 0, 3),
    "a cliff": lambda y: -np.clip(2 * (y - 9), 0, 20),
    "a ditch": lambda y: -0.5 * np.clip(1 - abs(y - 3), 0, 1),
    "a gentle ridge": lambda y: -0.025 * abs(y),
    "an even slope": lambda y: 0.3 * y,
}


def beside(path, relief):
    points = [[x, y, 50 + relief(y)] for x in (-300, 300) for y in (-300, *range(-30, 31), 300)]
    np.savetxt(path, points, delimiter=",", header="x,y,z", comments="")
    return line(ground={"topography": str(path)})


@pytest.mark.long
def test_a_line_along_a_crest(fault, image, design):
    fault("crest-line-ignores-dem")
    assert image("job.toml", "data.csv")["model"]["resistivity"] == pytest.approx(100, rel=0.005)
    numbers, factors = read_sequence(design("job.toml")["folder"])
    flat = 2 * np.pi / four_terms(1 / (np.abs(np.subtract.outer(*[np.arange(17)] * 2)) + np.eye(17)), numbers)
    assert factors / flat == pytest.approx(1 - 2 * np.arctan(0.5) / np.pi, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("name", RELIEFS)
def test_the_physics_is_3d_where_relief_changes_a_reading_by_more_than_its_noise(tmp_path, name):
    job = beside(tmp_path / "terrain.csv", RELIEFS[name])
    arrays = usual_arrays(16) - 1
    flat = 1 / (2 * np.pi * (np.abs(np.subtract.outer(*[np.arange(16)] * 2)) + np.eye(16)))
    true = response_of(merged(job, {"model": {"dimensions": 3, "padding": 1.0}}))[1].uniform
    change = np.abs(four_terms(true, arrays) / four_terms(flat, arrays) - 1).max()
    assert ground_of(site_of(job)).cells.planar == (change < 0.02)


def test_noisier_readings_or_the_job_keep_the_section(tmp_path):
    job = beside(tmp_path / "terrain.csv", RELIEFS["a ditch"])
    assert ground_of(site_of(job, {"noise.b": 0.1})).cells.planar
    assert ground_of(site_of(job, {"model.dimensions": 2})).cells.planar


@pytest.mark.parametrize(
    "sections",
    [
        {"ground": {"blocks": [{"x": [4, 8], "y": [2, 5], "depth": [0, 2], "resistivity": 10.0}]}},
        {"ground": {"circles": [{"x": 5, "y": 0, "depth": 2, "radius": 1.0, "resistivity": 10.0}]}},
        {"target": {"boxes": [{"x": [4, 8], "y": [2, 5]}]}},
    ],
)
def test_a_body_or_a_target_beside_a_line_is_not_drawn_out_along_strike(sections):
    assert not ground_of(site_of(line(10, **sections))).cells.planar


def test_files_of_another_place_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"outside ground\.topography.*x from 468200"):
        site_of(FAULTS / "dem-elsewhere/job.toml")
    (tmp_path / "image.csv").write_text("x,z,resistivity\n468200,0,10\n468210,-5,20\n")
    with pytest.raises(InputError, match="same coordinates"):
        site_of(line(ground={"resistivity_file": str(tmp_path / "image.csv")}))


def test_depths_are_not_taken_for_elevations_far_under_a_terrain(tmp_path):
    (tmp_path / "terrain.csv").write_text("x,z\n-10,250\n20,251\n")
    holes = [[x, 0, -depth] for x in (0, 4) for depth in range(1, 7)]
    with pytest.raises(InputError, match="may count from the surface"):
        site_of(from_file(tmp_path / "e.csv", holes, ground={"topography": str(tmp_path / "terrain.csv")}))


def test_the_model_holds_a_deep_target(design):
    assert design(FAULTS / "target-below-model/job.toml")["expected_error"] == pytest.approx(0.612, abs=0.005)
    with pytest.raises(InputError, match=r"raise model\.layers to 22"):
        site_of(FAULTS / "target-below-model/job.toml", {"model.layers": 10})


@pytest.mark.parametrize(
    ("job", "target", "volume"),
    [
        (line(), {"boxes": [{"x": [12, 22], "depth": [0, 9]}]}, 90),
        (line(), {"boxes": [{"x": [-5, 3], "z": [-8, 0]}]}, 64),
        (line(), {"polygons": [{"vertices": [[0, 0], [20, 0], [20, 10]]}]}, 100),
        (grid() | {"model": {}}, {"boxes": [{"x": [4, 13], "y": [-6, 2], "depth": [0, 5]}]}, 360),
    ],
)
def test_and_one_beyond_the_electrodes(job, target, volume):
    model = site_of(job | {"target": target}).scenarios[0].model
    sides = np.diff(model.cells.bounds, axis=1)[:, 0]
    assert model.cell_weights @ np.where(np.isfinite(sides), sides, 1).prod(axis=1) == pytest.approx(volume, rel=0.08)


def test_all_scenarios_have_the_cells_of_the_deepest_target():
    scenarios = [{"name": "all"}, {"name": "deep", "target": {"boxes": [{"depth": [2, 12]}]}}]
    shallow, deep = (each.model.cells.depth for each in site_of(line() | {"scenarios": scenarios}).scenarios)
    assert shallow.tolist() == deep.tolist()
    assert deep[-1] >= 12


@pytest.mark.long
def test_a_one_channel_meter_stays_one(fault, design):
    fault("supersting-r1-as-eight-channels")
    Path("job.toml").write_text(starter(Path("job.toml"), Path("old.stg"), None, 20))
    assert "\nchannels = 1 " in Path("job.toml").read_text()
    summary = design("job.toml", ground__survey=None, instrument__channels=None)
    assert (summary["readings"], summary["injections"]) == (60, 60)


@pytest.mark.long
def test_a_trunk(fault, image):
    fault("ring")
    with pytest.raises(InputError, match=r"ground\.closed"):
        image("ring.toml", "trunk.csv")
    assert image("ring.toml", "trunk.csv", ground__closed=True)["model"]["resistivity"] == pytest.approx(100, rel=0.03)


def test_a_remote_beside_the_line_that_would_spoil_the_deep_ground_is_refused(tmp_path, image):
    places = np.vstack([np.outer(np.arange(16), [1.0, 0, 0]), [[-6.0, 8, 0], [1e8, 0, 0]]])
    numbers = np.array([[a, 0, a + n, a + n + 1] for a in range(1, 16) for n in range(1, 9) if a + n < 16])
    data = write_data(tmp_path / "data.csv", 100 * two_layers(places, 2.0, 0.1), numbers)
    with pytest.raises(InputError, match=r"model\.dimensions = 3"):
        image(line(electrodes={"remote_current": [-6.0, 8, 0]}), data)
