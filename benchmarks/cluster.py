"""How work, traffic and memory divide, into docs/clusters.md.

    python benchmarks/cluster.py [hosts] [path] [devices] [model]

`hosts` gives each run a network of its own with only loopback, which needs root. `model` measures nothing.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import ROOT, critical_path, design, job, mpiexec, publish, publish_row, table

from hpc_erto.job.reading import load_job
from hpc_erto.parallel.threads import own_cpus
from hpc_erto.planning.algorithms import choose_algorithms
from hpc_erto.planning.costs import Cluster, Work
from hpc_erto.planning.plan import memory_needed, work_needed
from hpc_erto.site.survey_site import survey_site

PAGE = "clusters.md"
# Job, injections, hosts and ranks. Memory hardly depends on the injections, so few keep the runs short.
RUNS = [("huebner", 24, 1, 1), ("huebner", 24, 2, 2), ("huebner", 24, 4, 4), ("grid21x8_syscal", 400, 2, 16)]
HEADINGS = [
    "job: hosts, ranks", "S_r", "GB on a host", "TFLOP (model)", "GB sent by a host (model)",
    "busiest rank over the mean", "rank 0 alone (%)",
]  # fmt: skip
CORE_RATE = 45e9


def on_hosts(hosts: int, ranks: int) -> list[str]:
    names = ",".join(f"127.0.0.{number + 1}:{ranks // hosts}" for number in range(hosts))
    alone = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    return [*alone, *mpiexec(ranks), "-launcher", "fork", "-hosts", names]


def modelled(name: str, overrides: dict[str, Any], cluster: Cluster, rank: int | None) -> tuple[list[Work], float]:
    """The work, and the bytes on a node."""
    site, algorithms = choose_algorithms(survey_site(load_job(job(name), overrides), (np.inf, 1)))
    return work_needed(site, algorithms, 0, cluster, rank), memory_needed(site, algorithms, cluster).on_node(cluster)


def hosts() -> None:
    tiny = ["electrodes.line={ count = 12 }", "design.injections=2"]
    interpreter = design(job("line48_syscal"), *tiny, launcher=on_hosts(2, 2))["peak_memory_bytes"]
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
        publish_row(PAGE, "hosts", HEADINGS, row)


def path() -> None:
    """Two ranks that share one core predict two that have one each."""
    for name in ("grid21x8", "grid21x8_syscal"):
        run = partial(design, job(name), "compute.threads=1", "design.stable=false")
        run(launcher=mpiexec(2))  # this compiles the kernels
        one, two, many = (run(launcher=mpiexec(ranks)) for ranks in (1, 2, 16))
        predicted = critical_path(run(launcher=["taskset", "-c", str(min(own_cpus())), *mpiexec(2)]), one)
        row = [
            f"`{name}`",
            *(f"{seconds:.1f}" for seconds in (one["wall"], two["wall"], predicted)),
            f"{100 * (predicted / two['wall'] - 1):+.0f}",
            f"{critical_path(many, one):.1f}",
            f"{critical_path(one, one) / critical_path(many, one):.1f}",
        ]
        headings = ["1 rank (s)", "2 ranks", "their path, on one core", "off by (%)", "path on 16", "times shorter"]
        publish_row(PAGE, "path", ["job", *headings], row)
        stages = ([stage, one["critical_path"][stage], seconds] for stage, seconds in many["critical_path"].items())
        print(table(["stage", "path on 1 rank (s)", "on 16"], stages), end="\n\n")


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
    publish(PAGE, "devices", table(["job", "engine", "flops (%)", "bytes (%)"], rows))


def model() -> None:
    rows = []
    for name in ("grid32x16_gps", "grid50x20_gps"):
        for nodes in (1, 4, 16):
            work, memory = modelled(name, {}, cluster := Cluster(nodes, nodes, 64, False), None)
            figures = (
                sum(part.flops for part in work) / nodes / 1e12,
                sum(part.sent for part in work) / 1e9,
                memory / 1e9,
                sum(part.seconds(cluster, CORE_RATE) for part in work),
            )
            rows.append([f"`{name}`", nodes, *(f"{value:.3g}" for value in figures)])
    publish(PAGE, "model", table(["job", "nodes", "TFLOP a node", "GB sent", "GB of memory", "seconds"], rows))


SECTIONS = {"hosts": hosts, "path": path, "devices": devices, "model": model}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
