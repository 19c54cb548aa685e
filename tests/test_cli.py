"""The contract of the command line, and bad input."""

import json
import os
import pty
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support import JOBS, PROGRAM, from_file, grid, ground_of, line, read_sequence, run, site_of, write_job

import hpc_erto
from hpc_erto import InputError
from hpc_erto.job.reading import load_job, parse_overrides
from hpc_erto.site.survey_site import survey_site

SUMMARY_KEYS = {
    "electrodes", "electrodes_used", "cells", "candidates", "measurements", "mean_resolution",
    "mean_resolution_comprehensive", "relative_resolution", "relative_resolution_bound", "ranks", "device",
    "solver", "seconds",
}  # fmt: skip


@pytest.mark.long
def test_peak_memory_is_not_the_launchers(tmp_path):
    ballast = np.ones(10**8)
    done = run("design", write_job(tmp_path / "job.toml", line()), "-o", tmp_path / "out", "--json")
    assert 5e7 < json.loads(done.stdout)["peak_memory_bytes"] < ballast.nbytes


def test_contract(tmp_path):
    job = tmp_path / "job.toml"
    out = tmp_path / "out"
    job.write_text("[electrodes]\ngrid = { nx = 6, ny = 3, dx = 1, dy = 2 }\n[design]\nmeasurements = 50\n")
    done = run("design", job, "-o", out, "--set", "design.measurements=80", "--set", "design.method=greedy")
    assert done.returncode == 0
    assert "conventional" in done.stdout
    assert "\x1b" not in done.stderr
    assert "s] search" in done.stderr
    summary = json.loads((out / "summary.json").read_text())
    assert set(summary) >= SUMMARY_KEYS
    assert summary["method"] == "greedy"
    assert (summary["relative_resolution_bound"]) is None
    assert summary["device"] == "cpu"
    assert (out / "sequence.csv").read_text().startswith("a,b,m,n,k\n")
    assert (out / "electrodes.csv").read_text().startswith("number,x,y,z\n1,0,0,0\n2,1,0,0\n")
    numbers, factors = read_sequence(out)
    assert len(numbers) == summary["measurements"]
    assert numbers.min() == 1
    assert factors.min() > 0
    assert (out / "report.html").exists()
    with h5py.File(out / "result.h5") as file:
        assert file.attrs["format_version"] == 4
        assert file["sequence"][()].tolist() == numbers.tolist()
        assert json.loads(file["summary"][()]) == summary
        resolved = json.loads(file["job"][()])
    assert ground_of(site_of(resolved)).cells.count == summary["cells"]
    evaluated = json.loads(run("evaluate", job, out / "sequence.csv", "--json").stdout)
    assert set(evaluated) >= SUMMARY_KEYS - {"relative_resolution_bound"}
    assert evaluated["relative_resolution"] == pytest.approx(summary["relative_resolution"], abs=1e-12)
    planned = json.loads(run("plan", job, "--json").stdout)
    assert planned["candidates"] == summary["candidates"]
    assert planned["cells"] == summary["cells"]
    assert planned["fits"] is True
    assert json.loads(run("inspect", out / "sequence.csv", "--json").stdout)["readings"] == len(numbers)
    assert {"MPI", "BLAS", "PETSc", "GPU"} <= set(json.loads(run("doctor", "--json").stdout))


def test_a_terminal_shows_the_time_remaining(tmp_path):
    main, terminal = pty.openpty()
    job = write_job(tmp_path / "job.toml", line(30, design={"measurements": 3000}))
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(
        [*PROGRAM, "design", job, "-o", tmp_path / "out"], stderr=terminal, stdout=subprocess.DEVNULL, env=environment
    ):
        os.close(terminal)
        shown = b""
        with open(main, "rb", buffering=0) as screen, pytest.raises(OSError):
            while True:
                shown += screen.read(4096)
    assert b"remaining" in shown
    assert b"\x1b[" in shown


