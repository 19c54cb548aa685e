"""Real PETSc, from Debian, against SciPy. `make test-cluster` sets up the environment."""

import json
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from support import AS_IF_LARGE, ROOT, as_nodes, commands, grid, line, run, script, write_job
from surveys import assert_same_image, block_survey

import hpc_erto

pytestmark = pytest.mark.cluster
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
    environment = {
        "PETSC_DIR": str(next(Path("/usr/lib/petscdir").glob("petsc[0-9]*/*-real"))),
        "OMPI_MCA_oob_tcp_if_include": "lo",  # Open MPI passes over loopback unless told
    }
    return run(*arguments, program=[*launcher, ROOT / ".venv-petsc/bin/python"], env=environment | variables)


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
    """Some sizes leave a rank without rows, and the last leaves a single right-hand side for its second solution."""
    sizes = [1, 2, 3, 7, 13, 61, 62, 63, 64, 65, 257, 1025]
    done = in_debian(ranks, Path(__file__).with_name("petsc_sizes.py"), *sizes)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert list(found["errors"]) == list(map(str, sizes))
    assert np.max(list(found["errors"].values())) < 1e-11
    assert np.isnan(found["indefinite"]).all()


@pytest.mark.parametrize(("name", "ranks"), [*product(JOBS, [1, 2]), ("dense", 3), ("roughness", 5)])
def test_petsc_agrees_with_scipy(design, tmp_path, name, ranks):
    summary, view = with_petsc(tmp_path, JOBS[name], ranks, options="-ksp_view")
    reference = design(JOBS[name])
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
    assert "cholesky" in view
    assert ("scalapack" in view) == (ranks > 1)
    assert ("mumps" in view) == (name == "sparse")


def test_an_iterative_method_from_the_options(design, tmp_path):
    job = line(8, model={"damping": 0.1}, design={"measurements": 20})
    summary, _ = with_petsc(tmp_path, job, 1, options="-ksp_type cg -pc_type jacobi -ksp_rtol 1e-12")
    assert summary["mean_resolution_comprehensive"] == pytest.approx(
        design(job)["mean_resolution_comprehensive"], abs=1e-9
    )


def test_auto_takes_petsc_and_options_change_the_factorisation(design, tmp_path):
    summary, view = with_petsc(tmp_path, line(), 1, "auto", "-ksp_view -pc_type lu")
    assert summary["solver"] == "petsc"
    assert "type: lu" in view
    assert "type: cholesky" not in view
    assert summary["mean_resolution"] == pytest.approx(design(line())["mean_resolution"], abs=1e-8)


@pytest.mark.parametrize("ranks", [1, 4])
def test_petsc_takes_a_divided_matrix(design, as_if_large, tmp_path, ranks):
    job = commands(grid(8, 4, model={"padding": 3.0}), 8, channels=4)
    summary, view = with_petsc(tmp_path, job, ranks, options="-ksp_view", before=AS_IF_LARGE)
    assert summary["comprehensive"] == "estimated"
    assert ("scalapack" in view) == (ranks > 1)
    assert summary["mean_resolution_comprehensive"] == pytest.approx(
        design(job)["mean_resolution_comprehensive"], abs=1e-4
    )


def test_each_team_of_nodes_has_a_petsc_of_its_own(design, tmp_path):
    job = line(14) | {"scenarios": [{"name": "dry"}, {"name": "wet", "ground": LAYERS}]}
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
    command = in_debian(2, "-m", "hpc_erto", "design", job, "-o", tmp_path / "out", OMPI_MCA_osc="ucx")
    assert command.returncode == 0, command.stderr
    call = f"import hpc_erto; hpc_erto.design({str(job)!r}, {str(tmp_path / 'other')!r})"
    assert "set OMPI_MCA_osc=sm" in in_debian(2, "-c", call, OMPI_MCA_osc="ucx").stderr
