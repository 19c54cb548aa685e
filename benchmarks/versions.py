"""Today's package and the last release, which is taken from this checkout's history. Both are kept in build/."""

import compileall
import io
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import ROOT, command, design, warm_up

RELEASE = "fe2bfeb"
FOLDER = ROOT.absolute() / "build/benchmarks"


@dataclass(frozen=True)
class Version:
    """The package in one folder, with a cache of its own for compiled kernels."""

    source: Path
    cache: Path

    @property
    def launcher(self) -> list[str]:
        return ["env", f"PYTHONPATH={self.source}", "PYTHONSAFEPATH=1", f"HPC_ERTO_CACHE={self.cache}"]

    def prepare(self) -> None:
        """Check that the launcher runs this source and not the installed one, and compile the common kernels."""
        asking = [*self.launcher, sys.executable, "-c", "import hpc_erto; print(hpc_erto.__file__)"]
        found = Path(subprocess.run(asking, capture_output=True, text=True, check=True).stdout.strip())
        if found != self.source / "hpc_erto/__init__.py":
            raise SystemExit(f"Python imports {found}, and not the package in {self.source}.")
        compileall.compile_dir(found.parent, quiet=1)
        warm_up(self.launcher)

    def without_compiling(self, run: Callable[..., Any], *arguments: Any) -> Any:
        """Return what a run gives, which is repeated if it has compiled a kernel."""
        kernels = set(self.cache.rglob("*.nbc"))
        found = run(*arguments)
        return found if set(self.cache.rglob("*.nbc")) == kernels else run(*arguments)

    def design(self, path: Path, *settings: str) -> dict[str, Any]:
        return self.without_compiling(partial(design, launcher=self.launcher), path, *settings)

    def invert(self, job: Path, data: Path) -> tuple[dict[str, Any], np.ndarray]:
        """Return an inversion's summary and the rows of its model.csv."""

        def run() -> tuple[dict[str, Any], np.ndarray]:
            with tempfile.TemporaryDirectory() as folder:
                summary = command("invert", job, data, "-o", folder, launcher=self.launcher)
                return summary, np.loadtxt(Path(folder, "model.csv"), delimiter=",", skiprows=1)

        return self.without_compiling(run)


TODAY = Version(ROOT.absolute(), FOLDER / "kernels")


@cache
def release() -> Version:
    """The last release, ready to run."""
    done = subprocess.run(["git", "archive", "--format=zip", RELEASE, "hpc_erto"], cwd=ROOT, capture_output=True)
    if done.returncode:
        raise SystemExit(f"This checkout's history lacks {RELEASE}: {done.stderr.decode().strip()}")
    version = Version(FOLDER / RELEASE, FOLDER / f"{RELEASE}-kernels")
    if not version.source.exists():
        zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(version.source)
    version.prepare()
    return version
