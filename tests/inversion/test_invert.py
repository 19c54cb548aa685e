"""`invert`, as a user meets it."""

import json
import signal
import subprocess

import meshio
import numpy as np
import pytest
from exact_grounds import contact, two_layers
from support import PROGRAM, four_terms, from_file, grid, ground_of, line, merged, run, site_of, write_job
from surveys import (
    any_arrays,
    assert_same_image,
    block_survey,
    read_model,
    table_over,
    typical,
    usual_arrays,
    write_data,
)

import hpc_erto
from hpc_erto import InputError

COUNT = 20
LINE = {key: value for key, value in line(COUNT).items() if key != "design"}
POSITIONS = np.outer(np.arange(COUNT), [1.0, 0, 0])
CONTACT = 30 * contact(POSITIONS, 0.0, 9.0 + 1e-9, 6.0)  # 30 Ωm, and 180 Ωm beyond x = 9


@pytest.fixture
def invert(tmp_path):
    def inverted(job, table, numbers, name="image", **options):
        summary = hpc_erto.invert(job, write_data(tmp_path / f"{name}.csv", table, numbers, **options), tmp_path / name)
        return summary, read_model(tmp_path / name)

    return inverted


def assert_shows_the_contact(model):
    assert typical(model, x=(2, 7), z=(-2, 0)) == pytest.approx(30, rel=0.1)
    assert typical(model, x=(11, 17), z=(-2, 0)) == pytest.approx(180, rel=0.1)


def test_it_writes_the_image_its_error_and_its_fit(tmp_path):
    job = write_job(tmp_path / "job.toml", {"electrodes": LINE["electrodes"], "output": {"title": "<b>North</b>"}})
    data = write_data(tmp_path / "data.csv", CONTACT, usual_arrays(COUNT))
    folder = tmp_path / "image"
    done = run("invert", job, data, "-o", folder, "--json")
    summary = json.loads(done.stdout)
    model = read_model(folder)
    assert summary == json.loads((folder / "summary.json").read_text())
    assert "step 1" in done.stderr
    assert model.dtype.names == ("x", "y", "z", "resistivity", "error")
    assert_shows_the_contact(model)
    assert model["error"][model["z"] > -1].mean() < 0.6 * model["error"][model["z"] < -5].mean()
    assert summary["fitted"]
    assert 0.5 < summary["chi_squared"] < 1.2
    assert summary["readings"] == len(usual_arrays(COUNT)) == len((folder / "fit.csv").read_text().splitlines()) - 1
    assert meshio.read(folder / "model.vtu").cell_data["resistivity"][0] == pytest.approx(
        model["resistivity"], rel=1e-5
    )
    assert "&lt;b&gt;North" in (folder / "report.html").read_text()
    for name in ("model.csv", "model.vtu"):
        mesh = ground_of(site_of(line(COUNT, ground={"resistivity_file": str(folder / name)}))).mesh
        assert mesh.resistivities[mesh.cells == 14] == pytest.approx(model["resistivity"][14], rel=1e-5)


def test_it_estimates_the_noise_unless_the_job_states_it(invert):
    estimated = invert(LINE, CONTACT, usual_arrays(COUNT), noise=(0.0, 0.07))[0]
    assert estimated["noise"]["b"] == pytest.approx(0.07, rel=0.2)
    job = merged(
        LINE, {"noise": {"a": 0.001, "b": 0.06}, "prior": {"deviation": 0.7, "correlation": {"vertical": 2.0}}}
    )
    stated = invert(job, CONTACT, usual_arrays(COUNT), "stated", noise=(0.0, 0.07))[0]
    assert stated["noise"] == {"a": 0.001, "b": 0.06}
    assert stated["prior"]["deviation"] == 0.7
    assert stated["prior"]["correlation"]["vertical"] == 2.0
    assert stated["estimated"] == ["horizontal", "misplacement"]


