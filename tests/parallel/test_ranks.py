import json
import sys

import pytest
from support import AS_IF_LARGE, as_nodes, commands, grid, line, read_sequence, run, write_job

import hpc_erto
from hpc_erto.parallel.threads import fair_share

JOBS = {
    "complete": grid(6, 3, candidates={"set": "complete"}, design={"bound": True}),
    "published": line(design={"method": "bgs-cr", "measurements": 150}, model={"damping": "auto", "layers": 7}),
    "mesh": line(
        8,
        ground={"layers": [{"thickness": 1.0, "resistivity": 10.0}]},
        design={"measurements": 30},
        compute={"cache": False},
    ),
    "commands": line(instrument={"channels": 4}) | {"design": {"injections": 10}},
}


def script(text):
    return [sys.executable, "-c", text]


@pytest.mark.long
@pytest.mark.parametrize(("name", "ranks"), [("complete", 1), ("complete", 2), *((name, 3) for name in JOBS)])
def test_ranks_agree(design, tmp_path, name, ranks):
    alone = design(JOBS[name])
    done = run("design", write_job(tmp_path / "job.toml", JOBS[name]), "-o", tmp_path / "out", "--json", ranks=ranks)
    summary = json.loads(done.stdout)
    assert summary["ranks"] == ranks
    assert summary["candidates"] == alone["candidates"]
    assert summary["relative_resolution"] == pytest.approx(alone["relative_resolution"], abs=1e-3)
    if ranks == 1:
        assert (tmp_path / "out/sequence.csv").read_bytes() == (alone["folder"] / "sequence.csv").read_bytes()


@pytest.mark.long
def test_ranks_rate_outclassed_kinds_before_the_tables_are_freed(design, monkeypatch, tmp_path):
    program = "from hpc_erto import cli; from hpc_erto.assessment import comparison as c; c.EXACT_BELOW = 0; cli.main()"
    path = write_job(tmp_path / "job.toml", line(24))
    done = run("design", path, "-o", tmp_path / "out", "--json", ranks=2, program=script(program))
    assert done.returncode == 0, done.stderr
    monkeypatch.setattr("hpc_erto.assessment.comparison.EXACT_BELOW", 0)
    for kind, row in design(line(24))["conventional_by_array"].items():
        assert json.loads(done.stdout)["conventional_by_array"][kind] == pytest.approx(row)


@pytest.mark.long
def test_several_nodes_and_short_messages(design, tmp_path):
    """Three ranks told that they are on two nodes, with every message cut into pieces."""
    program = as_nodes(2) + "MpiRanks.message_items = 100; from hpc_erto import cli; cli.main()"
    job = write_job(tmp_path / "job.toml", JOBS["complete"])
    done = run("design", job, "-o", tmp_path / "out", ranks=3, program=script(program))
    assert done.returncode == 0, done.stderr
    assert read_sequence(tmp_path / "out")[0].tolist() == read_sequence(design(JOBS["complete"])["folder"])[0].tolist()


def test_nodes_join_their_parts_and_sum_each_for_its_own():
    """Three ranks are told that they are on two nodes. The parts are strided, uneven, and too many for one message."""
    program = """
import numpy as np
from mpi4py import MPI
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.mpi import MpiRanks
MpiRanks.message_items = 10
with MpiRanks(MPI.COMM_WORLD, MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank % 2)).working(1) as ranks:
    values, writers = np.arange(28.0).reshape(4, 7), np.array([1, 0, 0, 1, 1, 1, 0])
    joined, summed = ranks.shared((4, 7), np.float32), ranks.shared((4, 7))
    joined[:] = summed[:] = values * (1 + ranks.node)
    spans = [(1, slice(0, 1)), (0, slice(1, 3)), (0, slice(3, 3)), (1, slice(3, 6)), (0, slice(6, 7))]
    ranks.join_nodes([(node, joined[:, span]) for node, span in spans])
    ranks.sum_for_nodes([(node, summed[:, span]) for node, span in spans])
    assert (joined == values * (1 + writers)).all()
    assert (summed == 3 * values)[:, writers == ranks.node].all()
    assert sum(ranks.gather(METER.bytes_sent)) == joined.nbytes + summed.nbytes
"""
    done = run(ranks=3, program=script(program))
    assert done.returncode == 0, done.stderr


@pytest.mark.long
def test_a_sketched_design_in_float32_on_two_nodes_is_as_good_as_on_one(design, as_if_large, tmp_path):
    program = f"""
{AS_IF_LARGE}
{as_nodes(2)}
from hpc_erto import cli
from hpc_erto.linalg import precision
from hpc_erto.search.pairs import engine
precision.SINGLE_FROM = engine._SINGLE_PRECISION_FROM = 1
cli.main()
"""
    job = commands(line(32, model={"cell_size": 0.5, "layers": 12, "damping": 0.001}), 40, model="syscal")
    path = write_job(tmp_path / "job.toml", job)
    spread = json.loads(run("design", path, "-o", tmp_path / "out", "--json", ranks=3, program=script(program)).stdout)
    alone = hpc_erto.evaluate(job, tmp_path / "out")
    assert spread["nodes"] == 2
    for key in ("mean_resolution_comprehensive", "relative_resolution", "expected_error"):
        assert spread[key] == pytest.approx(alone[key], rel=1e-4)
    assert spread["relative_resolution"] == pytest.approx(design(job)["relative_resolution"], rel=0.01)


