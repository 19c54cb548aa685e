"""From a job and a data file to an image and its files. Every rank runs it."""

import json
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from hpc_erto.compute.machine import peak_resident_size, require_memory
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.threads import thread_count
from hpc_erto.errors import InputError
from hpc_erto.field.health import merged
from hpc_erto.formats import result
from hpc_erto.formats.folders.publishing import SUMMARY
from hpc_erto.formats.image import FILE_NAME as IMAGE
from hpc_erto.formats.image import StoredImage
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.summary import FitFigures, InversionSummary
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.files import write_csv, write_lines
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.inversion.mending import mended_image
from hpc_erto.inversion.readings import usable_readings, weighed
from hpc_erto.job.reading import file_identity, identity
from hpc_erto.job.schema import Job
from hpc_erto.planning.inversion_costs import InversionSizes
from hpc_erto.planning.plan import node_memory, own_cluster
from hpc_erto.run import checkpoint
from hpc_erto.run.folder import RunFolder
from hpc_erto.site.data import with_remotes_of
from hpc_erto.site.imaging_site import ImagingSite, imaging_site
from hpc_erto.survey.arrays import any_pole_pole
from hpc_erto.survey.sequence import Sequence

_IRRELEVANT = ("candidates.", "design.", "scenarios", "monitoring.", "roll_along.", "trial.")


def require_room_to_invert(site: ImagingSite, readings: int, runtime: Runtime, available: float) -> None:
    """Raise InputError unless an inversion of so many readings fits the bytes that a node has `available`."""
    sizes = InversionSizes.of(site, readings)
    runtime.devices.reserve(sizes.memory(own_cluster(runtime)).device)
    cluster = own_cluster(runtime)
    what = f"an inversion of {readings:,} readings for {sizes.unknowns:,} unknowns"
    require_memory(
        sizes.memory(cluster).on_node(cluster), available, what, "raise model.cell_size, or run fewer ranks on a node"
    )


def _surveys(job: Job, paths: list[Path]) -> tuple[Job, list[SurveyFile]]:
    """Return the job with the remotes that the files place, and the files."""
    surveys = list(map(read_survey, paths))
    placed = [with_remotes_of(job, survey, path) for survey, path in zip(surveys, paths, strict=True)]
    for key in ("remote_current", "remote_potential"):
        places = [place for each in placed if (place := getattr(each.electrodes, key))]
        if places and np.ptp(places, axis=0).max() > 1e-3:
            raise InputError(
                f"the files differ in where a remote stood; invert them one by one, or set electrodes.{key}"
            )
        job = job.changed("electrodes", **{key: places[0]}) if places else job
    return job, surveys


def invert_files(job: Job, paths: list[Path], runtime: Runtime) -> tuple[ImagingSite, Inverted]:
    """Return the job's site and the image of the data at these paths, unless they would not fit the nodes."""
    ranks = runtime.ranks
    available = node_memory(runtime.ranks, job.compute.memory_gb)
    memory = available, ranks.local_size

    def joined() -> Sequence:
        each = [usable_readings(survey, path, job, site) for survey, path in zip(surveys, paths, strict=True)]
        return weighed(reduce(Sequence.followed_by, each))

    with runtime.stage("site"):
        job, surveys = ranks.on_root(lambda: _surveys(job, paths))  # before any mesh is made, so a bad file fails fast
        pole_pole = any(any_pole_pole(survey.numbers) for survey in surveys)
        site = ranks.on_root(lambda: imaging_site(job, memory, pole_pole=pole_pole))
        readings = ranks.on_root(joined)
    require_room_to_invert(site, len(readings), runtime, available)
    with runtime.stage("inversion"):
        return site, mended_image(Imager(site, runtime), readings)


def fit_figures(inverted: Inverted) -> FitFigures:
    """Return what a summary says of an image's fit."""
    suspects = merged(list(inverted.mended), inverted.suspects)
    return {
        "chi_squared": inverted.chi_squared,
        "fitted": inverted.fault is None,
        "fault": inverted.fault,
        "iterations": inverted.iterations,
        "settled": inverted.settled,
        "readings": len(inverted.readings),
        "outliers": int(inverted.outliers.sum()),
        "suspects": {str(suspect.electrode + 1): suspect.reason for suspect in suspects},
        "median_misfit": float(np.median(np.abs(inverted.modelled / inverted.readings.values["r"] - 1))),
        "noise": inverted.noise._asdict(),
        "prior": inverted.prior.as_keys().model_dump(),
        "misplacement": inverted.misplacement,
        "estimated": inverted.estimated,
    }


