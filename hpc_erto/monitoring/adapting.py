"""One cycle of an installation: compare it with the baseline, record it, and publish the sequence for the next."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import NOTES
from hpc_erto.field.packing import as_chains
from hpc_erto.formats.folders.publishing import SEASON
from hpc_erto.formats.registry import formats_of
from hpc_erto.formats.result import Result
from hpc_erto.formats.summary import Adaptation, Summary
from hpc_erto.inversion.imaging import Imager
from hpc_erto.job.reading import identity, plain
from hpc_erto.job.schema import Job
from hpc_erto.monitoring import references
from hpc_erto.monitoring.aiming import REMEMBERED
from hpc_erto.monitoring.baseline import Baseline
from hpc_erto.monitoring.carrying import share_spent
from hpc_erto.monitoring.cycles import noise_of
from hpc_erto.monitoring.findings import examine_cycle
from hpc_erto.monitoring.installation import Installation, as_lists, for_baseline, read_installation, to_invert
from hpc_erto.monitoring.next_design import next_design
from hpc_erto.monitoring.season import Season
from hpc_erto.planning.plan import node_memory
from hpc_erto.run.folder import RunFolder
from hpc_erto.run.inverting import require_room_to_invert
from hpc_erto.run.outputs import result_of, write_files
from hpc_erto.run.summary import counts_by_rank
from hpc_erto.site.imaging_site import imaging_site
from hpc_erto.survey.arrays import any_pole_pole

_CYCLES = "the number of cycles"  # in a result's identity, so that `design` does not take an adapted folder for its own
_WORTH_CHANGING = 0.005  # of the expected error of the change, most of which is in detail that no survey resolves
_SHOWN = 6  # cycles whose changes the report draws


def open_baseline(job: Job, installation: Installation, folder: RunFolder, runtime: Runtime) -> Baseline:
    """Return the installation's baseline, from the folder if its image is there. Every rank must call this."""
    ranks = runtime.ranks
    cycle = installation.baseline
    own = installation.baseline_identity
    available = node_memory(ranks, job.compute.memory_gb)
    pole_pole = any_pole_pole(cycle.sequence.numbers) or "pole-pole" in installation.site.space.options.arrays
    with runtime.stage("site"):
        site = ranks.on_root(lambda: imaging_site(to_invert(job), (available, ranks.local_size), pole_pole=pole_pole))
    readings = np.union1d(cycle.keys, np.append(installation.latest.keys, installation.in_use.keys))
    require_room_to_invert(site, len(readings), runtime, available)
    with runtime.stage("baseline"):
        imager = Imager(site, replace(runtime, store=folder.store((own, site.failed.tolist()))))
        return Baseline(imager, cycle, noise_of(cycle, installation.site), own, folder.path / SEASON)


def _still_serves(job: Job, own: dict[str, str], installation: Installation) -> bool:
    """Return whether the folder's result is of this job, whose identity is `own`, and fits the instrument and time."""

    def deciding(keys: dict[str, str]) -> dict[str, str]:
        return {key: value for key, value in keys.items() if key != _CYCLES and not key.startswith("monitoring.")}

    earlier = installation.earlier
    site = installation.site
    in_use = installation.in_use
    if earlier is None or deciding(earlier.identity) != deciding(own):
        return False
    measurable = as_chains(in_use, site.procedure.rules).injections == in_use.injections
    return (
        measurable and share_spent(in_use, site) <= 1 and not in_use.using(np.subtract(job.electrodes.failed, 1)).any()
    )


def _next_result(
    job: Job, installation: Installation, baseline: Baseline, season: Season, folder: RunFolder, runtime: Runtime
) -> tuple[Result, bool]:
    """Return the result that holds the next cycle's sequence, and whether that has been aimed at the change."""
    assert season.last is not None
    ranks = runtime.ranks
    found = season.last.findings
    changes = []
    if newly := set(map(int, found["failed"])) - set(job.electrodes.failed):
        job = job.changed("electrodes", failed=sorted({*job.electrodes.failed, *newly}))
    own = ranks.on_root(lambda: identity(job)) | {_CYCLES: str(found["cycle"])}
    serves = ranks.on_root(lambda: _still_serves(job, own, installation))
    if job.monitoring.aim and found["changed"] and not (installation.repeated and serves):
        recent = [entry for entry in season.entries[-REMEMBERED:] if entry["baseline"] == baseline.identity]
        changes = ranks.on_root(lambda: list(season.changes(recent).values()))
    if changes or not serves:
        design, runtime = next_design(job, installation, baseline, changes, folder, runtime)
        if not serves or ranks.broadcast(design.assessment.saving > _WORTH_CHANGING):
            by_rank = counts_by_rank(ranks)
            return ranks.on_root(lambda: result_of(design, by_rank, own, runtime)), bool(changes)
    assert installation.earlier is not None
    stated = {section: plain(job)[section] for section in ("monitoring", "output")}
    return replace(installation.earlier, identity=own, job=installation.earlier.job | stated), False


