"""All that a short loan of a GPU machine can tell, in under nine minutes and with no network.

    python benchmarks/gpu.py [--output FOLDER] [--stand-in] [--small] [PART ...]

The device's tests come first, then each job on the GPU and on the cores, and then one rank with all the cores beside a
rank for each. Every part is a process with a time limit. gpu.md, gpu.json and gpu.csv, from which the manual's
table comes, are written again after each, beside gpu.log. A PART is the start of a part's name. A part that
fails, or a missed target, gives status 1.

The mpiexec on the PATH must be that of the MPI which mpi4py loads. `--stand-in` puts the tests' stand-in for CuPy in
the device's place, and `--small` shrinks the jobs; both try this script, and their times mean nothing.
"""

import argparse
import compileall
import csv
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from harness import PROGRAM, ROOT, STAND_IN, flags, job, mpiexec, outside_stages, table

sys.path.append(str(ROOT / "tests"))
from exact_grounds import contact
from surveys import usual_arrays, write_data

LOAN_SECONDS = 530
INVERSION = "inversion"
MOST_RANKS = 16
SMALL = ["electrodes.grid={ nx = 16, ny = 8 }", "model.cell_size=3", "design.injections=2"]  # of huebner

Summary = dict[str, Any]


class Target(NamedTuple):
    seconds: float  # on an H100
    times_the_cores: float  # as fast
    limits: tuple[float, float]  # seconds, for the GPU and for the cores


TARGETS = {
    "grid21x8_syscal": Target(5, 0, (30, 30)),
    "huebner": Target(10, 2, (45, 60)),
    "grid50x20_gps": Target(20, 2, (90, 180)),
}


class Part(NamedTuple):
    name: str
    command: list[str]
    limit: float  # seconds


