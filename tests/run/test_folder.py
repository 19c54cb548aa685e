"""Checkpoints, signals, locks and atomic results."""

import errno
import fcntl
import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import pytest
from support import commands, line, run, write_job

import hpc_erto
from hpc_erto import InputError, Interrupted
from hpc_erto.formats.result import read_result
from hpc_erto.run.checkpoint import read_checkpoint
from hpc_erto.run.folder import RunFolder

JOB = line(24, design={"measurements": 900}, compute={"checkpoint_seconds": 0.0})
KILL_AT_RENAME = """
import os, pathlib, sys
from hpc_erto import cli
name, skip = sys.argv.pop(1), int(sys.argv.pop(1))
rename = pathlib.Path.replace
def dying(self, target):
    global skip
    if str(target).endswith(name) and (skip := skip - 1) < 0:
        os.kill(os.getpid(), 9)
    return rename(self, target)
pathlib.Path.replace = dying
cli.main()
"""


def interrupt(monkeypatch, job, folder, number=signal.SIGTERM, after=2):
    pause = RunFolder.pause

    def signalled(self, state):
        if state.round == after:
            os.kill(os.getpid(), number)
        pause(self, state)

    with monkeypatch.context() as patch, pytest.raises(Interrupted, match=number.name):
        patch.setattr(RunFolder, "pause", signalled)
        hpc_erto.design(job, folder)


def sequence(folder):
    return (folder / "sequence.csv").read_bytes()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "skip"),
    [
        ("checkpoint.h5", 0),
        ("checkpoint.h5", 4),
        (".staging/result.h5", 0),
        ("out/sequence.csv", 0),
        ("out/summary.json", 0),
    ],
)
def test_resume_after_sigkill_gives_the_uninterrupted_result(design, tmp_path, name, skip):
    job = write_job(tmp_path / "job.toml", JOB)
    out = tmp_path / "out"
    assert run(name, skip, "design", job, "-o", out, program=[sys.executable, "-c", KILL_AT_RENAME]).returncode == -9
    assert not (out / "summary.json").exists()
    hpc_erto.design(job, out, resume=True)
    assert sequence(out) == sequence(design(JOB)["folder"])
    assert sorted(path.name for path in out.iterdir()) == [
        ".hpc-erto",
        "electrodes.csv",
        "result.h5",
        "sequence.csv",
        "summary.json",
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "options"),
    [(signal.SIGTERM, {"measurements": 900}), (signal.SIGUSR1, {"measurements": 300, "method": "multi-step"}),
     (signal.SIGTERM, {"injections": 20}), (signal.SIGTERM, {"measurements": 200, "max_electrodes": 12})],
)  # fmt: skip
def test_a_signal_checkpoints_at_once(design, tmp_path, monkeypatch, number, options):
    job = line(24, compute={"checkpoint_seconds": 1e6}, instrument={"channels": 4}) | {"design": options}
    interrupt(monkeypatch, job, tmp_path / "out", number)
    assert read_checkpoint(tmp_path / "out")[0].round == 2
    hpc_erto.design(job, tmp_path / "out", resume=True)
    assert sequence(tmp_path / "out") == sequence(design(job)["folder"])


@pytest.mark.parametrize(
    "options", [{"measurements": 160, "method": "compare-r", "step": 0.03, "symmetry": False}, {"injections": 30}]
)
def test_a_resumed_run_is_as_good_as_an_uninterrupted_one(design, tmp_path, monkeypatch, options):
    job = line(24, instrument={"channels": 4}) | {"design": options}
    interrupt(monkeypatch, job, tmp_path / "out", after=14)
    resumed = hpc_erto.design(job, tmp_path / "out", resume=True)
    assert resumed["relative_resolution"] == pytest.approx(design(job)["relative_resolution"], rel=0.005)


@pytest.mark.long
def test_resume_on_another_number_of_ranks(design, tmp_path, monkeypatch):
    job = write_job(tmp_path / "job.toml", JOB)
    interrupt(monkeypatch, job, tmp_path / "out")
    assert json.loads(run("design", job, "-o", tmp_path / "out", "--resume", "--json", ranks=2).stdout)["ranks"] == 2
    assert sequence(tmp_path / "out") == sequence(design(JOB)["folder"])


