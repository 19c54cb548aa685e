"""The GPU path: on a real device where there is one, and always on the stand-in."""

import ctypes
import json
import sys
from functools import partial
from importlib.metadata import PackageNotFoundError, files
from types import SimpleNamespace

import numpy as np
import pytest
from cupy_double import FakeCupy, inside, on_stand_ins
from support import (
    ROOT,
    commands,
    engine_for,
    grid,
    line,
    merged,
    plain_scoring,
    read_sequence,
    run,
    running,
    script,
    write_job,
)

import hpc_erto
from hpc_erto import InputError
from hpc_erto.parallel.devices import Devices, find_gpus, upload
from hpc_erto.planning.costs import Memory
from hpc_erto.run import gpu_comparison
from hpc_erto.search.pairs.device import GpuDevice
from hpc_erto.search.scoring import BANNED, Scoring
from hpc_erto.search.state import State
from hpc_erto.search.tables import gpu

REAL, DEVICES, _ = find_gpus()
pytestmark = pytest.mark.device


@pytest.fixture(params=["stand-in", *["device"] * bool(DEVICES)])
def cupy(request, monkeypatch):
    module = REAL if request.param == "device" else FakeCupy()
    monkeypatch.setitem(sys.modules, "cupy", module)
    return module


@pytest.mark.parametrize("job", [grid(5, 3, candidates={"set": "complete"}), line(), grid(design={"symmetry": False})])
def test_kernels_match_the_cpu(cupy, job):
    answers = []
    for make_tables in (gpu.CpuTables, partial(gpu.GpuTables, cupy)):
        with engine_for(job | {"noise": {"a": 0.01, "b": 0.02}}, make_tables) as (study, engine):
            groups = study.problem.shard.arrays()[0]
            for chosen in (groups[::13], np.vstack([groups[26::13], groups[1:4]])):  # new tables, then an update
                engine.factorise(chosen)
                engine.build_tables()
            status = np.arange(study.candidates.space.layout.count + 2) % 2
            status[3] = BANNED
            arrays, scores = engine.top(Scoring(status, 0.5 ** np.arange(5), 1.0), 10**6, groups[:0])
            column = np.zeros((2, 4 * engine.rows))
            engine.tables.column(engine.sensitivities.codes(groups)[5], column)
            order = np.lexsort(arrays.T)
            answers.append((arrays[order], scores[order], engine.tables.forms(groups[::3]), column))
    for on_cpu, on_gpu in zip(*answers, strict=True):
        assert on_gpu == pytest.approx(on_cpu, rel=1e-7, abs=1e-9 * np.abs(on_cpu).max())


def test_design_matches_the_cpu(cupy, design):
    job = grid(design={"bound": True})
    on_cpu, on_gpu = design(job), design(job, compute__device="auto")
    assert on_cpu["device"] == "cpu"
    assert on_gpu["device"] == "gpu"
    assert read_sequence(on_gpu["folder"])[0].tolist() == read_sequence(on_cpu["folder"])[0].tolist()
    assert on_gpu["relative_resolution_bound"] == pytest.approx(on_cpu["relative_resolution_bound"], abs=1e-4)


def test_the_host_may_change_an_array_once_it_is_uploaded(cupy):
    values = np.arange(4.0)
    on_device = upload(cupy, values)
    values[:] = 0.0
    assert cupy.asnumpy(on_device).tolist() == [0, 1, 2, 3]


def test_work_is_chunked_and_only_the_pool_comes_back():
    cupy = FakeCupy(free=400_000)
    with engine_for(line(), partial(gpu.GpuTables, cupy)) as (study, engine):
        engine.factorise(study.candidates.base)
        engine.build_tables()
        scoring = Scoring(np.zeros(18, np.int64), np.ones(5), 1.0)
        chunked = engine.top(scoring, 50, study.candidates.base)[1]
    with engine_for(line()) as (study, engine):
        engine.factorise(study.candidates.base)
        engine.build_tables()
        assert chunked == pytest.approx(engine.top(scoring, 50, study.candidates.base)[1])
    assert cupy.launches.count("score_words") > 3
    assert cupy.downloads[-2:] == [50, 50]


def test_a_resumed_run_checks_the_device_too():
    wrong = FakeCupy(edit=lambda code: code.replace("1.0 : 2.0", "1.0 : 1.9999"))
    with engine_for(grid(), partial(gpu.GpuTables, wrong)) as (study, engine):
        groups = study.problem.shard.arrays()[0]
        with pytest.raises(InputError, match="disagree with the CPU"):
            engine.resume(State(groups[:0], None).with_trail([groups[::13], groups[13::13]]), plain_scoring(study))


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (None, "CuPy does not import"),
        (FakeCupy(devices=0), "no device is visible"),
        (FakeCupy(free=1000), "GB of GPU memory"),
        (FakeCupy(edit=lambda code: code.replace("1.0 : 2.0", "1.0 : 1.9999")), "disagree with the CPU"),
    ],
)
def test_a_missing_small_or_wrong_device_is_an_error(design, monkeypatch, module, message):
    monkeypatch.setitem(sys.modules, "cupy", module)
    with pytest.raises(InputError, match=message):
        design(line(), compute__device="gpu")


