"""The scripts in slurm/, on a real two-node Slurm. `make test-cluster` gives it a loopback-only network."""

import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from support import ROOT, commands, line, read_sequence, require_loopback, response_of, run, write_cycle, write_job
from surveys import block_survey

pytestmark = pytest.mark.cluster
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MpiDefault=pmi2
KillOnBadExit=1
MailProg=/bin/true
GresTypes=gpu
NodeName=one NodeHostname=localhost NodeAddr=127.0.0.1 Port=17001 CPUs=2 RealMemory=4000 Gres=gpu:2
NodeName=two NodeHostname=localhost NodeAddr=127.0.0.1 Port=17002 CPUs=2 RealMemory=4000 Gres=gpu:2
PartitionName=test Nodes=one,two Default=YES State=UP
"""


def wait_for(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


@pytest.fixture(scope="module")
def slurm():
    """Runs a Slurm command against daemons of our own."""
    require_loopback()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
        version = subprocess.check_output(["slurmd", "-V"], text=True).split()[1]
        (folder / "cgroup.conf").write_text("CgroupPlugin=" + ("disabled" if version >= "24" else "cgroup/v1"))
        (folder / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")  # stand-ins for GPUs
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        environment = {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        }
        files = {
            "socket": "munge.socket",
            "key-file": "key",
            "pid-file": "munge.pid",
            "seed-file": "seed",
            "log-file": "log",
        }
        commands = [
            ["munged", "-F", "-f", *(f"--{key}={folder / file}" for key, file in files.items())],
            ["slurmctld", "-D"],
            ["slurmd", "-D", "-N", "one"],
            ["slurmd", "-D", "-N", "two"],
        ]
        daemons = []

        def command(*arguments, **options):
            return run(*arguments, program=[], env=environment, **options)

        try:
            for daemon in commands:
                daemons.append(subprocess.Popen(daemon, env=os.environ | environment))
                wait_for((folder / "munge.socket").exists, 10)
            wait_for(lambda: command("sinfo", "-h", "-o", "%T").stdout.strip() == "idle", 40)
            yield command
        finally:
            if len(daemons) == len(commands):
                command("scancel", "--user=root")
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(20)


def submit(slurm, folder, script, options, *arguments):
    done = slurm(
        "sbatch",
        "--parsable",
        "--cpus-per-task=1",
        f"--output={folder}/log",
        *options,
        ROOT / "slurm" / script,
        *arguments,
        cwd=ROOT,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def finish(slurm, folder):
    wait_for(lambda: not slurm("squeue", "-h").stdout.strip())
    return (folder / "log").read_text()


def test_cpu_job_checkpoints_on_the_signal_and_requeues(slurm, design, tmp_path):
    job = line(40, design={"measurements": 8000}, compute={"checkpoint_seconds": 0.0})
    expected = design(job)
    out = tmp_path / "out"
    number = submit(
        slurm, tmp_path, "cpu.sbatch", ["--nodes=2", "--ntasks-per-node=1"], write_job(tmp_path / "job.toml", job), out
    )
    wait_for((out / "checkpoint.h5").exists)
    slurm("scancel", "--signal=USR1", number)
    wait_for(lambda: slurm("squeue", "-h", "-o", "%T").stdout.strip() == "PENDING")
    assert not (out / "summary.json").exists()
    time.sleep(3)  # slurmd refuses a restart within the second in which it ended the job
    slurm("scontrol", "update", f"JobId={number}", "StartTime=now")  # Slurm holds a requeued job for two minutes
    log = finish(slurm, tmp_path)
    assert log.count("stopped by SIGUSR1") == 1
    assert json.loads((out / "summary.json").read_text())["nodes"] == 2
    assert (out / "sequence.csv").read_bytes() == (expected["folder"] / "sequence.csv").read_bytes()


def test_the_scripts_leave_the_number_of_tasks_to_the_user(slurm, tmp_path):
    job = write_job(tmp_path / "job.toml", commands(line(), 8, channels=4))
    submit(slurm, tmp_path, "cpu.sbatch", ["--nodes=2", "--ntasks-per-node=2"], job, tmp_path / "out")
    log = finish(slurm, tmp_path)
    assert "on 4 rank(s)" in log, log
    assert not any("#SBATCH --ntasks" in path.read_text() for path in (ROOT / "slurm").glob("*.sbatch"))


@pytest.mark.parametrize(
    ("options", "tasks"),
    [
        (["--ntasks=3"], 3),
        (["--gpus=2"], 2),
        (["--nodes=2", "--ntasks-per-node=2"], 4),
        (["--nodes=2", "--ntasks-per-node=2", "--ntasks=4", "--gpus-per-task=1"], 4),  # as `plan` prints them
    ],
)
def test_each_task_of_the_gpu_job_gets_a_device_of_its_own(slurm, tmp_path, options, tasks):
    """In place of the product, each task says where it is and which devices it sees."""
    (program := tmp_path / "hpc-erto").write_text('#!/bin/sh\necho "sees $SLURMD_NODENAME $CUDA_VISIBLE_DEVICES"\n')
    program.chmod(0o755)
    submit(slurm, tmp_path, "gpu.sbatch", [*options, f"--export=ALL,PATH={tmp_path}:/usr/bin:/bin"], "job.toml", "out")
    log = finish(slurm, tmp_path)
    seen = re.findall(r"^sees (\w+ \d)$", log, re.MULTILINE)
    assert len(seen) == tasks, log
    assert len(set(seen)) == tasks, log


def test_sweep(slurm, tmp_path):
    submit(
        slurm,
        tmp_path,
        "sweep.sbatch",
        ["--array=0-1"],
        write_job(tmp_path / "job.toml", line()),
        tmp_path,
        "design.measurements",
        40,
        60,
    )
    finish(slurm, tmp_path)
    assert [json.loads((tmp_path / name / "summary.json").read_text())["measurements"] for name in "01"] == [40, 60]


def test_scaling_study(slurm, tmp_path):
    submit(
        slurm,
        tmp_path,
        "scaling.sbatch",
        ["--ntasks=2"],
        tmp_path,
        "--job",
        write_job(tmp_path / "job.toml", line()),
        "--weak-line",
        12,
    )
    log = finish(slurm, tmp_path)
    assert (tmp_path / "scaling.png").exists(), log
    with (tmp_path / "scaling.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["study"] for row in rows] == ["Strong scaling"] * 2 + ["Weak scaling"] * 2
    assert [row["ranks"] for row in rows] == ["1", "2", "1", "2"]
    assert [row["electrodes"] for row in rows] == ["16", "16", "12", "14"]
    one, two = (float(row["seconds"]) for row in rows[:2])
    assert float(rows[1]["efficiency"]) == pytest.approx(one / two / 2)
    assert sum(float(value) for key, value in rows[1].items() if key.startswith("seconds in")) == pytest.approx(two)
    assert (tmp_path / "scaling.md").read_text().count("| critical path |") == 2


def test_separate_copies_are_refused_once(slurm, tmp_path):
    done = slurm(
        "srun",
        "--mpi=none",
        "-n",
        2,
        "hpc-erto",
        "design",
        write_job(tmp_path / "job.toml", line()),
        "-o",
        tmp_path / "out",
    )
    assert done.returncode == 2
    assert done.stderr.count("--mpi=pmi2") == 1
    assert not ((tmp_path / "out").exists())


def test_adapting_to_each_new_file(slurm, design, tmp_path):
    job = commands(line(noise={"a": 0.001, "b": 0.01}), 12, model="syscal")
    inbox = tmp_path / "inbox"
    folder = design(job)["folder"]
    table = response_of(job)[1].resistances
    inbox.mkdir()
    for seed, name in enumerate(["baseline", "day 1", "day 2", "day 3"]):
        write_cycle(inbox / name, table, read_sequence(folder)[0][: 30 if name == "day 2" else None], seed)
    arguments = write_job(tmp_path / "job.toml", job), inbox / "baseline", inbox, folder
    submit(slurm, tmp_path, "adapt.sbatch", ["--ntasks=2"], *arguments)
    log = finish(slurm, tmp_path)
    assert (folder / "processed.txt").read_text() == "day 1\nday 3\n", log
    assert log.count("The sequence stays") == 2
    assert log.count("partial") == 1


def test_an_inversion_on_two_nodes(slurm, tmp_path):
    job = line(20)
    data = block_survey(tmp_path, job)
    arguments = write_job(tmp_path / "job.toml", job), tmp_path / "out", data
    submit(slurm, tmp_path, "invert.sbatch", ["--nodes=2", "--ntasks-per-node=1"], *arguments)
    assert "The image fits" in finish(slurm, tmp_path)
    assert json.loads((tmp_path / "out/summary.json").read_text())["ranks"] == 2
