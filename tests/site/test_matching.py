"""A file's electrodes are matched to the right ones of the job, or the job is asked."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import QUIET, from_file, line, measured_in, read_sequence, reading_set, run, site_of
from surveys import usual_arrays

from hpc_erto import InputError
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.registry import read_survey
from hpc_erto.site.sequences import read_sequence as on_site

NUMBERS = usual_arrays(12)
NOMINAL = np.outer(np.arange(12), [1.0, 0, 0])


def unified(path, positions, numbers=NUMBERS):
    rows = [" ".join(map(str, row)) for row in (*positions.tolist(), *np.column_stack([numbers, -numbers[:, 0]]))]
    count = len(positions)
    path.write_text("\n".join([str(count), "# x y z", *rows[:count], str(len(numbers)), "# a b m n r", *rows[count:]]))
    return path


@pytest.mark.parametrize("name", ["grid", "line"])
def test_equal_numbers_are_not_overruled_by_a_lucky_fit(fault, name):
    fault("mirrored-image")
    found = measured_in(f"{name}.toml", f"{name}.dat")
    assert found.numbers.tolist() == read_survey(Path(f"{name}.dat")).numbers.tolist()


@pytest.mark.long
def test_so_the_body_and_the_dead_electrode_are_where_they_are(fault, image):
    fault("mirrored-image")
    model = image("line.toml", "line.dat")["model"]
    assert 512010 < model["x"][model["resistivity"].argmin()] < 512013  # electrodes 3 to 6
    assert list(json.loads(run("health", "line.toml", "dead3.dat", "--json").stdout)["failed"]) == ["3"]


@pytest.mark.parametrize("order", [np.arange(12)[::-1], np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 10])])
def test_where_places_and_numbers_both_fit_and_differ_the_job_must_say(tmp_path, order):
    job = from_file(tmp_path / "e.csv", NOMINAL[order])
    data = unified(tmp_path / "data", NOMINAL)
    with pytest.raises(InputError, match=r"data\.match"):
        measured_in(job, data)
    assert measured_in(job, data, data__match="number").numbers.tolist() == NUMBERS.tolist()
    assert measured_in(job, data, data__match="position").numbers.tolist() == (order[NUMBERS - 1] + 1).tolist()


def test_a_part_of_the_line_that_counts_from_1_is_matched_by_place(tmp_path):
    found = measured_in(line(20), unified(tmp_path / "data", np.add(NOMINAL, [5, 0, 0])))
    assert found.numbers.tolist() == (NUMBERS + 5).tolist()


def test_another_spacing_is_refused(fault):
    fault("file-spacing-ignored")
    with pytest.raises(InputError, match=r"5 m apart, and the job's 1 m.*data\.match"):
        measured_in("job.toml", "data.dat")
    found = measured_in("job.toml", "data.dat", electrodes__line={"count": 16, "spacing": 5.0})
    assert found.values["r"][0] == pytest.approx(100 / (30 * np.pi))


def test_a_files_elevations_are_not_set_aside(tmp_path):
    with pytest.raises(InputError, match=r"z spans 1\.1 m"):
        measured_in(line(12), unified(tmp_path / "data", NOMINAL + np.outer(np.arange(12), [0, 0, 0.1])))


def test_an_instruments_numbers_are_switch_addresses(tmp_path):
    (tmp_path / "addresses.csv").write_text("number,address\n" + "".join(f"{n},{13 - n}\n" for n in range(1, 13)))
    job = line(12, instrument={"addresses": str(tmp_path / "addresses.csv")})
    rows = "".join(f"{a}\t{b}\t{m}\t{n}\t-1.5\n" for a, b, m, n in 13 - NUMBERS)
    (tmp_path / "prime").write_text("pt_c1_no:\tpt_c2_no:\tpt_p1_no:\tpt_p2_no:\tpt_calc_res:\n" + rows)
    assert measured_in(job, tmp_path / "prime").numbers.tolist() == NUMBERS.tolist()
    (tmp_path / "table").write_text("a\tb\tm\tn\tr\n" + rows)
    with pytest.raises(InputError, match="'number' or 'address'"):
        measured_in(job, tmp_path / "table")
    assert measured_in(job, tmp_path / "table", data__match="address").numbers.tolist() == NUMBERS.tolist()


@pytest.mark.parametrize("name", ["res3dinv", "electre", "unified"])
@pytest.mark.parametrize(("along", "across"), [([0.8, 0.6], [0.6, -0.8]), ([-1, 0], [0, -1]), ([0, -1], [1, 0])])
def test_an_export_of_a_turned_grid_reads_back_unmirrored(design, tmp_path, name, along, across):
    plan = np.array([np.multiply(x, along) + np.multiply(y, across) for y in range(3) for x in range(5)])
    job = from_file(tmp_path / "e.csv", np.pad(np.add(plan, [512_000, 5_612_000]), [(0, 0), (0, 1)]))
    job |= {"design": {"measurements": 15, "symmetry": False}, "model": {"padding": 0.0, "layers": 2}}
    folder = design(job)["folder"]
    export(folder, name, tmp_path / "out", ExportOptions())
    assert reading_set(on_site(tmp_path / "out", site_of(job).matcher).numbers) == reading_set(read_sequence(folder)[0])


@pytest.mark.long
@pytest.mark.parametrize(("job", "data"), [("job.toml", "data.csv"), ("line.toml", "polepole.dat")])
def test_a_remotes_known_place_is_used(fault, image, job, data):
    fault("remote-put-at-infinity")
    found = image(job, data)
    assert found["model"]["resistivity"] == pytest.approx(100, rel=0.015)


def test_a_lone_remote_serves_as_n_too(fault):
    fault("remote-put-at-infinity")
    Path("turned.csv").write_text("a,b,m,n,r\n3,4,1,0,-1\n")
    assert measured_in("job.toml", "turned.csv").sequence().arrays.tolist() == [[2, 3, 0, 16]]


@pytest.mark.long
def test_flat_data_join_surveyed_positions(fault, image):
    fault("refused-flat-data-surveyed-electrodes")
    assert image("job.toml", "d.dat")["model"]["resistivity"] == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("along_slope", [None, False])
def test_or_a_terrain(fault, along_slope):
    fault("refused-flat-data-surveyed-electrodes")
    job = QUIET | {"electrodes": {"file": "d.dat", "along_slope": along_slope}, "ground": {"topography": "t.csv"}}
    positions = site_of(job).layout.positions
    assert positions[:, 2] == pytest.approx(np.interp(positions[:, 0], [0, 20, 46], [250, 254, 251]))
    steps = np.diff(positions[:10], axis=0)
    assert (steps[:, 0] if along_slope is False else np.linalg.norm(steps, axis=1)) == pytest.approx(2)
    assert measured_in(job, "d.dat").values["r"][0] == pytest.approx(99.8215 / (4 * np.pi))


@pytest.mark.long
def test_positions_that_are_listed_twice_are_one_electrode(fault, image):
    fault("refused-appended-roll-along")
    found = image("job.toml", "d.dat")
    assert found["electrodes"] == 24
    assert 16 < found["model"]["x"][found["model"]["resistivity"].argmin()] < 26
    on_line = measured_in(line(24, 2.0), "d.dat")
    assert on_line.numbers.tolist() == [[int(row[role]) for role in "abmn"] for row in found["fit"]]
