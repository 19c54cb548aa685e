"""Finding, trying and giving up GPUs; the stand-in itself; and the kernels' source under CUDA's compiler."""

import ctypes
import inspect
import json
import sys
from importlib.metadata import distributions
from types import SimpleNamespace

import cupy_double
import numpy as np
import pytest
from cupy_double import DeviceArray, FakeCupy
from support import ON_STAND_IN, commands, grid, line, run, running, script

import hpc_erto
from hpc_erto import InputError
from hpc_erto.compute import device_check
from hpc_erto.compute.arrays import to_device
from hpc_erto.compute.devices import Devices
from hpc_erto.compute.kernels.cuda import SOURCE
from hpc_erto.planning.costs import Memory
from hpc_erto.run import gpu_comparison
from hpc_erto.search.tables.engine import TableEngine

pytestmark = pytest.mark.device
KERNELS = cupy_double.kernels_in(SOURCE.read_text())
# A slip in each kernel that a job's figures or its search depend on.
SLIPS = {
    "sums of rows": ("out[at] = (Out)total", "out[at] = (Out)(1.001 * total)"),
    "rows from factors": ("sum += scales[i] * form", "sum += 1.001 * scales[i] * form"),
    "fields in space": ("-strength / (square * sqrt(square))", "-strength / (square * square)"),
    "fields in a section": ("if (planar) field[1] *= k;", ""),
    "scores": ("1.0 : 2.0", "1.0 : 1.9999"),
    "a selection": ("u -= along_h * a + along_a * h", "u -= along_h * a + along_h * h"),
}


def test_every_operation_agrees_with_the_cpu(cupy):
    expected = device_check.trial(np)
    for name, found in device_check.trial(cupy).items():
        assert found == pytest.approx(expected[name], abs=1e-4 * float(np.abs(expected[name]).max())), name


def test_the_trial_launches_every_kernel(stand_in):
    device_check.trial(cupy := stand_in())
    assert set(cupy.launches) == set(KERNELS)


def test_the_host_may_change_an_array_once_it_is_uploaded(cupy):
    values = np.arange(4.0)
    on_device = to_device(cupy, values)
    values[:] = 0.0
    assert on_device.get().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.long] * (name != "scores")) for name in SLIPS])
def test_a_wrong_device_is_an_error(design, stand_in, name):
    assert SLIPS[name][0] in SOURCE.read_text()
    stand_in(edit=lambda code: code.replace(*SLIPS[name]))
    with pytest.raises(InputError, match=f"disagrees with the CPU in {name}"):
        design(line(), compute__device="gpu")


def test_a_missing_device_is_an_error(design, stand_in, monkeypatch):
    stand_in(devices=0)
    with pytest.raises(InputError, match="no device is visible"):
        design(line(), compute__device="gpu")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match="CuPy does not import"):
        design(line(), compute__device="gpu")


@pytest.mark.parametrize(
    ("where", "error"),
    [
        ("memGetInfo", RuntimeError("device busy, or out of memory")),
        ("__matmul__", ImportError("libcublasLt is not found")),
        ("RawModule", Exception("nvrtc: error: invalid value for --gpu-architecture\nand a long log")),
    ],
)
def test_a_device_that_is_counted_but_unusable_gives_way_to_the_cpu(design, stand_in, monkeypatch, where, error):
    def fail(*arguments, **options):
        raise error

    cupy = stand_in()
    monkeypatch.setattr(
        {"memGetInfo": cupy.cuda.runtime, "__matmul__": DeviceArray, "RawModule": cupy}[where], where, fail
    )
    summary = design(line(), compute__device="auto")
    assert summary["device"] == "cpu"
    assert summary["device_note"].endswith(f"({str(error).splitlines()[0]})")
    with pytest.raises(InputError, match=r"the GPU cannot be used.*compute\.device = 'cpu'"):
        design(line(), compute__device="gpu")


