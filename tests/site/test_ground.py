"""Real set-ups: each gives the right geometric factor, or a refusal whose advice does."""

import numpy as np
import pytest
from cylinder import cylinder_resistances
from support import (
    DATA,
    QUIET,
    all_candidates,
    commands,
    engine_for,
    four_terms,
    from_file,
    ground_of,
    jacobian,
    line,
    read_sequence,
    response_of,
    run,
    site_of,
    write_job,
)

import hpc_erto
from hpc_erto import InputError
from hpc_erto.physics import halfspace

GROUND = DATA / "ground"
LAKE = [{"thickness": 3.0, "resistivity": 20.0}]


def job_of(name, electrodes=(), **ground):
    if "mesh" in ground:
        ground["mesh"] = str(GROUND / ground["mesh"])
    return QUIET | {
        "electrodes": {"file": str(GROUND / name), **dict(electrodes)},
        "ground": ground,
        "design": {"measurements": 80},
    }


@pytest.mark.parametrize(
    ("job", "array", "factor"),
    [
        (
            job_of("ring.ohm", mesh="disc.msh", walls={"x": [-0.3, 0.3], "y": [-1.0, 1.0], "depth": 0.6}),
            "2 3 10 9",
            47.25,
        ),
        (job_of("ring.ohm", mesh="disc.msh", closed=True), "2 3 10 9", 47.25),
        (job_of("ring.ohm", closed=True), "2 3 10 9", 47.25),
        (job_of("column.shm", mesh="column.vtk", closed=True), "10 18 14 22", 9.62),
        (job_of("depth_in_y.shm", {"up": "y"}), "11 20 16 17", 96.0),
        (job_of("section_y.shm", {"up": "y"}, mesh="section.msh"), "1 2 7 6", 1508),
        (job_of("holes_absolute.csv", surface=213.0), "1 2 11 6", 232),
        (job_of("holes_inclined.csv", surface=150.0), "3 4 6 5", 38.5),
        (job_of("lake_bed.csv", layers=LAKE, surface=0.0), "1 2 4 3", 76.0),
        (job_of("lake_bed.csv", water={"level": 0.0, "resistivity": 20.0}), "1 2 4 3", 76.0),
        (job_of("water_layer.dat"), "13 14 16 15", 151.4),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_geometric_factors(job, array, factor):
    uniform = response_of(job)[1].uniform
    assert abs(1 / four_terms(uniform, np.array([array.split()], int) - 1)[0]) == pytest.approx(factor, rel=0.01)


@pytest.mark.parametrize(
    ("job", "advice"),
    [
        (job_of("ring.ohm"), "ground.closed = true"),
        (job_of("column.shm", mesh="column.vtk"), "ground.closed = true"),
        (job_of("column.shm", closed=True), "ground.ends"),
        (job_of("depth_in_y.shm"), "electrodes.up = 'y'"),
        (job_of("depth_in_y.shm", {"up": "z", "buried": True}), "buried = true has no effect"),
        (job_of("section_y.shm", mesh="section.msh"), "electrodes.up = 'y'"),
        (job_of("section_y.shm", {"buried": True}, mesh="section.msh"), "electrodes.up = 'y'"),
        (job_of("holes_absolute.csv"), "ground.surface"),
        (job_of("holes_absolute.csv", {"buried": True}), "ground.surface"),
        (job_of("holes_inclined.csv"), "inclined holes.*ground.surface"),
        (job_of("lake_bed.csv", layers=LAKE), "ground.surface = 0"),
        (job_of("lake_bed.csv", water={"level": -4.0, "resistivity": 20.0}), "no effect"),
        (job_of("degrees.csv"), "electrodes.coordinates = 'degrees'"),
        (line(ground={"closed": True}), "ground.mesh"),
        (line(ground={"refinement": 2}), "no effect"),
        (line(electrodes={"up": "y"}), "no effect"),
        (line(ground={"blocks": [{"z": [5.0, 9.0], "resistivity": 1.0}]}), r"blocks\[1\] has no effect"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_two_possible_grounds_are_refused(job, advice):
    with pytest.raises(InputError, match=advice):
        site_of(job)


@pytest.mark.long
@pytest.mark.parametrize("shape", ["upright ring", "level ring", "column"])
def test_bodies_without_a_mesh_match_the_series(within, tmp_path, shape):
    levels, count = ([0.1, 0.2, 0.3], 8) if shape == "column" else ([0.0], 16)
    angles = 2 * np.pi * np.arange(count) / count
    points = np.array([[0.2 * np.cos(angle), 0.2 * np.sin(angle), z] for z in levels for angle in angles])
    ground = {"closed": True} | ({"ends": [0.0, 0.45]} if shape == "column" else {})
    given = points[:, [0, 2, 1]] if shape == "upright ring" else points
    with engine_for(
        from_file(tmp_path / "e.csv", given + 7, ground=ground | ({"ends": [7.0, 7.45]} if shape == "column" else {}))
    ) as (study, _):
        arrays = all_candidates(study)
        exact = cylinder_resistances(points, 0.2, *ground.get("ends", [-2.0, 2.0]))
        misses = np.abs(four_terms(study.response.uniform, arrays) / four_terms(exact, arrays) - 1)
        within(f"a {shape.split()[-1]}, against the series for an insulated cylinder", misses, 0.01)
        assert jacobian(study.scenario.model.cells, study.response, arrays[::20]).sum(axis=1) == pytest.approx(
            1, abs=0.02
        )
        assert study.candidates.space.options.name == "complete"
        assert study.scenario.ground.mesh.closed


@pytest.mark.long
@pytest.mark.parametrize("name", ["tunnel_surface.shm", "tunnel_wall.shm"])
def test_a_tunnel_agrees_with_pygimli(within, name):
    pygimli = pytest.importorskip("pygimli")
    ert = pytest.importorskip("pygimli.physics.ert")
    with engine_for(job := job_of(name, mesh="tunnel.msh")) as (study, _):
        arrays = all_candidates(study)
        site = site_of(job)
    mesh = pygimli.Mesh(2)
    for node in site.layout.frame.to_world(ground_of(site).mesh.nodes):
        mesh.createNode(node[0], node[2], 0.0)
    for element in ground_of(site).mesh.elements.tolist():
        mesh.createCell(element)
    mesh.createNeighborInfos()
    for face in (face for face in mesh.boundaries() if face.outside()):
        x, z, _ = face.center()
        face.setMarker(-2 if z < -1e-6 and np.hypot(x, z) > 50 else -1)
    data = ert.createData(elecs=site.layout.positions[:, ::2], schemeName="dd")
    data.resize(len(arrays))
    for key, column in zip("abmn", arrays.T, strict=True):
        data[key] = column.astype(float)
    data["valid"] = data["k"] = np.ones(len(arrays))
    theirs = ert.simulate(
        mesh.createH2().createH2().createP2(), scheme=data, res=1.0, sr=False, calcOnly=True, verbose=False
    )
    misses = np.abs(four_terms(study.response.uniform, arrays) / np.array(theirs["u"]) - 1)
    within("a tunnel, against pyGIMLi", misses, 0.02)
    assert site.assumed["surface"] == "flat at z = 0"
    assert site.assumed["buried"] == 16 * ("wall" in name)


def test_electrodes_that_float_see_two_layers():
    water = {"level": 0.0, "resistivity": 10.0}
    floating = response_of(job_of("listed_remote.dat", water=water, surface=-4.0))[1]
    layered = response_of(line(16, 5.0, ground={"layers": [{"thickness": 4.0, "resistivity": 10.0}]}))[1]
    arrays = np.array([[0, 1, n, n + 1] for n in range(2, 9)])
    assert four_terms(floating.resistances, arrays) == pytest.approx(four_terms(layered.resistances, arrays), rel=0.01)


def test_degrees_are_projected():
    site = site_of(job_of("degrees.csv", {"coordinates": "degrees"}))
    assert site.layout.spacing == pytest.approx(np.hypot(0.00021 * 70_800, 0.00018 * 111_240), rel=1e-3)


def test_a_listed_remote_is_placed(design, tmp_path):
    summary = design(job_of("listed_remote.dat"))
    assert summary["electrodes"] == 16
    assert summary["cells"] == 150
    assert summary["ground"]["remote_current"] == [-600, 0, 0]
    own = hpc_erto.evaluate(job_of("listed_remote.dat"), GROUND / "listed_remote.dat")
    assert own["relative_resolution"] == pytest.approx(0.43, abs=0.03)
    job = from_file(tmp_path / "e.csv", [[x, 0, 0] for x in (*range(12), 300)], candidates={"arrays": ["pole-dipole"]})
    with pytest.raises(InputError, match=r"listed_remotes = \[13\]"):
        site_of(job)
    assert site_of(job, {"electrodes.listed_remotes": [13]}).layout.remotes[0].tolist() == [300, 0, 0]


def test_arrays_beyond_the_limit_on_k_are_counted(caplog):
    figures = hpc_erto.evaluate(job_of("huge_factors.shm"), GROUND / "huge_factors.shm")
    assert figures["beyond_factor_limit"] == 68
    assert "68 of the 188" in caplog.text


def test_a_level_ring_must_say_whether_it_is_closed(tmp_path):
    angles = np.arange(12) * np.pi / 6
    job = from_file(tmp_path / "e.csv", 9 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))
    with pytest.raises(InputError, match=r"ground\.closed = true .* or false"):
        site_of(job)
    assert site_of(job, {"ground.closed": False}).assumed["closed"] is False


def test_holes_on_a_slope_keep_the_slope(tmp_path):
    points = [[x, 0, 100 + 0.2 * x] for x in range(10)] + [[4.5, 0, 99.5 - depth] for depth in range(5)]
    site = site_of(from_file(tmp_path / "e.csv", points))
    assert site.assumed["buried"] == 5
    assert site.assumed["surface"] == "through the electrodes, from z = 100 to 101.8"


@pytest.mark.long
@pytest.mark.parametrize("ground", [{}, {"physics": "finite-element"}])
def test_crossing_cables_keep_both_numbers(design, tmp_path, ground):
    points = np.array([[x - 3.0, 0, 0] for x in range(7)] + [[0, y - 3.0, 0] for y in range(7)])
    job = commands(from_file(tmp_path / "e.csv", points, ground=ground, model={"padding": 1.0}), 12, channels=4)
    summary = design(job)
    numbers, factors = read_sequence(summary["folder"])
    assert summary["electrodes"] == 14
    assert summary["ground"]["shared_places"] == 1
    assert not ((numbers == 4).any(axis=1) & (numbers == 11).any(axis=1)).any()
    assert factors == pytest.approx(halfspace.flat_factors(points, numbers - 1), rel=0.01)


@pytest.mark.long
def test_design_plan_and_report_state_what_was_assumed(tmp_path):
    job = write_job(tmp_path / "job.toml", job_of("holes_absolute.csv", surface=213.0) | {"output": {"report": True}})
    texts = [run("plan", job).stdout, run("design", job, "-o", tmp_path / "out").stdout]
    for text in (*texts, (tmp_path / "out/report.html").read_text()):
        assert (
            "open ground; its surface flat at z = 213; z up; 20 electrodes buried; a spacing of 1 m; any remotes"
            in text
        )