def test_resume_refuses_a_changed_job_or_a_damaged_file(tmp_path, monkeypatch):
    interrupt(monkeypatch, JOB, tmp_path)
    file = tmp_path / "checkpoint.h5"
    with pytest.raises(InputError, match=r"checkpoint\.h5.*model\.damping was its default and has changed to 0\.01"):
        hpc_erto.design(JOB, tmp_path, overrides={"model.damping": 0.01}, resume=True)
    with pytest.raises(InputError, match="unfinished run; continue it with --resume"):
        hpc_erto.design(JOB, tmp_path)
    whole = file.read_bytes()
    with h5py.File(file) as content:
        at = content["chosen"].id.get_chunk_info(0).byte_offset
    for damaged in (
        whole[: len(whole) // 2],
        b"",
        whole[:at] + b"\x55" + whole[at + 1 :],
        whole.replace(b'"grow"', b'"done"'),
    ):
        file.write_bytes(damaged)
        with pytest.raises(InputError, match=r"checkpoint\.h5 is damaged"):
            hpc_erto.design(JOB, tmp_path, resume=True)


def test_a_full_disk_loses_no_checkpoint(design, tmp_path, monkeypatch):
    interrupt(monkeypatch, JOB, tmp_path / "out")
    before = (tmp_path / "out/checkpoint.h5").read_bytes()

    def full(self, data):
        self.write_text("half")
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Path, "write_bytes", full)
        hpc_erto.design(JOB, tmp_path / "out", resume=True)
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir() if path.is_file()] == [before]


def test_two_runs_cannot_write_one_folder(tmp_path):
    with (tmp_path / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="another run is writing"):
            hpc_erto.design(line(), tmp_path)


def test_another_result_is_kept_unless_overwritten(tmp_path):
    first = hpc_erto.design(line(output={"formats": ["ohmpi"]}), tmp_path)
    before = sequence(tmp_path)
    assert hpc_erto.design(line(), tmp_path, resume=True) == first
    with pytest.raises(InputError, match=r"holds the result of another job: design\.measurements was 100"):
        hpc_erto.design(line(design={"measurements": 50}), tmp_path)
    assert sequence(tmp_path) == before
    assert hpc_erto.design(line(design={"measurements": 50}), tmp_path, overwrite=True)["measurements"] == 50
    assert not (tmp_path / "exports/ohmpi.txt").exists()


@pytest.mark.long
@pytest.mark.parametrize("budget", [{"injections": 16}, {"measurements": 200}])
def test_a_search_by_looks_resumes_to_the_last_digit(design, as_if_large, tmp_path, monkeypatch, budget):
    monkeypatch.setattr("hpc_erto.search.pairs.engine._SINGLE_PRECISION_FROM", 0)
    job = line(20, instrument={"channels": 6}) | {"design": budget}
    whole = design(job)
    interrupt(monkeypatch, job, tmp_path / "out", after=whole["rounds"] // 2)
    hpc_erto.design(job, tmp_path / "out", resume=True)
    assert read_result(tmp_path / "out").history.tolist() == read_result(whole["folder"]).history.tolist()
    assert sequence(tmp_path / "out") == sequence(whole["folder"])


@pytest.mark.long
@pytest.mark.parametrize("large", [False, True])
def test_a_preparation_that_is_always_stopped_still_ends(design, tmp_path, monkeypatch, request, large):
    if large:
        request.getfixturevalue("as_if_large")
    job = commands(line(20), 6, channels=6)
    stops = 0
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "_stop_for", lambda self, number: Interrupted("stopped by SIGUSR1"))
        while not (tmp_path / "out/summary.json").exists():
            with suppress(Interrupted):
                hpc_erto.design(job, tmp_path / "out", resume=True)
            stops += not (tmp_path / "out/checkpoint.h5").exists()
            assert stops < 20
    assert stops > 3
    assert sequence(tmp_path / "out") == sequence(design(job)["folder"])
