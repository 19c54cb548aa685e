"""Writing a design, or any existing sequence, in another program's or an instrument's format."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field.instruments import rules_for
from hpc_erto.field.ordering import breaches, order_commands
from hpc_erto.field.packing import Command, flatten, pack, regroup, signs
from hpc_erto.formats.addresses import read_addresses
from hpc_erto.formats.registry import VTK, WRITERS, export_name, placed, read_survey
from hpc_erto.formats.result import Result, read_result
from hpc_erto.formats.survey_file import SurveyFile, check_readings, horizontal
from hpc_erto.survey.recognise import recognise

_GAP = 3


@dataclass(frozen=True)
class Options:
    channels: int | None = None  # repack and reorder for this many
    spacing: float | None = None
    addresses: Path | None = None
    electrodes: Path | None = None  # coordinates for a sequence that has none


def _rearranged(survey: SurveyFile, commands: list[Command]) -> SurveyFile:
    places, arrays, injections = flatten(commands)
    sign = signs(survey.arrays[places], arrays)
    values = {name: column[places] * (sign if name in ("r", "k") else 1) for name, column in survey.values.items()}
    return survey.having(arrays=arrays, commands=injections, values=values)


def write_survey(
    path: Path, name: str, survey: SurveyFile, channels: int | None = None, gap: int = _GAP
) -> dict[str, Any]:
    """Write the readings; as they are, unless the instrument or `channels` needs other commands."""
    instrument = WRITERS[name].instrument
    rules = rules_for(instrument, channels)
    figures = {}
    if instrument or channels:
        commands = None
        if not channels:
            injections = np.arange(len(survey.arrays)) if survey.commands is None else survey.commands
            commands = regroup(survey.arrays, injections, rules)
        if commands is None or (survey.commands is not None and len(commands) > len(np.unique(survey.commands))):
            commands = order_commands(pack(survey.arrays, rules), gap)
        survey = _rearranged(survey, commands)
        figures = {"injections": len(commands), "polarisation_exceptions": breaches(commands, gap)}
    WRITERS[name].write(path, survey)
    return {"readings": len(survey.arrays)} | figures


def _scale(survey: SurveyFile, spacing: float | None) -> float:
    if spacing is None:
        return 1.0
    if not 1e-4 <= spacing <= 1e5:
        raise InputError(f"--spacing should be from 0.0001 to 100000 metres, not {spacing:g}")
    positions = survey.coordinates("--spacing")
    buried = np.zeros(len(positions), bool) if survey.buried is None else survey.buried
    return spacing / recognise(positions, buried, 0.0, np.full((2, 3), np.inf)).spacing


def _adapted(survey: SurveyFile, name: str, options: Options, addresses: np.ndarray | None) -> SurveyFile:
    """Rescaled about the first electrode's place on the ground, and labelled with cable addresses."""
    if (scale := _scale(survey, options.spacing)) != 1 and survey.positions is not None:
        top = survey.positions[0 if survey.buried is None else survey.buried.argmin()]
        fixed = np.append(survey.positions[0, :2], 0.0 if survey.buried is not None and survey.buried.all() else top[2])
        powers = {"k": 1, "r": -1}
        values = {key: column * scale ** powers.get(key, 0) for key, column in survey.values.items()}
        survey = survey.having(positions=fixed + scale * (survey.positions - fixed), values=values)
    if options.addresses and not WRITERS[name].instrument:
        raise InputError(f"--addresses applies to the instruments' formats, not to '{name}'")
    if options.addresses:
        addresses = read_addresses(options.addresses, len(survey.labels))
    elif addresses is None:
        numbered = all(label.isdecimal() for label in survey.labels)
        addresses = np.array(survey.labels, int) if numbered else np.arange(1, len(survey.labels) + 1)
    if survey.positions is None and not WRITERS[name].instrument:  # no table to number the electrodes by
        return survey.having(arrays=np.append(0, addresses)[survey.arrays])
    return survey.having(labels=[str(address) for address in addresses]) if WRITERS[name].instrument else survey


def export_result(result: Result, name: str, path: Path, options: Options | None = None) -> dict[str, Any]:
    options, survey = options or Options(), result.survey()
    if name == VTK:
        from hpc_erto.formats.meshes import write_resolution

        write_resolution(path, result, _scale(survey, options.spacing))
        return {"cells": result.summary["cells"]}
    if name in ("res2dinv", "res3dinv", "e4d", "resipy"):  # these need values, so give those of uniform ground
        uniform = np.full(len(survey.arrays), result.job["ground"]["resistivity"])
        survey = survey.having(values={"rhoa": uniform, "r": uniform / result.geometric_factors})
    survey = _adapted(survey, name, options, result.addresses)
    return write_survey(path, name, survey, options.channels, result.job["instrument"]["polarisation_gap"])


def export(source: Path, name: str, path: Path, options: Options) -> dict[str, Any]:
    """From a result folder, or from a survey file in any format."""
    name = export_name(name)
    own_files = [source / file for file in ("sequence.csv", "electrodes.csv", "summary.json", "result.h5")]
    if path.exists() and any(file.exists() and file.samefile(path) for file in (source, *own_files)):
        raise InputError(f"writing {path} would replace what is being exported; choose another name")
    if source.is_dir() or source.suffix == ".h5":
        return export_result(read_result(source), name, path, options)
    if name == VTK:
        raise InputError(f"'vtk' holds a design's resolution, so it needs a result folder, not {source}")
    survey = read_survey(source)
    if not len(survey.arrays):
        raise InputError(f"{source} holds no readings")
    check_readings(survey.arrays, source)
    if options.electrodes:
        survey = placed(survey, read_survey(options.electrodes), source)
    elif survey.positions is None and name not in ("ohmpi", "csv"):
        raise InputError(f"{source} has no coordinates, which '{name}' needs; give them with --electrodes FILE")
    if survey.along_ground and name != "res2dinv":
        survey = survey.having(positions=horizontal(survey, name), along_ground=False)
    return write_survey(
        path, name, _adapted(survey.having(title=survey.title or source.stem), name, options, None), options.channels
    )