def survey(folder: Path, nx: int, ny: int) -> list[str]:
    """The job and at most 3,000 readings along the rows and columns of a grid, over a slanting contact."""
    numbers = np.arange(nx * ny).reshape(ny, nx)
    places = 0.2 * np.column_stack([numbers.ravel() % nx, numbers.ravel() // nx, np.zeros(nx * ny)])
    rows = np.vstack([line[usual_arrays(len(line), 3) - 1] + 1 for line in [*numbers, *numbers.T]])
    rows = np.random.default_rng(0).permutation(rows)[:3000]
    data = write_data(folder / f"{nx}.csv", 300 * contact(places, 0.6, 0.095 * nx, 3.0), rows)
    data.with_suffix(".toml").write_text(f"[electrodes]\ngrid = {{ nx = {nx}, ny = {ny}, dx = 0.2, dy = 0.2 }}\n")
    return [str(data.with_suffix(".toml")), str(data)]


def parts(scratch: Path, stand_in: bool, small: bool) -> list[Part]:
    """The parts, with those that matter most first."""
    cores = min(MOST_RANKS, len(psutil.Process().cpu_affinity()))

    def command(words: list[str], device: str, *settings: str, ranks: int = 1) -> list[str]:
        program = STAND_IN if stand_in and device == "gpu" else PROGRAM
        launcher = mpiexec(ranks) if ranks > 1 else []
        fixed = ["output.report=false", f"compute.device={device}", f"compute.threads={cores // ranks}"]
        folder = str(scratch / words[0])
        return [*launcher, *program, *words, "-o", folder, "--overwrite", "--json", *flags([*fixed, *settings])]

    def design(name: str, device: str, *settings: str, ranks: int = 1) -> list[str]:
        words = ["design", str(job("huebner" if small else name))]
        return command(words, device, *(SMALL if small else settings), ranks=ranks)

    few = ["invert", *survey(scratch, 6, 4)]
    many = few if small else ["invert", *survey(scratch, 28, 14)]
    on_device = ["-m", "device", "-k", "gpu and not stand-in and not two_devices"]
    found = [Part("tests", [sys.executable, "-m", "pytest", "-q", "-n", str(min(cores, 12)), *on_device, "tests"], 150)]
    found += [Part(f"compiling, {on}", design("huebner", on, *SMALL), 60) for on in ("gpu", "cpu")]
    found += [Part(f"compiling an inversion, {on}", command(few, on), 60) for on in ("gpu", "cpu")]
    found += [Part(f"{name}, gpu", design(name, "gpu"), target.limits[0]) for name, target in TARGETS.items()]
    found += [Part(f"{INVERSION}, gpu", command(many, "gpu"), 90)]
    found += [Part(f"{name}, cpu", design(name, "cpu"), target.limits[1]) for name, target in TARGETS.items()]
    found += [Part(f"{INVERSION}, cpu", command(many, "cpu"), 150)]
    return found + [Part(f"{name}, ranks", design(name, "cpu", ranks=cores), 60) for name in list(TARGETS)[:2]]


def run(part: Part, limit: float, log: Path) -> Summary:
    """The part's summary with its "wall" seconds, or else why it "failed"."""
    start = time.perf_counter()
    with log.open("w") as errors:
        process = psutil.Popen(part.command, cwd=ROOT, stdout=subprocess.PIPE, stderr=errors, text=True)
        try:
            printed = process.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            for each in [*process.children(recursive=True), process]:
                each.kill()
            errors.write(process.communicate()[0])
            return {"failed": f"stopped after {limit:.0f} s"}
        errors.write(printed)
    if process.returncode:
        return {"failed": f"status {process.returncode}"}
    return (json.loads(printed) if "--json" in part.command else {}) | {"wall": time.perf_counter() - start}


def misses(results: dict[str, Summary]) -> list[str]:
    missed = []
    for name, target in TARGETS.items():
        on_gpu = results.get(f"{name}, gpu", {}).get("wall", 0.0)
        on_cores = results.get(f"{name}, cpu", {}).get("wall", float("inf"))
        if on_gpu > target.seconds:
            missed.append(f"{name} takes {on_gpu:.1f} s on the GPU; {target.seconds} are asked")
        if on_cores < target.times_the_cores * on_gpu:
            missed.append(f"{name} is {on_cores / on_gpu:.2f} times as fast on the GPU; 2 are asked")
    return missed


def report(results: dict[str, Summary]) -> str:
    outcomes = [[name, found.get("failed") or f"{found['wall']:.1f}"] for name, found in results.items()]
    designs = {name: found for name, found in results.items() if name.split(",")[0] in TARGETS and "wall" in found}
    stages = dict.fromkeys(stage for found in designs.values() for stage in found["seconds"])
    rows = [[stage, *(f"{found['seconds'].get(stage, 0):.2f}" for found in designs.values())] for stage in stages]
    rows.append(["start-up and exit", *(f"{outside_stages(found):.2f}" for found in designs.values())])
    rows += [
        [key, *(f"{found[key]:.4f}" for found in designs.values())] for key in ("relative_resolution", "expected_error")
    ]
    return f"{table(['part', 'seconds'], outcomes)}\n\n{table(['stage', *designs], rows)}\n"


def write_table(path: Path, results: dict[str, Summary]) -> None:
    """Write each job's seconds, and its expected error on the GPU and on the cores."""
    rows = [["job", "GPU (s)", "cores (s)", "a rank for each core (s)", "expected error: GPU; cores"]]
    for name in (*TARGETS, INVERSION):
        runs = [results.get(f"{name}, {on}", {}) for on in ("gpu", "cpu", "ranks")]
        seconds = [f"{each['wall']:.1f}" if "wall" in each else each.get("failed", "") for each in runs]
        errors = "; ".join(f"{each['expected_error']:.4f}" for each in runs[:2] if "wall" in each)
        rows.append([f"`{name}`" if name in TARGETS else name, *seconds, errors])
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def main() -> None:
    deadline = time.monotonic() + LOAN_SECONDS
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results/gpu"))
    parser.add_argument("--stand-in", action="store_true")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("parts", nargs="*", default=[""])
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(ROOT / "hpc_erto", quiet=1)
    results: dict[str, Summary] = {}
    with tempfile.TemporaryDirectory() as scratch, (options.output / "gpu.log").open("w") as log:
        for part in parts(Path(scratch), options.stand_in, options.small):
            if not part.name.startswith(tuple(options.parts)):
                continue
            limit = min(part.limit, deadline - time.monotonic())
            printed = Path(scratch, "printed")
            printed.write_text("")
            results[part.name] = run(part, limit, printed) if limit > 1 else {"failed": "no time was left"}
            print(f"== {part.name}\n{printed.read_text()}", file=log, flush=True)
            print(part.name, results[part.name].get("failed", "done"), sep=": ", flush=True)
            (options.output / "gpu.json").write_text(json.dumps(results, indent=1))
            (options.output / "gpu.md").write_text(report(results))
            write_table(options.output / "gpu.csv", results)
    missed = [] if options.stand_in or options.small else misses(results)
    print(report(results), *missed, sep="\n")
    sys.exit(bool(missed) or any("failed" in found for found in results.values()))


if __name__ == "__main__":
    main()