@pytest.mark.long
@pytest.mark.parametrize("single", [False, True], ids=["float64", "float32"])
@pytest.mark.parametrize("step", ["multiply", "subtract_product", "gram", "differences", "combine"])
def test_scans_on_a_wrong_device_are_an_error(design, monkeypatch, step, single):
    def slightly_wrong(device, out, *operands):
        right(device, out, *operands)
        inside(out)[...] *= 1.01

    right = getattr(GpuDevice, step)
    monkeypatch.setitem(sys.modules, "cupy", FakeCupy())
    monkeypatch.setattr("hpc_erto.search.pairs.engine._SINGLE_PRECISION_FROM", 0 if single else np.inf)
    job = commands(grid(compute={"device": "gpu"}), 4, model="syscal")
    assert design(job)["device"] == "gpu"
    monkeypatch.setattr(GpuDevice, step, slightly_wrong)
    with pytest.raises(InputError, match="disagree with the CPU"):
        design(job)


@pytest.mark.parametrize(("devices", "expected"), [(4, 2), (1, 0)])
def test_ranks_take_visible_devices_by_local_rank(monkeypatch, devices, expected):
    monkeypatch.setitem(sys.modules, "cupy", cupy := FakeCupy(devices))
    Devices("gpu", SimpleNamespace(local_rank=6, gather=lambda value: [value], gather_node=lambda value: [value]))
    assert cupy.used == expected