def some_ranks(local_rank, others=()):
    def gather(value):
        return [value, *(value if len(value) == 2 else ((0, bus), *value[1:]) for bus in others)]

    return SimpleNamespace(local_rank=local_rank, node=0, gather=gather)


@pytest.mark.parametrize(("devices", "expected"), [(4, 2), (1, 0)])
def test_ranks_take_visible_devices_by_local_rank(stand_in, devices, expected):
    cupy = stand_in(devices=devices)
    Devices("gpu", some_ranks(6))
    assert cupy.used == expected


def test_ranks_that_share_a_device_share_its_memory(stand_in):
    stand_in(free=10**9)
    devices = Devices("gpu", some_ranks(0, others=["0", "another"]))
    devices.reserve(4e8)
    with pytest.raises(InputError, match=r"needs about 0\.5 GB of GPU memory, and has 0\.45"):
        devices.reserve(5e8)


@pytest.mark.parametrize("job", [grid(design={"bound": True}), commands(grid(), 10, model="syscal")])
def test_a_job_too_large_for_the_device_is_known_before_the_preparation(design, stand_in, monkeypatch, job):
    stand_in(free=1_000_000)
    summary = design(job, compute__device="auto")
    assert summary["device"] == "cpu"
    assert "GB of GPU memory" in summary["device_note"]
    monkeypatch.setattr("hpc_erto.run.pipeline.study", None)
    with pytest.raises(InputError, match="GB of GPU memory"):
        design(job, compute__device="gpu")


def test_a_device_that_runs_out_of_memory_gives_way_to_the_cpu(design, stand_in, monkeypatch):
    stand_in(free=1_000_000)
    monkeypatch.setattr("hpc_erto.run.launching.memory_needed", lambda *_: Memory(0, 0, 0))  # a guess that is too low
    summary = design(grid(), compute__device="auto")
    assert summary["device_note"] == "the job runs on the CPU, since the GPU ran out of memory"
    assert summary["relative_resolution"] == design(grid())["relative_resolution"]
    with pytest.raises(InputError, match="ran out of memory"):
        design(grid(), compute__device="gpu")


def test_gpus_memory_is_planned_for(design, stand_in):
    cupy = stand_in()
    job = commands(grid(), 10, model="syscal")
    design(job, compute__device="gpu")
    assert 0 < cupy.peak < hpc_erto.plan(job, gpus=1)["device_memory_bytes"]


@pytest.fixture
def compare(monkeypatch):
    monkeypatch.setattr(gpu_comparison, "JOBS", [grid(), commands(grid(), 10, model="syscal")])
    with running() as runtime:
        yield lambda: gpu_comparison.compare_gpus(runtime.ranks, runtime.progress)


@pytest.mark.long
def test_doctor_checks_and_times_whole_jobs(cupy, compare, design, monkeypatch):
    """The clock is made up: the GPU's two runs take 5 and 2 s, and the CPU's 7 and 9."""
    moments = iter(np.cumsum([0, 5, 0, 2, 0, 7, 0, 9] * 2).tolist())
    monkeypatch.setattr(gpu_comparison, "time", SimpleNamespace(perf_counter=lambda: next(moments)))
    found = compare()
    for engine, job in zip(("tables", "pairs"), gpu_comparison.JOBS, strict=True):
        figures = found[f"GPU with {engine}"]
        assert figures["relative_resolution"] == pytest.approx(design(job)["relative_resolution"], abs=3e-3)
        assert (figures["gpu_seconds"], figures["cpu_seconds"], figures["times_as_fast"]) == (2, 7, 3.5)


def test_doctor_refuses_a_device_that_ends_with_a_worse_design(stand_in, monkeypatch, compare):
    """This device passes its trial, but offers its worst candidates."""

    def top(engine, scoring, count, taken, right=TableEngine.top):
        found = right(engine, scoring, 10**6, taken)
        return found if engine.xp is np else [np.array_split(part, 4)[-1] for part in found]

    stand_in()
    monkeypatch.setattr(TableEngine, "top", top)
    with pytest.raises(InputError, match="the tables engine's design has a relative resolution of"):
        compare()


