import tomllib

import numpy as np
import pytest
from support import JOBS, commands, grid, site_of

import hpc_erto
from hpc_erto import InputError
from hpc_erto.planning.algorithms import choose_algorithms
from hpc_erto.planning.costs import Cluster, Work
from hpc_erto.planning.useful_sizes import useful_ranks
from hpc_erto.report.terminal import describe_plan
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import stack


@pytest.fixture
def steady(monkeypatch):
    monkeypatch.setattr("hpc_erto.compute.machine.dgemm_rate", lambda repeats=15: 45e9)


@pytest.mark.long
def test_scenarios_too_large_for_one_node_are_told_how_many(tmp_path):
    job = tomllib.loads((JOBS / "huebner.toml").read_text()) | {"scenarios": [{"name": name} for name in "abcd"]}
    small = {"compute.memory_gb": 4.0}
    alone = hpc_erto.plan(job, overrides=small)
    spread = hpc_erto.plan(job, overrides=small, nodes=alone["fewest_nodes"])
    assert (alone["fits"], spread["fits"]) == (False, True)
    assert f"--nodes={alone['fewest_nodes']} --ntasks-per-node=1" in spread["sbatch"]
    with pytest.raises(InputError, match=f"one rank, with threads, on each of {alone['fewest_nodes']} such node"):
        hpc_erto.design(job, tmp_path, overrides=small)


@pytest.mark.parametrize(
    ("work", "ranks", "limit"),
    [
        (Work("", core_seconds=100.0, serial_seconds=1.0), 128, "serial"),
        (Work("", core_seconds=1.0, serial_seconds=1.0), 2, "serial"),
        (Work("", divided=8e12, on_rank=1e12), 16, "repeated"),
    ],
)
def test_ranks_are_worth_having_while_twice_as_many_are_much_quicker(work, ranks, limit):
    """By Amdahl's law, 128 ranks take the first job from 2.56 s to 1.78, and 256 only on to 1.39."""
    useful = useful_ranks(lambda _: [work], Cluster(1, 1, 2, False), 45e9)
    assert useful["count"] == ranks
    assert useful["limited_by"] == limit


@pytest.mark.long
def test_fewer_nodes_are_worth_having_if_they_are_large():
    job = JOBS / "huebner.toml"
    small, large = (hpc_erto.plan(job, ranks=1, overrides={"compute.threads": count}) for count in (1, 16))
    assert small["useful_nodes"]["count"] > large["useful_nodes"]["count"]
    assert f"More than {large['useful_nodes']['count']} node(s) of 16 core(s) gain little" in describe_plan(large)


def test_a_slow_moment_does_not_lengthen_a_long_plan(monkeypatch):
    def planned(in_a_short_sample):
        def rate(repeats=15):
            return in_a_short_sample if repeats <= 15 else 1e6

        monkeypatch.setattr("hpc_erto.compute.machine.dgemm_rate", rate)
        return hpc_erto.plan(grid())["estimated_seconds"]

    assert planned(0.5e6) == planned(1e6) > 30


def test_scenarios_on_nodes_of_their_own_each_cost_what_one_does(steady):
    job = commands(grid(), 10, model="syscal")
    both = job | {"scenarios": [{"name": "dry"}, {"name": "wet", "ground": {"resistivity": 5.0}}]}
    one = hpc_erto.plan(job, nodes=1)
    together = hpc_erto.plan(both, nodes=1)
    apart = hpc_erto.plan(both, nodes=2)
    assert apart["memory_bytes"] == one["memory_bytes"] < together["memory_bytes"]
    assert apart["seconds"] == one["seconds"] != together["seconds"]


@pytest.mark.parametrize("engine", ["tables", "pairs"])
def test_a_search_that_has_begun_keeps_its_engine(engine):
    begun = State(stack([]), np.zeros(30, bool), engine)
    assert choose_algorithms(site_of(grid()), begun)[1].engine == engine


def test_gpus_are_planned_for_without_one():
    job = commands(grid(), 10, model="syscal")
    two, four = (hpc_erto.plan(job, nodes=2, gpus=count) for count in (2, 4))
    assert 0 < four["device_memory_bytes"] <= two["device_memory_bytes"]
    assert "--ntasks-per-node=2" in four["sbatch"]
    assert "--ntasks=4 --gpus-per-task=1" in four["sbatch"]
    with pytest.raises(InputError, match="each rank takes one GPU"):
        hpc_erto.plan(job, ranks=4, gpus=2)


def test_petscs_copies_of_the_matrix_are_planned_for():
    job = grid(8, 4, model={"cell_size": 0.4}, design={"symmetry": False})
    without, with_petsc = (hpc_erto.plan(job, overrides={"compute.solver": name}) for name in ("scipy", "petsc"))
    assert with_petsc["memory_bytes"] - without["memory_bytes"] >= 2 * 8 * without["cells"] ** 2


def test_a_longer_baseline_is_planned_for(steady):
    job = commands(grid(), 10, model="syscal")
    alone, both = (hpc_erto.plan(job, overrides={"monitoring.baseline": times}) for times in (None, 4.0))
    longer = hpc_erto.plan(job, overrides={"design.injections": 40})
    assert both["estimated_seconds"] == pytest.approx(alone["estimated_seconds"] + longer["estimated_seconds"])
    assert both["memory_bytes"] == longer["memory_bytes"]
    assert both["inversion"]["readings"] == 400