def test_help_imports_nothing_heavy():
    done = run("--help", program=[sys.executable, "-X", "importtime", "-m", "hpc_erto"])
    assert "superpose" in done.stdout
    assert not any(f" {name}\n" in done.stderr for name in ("numpy", "pydantic", "numba"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("design.measurments=5", "unknown key 'design.measurments'; did you mean 'measurements'"),
        ("desing.step=0.1", "did you mean 'design'"),
        ("design.damping=0.1", r"belongs in \[model\]"),
        ("electrodes.line={ cuont = 9 }", "did you mean 'count'"),
        ("design.method=gredy", "did you mean 'greedy'"),
        ("model.damping=nan", "model.damping = nan should be a finite number"),
        ("model.damping=big", "should be a valid number, or 'auto'"),
        ("candidates.max_geometric_error=nan", "max_geometric_error = nan"),
        ("design.measurements=true", "should be a valid integer"),
        ("design.measurements=99999", "more than the 3,[0-9]+ candidates"),
        ("candidates.max_geometric_factor=0.1", "the limits leave no candidates"),
        ("compute.memory_gb=0.01", "needs about .* GB of memory"),
        ("model.cell_size=0.0001; model.layers=20", "cells, too many for any memory"),
        ("electrodes.grid={ nx = 40, ny = 40 }; design.bound=true", "needs about .* GB of memory"),
        ("electrodes.grid={ nx = 900, ny = 900 }", "the limit is 4,096"),
        ("electrodes.file=absent.csv", "cannot read .*absent.csv"),
        ("electrodes.failed=[17]", "names electrode 17"),
        ("design.max_electrodes=3", "max_electrodes = 3 should be greater than or equal to 4"),
        ("design.max_electrodes=4", "ran out of candidates on the electrodes that design.max_electrodes leaves"),
        ("target.boxes=[{ depth = [0.01, 0.02] }]", r"target.boxes\[1\] holds no cells"),
        ("target.boxes=[{ depth = [90, 99] }]", r"target.boxes\[1\] reaches 99.0 m beyond the electrodes"),
        ("target.boxes=[{ x = [9, 2] }]", "low below high"),
        ("design.base={ dipole_dipole = 8 }; design.measurements=20", "the base has 76 arrays"),
        ("output.formats=['res2dnv']", "did you mean 'res2dinv'"),
        ("output.formats=['ohmpi']; candidates.arrays=['pole-dipole']", "OhmPi has no remote"),
        ("instrument.model=ohmpi; instrument.channels=4", "at most 1"),
        ("candidates.set=cross-hole", "needs buried electrodes"),
        ("measurements=5", "should look like section.key=value"),
    ],
)
def test_bad_settings(tmp_path, setting, message):
    with pytest.raises(InputError, match=message):
        hpc_erto.design(line(), tmp_path / "out", overrides=parse_overrides(setting.split("; ")))
    assert not (tmp_path / "out").exists()


def test_bad_files(tmp_path, design):
    positions = np.column_stack([np.arange(8.0), np.zeros((8, 2))])
    for value, message in ((2.0, "electrodes 3 and 6 are coincident"), (np.nan, "line 7: a coordinate is NaN")):
        positions[5:, 0] = value
        with pytest.raises(InputError, match=message):
            design(from_file(tmp_path / "e.csv", positions))
    for row, message in (
        ("1,2,3,99", "reading 2 names electrode 99"),
        ("1,2,2,4", "reading 2 uses an electrode twice"),
    ):
        (tmp_path / "kept.csv").write_text(f"a,b,m,n\n1,2,3,4\n{row}\n")
        with pytest.raises(InputError, match=message):
            design(line(design={"base": {"file": str(tmp_path / "kept.csv")}}))
    with pytest.raises(InputError, match="has no budget"):
        design(line() | {"design": {}})
    (tmp_path / "null.csv").write_text("a,b,m,n\n1,9,2,8\n")
    with pytest.raises(InputError, match="measures no voltage"):
        hpc_erto.evaluate(grid(electrodes={"grid": {"nx": 7, "ny": 4}}), tmp_path / "null.csv")


def test_a_missing_petsc_is_an_error_unless_left_open(design, monkeypatch):
    monkeypatch.setitem(sys.modules, "hpc_erto.compute.linalg.petsc", None)
    with pytest.raises(InputError, match="petsc4py does not import"):
        design(line(), compute__solver="petsc")
    assert design(line(), compute__solver="auto")["solver"] == "scipy"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_job_files_as_people_save_them(tmp_path, encoding):
    text = "# Böschung\r\n\r\n[Electrodes]\r\nLine = { Count = 9 }\r\n[DESIGN]\r\n"
    text += 'Method = "Greedy"\r\n[output]\r\ntitle = "Süd"'
    (tmp_path / "job.toml").write_text(text, encoding, newline="")
    job = load_job(tmp_path / "job.toml")
    assert job.electrodes.line.count == 9
    assert job.design.method == "greedy"
    assert job.output.title == "Süd"


def test_a_decimal_comma_in_a_job_names_its_line(tmp_path):
    (tmp_path / "job.toml").write_text("[model]\ndamping = 0,01\n")
    done = run("plan", tmp_path / "job.toml")
    assert done.returncode == 2
    assert done.stdout == ""
    assert "line 2" in done.stderr and "decimals with a point" in done.stderr


@pytest.mark.parametrize("path", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_jobs_describe_a_site(path):
    site = survey_site(load_job(path), (1e11, 1), most_elements=20_000)
    assert site.goal.budget.fewest_readings
    assert (ground_of(site).elements > 0) == (
        path.stem.endswith(("tank", "embankment", "resistive", "topography", "hill"))
    )