def test_the_prior_follows_the_ground(invert):
    mild, strong = (
        invert(LINE, 5e4 * two_layers(POSITIONS, 1.5, contrast), usual_arrays(COUNT), str(contrast))[0]
        for contrast in (0.8, 0.05)
    )
    assert mild["prior"]["deviation"] < 0.25
    assert strong["prior"]["deviation"] > 0.6
    assert mild["resistivity"]["highest"] == pytest.approx(5e4, rel=0.1)


def test_readings_of_either_sign_are_data(invert):
    drawn = any_arrays(COUNT, 4000)
    turned = four_terms(contact(POSITIONS, 0.0, 99.0, 1.0), drawn - 1) * four_terms(CONTACT, drawn - 1) < 0
    summary, model = invert(LINE, CONTACT, np.vstack([drawn[:280], drawn[turned][:20]]), noise=(0.002, 0.02))
    assert summary["readings"] == 300
    assert summary["outliers"] <= 2
    assert_shows_the_contact(model)


def test_outliers_are_found_and_leave_the_image_alone(invert, tmp_path):
    numbers = usual_arrays(COUNT)
    factors = np.ones(len(numbers))
    bad = np.random.default_rng(1).permutation(len(numbers))[:18]
    factors[bad] = np.resize([-1, 3, 0.01, 1.5, 100, 0.5], 18)
    summary, model = invert(LINE, CONTACT, numbers, spoil=lambda values: values * factors)
    flagged = np.flatnonzero(np.genfromtxt(tmp_path / "image/fit.csv", delimiter=",", names=True)["outlier"])
    assert set(bad) <= set(flagged)
    assert summary["outliers"] == len(flagged) <= 20
    assert summary["noise"]["b"] == pytest.approx(0.02, rel=0.3)
    assert_shows_the_contact(model)


def test_misplaced_electrodes_are_allowed_for(invert):
    moved = POSITIONS + np.outer(np.random.default_rng(0).normal(0, 0.05, COUNT), [1, 0, 0])
    summary, model = invert(LINE, 100 * contact(moved, 0.0, 99.0, 1.0), usual_arrays(COUNT), noise=(0.0, 0.01))
    assert summary["misplacement"] == pytest.approx(0.05, rel=0.4)
    assert np.log(model["resistivity"]).std() < 0.05


@pytest.mark.long
@pytest.mark.parametrize("fault", ["shuffled", "noisier than stated"])
def test_it_says_so_where_no_image_fits(tmp_path, fault):
    if fault == "shuffled":
        options = {"spoil": lambda values: np.sign(values) * np.random.default_rng(0).permutation(np.abs(values))}
        job = LINE
    else:
        options = {"noise": (0.0, 0.08)}
        job = LINE | {"noise": {"b": 0.01}}
    data = write_data(tmp_path / "data.csv", CONTACT, usual_arrays(COUNT), **options)
    done = run("invert", write_job(tmp_path / "job.toml", job), data, "-o", tmp_path / "image", "--json")
    assert done.returncode == 3
    assert not json.loads(done.stdout)["fitted"]
    assert "does not fit" in done.stderr
    assert len(read_model(tmp_path / "image")) > 100
    with pytest.raises(hpc_erto.NotFitted) as raised:
        hpc_erto.invert(tmp_path / "job.toml", data, tmp_path / "image", resume=True)
    assert raised.value.summary == json.loads(done.stdout)
    assert "does not fit" in run("export", tmp_path / "image", "--format", "csv", "-o", tmp_path / "x.csv").stderr


def test_empty_readings_and_those_of_failed_electrodes_are_left_out(invert, caplog):
    numbers = usual_arrays(COUNT)
    job = merged(LINE, {"electrodes": {"failed": [20]}})
    empty = np.arange(len(numbers)) < 3
    summary = invert(job, CONTACT, numbers, spoil=lambda values: np.where(empty, np.nan, values))[0]
    assert summary["readings"] == len(numbers) - 3 - (numbers == 20).any(axis=1).sum()
    assert "3 of the" in caplog.text


