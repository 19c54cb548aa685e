"""A hundred SIGKILLs at seeded moments. Every run must go on to the result of one that was left alone."""

import json
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from support import commands, line, on_hosts, run, write_job

pytestmark = pytest.mark.cluster
JOB = commands(line(16, compute={"checkpoint_seconds": 0.0}), 8, channels=6, polarisation_gap=1)

# Forked from one warm process, since starting Python would take most of the time.
ON_ONE_HOST = """
import os, pathlib, sys, time, numpy, hpc_erto
job, folder = sys.argv[1], pathlib.Path(sys.argv[2])
for _ in range(2):
    start = time.process_time()  # the clock would count other tests too
    hpc_erto.design(job, folder / "whole", overwrite=True)
    duration = time.process_time() - start
moments, kills = numpy.random.default_rng(0), 0
for number in range(10_000):
    out = folder / str(number)
    for _ in range(8):
        if not (child := os.fork()):
            hpc_erto.design(job, out, resume=True)
            os._exit(0)
        time.sleep(moments.uniform(0, duration))
        os.kill(child, 9)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -9)
        kills += status == -9
        if (out / "summary.json").exists():
            break
    hpc_erto.design(job, out, resume=True)
    assert (out / "sequence.csv").read_bytes() == (folder / "whole/sequence.csv").read_bytes()
    if kills >= 80:
        break
"""


def test_eighty_kills_on_one_host(tmp_path):
    done = run(write_job(tmp_path / "job.toml", JOB), tmp_path, program=[sys.executable, "-c", ON_ONE_HOST])
    assert done.returncode == 0, done.stderr


def killed_after(command, seconds):
    """Kill the launcher and its ranks so long after the run has begun. Returns whether it was still running."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as launcher:
        assert "s] site" in launcher.stderr.readline()
        time.sleep(seconds)
        ours = [psutil.Process(launcher.pid), *psutil.Process(launcher.pid).children(recursive=True)]
        for process in ours:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    assert launcher.returncode in (0, -9)
    return launcher.returncode == -9


def test_twenty_kills_on_two_hosts(tmp_path):
    command = [*on_hosts(2, 2), "design", write_job(tmp_path / "job.toml", JOB), "--resume", "--json", "-o"]
    duration = sum(json.loads(run(tmp_path / "whole", program=command).stdout)["seconds"].values())
    moments = np.random.default_rng(0)
    kills = 0
    number = 0
    while kills < 20:
        out = tmp_path / str(number := number + 1)
        for _ in range(5):
            if not (out / "summary.json").exists():
                kills += killed_after([*command, out], moments.uniform(0, duration))
        assert run(out, program=command).returncode == 0
        assert (out / "sequence.csv").read_bytes() == (tmp_path / "whole/sequence.csv").read_bytes()
