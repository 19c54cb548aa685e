"""Real PETSc, from Debian, against SciPy. `make test-cluster` sets up the environment."""

import json
import os
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from support import AS_IF_LARGE, ROOT, as_nodes, commands, grid, line, merged, run, script, write_job
from surveys import assert_same_image, block_survey

import hpc_erto

pytestmark = pytest.mark.cluster
DEBIAN = {"OMPI_MCA_oob_tcp_if_include": "lo"}  # Open MPI passes over loopback unless told
LAYERS = {"layers": [{"thickness": 1.0, "resistivity": 10.0}]}
JOBS = {
    "dense": grid(6, 3),
    "roughness": grid(6, 3, model={"constraint": "roughness"}),
    "sparse": grid(
        5, 2, ground=LAYERS | {"walls": {"x": [-1.0, 5.0], "y": [-1.0, 3.0], "depth": 3.0}}, design={"measurements": 20}
    ),
}


def in_debian(ranks, *arguments, **variables):
    """Run Debian's Python, which has PETSc, under its Open MPI."""
    launcher = ["/usr/bin/mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "-n", str(ranks)] * (ranks > 1)
    petsc = {"PETSC_DIR": str(next(Path("/usr/lib/petscdir").glob("petsc[0-9]*/*-real")))}
    return run(*arguments, program=[*launcher, ROOT / ".venv-petsc/bin/python"], env=DEBIAN | petsc | variables)


def with_petsc(tmp_path, job, ranks, solver="petsc", options="", before="", data=None):
    path = write_job(tmp_path / "job.toml", job)
    done = in_debian(
        ranks, *script(before)[1:], *(["invert", path, data] if data else ["design", path]), "-o", tmp_path / "out",
        f"--set=compute.solver={solver}", "--set=compute.cache=false", PETSC_OPTIONS=options,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return json.loads((tmp_path / "out/summary.json").read_text()), done.stdout


@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 5])
def test_sizes_that_do_not_divide_evenly(ranks):
    """Some sizes leave a rank without rows."""
    sizes = [1, 2, 3, 7, 13, 61, 62, 63, 64, 65, 257, 1025]
    done = in_debian(ranks, Path(__file__).with_name("petsc_sizes.py"), *sizes)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert list(found["errors"]) == list(map(str, sizes))
    assert np.max(list(found["errors"].values())) < 1e-11
    assert found["refused"]


@pytest.mark.parametrize(("name", "ranks"), [*product(JOBS, [1, 2]), ("dense", 3), ("roughness", 5)])
def test_petsc_agrees_with_scipy(design, tmp_path, name, ranks):
    job = merged(JOBS[name], {"design": {"symmetry": ranks != 2}})  # two ranks would each take whole mirror blocks
    summary, view = with_petsc(tmp_path, job, ranks, options="-ksp_view -log_view")
    reference = design(job)
    assert summary["solver"] == "petsc"
    assert summary["ranks"] == ranks
    assert reference["solver"] == "scipy"
    assert summary["mean_resolution_comprehensive"] == pytest.approx(
        reference["mean_resolution_comprehensive"], abs=1e-9
    )
    assert summary["conventional"]["relative_resolution"] == pytest.approx(
        reference["conventional"]["relative_resolution"], abs=1e-8
    )
    assert summary["relative_resolution"] == pytest.approx(reference["relative_resolution"], abs=1e-3)
    assert "MatAssemblyEnd" in view
    assert "MatConvert" in view or ranks == 1  # to ScaLAPACK's layout
    assert ("package used to perform factorization: mumps" in view) == (name == "sparse")