def test_ranks_that_share_a_device_share_its_memory(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", FakeCupy(free=10**9))
    devices = Devices("gpu", SimpleNamespace(local_rank=0, gather=lambda v: [v], gather_node=lambda v: [v, v, "other"]))
    devices.reserve(4e8)
    with pytest.raises(InputError, match=r"needs about 0\.5 GB of GPU memory, and has 0\.45"):
        devices.reserve(5e8)


@pytest.mark.parametrize("job", [grid(design={"bound": True}), commands(grid(), 10, model="syscal")])
def test_a_job_too_large_for_the_device_is_known_before_the_preparation(design, monkeypatch, job):
    monkeypatch.setitem(sys.modules, "cupy", cupy := FakeCupy(free=100_000))
    summary = design(job, compute__device="auto")
    assert summary["device"] == "cpu"
    assert "GPU memory" in summary["device_note"]
    assert cupy.peak == 0
    monkeypatch.setattr("hpc_erto.run.pipeline.study", None)
    with pytest.raises(InputError, match="GPU memory"):
        design(job, compute__device="gpu")


@pytest.mark.long
@pytest.mark.parametrize("objective", ["resolution", "error"])
@pytest.mark.parametrize("job", [grid(design={"bound": True}), commands(grid(), 10, model="syscal")])
def test_a_device_that_proves_too_small_costs_no_preparation(design, monkeypatch, tmp_path, job, objective):
    job = merged(job, {"design": {"objective": objective}})
    expected = design(job)
    monkeypatch.setitem(sys.modules, "cupy", cupy := FakeCupy(free=100_000))
    monkeypatch.setattr("hpc_erto.run.launching.memory_needed", lambda *_: Memory(0, 0, 0))  # a guess that is too low
    with pytest.raises(InputError, match=r"GPU memory.*preparation is kept"):
        hpc_erto.design(job, tmp_path / "out", overrides={"compute.device": "gpu"})
    assert cupy.peak == 0
    monkeypatch.setattr("hpc_erto.resolution.comprehensive.normal_matrices", None)
    hpc_erto.design(job, tmp_path / "out")
    assert (tmp_path / "out/sequence.csv").read_bytes() == (expected["folder"] / "sequence.csv").read_bytes()


@pytest.mark.long
@pytest.mark.parametrize("constraint", ["damping", "roughness"])
def test_commands_match_the_cpu(cupy, design, constraint):
    job = commands(grid(model={"constraint": constraint}), 12, model="syscal")
    on_cpu, on_gpu = design(job), design(job, compute__device="gpu")
    assert on_gpu["device"] == "gpu"
    assert on_gpu["relative_resolution"] == pytest.approx(on_cpu["relative_resolution"], abs=3e-3)


@pytest.mark.parametrize("job", [grid(), commands(grid(), 48, model="syscal")])
def test_transfers_go_by_rounds_not_by_arrays(design, monkeypatch, job):
    monkeypatch.setitem(sys.modules, "cupy", cupy := FakeCupy())
    summary = design(job, compute__device="gpu")
    assert len(cupy.downloads) <= 12 * summary["rounds"] + 8


@pytest.mark.long
@pytest.mark.parametrize("engine", ["pairs", "tables"])
def test_two_devices_halve_the_work(tmp_path, engine):
    job = grid(12, 5, candidates={"set": "complete"}, compute={"device": "gpu"}, design={"measurements": 400})
    job = write_job(tmp_path / "job.toml", commands(job, 40, model="syscal") if engine == "pairs" else job)
    one, two = (on_stand_ins(job, tmp_path / f"out{ranks}", ranks) for ranks in (1, 2))
    assert one[0]["engine"] == engine
    assert two[0]["device"] == "gpu"
    assert two[0]["relative_resolution"] == pytest.approx(one[0]["relative_resolution"], abs=3e-3)
    assert max(device["flops"] for device in two[1]) <= 0.55 * one[1][0]["flops"]


@pytest.fixture
def compare(monkeypatch):
    monkeypatch.setattr(gpu_comparison, "JOBS", [grid(), commands(grid(), 10, model="syscal")])
    with running() as runtime:
        yield partial(gpu_comparison.compare_gpus, runtime.ranks, runtime.progress)


def test_doctor_checks_and_times_both_engines(cupy, compare, design):
    found = compare()
    for engine, job in zip(("tables", "pairs"), gpu_comparison.JOBS, strict=True):
        figures = found[f"GPU with {engine}"]
        assert figures["relative_resolution"] == pytest.approx(design(job)["relative_resolution"], abs=3e-3)
        assert figures["times_as_fast"] > 0


def test_doctor_refuses_a_device_that_ends_with_a_worse_design(monkeypatch, compare):
    """This device scores rightly, and so passes the run's own check, but offers its worst candidates."""
    monkeypatch.setitem(sys.modules, "cupy", FakeCupy())
    top = gpu.GpuTables.top
    monkeypatch.setattr(gpu.GpuTables, "top", lambda *given: np.array_split(top(*given[:3], 10**6), 4)[-1])
    with pytest.raises(InputError, match="with the tables engine the GPU reaches an S_r of"):
        compare()


@pytest.mark.long
def test_doctor_tries_the_devices_of_all_ranks():
    program = script(
        f"import sys; sys.path.append({str(ROOT / 'tests')!r}); import cupy_double",
        "sys.modules['cupy'] = cupy_double.FakeCupy(2)",
        "from hpc_erto.run import gpu_comparison",
        f"gpu_comparison.JOBS = {[grid(), commands(grid(), 10, model='syscal')]!r}",
    )
    done = run("doctor", "--gpu", "--json", ranks=2, program=program)
    assert done.returncode == 0, done.stderr
    assert {"GPU with tables", "GPU with pairs"} < json.loads(done.stdout).keys()


def test_doctor_refuses_to_try_a_missing_device():
    done = run("doctor", "--gpu", program=script("import sys; sys.modules['cupy'] = None"))
    assert done.returncode == 2
    assert "CuPy does not import" in done.stderr


def test_the_stand_in_refuses_to_mix_host_and_device():
    device = FakeCupy().zeros((2, 2), float)
    for mistake in (
        lambda: device @ np.eye(2),
        lambda: np.eye(2) @ device,
        lambda: np.asarray(device),
        lambda: device[np.arange(1)],
    ):
        with pytest.raises(TypeError):
            mistake()


@pytest.mark.parametrize("architecture", ["sm_70", "sm_80", "sm_90"])
@pytest.mark.parametrize("blocks", [1, 2, 4])
def test_source_compiles_with_nvrtc(architecture, blocks):
    try:
        libraries = {
            file.name.split(".")[0]: file.locate()
            for file in files("nvidia-cuda-nvrtc-cu12")
            if ".alt" not in file.name
        }
    except PackageNotFoundError:
        pytest.skip("NVRTC has no wheel for this platform")
    ctypes.CDLL(str(libraries["libnvrtc-builtins"]), ctypes.RTLD_GLOBAL)
    nvrtc, program, size = ctypes.CDLL(str(libraries["libnvrtc"])), ctypes.c_void_p(), ctypes.c_size_t()
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), gpu.SOURCE.read_bytes(), b"score.cu", 0, None, None) == 0
    status = nvrtc.nvrtcCompileProgram(
        program, 2, (ctypes.c_char_p * 2)(f"-arch={architecture}".encode(), b"-DBLOCKS=%d" % blocks)
    )
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    assert status == 0, log.value
    assert b"score.cu" not in log.value, log.value
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetCUBIN(program, binary := ctypes.create_string_buffer(size.value))
    assert all(name.encode() in binary.raw for name in gpu.KERNELS)
