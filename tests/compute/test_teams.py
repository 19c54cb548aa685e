"""Scenarios and a trial's models on teams of ranks, which are told that they are on several nodes."""

import json

import pytest
from support import AS_IF_LARGE, ON_STAND_IN, as_nodes, commands, line, merged, read_sequence, run, script, write_job

import hpc_erto
from hpc_erto.compute.mpi.teams import team_count

LAYERS = {"layers": [{"thickness": 1.0, "resistivity": 10.0}]}
GROUNDS = {
    "noise": {"a": 0.001, "b": 0.02},
    "scenarios": [
        {"name": "dry", "weight": 2.0, "ground": {"resistivity": 300.0}},
        {"name": "wet", "ground": LAYERS},
        {"name": "saline", "ground": {"resistivity": 3.0}},
    ],
}
JOB = merged(commands(line(14), 10, channels=4), {"compute": {"cache": False}}) | GROUNDS
ONE_TEAM = "from hpc_erto.compute.mpi import teams; teams.team_count = lambda tasks, ranks: 1"


def on_nodes(tmp_path, command, job, *arguments, nodes, ranks, before=""):
    path = write_job(tmp_path / "job.toml", job)
    return run(command, path, *arguments, "--json", ranks=ranks, program=script(as_nodes(nodes), before))


def summary_of(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("tasks", "ranks", "teams"),
    [(1, 8, 1), (5, 1, 1), (2, 2, 2), (2, 3, 1), (3, 2, 2), (3, 4, 3), (2, 8, 2), (40, 3, 3)],
)
def test_teams_are_as_many_as_leave_no_rank_much_more_to_do(tasks, ranks, teams):
    assert team_count(tasks, ranks) == teams


@pytest.mark.long
@pytest.mark.parametrize(
    ("job", "nodes", "ranks", "in_team"),
    [
        (JOB, 1, 2, 1),
        (JOB, 2, 4, 1),
        (merged(JOB, {"design": {"objective": "error"}}), 3, 3, 1),
        (JOB | {"design": {"relative_resolution": 0.6}, "scenarios": JOB["scenarios"][::2]}, 4, 4, 2),
    ],
    ids=["on one node", "uneven teams", "error", "readings, on teams of two nodes"],
)
def test_teams_design_what_one_team_does(tmp_path, job, nodes, ranks, in_team):
    """Sums over another number of nodes round differently, which may break a tie the other way."""
    apart = tmp_path / "apart"
    alone = tmp_path / "alone"
    summary = summary_of(on_nodes(tmp_path, "design", job, "-o", apart, nodes=nodes, ranks=ranks))
    expected = summary_of(on_nodes(tmp_path, "design", job, "-o", alone, nodes=in_team, ranks=2, before=ONE_TEAM))
    assert read_sequence(apart)[0].tolist() == read_sequence(alone)[0].tolist()
    for name, figures in expected["scenarios"].items():
        assert summary["scenarios"][name] == pytest.approx(figures, rel=1e-6)


@pytest.mark.long
def test_teams_evaluate_a_sequence_as_one_node_does(design, tmp_path):
    folder = design(JOB)["folder"]
    figures = summary_of(on_nodes(tmp_path, "evaluate", JOB, folder, nodes=3, ranks=3))
    for name, expected in hpc_erto.evaluate(JOB, folder)["scenarios"].items():
        assert figures["scenarios"][name] == pytest.approx(expected, rel=1e-6)


@pytest.mark.long
def test_bad_input_that_only_one_team_meets_is_reported_once(tmp_path):
    refusing = """
from hpc_erto.errors import InputError
from hpc_erto.run import pipeline
def study(site, scenario, runtime, study=pipeline.study):
    if scenario.name == "wet":
        raise InputError("this ground cannot be solved")
    return study(site, scenario, runtime)
pipeline.study = study
"""
    done = on_nodes(tmp_path, "design", JOB, "-o", tmp_path / "out", nodes=3, ranks=3, before=refusing)
    assert done.returncode == 2
    assert done.stderr.count("error: this ground cannot be solved") == 1


@pytest.mark.long
def test_a_note_that_only_one_team_makes_is_printed_once(tmp_path):
    noting = """
from hpc_erto.errors import NOTES
from hpc_erto.run import pipeline
def study(site, scenario, runtime, study=pipeline.study):
    NOTES.warning("the ground is 100 %% %s", scenario.name)
    return study(site, scenario, runtime)
pipeline.study = study
"""
    done = on_nodes(tmp_path, "design", JOB, "-o", tmp_path / "out", nodes=3, ranks=3, before=noting)
    assert [done.stderr.count(f"note: the ground is 100 % {name}") for name in ("dry", "wet", "saline")] == [1, 1, 1]


@pytest.mark.long
@pytest.mark.parametrize("size", ["", AS_IF_LARGE], ids=["small", "large"])
def test_teams_design_on_gpus_what_they_do_on_cpus(tmp_path, size):
    stand_ins = ON_STAND_IN + size

    def on(device):
        job = merged(JOB, {"compute": {"device": device}})
        return summary_of(
            on_nodes(tmp_path, "design", job, "-o", tmp_path / device, nodes=2, ranks=2, before=stand_ins)
        )

    gpu = on("gpu")
    cpu = on("cpu")
    assert (gpu["device"], cpu["device"]) == ("gpu", "cpu")
    assert gpu["relative_resolution"] == pytest.approx(cpu["relative_resolution"], rel=0.01)


@pytest.mark.long
def test_a_signal_to_one_team_keeps_the_preparation_of_all(design, tmp_path):
    signalling = """
import os, signal
from hpc_erto.run import pipeline
def study(site, scenario, runtime, study=pipeline.study):
    if scenario.name == "wet":
        os.kill(os.getpid(), signal.SIGUSR1)
    return study(site, scenario, runtime)
pipeline.study = study
"""
    out = tmp_path / "out"
    assert on_nodes(tmp_path, "design", JOB, "-o", out, nodes=3, ranks=3, before=signalling).returncode == 75
    assert {path.parent.name.partition("-")[0] for path in out.rglob("checksum")} == {"ground0", "ground1", "ground2"}
    summary_of(on_nodes(tmp_path, "design", JOB, "-o", out, "--resume", nodes=3, ranks=3))
    assert read_sequence(out)[0].tolist() == read_sequence(design(JOB)["folder"])[0].tolist()


@pytest.mark.long
def test_a_trials_models_on_teams_give_what_one_node_does(design, tmp_path):
    job = line(12, design={"measurements": 60}) | {"trial": {"models": 3, "noise_b": 0.01}}
    folder = design(job)["folder"]

    def runs(nodes):
        summary_of(on_nodes(tmp_path, "trial", job, folder, nodes=nodes, ranks=nodes))
        return json.loads((folder / "trial.json").read_text())["by_seed"]["designed"]

    for apart, alone in zip(runs(2), runs(1), strict=True):
        assert apart == pytest.approx(alone, rel=1e-4)