def test_an_iterative_method_from_the_options(design, tmp_path):
    job = line(8, ground=LAYERS, design={"measurements": 20})
    summary, view = with_petsc(tmp_path, job, 1, options="-ksp_view -ksp_type cg -pc_type icc -ksp_rtol 1e-12")
    assert "type: cg" in view
    assert summary["mean_resolution_comprehensive"] == pytest.approx(
        design(job)["mean_resolution_comprehensive"], abs=1e-6
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_auto_does_not_even_load_petsc_where_it_could_not_be_faster(tmp_path, ranks):
    summary, view = with_petsc(tmp_path, JOBS["sparse"], ranks, "auto", "-log_view")
    assert summary["solver"] == "scipy"
    assert "PETSc Performance Summary" not in view


@pytest.mark.parametrize(("delayed", "taken"), [("dense.cholesky", "petsc"), ("petsc.cholesky", "scipy")])
def test_auto_takes_the_faster_in_a_trial(tmp_path, delayed, taken):
    before = f"""
import time
from hpc_erto.compute.linalg import dense, petsc, solvers
solvers.FEWEST_RANKS_FOR_PETSC = solvers.SMALLEST_FOR_PETSC = 2
petsc._TRIAL_SIZE = 77
def slowly(matrix, *ranks, factorise={delayed}):
    time.sleep(len(matrix) == 77)
    return factorise(matrix, *ranks)
{delayed} = slowly
"""
    assert with_petsc(tmp_path, grid(5, 3, design={"symmetry": False}), 2, "auto", before=before)[0]["solver"] == taken


@pytest.mark.parametrize("ranks", [1, 4])
def test_petsc_takes_a_divided_matrix(design, as_if_large, tmp_path, ranks):
    job = commands(grid(8, 4, model={"padding": 3.0}), 8, channels=4)
    summary, view = with_petsc(tmp_path, job, ranks, options="-log_view", before=AS_IF_LARGE)
    assert summary["comprehensive"] == "estimated"
    assert ("MatConvert" in view) == (ranks > 1)
    assert summary["mean_resolution_comprehensive"] == pytest.approx(
        design(job)["mean_resolution_comprehensive"], abs=1e-4
    )


def test_each_team_of_nodes_has_a_petsc_of_its_own(design, tmp_path):
    wet = JOBS["sparse"]["ground"] | {"resistivity": 30.0}
    job = JOBS["sparse"] | {"scenarios": [{"name": "dry"}, {"name": "wet", "ground": wet}]}
    summary, view = with_petsc(tmp_path, job, 4, options="-ksp_view", before=as_nodes(2))
    assert set(re.findall(r"KSP Object:.* (\d+) MPI process", view)) - {"1"} == {"2"}
    for name, figures in design(job)["scenarios"].items():
        assert summary["scenarios"][name] == pytest.approx(figures, rel=1e-3)


@pytest.mark.parametrize("job", [line(20), grid(5, 4)], ids=["line", "grid"])
def test_petsc_gives_the_same_image(tmp_path, job):
    data = block_survey(tmp_path, job)
    assert with_petsc(tmp_path, job, 2, data=data)[0]["solver"] == "petsc"
    hpc_erto.invert(job, data, tmp_path / "scipy")
    assert_same_image(tmp_path / "out", tmp_path / "scipy")


def test_a_site_whose_open_mpi_leaves_out_shared_windows(tmp_path):
    job = write_job(tmp_path / "job.toml", line())
    call = f"import hpc_erto; hpc_erto.design({str(job)!r}, {str(tmp_path / 'out')!r})"
    done = in_debian(2, "-c", call, OMPI_MCA_osc="ucx")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("binding", "threads"), [([], 2), (["--bind-to", "core"], 1)])
def test_a_rank_that_open_mpi_binds_unasked_keeps_its_threads(binding, threads):
    cpus = ",".join(map(str, sorted(os.sched_getaffinity(0))[:2]))
    launcher = ["taskset", "-c", cpus, "/usr/bin/mpiexec.openmpi", "--allow-run-as-root", *binding, "-n", "1"]
    program = [*launcher, ROOT / ".venv-petsc/bin/python", "-m", "hpc_erto"]
    done = run("doctor", "--json", program=program, env=DEBIAN | {"OMP_NUM_THREADS": "2"})
    assert json.loads(done.stdout)["threads"] == threads


def test_petsc_leaves_the_signals_to_the_run(tmp_path):
    before = """
import signal
from hpc_erto.run.folder import RunFolder
def warned(folder, state, pause=RunFolder.pause):
    signal.raise_signal(signal.SIGTERM)
    pause(folder, state)
RunFolder.pause = warned
"""
    job = write_job(tmp_path / "job.toml", line(compute={"solver": "petsc"}))
    assert in_debian(1, *script(before)[1:], "design", job, "-o", tmp_path / "out").returncode == 75
    assert (tmp_path / "out/checkpoint.h5").exists()