def _summary(site: ImagingSite, inverted: Inverted, own: dict[str, str], runtime: Runtime) -> InversionSummary:
    image = inverted.image
    cells = site.ground.cells
    ranks = runtime.ranks
    counted = np.quantile(image.resistivities[: cells.count][site.shares > 1e-9 * site.shares.max()], [0, 0.5, 1])
    return {
        **fit_figures(inverted),
        "expected_error": float(np.sqrt(site.shares @ image.errors[: cells.count] ** 2)),
        **inverted.trusted(site),
        "sharp": inverted.sharp,
        "resistivity": dict(zip(("lowest", "median", "highest"), counted.tolist(), strict=True)),
        "electrodes": site.layout.count,
        "cells": cells.count,
        "elements": site.ground.elements,
        "layout": site.layout.kind,
        "physics": f"finite-element, {cells.dimensions}",
        "ground": site.assumed,
        "identity": own,
        "ranks": ranks.size,
        "threads": thread_count(),
        "device": runtime.devices.name,
        "solver": runtime.solver.name,
        "peak_memory_bytes": max(ranks.gather(peak_resident_size())),
        "seconds": {},
    }


def _stored(title: str, site: ImagingSite, inverted: Inverted, summary: InversionSummary) -> StoredImage:
    image = inverted.image
    cells = image.cells
    assert inverted.seen is not None
    return StoredImage(
        title=title,
        summary=dict(summary),
        frame=np.vstack([image.frame.origin, image.frame.rotation]),
        electrodes=site.layout.local,
        x=cells.x,
        y=cells.y,
        depth=cells.depth,
        z=cells.corner_elevations(image.terrain),
        centres=np.stack([cells.on_grid(along) for along in image.cell_positions.T], axis=-1),
        resistivity=cells.on_grid(image.resistivities[: cells.count]),
        error=cells.on_grid(image.errors[: cells.count]),
        seen=cells.on_grid(inverted.seen),
        counted=np.asarray(cells.on_grid(site.shares, 0.0).any(axis=(1, 2))),
        residuals=inverted.residuals,
        outliers=inverted.outliers,
    )


def _write_fit(path: Path, inverted: Inverted) -> None:
    readings = inverted.readings
    rows = zip(
        readings.numbers.tolist(),
        readings.values["r"],
        inverted.modelled,
        inverted.residuals,
        inverted.outliers,
        strict=True,
    )
    table = (
        [*numbers, f"{r:.8g}", f"{modelled:.8g}", f"{residual:.3f}", int(outlier)]
        for numbers, r, modelled, residual, outlier in rows
    )
    write_csv(path, [*"abmnr", "modelled", "residual", "outlier"], table)


def _identity(job: Job, data: list[Path]) -> dict[str, str]:
    """Return what decides an inversion's result, by key."""
    keys = {key: value for key, value in identity(job).items() if not key.startswith(_IRRELEVANT)}
    files = [file_identity("DATA", path) for path in data]
    if not files or len(set(files)) < len(files):
        raise InputError("give each file of data once; one that is given twice would count double")
    keys["the data"] = ", ".join(files)
    return keys | {"what the prior leaves open": ", ".join(job.prior.left_open) or "nothing"}


def _earlier(folder: RunFolder, resume: bool, overwrite: bool) -> InversionSummary | None:
    """Return the summary of a finished inversion to `resume`, and refuse to run over what this one could not remake."""
    if any((folder.path / module.FILE_NAME).exists() for module in (result, checkpoint)):
        raise InputError(f"{folder.path} holds a design, whose summary and report would be lost; choose another folder")
    if not (folder.path / SUMMARY).exists() or (overwrite and not resume):
        return None
    try:
        summary = json.loads((folder.path / SUMMARY).read_text(encoding="utf-8"))
        theirs = dict(summary["identity"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder.path} already holds {SUMMARY} of another result; choose another folder, or give --overwrite"
        ) from None
    folder.require_same(theirs, f"{folder.path} holds the image")
    return summary if resume else None


def invert_job(
    job: Job, data: list[Path], path: Path, resume: bool, overwrite: bool, runtime: Runtime
) -> InversionSummary:
    """Invert the data into the folder at `path`. The steps that a stopped run has kept there are not taken again."""
    ranks = runtime.ranks
    job = job.changed("ground", survey=None)  # the same data must not count twice
    folder = RunFolder(
        ranks, path, ranks.on_root(lambda: _identity(job, data)), job.compute.checkpoint_seconds, overwrite
    )
    with folder.held():
        if earlier := ranks.on_root(lambda: _earlier(folder, resume, overwrite)):
            return earlier
        ranks.on_root(lambda: folder.require_free(job.output, "model.csv", "model.vtu", "fit.csv", IMAGE))
        site, inverted = invert_files(job, data, replace(runtime, store=folder.store("image")))
        summary = _summary(site, inverted, folder.identity, runtime)

        def publish() -> InversionSummary:
            with folder.publishing(None) as staging:
                with runtime.stage("output"):
                    title = f"{job.output.title}: {', '.join(path.name for path in data)}"
                    image = _stored(title, site, inverted, summary)
                    image.write(staging)
                    image.write_table(staging / "model.csv")
                    image.write_mesh(staging / "model.vtu")
                    _write_fit(staging / "fit.csv", inverted)
                if job.output.report:
                    with runtime.stage("report"):
                        from hpc_erto.report.image_page import View, write_image_report

                        write_image_report(staging / "report.html", image, View())
                summary["seconds"] = {stage: round(value, 4) for stage, value in runtime.progress.seconds.items()}
                write_lines(staging / SUMMARY, [json.dumps(summary, indent=2)])
            return summary

        return ranks.on_root(publish)
