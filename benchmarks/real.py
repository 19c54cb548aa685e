"""Real layouts and real ground.

    python benchmarks/real.py [--samples FOLDER] [NAME ...]

A name is a job, `effort` or `report`. A job's row replaces its earlier one. `slagdump` needs the folder that holds
sites/slagdump3d.ohm, which is not ours to include.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from harness import REFERENCE_RATE, command, design, flags, job, machine, site_job, warm_up
from records import record

from hpc_erto.formats.plain import write_electrodes
from hpc_erto.job.reading import load_job
from hpc_erto.site.survey_site import survey_site

# Seconds, GB and the least S_r.
TARGETS = {
    "line48_syscal": (5, None, 0.414),
    "grid21x8_syscal": (120, 1.5, 0.293),
    "huebner": (300, 4, 0),
    "grid32x16_gps": (1800, 10, 0),
    "grid50x20_gps": (3600, 20, 0),
    "line96_hill": (45, 1, 0),
    "line200_hill": (300, 4, 0),
    "grid21x8_hill": (90, 2.5, 0),
    "grid32x5_hill": (180, 4, 0),
    "slagdump": (2700, 16, 0),
}
HEADINGS = [
    "job", "electrodes", "cells", "S_r", "conventional", "time (s)", "planned s", "GFLOP/s", "scaled (s)",
    "of which ground", "target (s)", "GB", "planned GB", "target GB", "verdict",
]  # fmt: skip


def measure(name: str, samples: Path | None) -> dict[str, Any]:
    path, settings = site_job(name, samples)
    before, planned, run = (
        machine()[0],
        command("plan", path, *flags(["output.report=false", *settings])),
        design(path, *settings),
    )
    rate, peak, (seconds, gigabytes, quality) = (
        (before + machine()[0]) / 2,
        run["peak_memory_bytes"] / 1e9,
        TARGETS[name],
    )
    scale, ours, usual = rate / REFERENCE_RATE, run["relative_resolution"], run["conventional"]["relative_resolution"]
    ground = sum(run["seconds"][stage] for stage in ("site", "ground", "sensitivities"))
    met = run["wall"] * scale <= seconds and peak <= (gigabytes or peak) and ours > max(quality, usual)
    row = [
        f"`{name}`", f"{run['electrodes']:,}", f"{run['cells']:,}", f"{ours:.3f}", f"{usual:.3f}",
        f"{run['wall']:,.1f}", f"{planned['estimated_seconds']:,.0f}", f"{rate / 1e9:.0f}",
        f"{run['wall'] * scale:,.1f}", f"{ground * scale:.1f}", f"{seconds:,}", f"{peak:.2f}",
        f"{planned['memory_bytes'] / 1e9:.2f}", gigabytes or "", "met" if met else "missed",
    ]  # fmt: skip
    record("real", HEADINGS, [row], keys=1)
    if name == "grid21x8_syscal":
        stages(run, rate)
    return run


def stages(run: dict[str, Any], rate: float) -> None:
    """Counted flops over what dgemm would do in the stage's time."""
    rows = [
        [
            stage,
            f"{seconds:.1f}",
            f"{run['flops'][stage] / 1e9:,.0f}",
            f"{100 * run['flops'][stage] / seconds / rate:.0f}",
        ]
        for stage, seconds in run["seconds"].items()
        if seconds >= 0.5
    ]
    record("real-stages", ["stage", "time (s)", "GFLOP", "% of dgemm"], rows)


def effort() -> None:
    """Corners of the three large jobs, at as many injections for each electrode."""
    rows = []
    for name, nx, ny in (("huebner", 12, 6), ("grid32x16_gps", 10, 5), ("grid50x20_gps", 12, 6)):
        loaded = load_job(job(name))
        layout = survey_site(loaded, (float("inf"), 1)).layout
        assert layout.lattice is not None and loaded.design.injections
        with tempfile.TemporaryDirectory() as folder:
            write_electrodes(Path(folder, "cut.csv"), layout.positions[layout.lattice[:ny, :nx].ravel()])
            injections = loaded.design.injections * nx * ny // layout.count
            cut = [f"electrodes.file={folder}/cut.csv", f"design.injections={injections}"]
            usual, double = (design(job(name), *cut, f"design.effort={n}")["relative_resolution"] for n in (1, 2))
        rows.append(
            [
                f"`{name}`",
                f"{nx} × {ny}",
                injections,
                f"{usual:.4f}",
                f"{double:.4f}",
                f"{100 * (double / usual - 1):.2f}",
            ]
        )
    record("effort", ["a cut of", "electrodes", "injections", "S_r", "at twice the effort", "gain (%)"], rows)


def report() -> None:
    """What a report adds to a design's time. The line of 72 is the largest that gets an imaging trial unasked."""
    cases = {
        "`line48_syscal`": ("line48_syscal", []),
        "that with 72 electrodes and 250 injections": (
            "line48_syscal",
            ["electrodes.line={ count = 72, spacing = 1.0 }", "design.injections=250"],
        ),
        "`grid21x8_syscal`": ("grid21x8_syscal", []),
    }
    choices = [["output.report=false"], ["output.report=true", "output.trial=false"], ["output.report=true"]]
    rows = []
    for case, (name, settings) in cases.items():
        seconds = [[design(job(name), *settings, *choice)["wall"] for choice in choices] for _ in range(3)]
        rows.append([case, *(f"{median:.1f}" for median in np.median(seconds, axis=0)), f"{machine()[0] / 1e9:.0f}"])
    record("report", ["time (s)", "no report", "a report without a trial", "the default report", "GFLOP/s"], rows)


SECTIONS = {"effort": effort, "report": report}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=Path)
    parser.add_argument("names", nargs="*", default=[])
    options = parser.parse_args()
    usual = [name for name in (*TARGETS, *SECTIONS) if options.samples or name != "slagdump"]
    warm_up()
    for name in options.names or usual:
        if name in SECTIONS:
            SECTIONS[name]()
        else:
            measure(name, options.samples)