def test_a_node_holds_one_copy_and_ranks_split_the_candidates():
    program = """
import numpy as np
from hpc_erto.parallel.connect import connect
with connect().working() as ranks:
    shared = ranks.shared((3,))
    shared[ranks.rank] = ranks.rank + 1
    ranks.barrier()
    assert shared.tolist() == [1, 2, 3]
    shares = ranks.gather(ranks.mine(range(12)))
    assert sorted(sum(shares, [])) == list(range(12)) and {len(share) for share in shares} == {4}
"""
    done = run(ranks=3, program=script(program))
    assert done.returncode == 0, done.stderr


def test_free_ranks_take_the_tasks_of_a_slow_one_and_each_task_runs_once():
    program = """
import time
import numpy as np
from hpc_erto.parallel.connect import connect
for threads in (1, 2):
    with connect().working(threads) as ranks:
        ranks.has_own_cores = True
        for count in [0, 1, 7, 2, 40] * 10:
            done = ranks.gather(ranks.on_node(lambda task: -task, range(count), wait=False))
            assert sorted(item for own in done for item in own.items()) == [(task, -task) for task in range(count)]
        finished = ranks.shared((30,))
        def work(task):
            finished[task] = 1
            while ranks.rank == 0 and not finished.all():
                time.sleep(0.001)
        assert len(ranks.broadcast(ranks.on_node(work, range(30)))) <= threads
"""
    done = run(ranks=3, program=script(program))
    assert done.returncode == 0, done.stderr


def test_a_rank_that_fails_while_connecting_ends_the_others():
    program = """
from mpi4py import MPI
from hpc_erto.parallel import connect, mpi
if MPI.COMM_WORLD.rank == 1:
    mpi.library_name = lambda: 1 / 0
connect.connect()
"""
    done = run(ranks=2, program=script(program))
    assert done.returncode != 0 and "ZeroDivisionError" in done.stderr


def test_the_critical_path_is_the_slowest_work_between_meetings():
    """The process's CPU time is made up here, so that no real time is measured. Polling uses some too."""
    program = """
import json, time, types
from mpi4py import MPI
from hpc_erto.parallel import clock, mpi
cpu = [100.0]
def work(seconds):
    cpu[0] += seconds
clock.time = types.SimpleNamespace(process_time=lambda: cpu[0])
mpi.time = types.SimpleNamespace(monotonic=lambda: work(1.0) or time.monotonic(), sleep=time.sleep)
with mpi.MpiRanks(MPI.COMM_WORLD, MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2)).working(1) as ranks:
    work([1, 2, 3][ranks.rank])
    ranks.barrier()
    ranks.on_root(lambda: work(10))
    work([5, 0, 7][ranks.rank])
    ranks.node_barrier()
    work([0, 4, 0][ranks.rank])
    ranks.barrier()
    clocks = ranks.gather([clock.CLOCK.path(), clock.CLOCK.worked()])
    if ranks.rank == 0:
        print(json.dumps(clocks))
"""
    done = run(ranks=3, program=script(program))
    assert done.returncode == 0, done.stderr
    paths, worked = zip(*json.loads(done.stdout), strict=True)
    assert paths == (3 + 10 + max(5 + 4, 7),) * 3
    assert worked == (16, 6, 10)


def test_only_ranks_of_one_thread_have_a_critical_path(design):
    alone, threaded = (design(line(), compute__threads=threads) for threads in (1, 2))
    assert alone["critical_path"].keys() == alone["seconds"].keys()
    assert "critical_path" not in threaded


@pytest.mark.long
@pytest.mark.parametrize("setting", ["design.measurments=5", "design.measurements=99999"])
def test_bad_input_is_reported_once(tmp_path, setting):
    done = run("design", write_job(tmp_path / "job.toml", line()), "-o", tmp_path / "out", "--set", setting, ranks=3)
    assert done.returncode == 2
    assert done.stderr.count("error:") == 1
    assert "Traceback" not in done.stderr


def test_an_exception_on_one_rank_ends_all(tmp_path):
    program = """
from hpc_erto import cli
from hpc_erto.resolution import jacobian
from hpc_erto.parallel.launcher import launched_rank
if launched_rank() == 1:
    jacobian.fold = lambda *arguments: 1 / 0
cli.main()
"""
    done = run(
        "design", write_job(tmp_path / "job.toml", line()), "-o", tmp_path / "out", ranks=2, program=script(program)
    )
    assert done.returncode not in (0, 2)
    assert "ZeroDivisionError" in done.stderr
    assert not (tmp_path / "out/summary.json").exists()


@pytest.mark.parametrize(
    ("cpus", "neighbours", "limit", "expected"),
    [({0, 1, 2, 3}, [{0, 1, 2, 3}] * 2, "", 2), ({0, 1}, [{0, 1}, {2, 3}], "", 2), ({0, 1}, [{0, 1}] * 3, "", 1),
     (set(range(8)), [set(range(8))], "3", 3)],
)  # fmt: skip
def test_threads_follow_the_cpus(monkeypatch, cpus, neighbours, limit, expected):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", limit)
    assert fair_share(cpus, neighbours) == expected