def test_doctor_refuses_a_device_whose_figures_are_wrong(stand_in, monkeypatch, compare):
    cupy = stand_in()
    exp = cupy.exp  # which only the prior needs
    monkeypatch.setattr(cupy, "exp", lambda values, out: exp(1.2 * values, out=out))
    with pytest.raises(InputError, match=r"the same survey has .* expected error of"):
        compare()


@pytest.mark.long
def test_doctor_tries_the_devices_of_all_ranks():
    jobs = f"gpu_comparison.JOBS = {[grid(), commands(grid(), 10, model='syscal')]!r}"
    done = run(
        "doctor",
        "--gpu",
        "--json",
        ranks=2,
        program=script(ON_STAND_IN, "from hpc_erto.run import gpu_comparison", jobs),
    )
    assert done.returncode == 0, done.stderr
    assert {"GPU with tables", "GPU with pairs"} < json.loads(done.stdout).keys()


def test_doctor_refuses_to_try_a_missing_device():
    done = run("doctor", "--gpu", program=script("import sys; sys.modules['cupy'] = None"))
    assert done.returncode == 2
    assert "CuPy does not import" in done.stderr


@pytest.mark.parametrize(
    "mistake",
    [
        lambda cupy, array: array @ np.eye(2),
        lambda cupy, array: np.eye(2) @ array,
        lambda cupy, array: array * [1, 2],
        lambda cupy, array: np.asarray(array),
        lambda cupy, array: np.sqrt(array),
        lambda cupy, array: cupy.sqrt(np.ones(2)),
        lambda cupy, array: cupy.stack([array, np.eye(2)]),
        lambda cupy, array: array[np.arange(1)],
        lambda cupy, array: array[[0, 1]],
        lambda cupy, array: array.__setitem__(0, np.ones(2)),
    ],
)
def test_the_stand_in_refuses_to_mix_host_and_device(mistake):
    cupy = FakeCupy()
    with pytest.raises(TypeError):
        mistake(cupy, cupy.zeros((2, 2)))


def test_the_stand_in_offers_only_what_cupy_has():
    real = pytest.importorskip("cupy")
    tables = [(real, cupy_double.FUNCTIONS | cupy_double.CREATORS), (real.linalg, cupy_double.LINALG)]
    for owner, names in [*tables, (real.ndarray, cupy_double.METHODS)]:
        for name, keywords in names.items():
            function = getattr(owner, name)
            described = str(inspect.signature(function)) if inspect.isfunction(function) else function.__doc__
            assert isinstance(function, real.ufunc) or all(word in described for word in keywords.split()), name


def nvrtc_libraries():
    """The libraries of each NVRTC wheel that is installed, for CUDA 12 or 13."""
    wheels = [wheel for wheel in distributions() if wheel.name.replace("_", "-").startswith("nvidia-cuda-nvrtc")]
    files = ([file for file in wheel.files if ".so" in file.name and ".alt" not in file.name] for wheel in wheels)
    return [{file.name.split(".")[0]: file.locate() for file in own} for own in files if own]


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("libraries", nvrtc_libraries(), ids=lambda libraries: libraries["libnvrtc"].name)
def test_source_compiles_with_nvrtc(libraries, architecture):
    ctypes.CDLL(str(libraries["libnvrtc-builtins"]), ctypes.RTLD_GLOBAL)
    nvrtc = ctypes.CDLL(str(libraries["libnvrtc"]))
    program = ctypes.c_void_p()
    size = ctypes.c_size_t()
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), SOURCE.read_bytes(), b"kernels.cu", 0, None, None) == 0
    status = nvrtc.nvrtcCompileProgram(program, 1, (ctypes.c_char_p * 1)(f"-arch={architecture}".encode()))
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    assert status == 0, log.value
    assert b"kernels.cu" not in log.value, log.value
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetCUBIN(program, binary := ctypes.create_string_buffer(size.value))
    assert all(name.encode() in binary.raw for name in KERNELS)