def test_bad_data_are_refused(invert, tmp_path):
    with pytest.raises(InputError, match="5 usable readings"):
        invert(LINE, CONTACT, usual_arrays(COUNT)[:5])
    with pytest.raises(InputError, match="opposite sign"):
        invert(LINE, -CONTACT, usual_arrays(COUNT))
    np.savetxt(tmp_path / "sequence.txt", usual_arrays(COUNT), "%d", ",", header="a,b,m,n", comments="")
    with pytest.raises(InputError, match="no resistances"):
        hpc_erto.invert(LINE, tmp_path / "sequence.txt", tmp_path / "image")
    assert not (tmp_path / "image").exists()


def test_it_runs_over_no_other_result(design, tmp_path):
    job = merged(LINE, {"electrodes": {"line": {"count": 10}}})
    numbers = usual_arrays(10)
    first, second = (write_data(tmp_path / f"{seed}.csv", CONTACT, numbers, seed=seed) for seed in (0, 1))
    summary = hpc_erto.invert(job, first, tmp_path / "image")
    assert hpc_erto.invert(job, first, tmp_path / "image", resume=True) == summary
    with pytest.raises(InputError, match="the data was"):
        hpc_erto.invert(job, second, tmp_path / "image")
    assert hpc_erto.invert(job, second, tmp_path / "image", overwrite=True)["chi_squared"] != summary["chi_squared"]
    with pytest.raises(InputError, match="holds a design"):
        hpc_erto.invert(job, first, design(line(10))["folder"], overwrite=True)


def test_plan_knows_it(tmp_path):
    data = write_data(tmp_path / "data.csv", CONTACT, usual_arrays(COUNT))
    planned = hpc_erto.plan(LINE, data=data)["inversion"]
    summary = hpc_erto.invert(LINE, data, tmp_path / "image")
    assert planned["readings"] == summary["readings"]
    assert planned["elements"] == pytest.approx(summary["elements"], rel=0.2)
    assert "inversion" in hpc_erto.plan(line(COUNT, ground={"survey": str(data)}))["seconds"]


@pytest.mark.long
@pytest.mark.parametrize("job", [LINE, grid(5, 4)], ids=["line", "grid"])
def test_ranks_divide_it(tmp_path, job):
    data = block_survey(tmp_path, job)
    job = write_job(tmp_path / "job.toml", job)
    for ranks in (1, 3):
        done = run("invert", job, data, "-o", tmp_path / str(ranks), "--json", ranks=ranks)
        assert json.loads(done.stdout)["ranks"] == ranks
    assert_same_image(tmp_path / "3", tmp_path / "1")


@pytest.mark.long
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_inversion_goes_on_where_it_was(tmp_path, stop):
    job = write_job(tmp_path / "job.toml", merged(LINE, {"compute": {"checkpoint_seconds": 0}}))
    data = write_data(tmp_path / "data.csv", CONTACT, usual_arrays(COUNT))
    with subprocess.Popen(
        [*PROGRAM, "invert", job, data, "-o", tmp_path / "stopped"], stderr=subprocess.PIPE, text=True
    ) as process:
        next(text for text in process.stderr if "step 2" in text)
        process.send_signal(stop)
        process.communicate()
    assert process.returncode == (75 if stop == signal.SIGTERM else -stop)
    assert len(list((tmp_path / "stopped/.preparation").glob("*/*/checksum"))) >= 2
    whole, resumed = (hpc_erto.invert(job, data, tmp_path / name, resume=True) for name in ("whole", "stopped"))
    assert resumed["iterations"] == whole["iterations"]
    assert_same_image(tmp_path / "stopped", tmp_path / "whole")


def _ring(levels):
    angles = 2 * np.pi * np.arange(16 // len(levels)) * len(levels) / 16
    return np.vstack([np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), z + 0 * angles]) for z in levels])


