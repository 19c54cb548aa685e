import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from cupy_double import FakeCupy
from hypothesis import settings

# Compiled kernels are kept between runs, apart from the user's own cache.
os.environ.setdefault("HPC_ERTO_CACHE", str(Path(tempfile.gettempdir(), f"hpc-erto-tests-{os.getuid()}")))
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests themselves run side by side
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def design(tmp_path):
    """Design a job into a fresh folder; returns its summary, with the folder under "folder"."""
    import hpc_erto

    def run(job, **overrides):
        folder = Path(tempfile.mkdtemp(dir=tmp_path))
        overrides = {key.replace("__", "."): value for key, value in overrides.items()}
        return hpc_erto.design(job, folder, overrides={"output.report": False} | overrides) | {"folder": folder}

    return run


@pytest.fixture
def fault(tmp_path, monkeypatch):
    """Work in a copy of the folder of that name in tests/data/faults."""
    return lambda name: monkeypatch.chdir(
        shutil.copytree(Path(__file__).with_name("data") / "faults" / name, tmp_path / name)
    )


@pytest.fixture
def image(tmp_path):
    """Invert into a fresh folder; returns the summary, with model.csv under "model" and fit.csv under "fit"."""
    import hpc_erto

    def run(job, data, **overrides):
        folder = Path(tempfile.mkdtemp(dir=tmp_path))
        overrides = {key.replace("__", "."): value for key, value in overrides.items()}
        summary = hpc_erto.invert(job, data, folder, overrides={"output.report": False} | overrides)
        return summary | {
            name: np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True) for name in ("model", "fit")
        }

    return run


@pytest.fixture
def stand_in(monkeypatch):
    """Put a stand-in with these options in CuPy's place, and return it."""

    def install(**options):
        fake = FakeCupy(**options)
        for name, module in fake.modules().items():
            monkeypatch.setitem(sys.modules, name, module)
        return fake

    return install


def pytest_generate_tests(metafunc):
    """Tests that take `cupy` run on the stand-in and on any real GPU. Those that take `xp` run on the CPU too."""
    if {"cupy", "xp"} & set(metafunc.fixturenames):
        from hpc_erto.compute.devices import find_gpus

        kinds = [pytest.param(kind, marks=pytest.mark.device) for kind in ["stand-in", *["gpu"] * bool(find_gpus()[1])]]
        metafunc.parametrize("kind_of_device", ["cpu"] * ("xp" in metafunc.fixturenames) + kinds)


@pytest.fixture
def cupy(kind_of_device, stand_in):
    return stand_in() if kind_of_device == "stand-in" else sys.modules.get("cupy")


@pytest.fixture
def xp(kind_of_device, cupy):
    return np if kind_of_device == "cpu" else cupy


@pytest.fixture
def as_if_large(monkeypatch):
    """Small jobs are computed as large ones are: no tables, and a sampled Rc."""

    monkeypatch.setattr("hpc_erto.planning.algorithms.LARGEST_LISTED", 0)
    monkeypatch.setattr("hpc_erto.planning.algorithms.LARGEST_TABLES", 0)


@pytest.fixture
def within(record_property):
    """Hold the largest of some relative errors to a limit, and record it for benchmarks/accuracy.py."""

    def check(what, errors, limit):
        record_property(what, f"{errors.max()} {limit}")
        assert errors.max() < limit

    return check
