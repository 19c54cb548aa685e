"""A scheduler warns only once, so no signal may be lost."""

import os
import signal

import pytest
from support import commands, line, run, script, write_job

import hpc_erto
from hpc_erto import Interrupted
from hpc_erto.run import outputs

JOB = commands(line(12), 6, model="syscal") | {"monitoring": {"baseline": 2}}


def test_a_signal_while_the_first_design_is_written_stops_the_baselines(tmp_path, monkeypatch):
    def write_files(*arguments, write=outputs.write_files):
        os.kill(os.getpid(), signal.SIGUSR1)
        return write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="SIGUSR1"):
        patch.setattr(outputs, "write_files", write_files)
        hpc_erto.design(JOB, tmp_path)
    assert (tmp_path / "summary.json").exists()
    assert not (tmp_path / "baseline/summary.json").exists()
    hpc_erto.design(JOB, tmp_path, resume=True)
    assert (tmp_path / "baseline/summary.json").exists()


def test_a_signal_while_the_command_starts_is_kept(tmp_path):
    signalling = """
import os, signal, sys
class Finder:
    def find_spec(self, name, *others):
        if name == "numpy":
            os.kill(os.getpid(), signal.SIGUSR1)
sys.meta_path.insert(0, Finder())
"""
    done = run("design", write_job(tmp_path / "job.toml", JOB), "-o", tmp_path / "out", program=script(signalling))
    assert done.returncode == 75, done.stderr


def test_a_call_leaves_the_handlers_as_they_were_and_forgets_its_signal(design, monkeypatch):
    def write_files(*arguments, write=outputs.write_files):
        os.kill(os.getpid(), signal.SIGTERM)
        return write(*arguments)

    before = signal.getsignal(signal.SIGTERM)
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_files", write_files)
        design(line())
    assert signal.getsignal(signal.SIGTERM) == before
    assert design(line())["measurements"] == 100
