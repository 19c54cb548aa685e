"""What one measured cycle shows: the change in the ground, how well that fits, and the health of the electrodes."""

from dataclasses import replace

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.prior import Prior
from hpc_erto.formats.summary import CycleFindings
from hpc_erto.monitoring.baseline import Baseline
from hpc_erto.monitoring.change import estimate_change
from hpc_erto.monitoring.cycles import as_in_files, noise_of
from hpc_erto.monitoring.installation import Installation
from hpc_erto.monitoring.losses import health_of
from hpc_erto.monitoring.season import CycleRecord
from hpc_erto.physics.cells import Cells
from hpc_erto.survey.sequence import Sequence


def _names(sequence: Sequence, keys: np.ndarray) -> list[str]:
    """Return the readings of these keys as the sequence writes them, each once."""
    return [sequence.name(row) for row in np.sort(np.intersect1d(sequence.keys, keys, return_indices=True)[1])]


def _in_ground(prior: Prior, cells: Cells) -> Prior:
    """Return the prior of a site without a mesh, counting only these cells, which a mesh has filled."""
    shares = np.zeros(len(prior.shares))
    shares[cells.active] = prior.shares[cells.active]
    return replace(prior, shares=shares / shares.sum())


def examine_cycle(installation: Installation, baseline: Baseline, runtime: Runtime) -> CycleRecord:
    """Return the record of the installation's latest cycle. Every rank must call this."""
    site = installation.site
    cycle = installation.latest
    imager = baseline.imager
    model = site.scenarios[0].model
    cells = imager.site.ground.cells
    noise = noise_of(cycle, site)
    with runtime.stage("change"):
        change = estimate_change(baseline, cycle, noise, installation.suspects)
    inverted = change.lapse.inverted
    ground = imager.tables(change.lapse.model, model.cells)
    used = inverted.readings.taking(~inverted.outliers)
    prior = _in_ground(model.prior, cells)
    out = [*site.space.failed, *(suspect.electrode for suspect in change.suspects)]
    expected = installation.measured.taking(~installation.measured.using(out))
    whole = change.local + change.uniform
    judged_by = [*cycle.judged_by, *["fit to the baseline"] * (inverted.fault is None)]

    with runtime.stage("health"):
        noise = noise if cycle.noise else inverted.noise
        health = health_of(site, prior, ground, used.arrays, noise, change.suspects, judged_by, runtime)

    def findings() -> CycleFindings:
        return {
            **health,
            "cycle": installation.season.next_number,
            "file": cycle.path.name,
            "changed": bool(change.local.any()),
            "evidence": change.lapse.evidence,
            "largest_change": float(whole[np.abs(whole).argmax()]) if change.local.any() else 0.0,
            "change_range": [float(whole.min()), float(whole.max())],
            "uniform_change": change.uniform,
            "fitted": inverted.fault is None,
            "fault": inverted.fault,
            "chi_squared": inverted.chi_squared,
            "noise_of_change": inverted.noise._asdict(),
            "readings": len(used),
            "outliers": _names(cycle.sequence, inverted.readings.keys[inverted.outliers]),
            "wrong_sign": _names(cycle.sequence, change.wrong_sign),
            "missing": _names(expected, np.setdiff1d(expected.keys, cycle.measured)),
        }

    readings = cycle.readings.taking(np.isfinite(cycle.resistances))
    references = replace(readings, values={"r": baseline.references.of(readings.keys).resistances})
    readings, references = map(as_in_files, (readings, references))
    with runtime.stage("health"):
        return CycleRecord(
            runtime.ranks.on_root(findings), baseline.identity, cycle.digest, cells.on_grid(change.local),
            readings.numbers, readings.values["r"], references.values["r"],
        )  # fmt: skip
