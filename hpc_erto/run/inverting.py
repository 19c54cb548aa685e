"""From a job and a data file to an image and its files. Every rank runs it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_erto.assessment.trusted_depth import trusted_part
from hpc_erto.compute.machine import peak_resident_size, require_memory
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.threads import thread_count
from hpc_erto.errors import NOTES, InputError
from hpc_erto.formats import result
from hpc_erto.formats.folders.publishing import SUMMARY
from hpc_erto.formats.programs.meshes import write_cells
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.summary import FitFigures, InversionSummary
from hpc_erto.formats.text.files import write_csv, write_lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.inversion.readings import usable_readings
from hpc_erto.job.reading import file_identity, identity
from hpc_erto.job.schema import Job
from hpc_erto.physics.image import GroundImage
from hpc_erto.planning.inversion_costs import InversionSizes
from hpc_erto.planning.plan import node_memory, own_cluster
from hpc_erto.run import checkpoint
from hpc_erto.run.folder import RunFolder
from hpc_erto.site.data import with_remotes_of
from hpc_erto.site.imaging_site import ImagingSite, imaging_site
from hpc_erto.survey.arrays import any_pole_pole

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


def invert_file(job: Job, path: Path, runtime: Runtime) -> tuple[ImagingSite, Inverted]:
    """Return the job's site and the image of the data at `path`, unless they would not fit the nodes."""
    ranks = runtime.ranks
    available = node_memory(runtime.ranks, job.compute.memory_gb)
    memory = available, ranks.local_size
    with runtime.stage("site"):
        survey = ranks.on_root(lambda: read_survey(path))  # before any mesh is made, so a bad file fails fast
        job = ranks.on_root(lambda: with_remotes_of(job, survey, path))
        site = ranks.on_root(lambda: imaging_site(job, memory, pole_pole=any_pole_pole(survey.numbers)))
        readings = ranks.on_root(lambda: usable_readings(survey, path, job, site))
    require_room_to_invert(site, len(readings), runtime, available)
    with runtime.stage("inversion"):
        return site, Imager(site, runtime).invert(readings)


def fit_figures(inverted: Inverted) -> FitFigures:
    """Return what a summary says of an image's fit."""
    return {
        "chi_squared": inverted.chi_squared,
        "fitted": inverted.fault is None,
        "fault": inverted.fault,
        "iterations": inverted.iterations,
        "settled": inverted.settled,
        "readings": len(inverted.readings),
        "outliers": int(inverted.outliers.sum()),
        "suspects": {str(suspect.electrode + 1): suspect.reason for suspect in inverted.suspects},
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
        **trusted_part(image.errors, inverted.prior.deviation, site.ground),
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


def _write_image(folder: Path, image: GroundImage) -> None:
    cells = image.cells
    values = {"resistivity": image.resistivities[: cells.count], "error": image.errors[: cells.count]}
    rows = zip(image.cell_positions.tolist(), *values.values(), strict=True)
    table = ([*map(decimal, centre), f"{ohm_metres:.6g}", f"{error:.4g}"] for centre, ohm_metres, error in rows)
    write_csv(folder / "model.csv", [*"xyz", *values], table)
    y = np.zeros(2) if cells.planar else cells.y
    corners = np.stack(np.broadcast_arrays(cells.x, y[:, None], cells.corner_elevations(image.terrain)), axis=-1)
    grids = {name: cells.on_grid(column) for name, column in values.items()}
    write_cells(folder / "model.vtu", image.frame.to_world(corners), cells.planar, grids)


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


def _identity(job: Job, data: Path) -> dict[str, str]:
    """Return what decides an inversion's result, by key."""
    keys = {key: value for key, value in identity(job).items() if not key.startswith(_IRRELEVANT)}
    keys["the data"] = file_identity("DATA", data)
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


def invert_job(job: Job, data: Path, path: Path, resume: bool, overwrite: bool, runtime: Runtime) -> InversionSummary:
    """Invert the data into the folder at `path`. The steps that a stopped run has kept there are not taken again."""
    ranks = runtime.ranks
    job = job.changed("ground", survey=None)  # the same data must not count twice
    folder = RunFolder(
        ranks, path, ranks.on_root(lambda: _identity(job, data)), job.compute.checkpoint_seconds, overwrite
    )
    with folder.held():
        if earlier := ranks.on_root(lambda: _earlier(folder, resume, overwrite)):
            return earlier
        ranks.on_root(lambda: folder.require_free(job.output, "model.csv", "model.vtu", "fit.csv"))
        site, inverted = invert_file(job, data, replace(runtime, store=folder.store("image")))
        summary = _summary(site, inverted, folder.identity, runtime)

        def publish() -> InversionSummary:
            with folder.publishing(None) as staging:
                with runtime.stage("output"):
                    _write_image(staging, inverted.image)
                    _write_fit(staging / "fit.csv", inverted)
                if job.output.report:
                    with runtime.stage("report"):
                        from hpc_erto.report.image_page import write_image_report

                        write_image_report(staging, f"{job.output.title}: {data.name}", site, inverted, summary)
                summary["seconds"] = {stage: round(value, 4) for stage, value in runtime.progress.seconds.items()}
                write_lines(staging / SUMMARY, [json.dumps(summary, indent=2)])
            return summary

        published = ranks.on_root(publish)
    if inverted.fault:
        NOTES.warning(
            "the image does not fit the data, as %s, so do not trust it; check the electrodes' places and order, the "
            "job's [ground] and any [noise]", inverted.fault,
        )  # fmt: skip
    return published
