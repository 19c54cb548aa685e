"""Writing a design, or any existing sequence, in another program's or an instrument's format."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import NOTES, InputError
from hpc_erto.formats.addresses import wired
from hpc_erto.formats.exports.writing import Switching, for_the_crew, write_survey
from hpc_erto.formats.folders.inputs import note_input, noting_inputs
from hpc_erto.formats.folders.publishing import publishing_file
from hpc_erto.formats.labels import placed
from hpc_erto.formats.positions import levelled
from hpc_erto.formats.registry import VTK, WRITERS, export_name, read_survey
from hpc_erto.formats.result import Result, read_result
from hpc_erto.formats.survey_file import SurveyFile, check_readings
from hpc_erto.formats.values import on_new_coordinates, resistances, with_factor, with_resistances, with_signs
from hpc_erto.survey.recognise import recognise


@dataclass(frozen=True)
class ExportOptions:
    """The flags of `export` that change what is written."""

    channels: int | None = None  # repack and reorder for this many
    spacing: float | None = None
    addresses: Path | None = None
    electrodes: Path | None = None  # coordinates for a sequence that has none
    factor: str | None = None  # how the source's geometric factors were found
    overwrite: bool = False


def _told(path: Path, figures: dict[str, Any]) -> dict[str, Any]:
    for note in figures["notes"]:
        NOTES.warning("%s: %s", path.name, note)
    return figures


def _scale(survey: SurveyFile, spacing: float | None) -> float:
    if spacing is None:
        return 1.0
    if not 1e-4 <= spacing <= 1e5:
        raise InputError(f"--spacing should be from 0.0001 to 100000 metres, not {spacing:g}")
    positions = survey.coordinates("--spacing")
    buried = np.zeros(len(positions), bool) if survey.buried is None else survey.buried
    return spacing / recognise(positions, buried, 0.0, np.full((2, 3), np.inf)).spacing


def _rescaled(survey: SurveyFile, scale: float, first: SurveyFile) -> SurveyFile:
    """Return the survey enlarged about the `first` spread's first electrode, at the level of the ground."""
    positions = first.coordinates("--spacing")
    top = positions[0 if first.buried is None else first.buried.argmin()]
    fixed = np.append(positions[0, :2], 0.0 if first.buried is not None and first.buried.all() else top[2])
    moved, remotes = (fixed + scale * (points - fixed) for points in (survey.positions, survey.remotes))
    powers = {"k": 1, "r": -1} if survey.format == "result" else {"k": 1, "rhoa": 1}  # a design has no measured R
    values = {key: column * scale ** powers.get(key, 0) for key, column in survey.values.items()}
    survey = survey.having(positions=moved, remotes=remotes, values=values)
    if survey.format == "result" or not {"r", "rhoa"} & values.keys():
        return survey
    return survey.noting(
        f"--spacing multiplies the geometric factors and apparent resistivities by {scale:.6g}; "
        "the resistances stay as they were measured"
    )


def _adapted(survey: SurveyFile, name: str, options: ExportOptions, first: SurveyFile | None = None) -> SurveyFile:
    """Return the survey at any new spacing, with any table of addresses. `first` is a roll-along's first spread."""
    if (scale := _scale(survey, options.spacing)) != 1:
        survey = _rescaled(survey, scale, first or survey)
    survey = survey.having(in_metres=True) if options.spacing else survey
    if options.addresses and not WRITERS[name].instrument:
        raise InputError(f"--addresses applies to the instruments' formats, not to '{name}'")
    return wired(survey, options.addresses)


def export_result(result: Result, name: str, path: Path, options: ExportOptions | None = None) -> dict[str, Any]:
    """Write a design in the format of that name, and return the counts and notes."""
    options = options or ExportOptions()
    survey = result.survey()
    if name == VTK:
        from hpc_erto.formats.programs.meshes import write_resolution

        write_resolution(path, result, _scale(survey, options.spacing))
        return {"cells": result.summary["cells"]}
    if WRITERS[name].holds and "k" not in WRITERS[name].holds:  # it needs values, so give those of uniform ground
        uniform = np.full(len(result.sequence), result.job["ground"]["resistivity"])
        survey = survey.having(values={"rhoa": uniform, "r": uniform / result.sequence.values["k"]})
    roles = [result.job["electrodes"].get(role, []) for role in ("current_only", "potential_only")]
    switching = Switching(result.job["instrument"], tuple(n - 1 for role in roles for n in role), options.channels)
    figures = write_survey(path, name, _adapted(survey, name, options), switching)
    if "roll_along" in result.job and for_the_crew(name):
        figures = _with_positions(figures, result, name, path, options, switching)
    return _told(path, figures)


def _with_positions(
    figures: dict[str, Any], result: Result, name: str, path: Path, options: ExportOptions, switching: Switching
) -> dict[str, Any]:
    """Write a file for each position of a roll-along that has readings, and return the figures with their names."""
    files = []
    notes = list(figures["notes"])
    first = result.survey()
    if not result.spreads:
        notes.append("this result holds only its first position; design it again for a file at each")
    for number, (offset, remotes, sequence) in enumerate(result.spreads, 1):
        if len(sequence):
            here = first.holding(sequence).having(positions=result.electrodes + offset, remotes=remotes)
            file = path.with_stem(f"{path.stem}_position_{number}")
            found = write_survey(file, name, _adapted(here, name, options, first), switching)
            files += found.get("files", [str(file)])
    return figures | {"positions": files, "notes": notes}


def export(source: Path, name: str, path: Path, options: ExportOptions) -> dict[str, Any]:
    """Write a result's folder, or a survey file in any format, in the format of that name."""
    name = export_name(name)
    with noting_inputs(), publishing_file(path, options.overwrite) as staged:
        figures = _export(source, name, staged, options)
    for key in figures.keys() & {"files", "positions"}:
        figures[key] = [str(path.with_name(Path(file).name)) for file in figures[key]]
    return figures | ({"wiring": str(path.with_name(Path(figures["wiring"]).name))} if "wiring" in figures else {})


def _export(source: Path, name: str, path: Path, options: ExportOptions) -> dict[str, Any]:
    note_input(source, *(source / file for file in ("sequence.csv", "electrodes.csv", "summary.json", "result.h5")))
    if source.is_dir() or source.suffix == ".h5":
        return export_result(read_result(source), name, path, options)
    if name == VTK:
        raise InputError(f"'vtk' holds a design's resolution, so it needs a result folder, not {source}")
    survey = read_survey(source).having(notes=[])  # those have been told
    if not len(survey.numbers):
        raise InputError(f"{source} holds no readings")
    check_readings(survey.numbers, source)
    survey = with_resistances(with_factor(survey, options.factor))
    if options.electrodes:
        if "rhoa" in survey.values and survey.positions is not None and survey.in_metres:
            resistances(survey, source)  # they must be known before the electrodes move
        moved = placed(survey, read_survey(options.electrodes), source)
        survey = on_new_coordinates(with_resistances(with_factor(moved, options.factor)), survey)
    elif survey.positions is None and name not in ("ohmpi", "csv"):
        raise InputError(f"{source} has no coordinates, which '{name}' needs; give them with --electrodes FILE")
    if survey.along_ground and name != "res2dinv":
        survey = levelled(survey)
    survey = with_signs(survey, source)
    if survey.unread_elevations and not options.electrodes:
        raise InputError(f"{source}: {survey.unread_elevations}; give the coordinates with --electrodes FILE")
    survey = _adapted(survey.having(title=survey.title or source.stem), name, options)
    return _told(path, write_survey(path, name, survey, Switching(channels=options.channels)))
