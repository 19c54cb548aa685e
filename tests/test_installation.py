"""The built package, in clean environments outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from examples import run_examples, unlike_the_page
from pages import DOCS
from support import ROOT

pytestmark = pytest.mark.system


def call(*command, cwd, check=True, **environment):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def test_wheel_sdist_and_git_url(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # or each process would compile its imports again
    source = tmp_path / "source"
    programs = tmp_path / "environment/bin"
    shutil.copytree(ROOT / "hpc_erto", source / "hpc_erto", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    call("git", "init", "-q", cwd=source)
    call("git", "add", ".", cwd=source)
    call("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-qm", "Copy", cwd=source)
    call(sys.executable, "-m", "build", "-o", tmp_path, cwd=source)  # builds the wheel from the sdist
    call(sys.executable, "-m", "venv", programs.parent, cwd=tmp_path)
    call(programs / "pip", "install", "--no-compile", *tmp_path.glob("*.whl"), cwd=tmp_path)
    call(programs / "hpc-erto", "init", cwd=tmp_path)
    (empty := tmp_path / "tutorial").mkdir()
    outputs = run_examples(DOCS / "tutorial.md", empty, programs)
    assert unlike_the_page(DOCS / "tutorial.md", empty, outputs) == []
    before = set(programs.parent.rglob("*.nb[ci]"))

    def design(*launcher, folder, **environment):
        done = call(
            *launcher, programs / "hpc-erto", "design", "job.toml", "-o", folder, "--json", cwd=tmp_path, **environment
        )
        assert (tmp_path / folder / "report.html").exists()
        return json.loads(done.stdout)

    # No MPI library can be loaded, and neither can the cache folder be made.
    without_mpi = {"MPI4PY_LIBMPI": "/absent/libmpi.so", "HPC_ERTO_CACHE": "/dev/null/cache"}
    alone = design(folder="alone", **without_mpi)
    refused = call(programs / "hpc-erto", "plan", "job.toml", cwd=tmp_path, check=False, PMI_SIZE="2", **without_mpi)
    assert refused.returncode == 2
    assert "no MPI library loads" in refused.stderr
    call(programs / "pip", "uninstall", "-y", "hpc-erto", cwd=tmp_path)
    call(programs / "pip", "install", "--no-compile", f"hpc-erto[mpich] @ git+file://localhost{source}", cwd=tmp_path)
    together = design(programs / "mpiexec", "-n", 3, folder="together", HPC_ERTO_CACHE=str(tmp_path / "empty"))
    assert alone["ranks"] == 1
    assert together["ranks"] == 3
    assert together["relative_resolution"] == pytest.approx(alone["relative_resolution"], abs=1e-3)
    assert set(programs.parent.rglob("*.nb[ci]")) == before  # the installation may be read-only
