"""`adapt` on the two real cycles of Hübner et al. 2017, into docs/monitoring.md.

    python benchmarks/real_monitoring.py FOLDER [references] [speed]

FOLDER holds sites/huebner_000.dat and sites/huebner_010.dat, which are 000.dat and 010.dat of Huebner2017 in
gimli-org/example-data. The tenth that is held out was fixed before any result was seen. `speed` needs idle cores.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import REFERENCE_RATE, command, machine, publish, table

import hpc_erto
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.text.files import write_lines
from hpc_erto.formats.values import resistances
from hpc_erto.survey.arrays import array_keys, polarity

PAGE = "monitoring.md"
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


def written(path: Path, numbers: np.ndarray, values: np.ndarray) -> Path:
    rows = (f"{a},{b},{m},{n},{r:.10g}" for (a, b, m, n), r in zip(numbers, values, strict=True))
    write_lines(path, ["a,b,m,n,r", *rows])
    return path


def references(job: Path, first: Path, _: Path) -> None:
    """The baseline lacks a tenth of the first cycle, which the latest file then has."""
    survey = read_survey(first)
    numbers, values = survey.numbers, resistances(survey, first)
    held = np.random.default_rng(0).permutation(len(values)) < len(values) // 10
    files = [
        written(job.with_name(f"{n}.csv"), numbers[rows], values[rows]) for n, rows in enumerate((~held, held | True))
    ]
    hpc_erto.adapt(job, *files, job.with_name("held"), overrides={"design.injections": None, "output.report": False})
    stated = np.loadtxt(job.with_name("held") / "references.csv", delimiter=",", skiprows=1)
    arrays = stated[:, :4].astype(int) - 1
    _, theirs, ours = np.intersect1d(array_keys(numbers[held] - 1), array_keys(arrays), return_indices=True)
    assert len(ours) == held.sum() and not stated[ours, 6].any()
    predicted, errors = stated[ours, 4] * polarity(arrays[ours]), stated[ours, 5]
    misses = np.abs((values * polarity(numbers - 1))[held][theirs] / predicted - 1)
    figures = np.median(misses), np.median(errors), np.mean(misses < errors), np.mean(misses < 2 * errors)
    headings = ["held out", "median miss (%)", "median stated error (%)", "within it (%)", "within twice that (%)"]
    row = [f"{held.sum():,} of {len(held):,}", *(f"{100 * figure:.1f}" for figure in figures)]
    publish(PAGE, "held-out", table(headings, [row]))


def speed(job: Path, first: Path, later: Path) -> None:
    rows = []
    for name, latest in (("the baseline against itself, into a new folder", first), ("the later cycle", later)):
        rate = machine()[0]
        summary = command("adapt", job, first, latest, "-o", job.with_name("sequence"))
        found, rate = summary["adaptation"], (rate + machine()[0]) / 2
        print(summary["seconds"], {key: value for key, value in found.items() if not key.startswith("loss")})
        times = [
            f"{summary['wall']:.0f}, at {rate / 1e9:.0f} GFLOP/s",
            f"{summary['wall'] * rate / REFERENCE_RATE:.0f}",
        ]
        fit = [f"{found['chi_squared']:.2f}", len(found["outliers"]), len(found["failed"] | found["failing"])]
        rows.append([name, *times, *fit])
    publish(PAGE, "pair", table(["`adapt`", "s", "scaled to 90", "χ²", "outliers", "electrodes blamed"], rows))


PARTS = {"references": references, "speed": speed}

if __name__ == "__main__":
    cycles = [Path(sys.argv[1], "sites", f"huebner_{number}.dat").resolve() for number in ("000", "010")]
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "job.toml").write_text(JOB.format(cycles[0]))
        for part in sys.argv[2:] or PARTS:
            PARTS[part](Path(scratch, "job.toml"), *cycles)
