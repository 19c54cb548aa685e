"""What the job cares about: its target, its noise, and the pairs that were measured."""

from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field.noise import MODELLING_ERROR, NoiseModel, fit_noise
from hpc_erto.field.superposition import PolePole
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.table import read_table
from hpc_erto.formats.values import resistances
from hpc_erto.job.ground_keys import PolygonKeys
from hpc_erto.job.schema import NoiseKeys, TargetKeys, TrialKeys
from hpc_erto.physics.regions import Places
from hpc_erto.site.ground import nearest_values
from hpc_erto.site.sequences import read_sequence
from hpc_erto.survey.layout import Layout


def cell_weights(target: TargetKeys | None, centres: Places) -> np.ndarray:
    """Return each cell's weight: 1 in the target's shapes, or a file's weights scaled so that the largest is 1."""
    count = len(centres.axes["x"])
    if target is None:
        return np.ones(count)
    weights = np.zeros(count)
    shapes = {f"boxes[{n}]": centres.in_box(box.ranges()) for n, box in enumerate(target.boxes, 1)}
    shapes |= {f"polygons[{n}]": _in_polygon(polygon, centres) for n, polygon in enumerate(target.polygons, 1)}
    if target.file:
        shapes["file"] = _file_weights(target.file, centres)
    for key, inside in shapes.items():
        if not inside.any():
            spans = ", ".join(
                f"{name} {values.min():.8g} to {values.max():.8g}" for name, values in centres.axes.items()
            )
            raise InputError(f"target.{key} holds no cells; the cells' centres span {spans}")
        weights = np.maximum(weights, inside)
    return np.maximum(weights, target.outside)


def _in_polygon(polygon: PolygonKeys, centres: Places) -> np.ndarray:
    inside = centres.in_polygon(polygon.vertices, polygon.plane or ("x-depth" if centres.planar else "x-y"))
    return inside & centres.in_box({"depth": polygon.depth}) if polygon.depth else inside


def _file_weights(path: Path, centres: Places) -> np.ndarray:
    table = read_table(path, lambda names: bool(names & {"weight", "change"}), "x, y, z (or depth) and weight")
    column = "weight" if table.has("weight") else "change"
    values = table.numbers(column)
    if (bad := np.flatnonzero(~np.isfinite(values) | ((values < 0) & (column == "weight")))).size:
        raise table.error("a weight must be a number from 0 up", bad[0])
    if table.has("x"):
        values, covered = nearest_values(table, column, centres)
        values = values * covered
    elif len(values) != len(centres.axes["x"]):
        raise InputError(
            f"{path} has {len(values):,} weights for {len(centres.axes['x']):,} cells; give x, y and z as well"
        )
    return np.abs(values) / (np.abs(values).max() or 1.0)


def expected_noise(noise: NoiseKeys | None, trial: TrialKeys | None) -> NoiseModel | None:
    """Return the noise to design for: [noise], or else what the job's trial will add."""
    if noise is None:
        added = trial and trial_noise(trial)
        return added.at_least(MODELLING_ERROR) if added else None
    if noise.file is None:
        return NoiseModel(noise.a or 0.0, noise.b or 0.0)
    survey = read_survey(noise.file)
    return fit_noise(survey.sequence(), resistances(survey, noise.file), str(noise.file)).at_least(0.0)


def trial_noise(trial: TrialKeys) -> NoiseModel | None:
    """Return the noise that a trial adds, or None if it states none."""
    return NoiseModel(trial.noise_a or 0.0, trial.noise_b or 0.0) if trial.given("noise_a", "noise_b") else None


def measured_pairs(path: Path, electrodes: SurveyFile, layout: Layout) -> np.ndarray:
    """Return a flag for each pair of electrodes that has a pole-pole reading. Pairs with a remote need none."""
    sequence = read_sequence(path, electrodes, layout)
    values = sequence.values.get("r", sequence.values.get("rhoa", np.ones(len(sequence))))
    return ~np.isnan(PolePole.from_readings(sequence, values, np.zeros(len(values)), str(path)).resistances)