def grounds(folder):
    """Each kind of ground: its job, its readings, a block of 500 Ωm in it, and a place inside that and one outside."""
    x = np.arange(16.0)
    either = any_arrays(16, 250)
    along = usual_arrays(16)
    hill = from_file(folder / "hill.csv", np.column_stack([x + 500, 0 * x + 40, 20 + np.sin(x / 3)]))
    bed = from_file(folder / "bed.csv", np.column_stack([x, 0 * x, -np.sin(np.pi * x / 15)]))
    pole_dipole = np.array([[a, 0, m, m + 1] for a in range(1, 17) for m in range(1, 16) if a not in (m, m + 1)])
    holes = line() | {"electrodes": {"boreholes": [{"x": 0, "count": 8}, {"x": 4, "count": 8}]}}
    column = from_file(folder / "column.csv", _ring([0.5, 1.5]), ground={"closed": True, "ends": [0.0, 2.0]})
    west = {"x": [3.0, 7.0], "depth": [0.0, 3.0]}, {"x": (4, 6)}, {"x": (10, 14)}
    south = {"y": [-9.0, 3.0]}, {"y": (0, 2)}, {"y": (4, 6)}
    east = {"x": [0.0, 9.0]}, {"x": (0.7, 2)}, {"x": (-2, -0.7)}
    return {
        "hill": (hill, along, {"x": [503.0, 507.0], "depth": [0.0, 3.0]}, {"x": (504, 506)}, {"x": (510, 514)}),
        "lake": (merged(bed, {"ground": {"water": {"level": 0.0, "resistivity": 30.0}}}), along, *west),
        "known layer": (line(16, ground={"layers": [{"thickness": 0.2, "resistivity": 60.0}]}), along, *west),
        "remote off the line": (line(16, electrodes={"remote_current": [7.0, 60.0, 0.0]}), pole_dipole, *west),
        "boreholes": (holes, either, {"depth": [0.0, 4.0]}, {"x": (0, 4), "z": (-3, -1)}, {"x": (0, 4), "z": (-8, -5)}),
        "grid": (grid(4, 4), either, *south),
        "tank": (grid(4, 4, ground={"walls": {"x": [-1, 4], "y": [-1, 7], "depth": 2.0}}), either, *south),
        "trunk": (from_file(folder / "trunk.csv", _ring([0.0]), ground={"closed": True}), either, *east),
        "column": (column, either, *east),
    }


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["hill", "lake", "known layer", "remote off the line", "boreholes", "grid", "tank", "trunk", "column"]
)
def test_every_kind_of_ground(invert, tmp_path, name):
    job, numbers, block, inside, outside = grounds(tmp_path)[name]
    if name == "remote off the line":
        places = np.vstack([POSITIONS[:16], [[7.0, 60.0, 0.0], [-1e6, 0.0, 0.0]]])
        table = 500 * contact(places, 0.0, 8.0 + 1e-9, 0.2)
        inside = {"x": (2, 6)}
        outside = {"x": (10, 14)}
    else:
        table = table_over(job, blocks=[block | {"resistivity": 500.0}])
    summary, model = invert(job, table, numbers, noise=(0.01, 0.02))
    top = model[model["z"] > np.quantile(model["z"], 0.6)] if name not in ("boreholes", "trunk", "column") else model
    assert summary["fitted"]
    assert summary["noise"]["b"] < 0.04
    assert typical(top, **inside) == pytest.approx(500, rel=0.3)
    assert typical(top, **outside) == pytest.approx(100, rel=0.3)


def test_a_note_on_a_file_that_is_read_twice_is_given_once(tmp_path):
    numbers = usual_arrays(COUNT)
    path = tmp_path / "data.ohm"
    rows = [f"{a} {b} {m} {n} {r}" for (a, b, m, n), r in zip(numbers, four_terms(CONTACT, numbers - 1), strict=True)]
    places = [f"{x} 0" for x in range(COUNT)]
    path.write_text("\n".join([str(COUNT), "# x z", *places, str(len(rows)), "# a b m n r", *rows, "1", "0 0"]))
    done = run("plan", write_job(tmp_path / "job.toml", {"electrodes": {"file": str(path)}}), "--data", path)
    assert done.stderr.count("note: ") == 1, done.stderr
