"""`adapt` on the two real cycles of Hübner et al. 2017.

    python benchmarks/real_monitoring.py FOLDER [references] [speed]

FOLDER holds sites/huebner_000.dat and sites/huebner_010.dat, which are 000.dat and 010.dat of Huebner2017 in
gimli-org/example-data. The tenth that is held out was fixed before any result was seen. `speed` needs idle cores.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import REFERENCE_RATE, command, machine, written
from records import record

from hpc_erto.api import running
from hpc_erto.compute.runtime import Runtime
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.values import resistances
from hpc_erto.monitoring.adapting import open_baseline
from hpc_erto.monitoring.installation import read_installation
from hpc_erto.run.folder import RunFolder
from hpc_erto.survey.arrays import array_keys, polarity

JOB = """
[electrodes]
file = '{}'
[candidates]
set = "complete"
[design]
injections = 600
[instrument]
model = "syscal"
[noise]
a = 0.001
b = 0.02
"""


def references(path: Path, first: Path, _: Path) -> None:
    """The baseline lacks a tenth of the first cycle's arrays, with any repeats and reciprocals of them."""
    survey = read_survey(first)
    numbers = survey.numbers
    values = resistances(survey, first)
    keys = array_keys(survey.numbers - 1)
    distinct = np.unique(keys)
    held = np.isin(keys, np.random.default_rng(0).permutation(distinct)[: len(distinct) // 10])
    rest = written(path.with_name("rest.csv"), numbers[~held], values[~held])
    with running(path, None, True) as (ranks, job, progress):
        runtime = Runtime.start(ranks, "cpu", "auto", progress)
        folder = RunFolder(ranks, path.with_name("held"), {}, 1e9)
        with folder.held():
            installation = read_installation(job, rest, rest, folder.path, (np.inf, 1))
            baseline = open_baseline(job, installation, folder, runtime)
            baseline.complete(keys[held])
    _, predicted, errors, measured = baseline.references.of(keys[held])
    assert not measured.any()
    misses = np.abs((values * polarity(numbers - 1))[held] / predicted - 1)
    figures = np.median(misses), np.median(errors), np.mean(misses < errors), np.mean(misses < 2 * errors)
    headings = ["held out", "median miss (%)", "median stated error (%)", "within it (%)", "within twice that (%)"]
    row = [f"{held.sum():,} of {len(held):,}", *(f"{100 * figure:.1f}" for figure in figures)]
    record("held-out", headings, [row])


def speed(job: Path, first: Path, later: Path) -> None:
    """The baseline is inverted beforehand, by adapting to itself."""
    folder = job.with_name("sequence")
    command("adapt", job, first, first, "-o", folder)
    stated = np.genfromtxt(folder / "references.csv", delimiter=",", names=True)
    errors = stated["err"][stated["measured"] == 0]
    row = [len(stated), len(errors), f"{100 * np.median(errors):.0f}"]
    record("added", ["readings", "with a predicted reference", "their median stated error (%)"], [row])
    before = machine()[0]
    summary = command("adapt", job, first, later, "-o", folder)
    found = summary["adaptation"]
    rate = (before + machine()[0]) / 2
    print(summary["seconds"], {key: value for key, value in found.items() if not key.startswith("loss")})
    figures = {
        f"s, at {rate / 1e9:.0f} GFLOP/s": f"{summary['wall']:.0f}",
        "scaled to 90": f"{summary['wall'] * rate / REFERENCE_RATE:.0f}",
        "largest change of ln ρ": f"{found['largest_change']:+.2f}",
        "χ²": f"{found['chi_squared']:.2f}",
        "outliers": len(found["outliers"]),
        "electrodes blamed": len(found["failed"] | found["failing"]),
    }
    record("pair", list(figures), [list(figures.values())])


PARTS = {"references": references, "speed": speed}

if __name__ == "__main__":
    cycles = [Path(sys.argv[1], "sites", f"huebner_{number}.dat").resolve() for number in ("000", "010")]
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "job.toml").write_text(JOB.format(cycles[0]))
        for part in sys.argv[2:] or PARTS:
            PARTS[part](Path(scratch, "job.toml"), *cycles)
