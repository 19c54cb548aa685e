"""The weight that a job's target gives each cell."""

from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.text.table import Table, read_table
from hpc_erto.job.ground_keys import PolygonKeys
from hpc_erto.job.schema import TargetKeys
from hpc_erto.physics.regions import Places
from hpc_erto.site.ground import nearest_values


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


def _weights_in(path: Path) -> tuple[Table, str]:
    table = read_table(path, lambda names: bool(names & {"weight", "change"}), "x, y, z (or depth) and weight")
    column = "weight" if table.has("weight") else "change"
    values = table.numbers(column)
    if (bad := np.flatnonzero(~np.isfinite(values) | ((values < 0) & (column == "weight")))).size:
        raise table.error("a weight must be a number from 0 up", bad[0])
    return table, column


def weighty_points(path: Path) -> dict[str, np.ndarray]:
    """Return by axis the coordinates of those points of a target's file that have at least half the largest weight."""
    table, column = _weights_in(path)
    weights = np.abs(table.numbers(column))
    names = [name for name in ("x", "y", "z", "depth") if table.has("x", name)]
    return dict(zip(names, table.coordinates(*names)[weights > weights.max() / 2].T, strict=True))


def _file_weights(path: Path, centres: Places) -> np.ndarray:
    table, column = _weights_in(path)
    values = table.numbers(column)
    if table.has("x"):
        values, covered = nearest_values(table, column, centres)
        values = values * covered
    elif len(values) != len(centres.axes["x"]):
        raise InputError(
            f"{path} has {len(values):,} weights for {len(centres.axes['x']):,} cells; give x, y and z as well"
        )
    return np.abs(values) / (np.abs(values).max() or 1.0)
