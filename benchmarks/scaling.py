"""Strong and weak scaling by stage, as scaling.md and scaling.png. slurm/scaling.sbatch runs it on a cluster."""

import argparse
import shlex
from pathlib import Path
from typing import Any

from harness import design, job, mpiexec, table
from matplotlib.figure import Figure

STAGES = ("sensitivities", "candidates", "comprehensive", "tables", "scoring", "selection")


def by_stage(run: dict[str, Any]) -> dict[str, float]:
    seconds = {stage: run["seconds"].get(stage, 0.0) for stage in STAGES}
    return seconds | {"rest": run["wall"] - sum(seconds.values())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2, help="the most ranks; the study doubles from 1")
    parser.add_argument("--launcher", help="the command that a number of ranks is appended to; default: mpiexec -n")
    parser.add_argument("--job", type=Path, default=job("grid21x8_complete"), help="for strong scaling")
    parser.add_argument("--weak-line", type=int, default=96, help="electrodes of the weak-scaling line on one rank")
    parser.add_argument("--output", type=Path, default=Path("results/scaling"))
    options = parser.parse_args()
    counts = sorted({min(2**power, options.ranks) for power in range(options.ranks.bit_length() + 1)})

    def run(ranks: int, path: Path, *settings: str) -> dict[str, Any]:
        launcher = [*shlex.split(options.launcher), str(ranks)] if options.launcher else mpiexec(ranks)
        return design(path, *settings, *([] if options.launcher else ["compute.threads=1"]), launcher=launcher)

    def weak(ranks: int) -> dict[str, Any]:
        # Candidates and table entries grow as the fourth power of the electrodes.
        electrodes = f"electrodes.line={{ count = {round(options.weak_line * ranks**0.25)} }}"
        size = ["design.method=greedy", f"design.measurements={10 * options.weak_line}", "candidates.set=complete"]
        return run(ranks, job("line30"), electrodes, "model.damping=0.001", *size)

    weak(1)  # these two compile the kernels
    run(1, job("grid21x8"), "electrodes.grid={ nx = 5, ny = 3 }", "design.measurements=40", "model.padding=0")
    studies = {"Strong scaling": [run(n, options.job) for n in counts], "Weak scaling": [weak(n) for n in counts]}
    figure, sections = Figure(figsize=(10, 4), layout="constrained"), []
    for axes, (name, runs) in zip(figure.subplots(1, 2), studies.items(), strict=True):
        rows = [
            [
                n,
                f"{r['candidates']:,}",
                *(f"{s:.1f}" for s in by_stage(r).values()),
                f"{r['wall']:.1f}",
                f"{runs[0]['wall'] / r['wall']:.2f}",
            ]
            for n, r in zip(counts, runs, strict=True)
        ]
        sections.append(
            f"{name}, in seconds:\n\n" + table(["ranks", "candidates", *by_stage(runs[0]), "whole", "speed-up"], rows)
        )
        for stage in by_stage(runs[0]):
            axes.loglog(counts, [max(by_stage(r)[stage], 1e-3) for r in runs], "o-", label=stage)
        axes.set(title=name, xlabel="ranks", ylabel="time (s)", xticks=counts, xticklabels=counts)
        axes.minorticks_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "scaling.png")
    (options.output / "scaling.md").write_text("\n\n".join(sections) + "\n")
    print("\n\n".join(sections))


if __name__ == "__main__":
    main()
