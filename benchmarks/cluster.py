"""How work, traffic and memory divide.

    python benchmarks/cluster.py [hosts] [check] [path[=JOB]] [devices] [model]

`hosts` gives each run a network of its own with only loopback, which needs root. `model` measures nothing.
"""

import sys
import tempfile
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from harness import ROOT, command, critical_path, design, flags, job, mpiexec, outside_stages, table, warm_up
from records import record

from hpc_erto.compute.threads import own_cpus
from hpc_erto.job.reading import load_job
from hpc_erto.planning.algorithms import choose_algorithms
from hpc_erto.planning.costs import Cluster, Times, Work
from hpc_erto.planning.plan import memory_needed, work_needed
from hpc_erto.site.survey_site import survey_site

# Job, injections, hosts and ranks. Memory hardly depends on the injections, so few keep the runs short.
RUNS = [("huebner", 24, 1, 1), ("huebner", 24, 2, 2), ("huebner", 24, 4, 4), ("grid21x8_syscal", 400, 2, 16)]
HEADINGS = [
    "job: hosts, ranks", "S_r", "GB on a host", "TFLOP (model)", "GB sent by a host (model)",
    "busiest rank over the mean", "rank 0 alone (%)",
]  # fmt: skip
CORE_RATE = 45e9
ONE_THREAD = ["compute.threads=1", "design.stable=false"]
TINY = ["electrodes.line={ count = 12 }", "design.injections=2"]
REPEATS = 3
SHORTER_ON_16 = {"grid21x8_syscal": 10, "huebner": 13}  # times, that the critical path is asked to be
PATH_RANKS = {"grid21x8_syscal": (1, 2, 4, 8, 16), "huebner": (1, 16)}


def on_hosts(hosts: int, ranks: int) -> list[str]:
    names = ",".join(f"127.0.0.{number + 1}:{ranks // hosts}" for number in range(hosts))
    alone = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    return [*alone, *mpiexec(ranks), "-launcher", "fork", "-hosts", names]


def modelled(name: str, overrides: dict[str, Any], cluster: Cluster, rank: int | None) -> tuple[list[Work], float]:
    """The work, and the bytes on a node."""
    site, algorithms = choose_algorithms(survey_site(load_job(job(name), overrides), (np.inf, 1)))
    return work_needed(site, algorithms, 0, cluster, rank), memory_needed(site, algorithms, cluster).on_node(cluster)


def hosts() -> None:
    interpreter = design(job("line48_syscal"), *TINY, launcher=on_hosts(2, 2))["peak_memory_bytes"]
    for name, injections, nodes, ranks in RUNS:
        run = design(job(name), f"design.injections={injections}", launcher=on_hosts(nodes, ranks))
        flops, cluster = np.array([own["flops"] for own in run["by_rank"]]), Cluster(nodes, ranks, 1, False)
        work = modelled(name, {"design.injections": injections}, cluster, run["subspace_rank"])[0]
        sent = sum(own["bytes_sent"] for own in run["by_rank"]) / nodes
        row = [
            f"`{name}`, {injections} injections: {nodes}, {ranks}",
            f"{run['relative_resolution']:.4f}",
            f"{(run['peak_memory_bytes'] - interpreter) / 1e9:.2f}" if ranks == nodes else "",
            f"{flops.sum() / 1e12:.1f} ({sum(part.flops for part in work) / 1e12:.1f})",
            f"{sent / 1e9:.1f} ({sum(part.sent for part in work) / 1e9:.1f})",
            f"{flops.max() / flops.mean():.2f}",
            f"{100 * run['by_rank'][0]['flops_alone'] / flops.sum():.2f}",
        ]
        record("hosts", HEADINGS, [row], keys=1)


def on_one_thread(name: str, launcher: list[str]) -> dict[str, Any]:
    """Ranks that share cores take longer, and would write more checkpoints than they would with a core each."""
    return design(job(name), *ONE_THREAD, "compute.checkpoint_seconds=86400", launcher=launcher)


@cache
def mpi_start_up() -> float:
    """The seconds by which a tiny job's start-up and exit are longer on two ranks than on one, which loads no MPI."""

    def on(ranks: int) -> float:
        return outside_stages(design(job("line48_syscal"), *TINY, *ONE_THREAD, launcher=mpiexec(ranks)))

    return float(np.median([on(2) - on(1) for _ in range(REPEATS)]))


