import json
import sys

import pytest
from support import AS_IF_LARGE, ON_STAND_IN, as_nodes, commands, grid, line, read_sequence, run, write_job

import hpc_erto
from hpc_erto.compute.threads import fair_share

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
    "error": commands(grid(design={"objective": "error"}, model={"constraint": "roughness"}), 50, channels=4),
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
    program = as_nodes(2) + "MpiRanks.message_bytes = 800; from hpc_erto import cli; cli.main()"
    job = write_job(tmp_path / "job.toml", JOBS["complete"])
    done = run("design", job, "-o", tmp_path / "out", ranks=3, program=script(program))
    assert done.returncode == 0, done.stderr
    assert read_sequence(tmp_path / "out")[0].tolist() == read_sequence(design(JOBS["complete"])["folder"])[0].tolist()


@pytest.mark.parametrize("device", ["np", "sys.modules['cupy']"], ids=["cpu", "stand-in"])
def test_ranks_sum_stack_and_share(device):
    """Four ranks, as if on two nodes. Parts are strided, uneven or empty, and too long for a message."""
    program = f"""
{ON_STAND_IN}
import numpy as np
from mpi4py import MPI
from hpc_erto.compute.arrays import to_device, to_host
from hpc_erto.compute.mpi.ranked import ranked_keys
from hpc_erto.compute.mpi.teams import Teams
from hpc_erto.compute.mpi.world import MpiRanks
MpiRanks.message_bytes = 64
xp = {device}
with MpiRanks.of(MPI.COMM_WORLD, MPI.COMM_WORLD.rank == 1).working(1) as ranks:
    assert ranks.gather((ranks.node, ranks.local_rank)) == [(0, 0), (0, 1), (0, 2), (1, 0)]
    for values in (np.arange(70.0).reshape(10, 7), np.arange(21, dtype=np.float32).reshape(3, 7)):
        own = to_device(xp, values[ranks.share(len(values))])
        assert (to_host(ranks.sum(to_device(xp, values * ranks.rank))) == 6 * values).all()
        assert (to_host(ranks.stack(own, len(values))) == values).all()
        assert (to_host(ranks.concatenate(own)) == values).all()
        shared = ranks.shared(xp, values.shape, values.dtype)
        with ranks.filling(shared.T, np.arange(1.0, 8)) as columns:
            shared[:, columns] = to_device(xp, values[:, columns])
        assert (to_host(shared) == values).all()
    counts = ranks.shared(np, (4,), np.int64)
    counts[ranks.rank] = 2**60 + ranks.rank
    ranks.sum_shared(counts)
    assert (counts - 2**60).tolist() == [0, 1, 2, 3]
    assert ranks.broadcast(list(range(999 + ranks.rank))) == list(range(999))
    assert ranks.largest(ranks.rank, -ranks.rank) == [3, 0]
    found = ranks.best(ranked_keys(np.array([5.0, ranks.rank]), 2 * ranks.rank + np.arange(2))[: ranks.rank], 4)
    assert found.tolist() == [(5, 2), (5, 4), (5, 6), (3, 7)]
    for tasks in (2, 3, 7):
        teams = Teams(ranks, tasks)
        assert teams.stack(np.array(teams.own)[:, None]).ravel().tolist() == list(range(tasks))
"""
    done = run(ranks=4, program=script(program))
    assert done.returncode == 0, done.stderr


@pytest.mark.long
def test_a_sketched_design_in_float32_on_two_nodes_is_as_good_as_on_one(design, as_if_large, tmp_path):
    program = f"""
{AS_IF_LARGE}
{as_nodes(2)}
from hpc_erto import cli
from hpc_erto.compute.linalg import precision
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


def test_a_node_holds_one_copy_while_it_is_used_and_ranks_split_the_candidates():
    program = """
import numpy as np
from hpc_erto.compute.mpi.connect import connect
with connect().working() as ranks:
    shared = ranks.shared(np, (3,))
    shared[ranks.rank] = ranks.rank + 1
    ranks.barrier()
    assert shared.tolist() == [1, 2, 3]
    shares = ranks.gather(ranks.mine(range(12)))
    assert sorted(sum(shares, [])) == list(range(12)) and {len(share) for share in shares} == {4}
    mapped = lambda: open("/proc/self/maps").read().count("/dev/shm/hpc-erto-")
    assert mapped() == 1
    del shared
    assert mapped() == 0
"""
    done = run(ranks=3, program=script(program))
    assert done.returncode == 0, done.stderr


@pytest.mark.long
def test_a_round_takes_a_few_collective_calls(tmp_path):
    """MPI's calls are counted apart from the product's own count. A longer search makes ten more for each round."""
    counting = """
import atexit, os
from mpi4py import MPI
from hpc_erto import api, cli
from hpc_erto.compute.mpi.world import MpiRanks
calls = []
MPI_RANK = MPI.COMM_WORLD.rank
class Counting(MPI.Intracomm):
    def __getattribute__(self, name):
        collective = "all", "bcast", "barrier", "gather", "reduce", "split"
        calls.extend([name] * name.lower().lstrip("i").startswith(collective))
        return super().__getattribute__(name)
api.connect = lambda: MpiRanks(Counting(MPI.COMM_WORLD), [0, 0])
atexit.register(lambda: MPI_RANK or os.write(2, f"calls {len(calls)}\\n".encode()))
cli.main()
"""

    def counted(passes):
        job = commands(line(24, design={"exchange_rounds": passes}), 24, model="syscal")
        done = run(
            "design",
            write_job(tmp_path / "job.toml", job),
            "-o",
            tmp_path / str(passes),
            "--json",
            ranks=2,
            program=script(counting),
        )
        summary = json.loads(done.stdout)
        calls = int(done.stderr.split("calls ")[-1])
        assert calls == 3 + summary["by_rank"][0]["collective_calls"] + 3  # those that begin and end the run
        return calls, summary["rounds"]

    (few, short) = counted(1)
    (many, long) = counted(3)
    assert 0 < many - few <= 10 * (long - short)


def test_a_rank_that_fails_while_connecting_ends_the_others():
    program = """
from mpi4py import MPI
from hpc_erto.compute.mpi import connect, world
if MPI.COMM_WORLD.rank == 1:
    world.library_name = lambda: 1 / 0
connect.connect()
"""
    done = run(ranks=2, program=script(program))
    assert done.returncode != 0 and "ZeroDivisionError" in done.stderr


def test_the_critical_path_is_the_slowest_work_between_meetings():
    """The process's CPU time is made up here, so that no real time is measured. Polling uses some too."""
    program = """
import json, time, types
from mpi4py import MPI
import numpy as np
from hpc_erto.compute.mpi import clock, world
cpu = [100.0]
def work(seconds):
    cpu[0] += seconds
clock.time = types.SimpleNamespace(process_time=lambda: cpu[0])
world.time = types.SimpleNamespace(monotonic=lambda: work(1.0) or time.monotonic(), sleep=time.sleep)
with world.MpiRanks.of(MPI.COMM_WORLD, MPI.COMM_WORLD.rank // 2).working(1) as ranks:
    work([1, 2, 3][ranks.rank])
    ranks.barrier()
    ranks.on_root(lambda: work(10))
    work([5, 0, 7][ranks.rank])
    ranks.neighbours(np).sum(np.zeros(3))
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
from hpc_erto.estimation import jacobian
from hpc_erto.compute.mpi.launcher import launched_rank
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
