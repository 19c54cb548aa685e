"""Several MPI hosts, which are addresses on the loopback-only network that `make test-cluster` makes."""

import json

import pytest
from support import commands, grid, line, on_hosts, run, write_job
from surveys import assert_same_image, block_survey

import hpc_erto

pytestmark = pytest.mark.cluster
LAYERS = {"layers": [{"thickness": 1.0, "resistivity": 10.0}]}
JOBS = {
    "commands": commands(grid(10, 4, candidates={"set": "complete"}, model={"padding": 2.0}), 24, model="syscal"),
    "readings": grid(8, 3, model={"constraint": "roughness"}),
    "mesh": commands(line(12, ground=LAYERS, compute={"cache": False}), 8, channels=4),
}


@pytest.mark.parametrize(("name", "hosts", "ranks"), [("commands", 2, 4), ("readings", 3, 3), ("mesh", 2, 2)])
def test_hosts_share_the_work_and_agree(design, as_if_large, tmp_path, name, hosts, ranks):
    done = run(
        "design",
        write_job(tmp_path / "job.toml", JOBS[name]),
        "-o",
        tmp_path / "out",
        "--json",
        program=on_hosts(hosts, ranks),
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    alone = design(JOBS[name])
    assert summary["nodes"] == hosts
    assert summary["ranks"] == ranks
    assert summary["mean_resolution_comprehensive"] == pytest.approx(alone["mean_resolution_comprehensive"], abs=1e-4)
    assert summary["relative_resolution"] == pytest.approx(alone["relative_resolution"], abs=0.003)
    assert len({own["node"] for own in summary["by_rank"]}) == hosts


@pytest.mark.parametrize("job", [line(20), grid(5, 4)], ids=["line", "grid"])
def test_hosts_give_the_same_image(tmp_path, job):
    data = block_survey(tmp_path, job)
    done = run("invert", write_job(tmp_path / "job.toml", job), data, "-o", tmp_path / "out", program=on_hosts(2, 3))
    assert done.returncode == 0, done.stderr
    hpc_erto.invert(job, data, tmp_path / "alone")
    assert_same_image(tmp_path / "out", tmp_path / "alone")