def _recorded(result: Result, aimed: bool, installation: Installation, baseline: Baseline, season: Season) -> Result:
    """Return the result with what has been found, and what the next cycle needs to know."""
    assert season.last is not None
    keys = np.unique(result.sequence.keys)
    in_use = installation.in_use
    earlier = installation.earlier
    known = baseline.references.of(keys)
    changed = not np.array_equal(keys, np.sort(in_use.keys))
    new = ~known.measured
    adaptation: Adaptation = {
        **season.last.findings,
        "repeated": installation.repeated,
        "sequence_changed": changed,
        "aimed": aimed and changed,
        "core_readings": int(np.isin(keys, installation.core.keys).sum()),
        "new_readings": int(new.sum()),
        "reference_error": float(np.median(known.errors[new])) if new.any() else None,
        "baseline_outliers": len(baseline.outliers),
    }
    spread = np.unique(np.linspace(len(season.entries) - 1, 0, _SHOWN).round().astype(int))
    shown = season.changes([season.entries[number] for number in spread])
    monitoring = ((earlier.monitoring if earlier else None) or {}) | {
        "baseline": installation.baseline_file,
        "core": as_lists(installation.core),
        "measured": as_lists(installation.measured),
        "failed": season.entries[-1]["failed"],
        "cycles": season.entries,
        "shown": list(shown),
    }
    if changed and earlier:
        monitoring["previous"] = as_lists(earlier.sequence)
    summary: Summary = {**result.summary, "adaptation": adaptation}
    summary.pop("baseline_times", None)
    changes = np.array(list(shown.values()))
    return replace(result, summary=summary, monitoring=monitoring, change=season.last.change, changes=changes)


def adapt(job: Job, first: Path, latest: Path, path: Path, runtime: Runtime) -> Summary:
    """Write the next cycle's sequence into the folder at `path`, which only changes once the new files are whole."""
    ranks = runtime.ranks
    job = job.changed("output", formats=job.output.formats or formats_of(job.instrument.model))
    folder = RunFolder(ranks, path, {}, job.compute.checkpoint_seconds, overwrite=None)
    memory = node_memory(ranks, job.compute.memory_gb), ranks.local_size
    with folder.held():
        with runtime.stage("site"):
            job = ranks.on_root(lambda: for_baseline(job, first))
            installation = ranks.on_root(lambda: read_installation(job, first, latest, path, memory))
            ranks.on_root(lambda: folder.require_free_for_design(job.output))
            ranks.on_root(lambda: folder.require_free(job.output, references.FILE_NAME))
        baseline = open_baseline(job, installation, folder, runtime)
        season = installation.season
        if not installation.repeated:
            baseline.complete(installation.latest.measured)
            season = season.then(examine_cycle(installation, baseline, runtime))
        result, aimed = _next_result(job, installation, baseline, season, folder, runtime)
        baseline.complete(np.append(result.sequence.keys, installation.latest.measured))

        def publish() -> Summary:
            recorded = _recorded(result, aimed, installation, baseline, season)
            site = installation.site
            with folder.publishing(None) as staging:
                (staging / SEASON).mkdir()
                season.write(staging)
                baseline.save(staging / SEASON)
                references.write_references(staging, baseline.references, site.layout)
                return write_files(staging, recorded, site.layout, site.deliverables, runtime.progress)

        summary = ranks.on_root(publish)
    if fault := summary["adaptation"]["fault"]:
        NOTES.warning(
            "no change in the ground fits the latest cycle, as %s; check the instrument and its cables", fault
        )
    return summary
