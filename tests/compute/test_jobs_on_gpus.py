"""Whole jobs on a GPU beside the CPU: on a real device where there is one, and always on the stand-in."""

import json
from itertools import pairwise

import numpy as np
import pytest
from station import AIMING, JOB, Station, wet
from support import PROGRAM, ROOT, commands, grid, line, run, write_job
from surveys import assert_same_image, block_survey

import hpc_erto
from hpc_erto.run.folder import RunFolder

pytestmark = pytest.mark.device
LAYERS = {"layers": [{"thickness": 1.0, "resistivity": 10.0}]}
HOLES = {"electrodes": {"boreholes": [{"x": x, "count": 7} for x in (0.0, 4.0)]}, "design": {"measurements": 50}}
UNCACHED = {"cache": False}
ERROR = {"objective": "error"}
QUICK = {
    "tables and the bound": grid(design={"bound": True}),
    "commands": commands(grid(design=ERROR), 12, model="syscal"),
    "a section's elements": line(10, ground=LAYERS, design={"measurements": 30}, compute=UNCACHED),
}
SLOW = {
    "tables for the error": grid(design=ERROR | {"bound": True, "electrode_penalty": 1.0}),
    "a wanted S_r": line() | {"design": {"relative_resolution": 0.6}},
    "a cap": line(design={"measurements": 40, "max_electrodes": 10}),
    "a roughness": grid(model={"constraint": "roughness", "damping": "auto"}),
    "commands under a roughness": commands(grid(model={"constraint": "roughness"}), 12, model="syscal"),
    "published": line(design={"method": "bgs-cr", "measurements": 150, "normalisation": "current"}),
    "the original goodness": line(design={"method": "original-gf"}),
    "boreholes in layers": HOLES | {"ground": LAYERS, "compute": UNCACHED},
    "elements in 3-D": grid(4, 3, ground=LAYERS, design={"measurements": 30}, compute=UNCACHED),
    "a report": line(13, output={"report": True}, design={"measurements": 60}),
}
SAMPLED = {
    "a sketch": commands(line(24, model={"cell_size": 0.5, "layers": 12}), 20, model="syscal"),
    "readings by cells": line(model={"constraint": "roughness", "damping": "auto", "layers": 9}),
}


def assert_as_on_the_cpu(design, job):
    """Rounding may lead the two searches apart, so the GPU's figures are held to the CPU's for the same survey."""
    on_gpu = design(job, compute__device="auto", output__report=job.get("output", {}).get("report", False))
    on_cpu = design(job, compute__device="cpu")
    checked = hpc_erto.evaluate(job, on_gpu["folder"], overrides={"compute.device": "cpu"})
    assert (on_gpu["device"], on_cpu["device"]) == ("gpu", "cpu")
    for key in ("relative_resolution", "expected_error", "mean_resolution_comprehensive"):
        assert on_gpu[key] == pytest.approx(checked[key], rel=2e-4 if on_gpu["comprehensive"] == "exact" else 5e-3)
    if wanted := job["design"].get("relative_resolution"):  # the objective is then the fewest readings
        assert on_gpu["relative_resolution"] >= wanted
        assert on_gpu["measurements"] == pytest.approx(on_cpu["measurements"], abs=2)  # a reading and its mirror image
        return
    objective = "expected_error" if on_gpu["objective"] == "error" else "relative_resolution"
    assert on_gpu[objective] == pytest.approx(on_cpu[objective], abs=3e-3)
    assert on_gpu[f"{objective}_bound"] == pytest.approx(on_cpu[f"{objective}_bound"], abs=1e-3)


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.long) for name in SLOW)])
def test_a_design_is_as_on_the_cpu(cupy, design, name):
    assert_as_on_the_cpu(design, (QUICK | SLOW)[name])


@pytest.mark.parametrize("name", ["a sketch", pytest.param("readings by cells", marks=pytest.mark.long)])
def test_a_sampled_design_in_float32_is_as_on_the_cpu(cupy, design, as_if_large, monkeypatch, name):
    monkeypatch.setattr("hpc_erto.compute.linalg.precision.SINGLE_FROM", 1)
    monkeypatch.setattr("hpc_erto.search.pairs.engine._SINGLE_PRECISION_FROM", 1)
    assert_as_on_the_cpu(design, SAMPLED[name])


@pytest.mark.parametrize("job", [line(20), pytest.param(grid(5, 4), marks=pytest.mark.long)], ids=["line", "grid"])
def test_an_image_is_as_on_the_cpu(cupy, tmp_path, job):
    data = block_survey(tmp_path, job)
    for device in ("gpu", "cpu"):
        assert hpc_erto.invert(job, data, tmp_path / device, overrides={"compute.device": device})["device"] == device
    assert_same_image(tmp_path / "gpu", tmp_path / "cpu")


@pytest.mark.long
def test_a_cycle_is_as_on_the_cpu(cupy, tmp_path):
    station = Station(tmp_path, JOB)
    (tmp_path / "copy").mkdir()
    other = station.copied(tmp_path / "copy")
    on_cpu = station.adapt(wet(), **AIMING)
    on_gpu = other.adapt(wet(), **AIMING, **{"compute.device": "gpu"})
    assert other.summary["device"] == "gpu"
    assert on_gpu["aimed"] and on_cpu["aimed"]
    for key in ("largest_change", "expected_error", "chi_squared"):
        assert on_gpu[key] == pytest.approx(on_cpu[key], rel=1e-3)


@pytest.mark.parametrize("job", [grid(10, 5, design={"measurements": 2000}), commands(grid(), 48, model="syscal")])
def test_a_round_downloads_a_few_small_arrays(design, stand_in, monkeypatch, job):
    cupy = stand_in()
    counts = []
    monkeypatch.setattr(RunFolder, "pause", lambda folder, state: counts.append(len(cupy.downloads)))
    summary = design(job, compute__device="gpu")
    assert len(counts) == summary["rounds"] > 3
    assert max(np.diff(counts)) <= 8
    if summary["engine"] == "tables":  # only the pool's scores and keys, and its picks
        assert max(max(cupy.downloads[slice(*ends)], default=0) for ends in pairwise(counts)) <= 2 * (8192 + 2000)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["pairs", "tables"])
def test_two_devices_divide_the_work(tmp_path, engine):
    job = grid(12, 5, candidates={"set": "complete"}, compute={"device": "gpu"}, design={"measurements": 400})
    path = write_job(tmp_path / "job.toml", commands(job, 40, model="syscal") if engine == "pairs" else job)

    def on(ranks):
        (folder := tmp_path / str(ranks)).mkdir()
        program = [PROGRAM[0], ROOT / "tests/cupy_double.py"]
        done = run(
            "design",
            path,
            "-o",
            folder / "out",
            "--json",
            ranks=ranks,
            program=program,
            env={"STAND_IN_COUNTS": str(folder)},
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout), [json.loads(file.read_text()) for file in folder.glob("device*.json")]

    (one, [alone]) = on(1)
    (two, both) = on(2)
    assert (two["engine"], two["device"], len(both)) == (engine, "gpu", 2)
    assert two["relative_resolution"] == pytest.approx(one["relative_resolution"], abs=3e-3)
    divided = "scored" if engine == "tables" else "flops"  # each GPU keeps the tables, or B, up to date for itself
    assert max(device[divided] for device in both) <= (0.6 if engine == "tables" else 0.8) * alone[divided]
