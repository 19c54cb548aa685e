"""A model, not a measurement: work, traffic and memory on large machines, into docs/clusters.md."""

import numpy as np
from harness import job, publish, table

from hpc_erto.job.reading import load_job
from hpc_erto.run.table_costs import Sizes
from hpc_erto.site.survey_site import survey_site

RANKS_ON_NODE = 64

if __name__ == "__main__":
    rows = []
    for nx, ny in ((25, 20), (40, 25)):
        for name in ("restricted", "complete"):
            grid = {"electrodes.grid": {"nx": nx, "ny": ny, "dx": 1.0, "dy": 2.0}, "candidates.set": name}
            sizes = Sizes.of(survey_site(load_job(job("grid32x16"), grid), (np.inf, 1)))
            tables = 8 * sizes.blocks * sizes.rows**2
            for ranks in (64, 1024):
                figures = (
                    sizes.table_flops() / ranks / 1e9,
                    tables / ranks / 1e9,
                    tables * (1 - RANKS_ON_NODE / ranks) / 1e9,
                    sizes.node_bytes(ranks, RANKS_ON_NODE) / 1e9,
                )
                rows.append(
                    [
                        f"{nx * ny:,}",
                        name,
                        f"{ranks:,}",
                        *(f"{value:,.3g}" if value < 999 else f"{value:,.0f}" for value in figures),
                    ]
                )
    headings = [
        "electrodes",
        "set",
        "ranks",
        "GFLOP a rank",
        "GB of table written by a rank",
        "GB received by a node",
        "GB of memory on a node",
    ]
    publish("clusters.md", "model", table(headings, rows))