def whole_path(run: dict[str, Any], alone: dict[str, Any]) -> float:
    return critical_path(run, alone) + (mpi_start_up() if run["ranks"] > 1 else 0.0)


def check() -> None:
    """Two ranks that share one core predict two that have one each. The runs take turns, and their medians count."""
    on_one_core = ["taskset", "-c", str(min(own_cpus())), *mpiexec(2)]
    for name in ("grid21x8", "grid21x8_syscal"):
        on_one_thread(name, mpiexec(2))  # this compiles the kernels
        turns = [[on_one_thread(name, way) for way in (mpiexec(1), mpiexec(2), on_one_core)] for _ in range(REPEATS)]
        medians = np.median([[one["wall"], two["wall"], whole_path(shared, one)] for one, two, shared in turns], axis=0)
        row = [f"`{name}`", *(f"{seconds:.1f}" for seconds in medians), f"{100 * (medians[2] / medians[1] - 1):+.0f}"]
        record("check", ["job", "1 rank (s)", "2 ranks", "their path, on one core", "off by (%)"], [row], keys=1)


def path(*names: str) -> None:
    warm_up()
    for name, asked in SHORTER_ON_16.items():
        if names and name not in names:
            continue
        runs = {ranks: on_one_thread(name, mpiexec(ranks)) for ranks in PATH_RANKS[name]}
        one, many, rows = runs[1], runs[16], []
        for ranks, run in runs.items():
            planned = command("plan", job(name), f"--ranks={ranks}", *flags([*ONE_THREAD, "output.report=false"]))
            seconds = whole_path(run, one)
            figures = (seconds, planned["estimated_seconds"], whole_path(one, one) / seconds)
            rows.append([f"`{name}`", ranks, *(f"{value:.1f}" for value in figures), asked if ranks == 16 else ""])
        record("path", ["job", "ranks", "path (s)", "planned (s)", "times shorter", "asked"], rows, keys=2)
        stages = (
            [stage, f"{one['critical_path'].get(stage, 0):.2f}", f"{seconds:.2f}"]
            for stage, seconds in many["critical_path"].items()
        )
        print(table(["stage", "path on 1 rank (s)", "on 16"], stages), end="\n\n", flush=True)


def devices() -> None:
    sys.path.append(str(ROOT / "tests"))
    from cupy_double import on_stand_ins

    rows = []
    for name, budget in (("grid21x8_syscal", "injections = 24"), ("grid21x8", "measurements = 800")):
        with tempfile.TemporaryDirectory() as folder:
            key = budget.partition(" ")[0]
            lines = [budget if line.startswith(key) else line for line in job(name).read_text().splitlines()]
            (path := Path(folder, "job.toml")).write_text("\n".join(lines))
            (summary, (one,)), (_, two) = (on_stand_ins(path, Path(folder, str(ranks)), ranks) for ranks in (1, 2))
        shares = [f"{100 * max(device[kind] for device in two) / one[kind]:.0f}" for kind in ("flops", "bytes")]
        rows.append([f"`{name}`, {budget}", summary["engine"], *shares])
    record("devices", ["job", "engine", "flops (%)", "bytes (%)"], rows)


def model() -> None:
    rows = []
    for name, nodes in product(("grid32x16_gps", "grid50x20_gps"), (1, 4, 16)):
        work, memory = modelled(name, {}, cluster := Cluster(nodes, 16 * nodes, 1, False), None)
        times = np.sum([part.times(cluster, CORE_RATE) for part in work], axis=0)
        figures = (sum(part.sent for part in work) / 1e9, memory / 1e9, times.sum(), *times)
        rows.append([f"`{name}`", nodes, *(f"{value:.1f}" for value in figures)])
    headings = ["job", "nodes", "GB sent by a node", "GB of memory", "seconds", *Times._fields]
    record("model", headings, rows)


SECTIONS = {"hosts": hosts, "check": check, "path": path, "devices": devices, "model": model}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        name, *jobs = section.split("=")
        SECTIONS[name](*jobs)
