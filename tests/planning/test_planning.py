import json

import pytest
from support import AS_IF_LARGE, JOBS, commands, grid, run, script, site_of, write_job

import hpc_erto
from hpc_erto import InputError
from hpc_erto.planning.algorithms import choose_algorithms
from hpc_erto.planning.costs import Cluster
from hpc_erto.planning.plan import work_needed


def test_a_job_too_large_for_one_node_is_told_how_many(tmp_path):
    job, small = JOBS / "grid32x16_gps.toml", {"compute.memory_gb": 4.0}
    alone = hpc_erto.plan(job, overrides=small)
    spread = hpc_erto.plan(job, overrides=small, nodes=alone["fewest_nodes"])
    assert alone["fits"] is False
    assert alone["bytes_sent"] == 0
    assert spread["fits"] is True
    assert spread["bytes_sent"] > 0
    assert f"--nodes={alone['fewest_nodes']} --ntasks-per-node=1" in spread["sbatch"]
    with pytest.raises(InputError, match=f"one rank on each of {alone['fewest_nodes']} such nodes"):
        hpc_erto.design(job, tmp_path, overrides=small)


def test_gpus_are_planned_for_without_one():
    job = commands(grid(), 10, model="syscal")
    two, four = (hpc_erto.plan(job, nodes=2, gpus=count) for count in (2, 4))
    assert 0 < four["device_memory_bytes"] < two["device_memory_bytes"]
    assert "--ntasks-per-node=2" in four["sbatch"]
    assert "--ntasks=4 --gpus-per-task=1" in four["sbatch"]
    with pytest.raises(InputError, match="each rank takes one GPU"):
        hpc_erto.plan(job, ranks=4, gpus=2)


def test_petscs_copies_of_the_matrix_are_planned_for():
    job = grid(8, 4, model={"cell_size": 0.4}, design={"symmetry": False})
    without, with_petsc = (hpc_erto.plan(job, overrides={"compute.solver": name}) for name in ("scipy", "petsc"))
    assert with_petsc["memory_bytes"] - without["memory_bytes"] >= 2 * 8 * without["cells"] ** 2


def test_a_longer_baseline_is_planned_for():
    job = commands(grid(), 10, model="syscal")
    alone, both = (hpc_erto.plan(job, overrides={"monitoring.baseline": times}) for times in (None, 4.0))
    longer = hpc_erto.plan(job, overrides={"design.injections": 40})
    assert both["flops"] == pytest.approx(alone["flops"] + longer["flops"])
    assert both["memory_bytes"] == longer["memory_bytes"]
    assert both["inversion"]["readings"] == 400


@pytest.mark.long
def test_the_model_agrees_with_the_counts(tmp_path, as_if_large):
    job = commands(grid(14, 5, candidates={"set": "complete"}, model={"padding": 3.0, "layers": 6}), 60, model="syscal")
    apart = (
        "from hpc_erto import api; from hpc_erto.parallel.mpi import MPI, MpiRanks\n"
        "api.connect = lambda: MpiRanks(MPI.COMM_WORLD, MPI.COMM_SELF)"
    )
    path = write_job(tmp_path / "job.toml", job)
    summary = json.loads(
        run("design", path, "-o", tmp_path / "out", "--json", ranks=2, program=script(AS_IF_LARGE, apart)).stdout
    )
    site, algorithms = choose_algorithms(site_of(job))
    work = work_needed(site, algorithms, summary["candidates"], Cluster(2, 2, 1, False), summary["subspace_rank"])
    assert sum(part.flops for part in work) == pytest.approx(sum(own["flops"] for own in summary["by_rank"]), rel=0.25)
    assert [sum(part.sent for part in work)] * 2 == pytest.approx(
        [own["bytes_sent"] for own in summary["by_rank"]], rel=0.25
    )
