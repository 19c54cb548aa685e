"""Laptops without POSIX, and what clusters do differently."""

import errno
import fcntl
import json
import os
import pty
import subprocess
import sys

import pytest
from support import PROGRAM, ROOT, line, run, script, write_job

KERNEL = """
import sys
import numpy as np
from hpc_erto.compute.kernels.jit import kernel
@kernel
def first(values):
    return values[0]
for kind in sys.argv[1:]:
    assert first(np.array([3], kind)) == 3
print(sum(first.stats.cache_hits.values()))
"""


def test_one_process_works_without_posix_or_mpi(tmp_path):
    # Libraries look at the platform's name, not at what imports, so those that need to are loaded first.
    program = script(
        "import os, signal, sys, subprocess, psutil, numba, scipy.linalg, h5py",
        "sys.modules.update(dict.fromkeys(['fcntl', 'resource', 'termios', 'pty', 'pwd', 'grp', 'mpi4py.MPI']))",
        "del signal.SIGUSR1, os.sched_getaffinity, os.sched_setaffinity, os.getuid, psutil.RLIMIT_AS",
    )
    job = write_job(tmp_path / "job.toml", line())
    out = tmp_path / "out"
    for arguments in (("design", job, "-o", out), ("export", out, "--format", "electre", "-o", out / "e.txt")):
        done = run(*arguments, program=program)
        assert done.returncode == 0, done.stderr
    assert (out / "e.txt").stat().st_size > 1000


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gets_a_note(design, monkeypatch, caplog, number):
    def refuse(*arguments):
        raise OSError(number, "not supported")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert design(line())["measurements"] == 100
    assert "cannot be locked" in caplog.text


@pytest.mark.long
def test_the_kernel_cache_survives_crowds_damage_and_a_full_disk(tmp_path):
    (program := tmp_path / "kernel.py").write_text(KERNEL)
    environment = os.environ | {"HPC_ERTO_CACHE": str(tmp_path / "cache")}
    kinds = ["f4", "f8", "i4"]

    def start(*arguments, prefix=()):
        return subprocess.Popen([*prefix, sys.executable, program, *arguments], env=environment, stdout=subprocess.PIPE)

    assert start("f4", prefix=["bash", "-c", 'ulimit -f 0; exec "$@"', "-"]).communicate()[0] == b"0\n"
    assert [process.communicate()[0] for process in [start(kind) for kind in kinds]] == [b"0\n"] * 3
    assert start(*kinds).communicate()[0] == b"3\n"
    next((tmp_path / "cache").rglob("*.nbi")).write_bytes(b"")
    assert start(*kinds).communicate()[0] == b"0\n"


def test_a_cached_kernel_loads_without_the_compiler(tmp_path):
    (program := tmp_path / "kernel.py").write_text(KERNEL + "print('numba.np.arraymath' in sys.modules)")
    options = {"program": [sys.executable, program], "env": {"HPC_ERTO_CACHE": str(tmp_path / "cache")}}
    assert run("f8", **options).stdout.split() == ["0", "True"]
    assert run("f8", **options).stdout.split() == ["1", "False"]
    assert run("f8", "i4", **options).stdout.split() == ["1", "True"]


@pytest.mark.long
def test_small_shared_memory_is_refused_not_a_bus_error(tmp_path):
    program = script("import shutil, types", "shutil.disk_usage = lambda path: types.SimpleNamespace(free=100_000)")
    job = write_job(tmp_path / "job.toml", line())
    done = run("design", job, "-o", tmp_path / "out", ranks=2, program=program)
    assert done.returncode == 2
    assert done.stderr.count("/dev/shm") == 1
    assert not json.loads(run("plan", job, "--ranks", 2, "--json", program=program).stdout)["fits"]


def test_a_command_typed_into_an_interactive_step_is_one_process():
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1234", "PMI_SIZE": "4"}
    main, terminal = pty.openpty()
    done = run("doctor", "--json", program=["setsid", "--ctty", "--wait", *PROGRAM], env=step, stdin=terminal)
    os.close(main), os.close(terminal)
    assert json.loads(done.stdout)["ranks"] == 1


def test_mpi_is_not_asked_for_thread_multiple():
    program = "from hpc_erto.compute.mpi.world import MPI; assert MPI.Query_thread() == MPI.THREAD_SERIALIZED"
    assert run(program=[sys.executable, "-c", program]).returncode == 0


def test_cuda_extras_bring_the_toolkit():
    assert (ROOT / "setup.cfg").read_text().count("x[ctk]") == 2
