"""What the model must hold: the whole target, and any ground that changes across a line."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field.noise import MODELLING_ERROR, USUAL_NOISE
from hpc_erto.job.ground_keys import BoxKeys
from hpc_erto.job.schema import Job, TargetKeys
from hpc_erto.physics.cells import Cells, CellSizes
from hpc_erto.physics.terrain import Terrain
from hpc_erto.site.defaults import layers_to
from hpc_erto.site.ground import reasons_for_mesh
from hpc_erto.site.targets import weighty_points
from hpc_erto.survey.layout import Layout

_FARTHEST = 1.5  # lengths of the layout, below it or beside it, beyond which no reading tells anything of a target
_ALONG = 1e-6  # a line whose direction has less of an axis runs across that axis

Shape = dict[str, np.ndarray]
"""The corners of a shape, by those of x, y, z and depth that it has."""


def _corners(box: BoxKeys) -> Shape:
    ranges = box.ranges()
    return dict(zip(ranges, np.array(list(product(*ranges.values()))).T, strict=True))


def _shapes(target: TargetKeys, planar: bool) -> Iterator[tuple[str, Shape]]:
    for number, box in enumerate(target.boxes, 1):
        yield f"boxes[{number}]", _corners(box)
    for number, polygon in enumerate(target.polygons, 1):
        axes = (polygon.plane or ("x-depth" if planar else "x-y")).split("-")
        shape = dict(zip(axes, np.array(polygon.vertices).T, strict=True))
        if polygon.depth:
            shape["depth"] = np.minimum(shape.get("depth", np.inf), polygon.depth[1]) * np.ones(len(polygon.vertices))
        yield f"polygons[{number}]", shape
    if target.file:
        yield "file", weighty_points(target.file)


def _bend_across(layout: Layout, terrain: Terrain, pole_pole: bool) -> float:
    """Return the largest share by which the relief across a line may change a reading.

    On a wedge of angle α, every reading is π / α times that of flat ground. A plane changes none, however it slopes.
    Beyond half the line's length a bend counts for less, as the square of its distance, or for poles as the distance.
    """
    feet = layout.local[:, :2] * [1, 0]
    here = terrain.surface(feet)
    bends = [0.0]
    reach = max(layout.spacing, np.ptp(layout.local, axis=0).max() / 2)
    for distance in np.geomspace(layout.spacing / 2, 16 * reach, 32):
        angles = sum(
            np.arctan((terrain.surface(np.add(feet, [0, side])) - here) / distance) for side in (distance, -distance)
        )
        bends.append(np.abs(np.pi / (np.pi + angles) - 1).max() * min(1, reach / distance) ** (1 if pole_pole else 2))
    return float(max(bends))


def _crookedness(layout: Layout) -> float:
    """Return the largest share by which a section shortens the step from one electrode of a line to the next."""
    steps = np.vstack([np.diff(layout.local[cable], axis=0) for cable in layout.cables])
    return float((np.linalg.norm(steps, axis=1) / np.linalg.norm(steps[:, ::2], axis=1)).max(initial=1.0)) - 1


def _offsets_across(box: BoxKeys, layout: Layout) -> np.ndarray | None:
    """Return how far a box reaches to either side of a line, or None if it is endless that way."""
    corners = _corners(box)
    across = layout.frame.rotation[1, :2]
    needed = [axis for axis in range(2) if abs(across[axis]) > _ALONG]
    if any("xy"[axis] not in corners for axis in needed):
        return None
    offsets = sum(across[axis] * (corners["xy"[axis]] - layout.frame.origin[axis]) for axis in needed)
    return np.array([np.min(offsets), np.max(offsets)])


def changes_across(job: Job, layout: Layout, terrain: Terrain) -> bool:
    """Return whether a section would set aside something that the job says of the ground beside its electrodes."""
    noise = max(MODELLING_ERROR, job.noise.b or 0.0) if job.noise and not job.noise.file else USUAL_NOISE.b
    if job.ground.topography and _bend_across(layout, terrain, "pole-pole" in job.candidates.arrays) > noise:
        return True
    if reasons_for_mesh(job.ground, terrain) and layout.kind == "line" and _crookedness(layout) > noise:
        return True
    reach = np.ptp(layout.local, axis=0).max() / 2
    blocks, boxes = (
        [found for box in each if (found := _offsets_across(box, layout)) is not None]
        for each in (job.ground.blocks, job.target.boxes if job.target else [])
    )
    bounded = any(low > -reach or high < reach for low, high in blocks)
    beside = any(low > layout.spacing or high < -layout.spacing for low, high in boxes)
    return bounded or beside or any(circle.y is not None for circle in job.ground.circles)


def _in_plan(shape: Shape, layout: Layout, planar: bool) -> np.ndarray:
    """Return (n, 2) local points that span a shape. Where it is endless, they are in the middle of the layout."""
    frame = layout.frame
    middle = np.ptp(layout.local, axis=0) / 2
    given = [axis for axis in range(2) if "xy"[axis] in shape]
    if planar:
        ends = [
            np.sort((shape["xy"[axis]] - frame.origin[axis]) / frame.rotation[0, axis])[[0, -1]]
            for axis in given
            if abs(frame.rotation[0, axis]) > _ALONG
        ]
        along = [max(low for low, _ in ends), min(high for _, high in ends)] if ends else middle[:1]
        return np.column_stack([along, np.zeros(len(along))])
    points = np.tile(frame.to_world(middle), (len(next(iter(shape.values()))), 1))
    for axis in given:
        points[:, axis] = shape["xy"[axis]]
    return frame.to_local(points)[:, :2]


def growth(job: Job, layout: Layout, terrain: Terrain, sizes: CellSizes, cells: Cells) -> dict[str, Any]:
    """Return the keys of [model] with which these cells would hold the whole target, unless the job states others."""
    keys: dict[str, Any] = {}
    if job.target is None or terrain.tank is not None:
        return keys
    extent = np.ptp(layout.local[:, :2], axis=0)
    farthest = _FARTHEST * np.ptp(layout.local, axis=0).max()
    deepest = terrain.unplace(layout.local)[:, 2].max()
    for name, shape in _shapes(job.target, cells.planar):
        if not any(map(len, shape.values())):
            continue
        plan = _in_plan(shape, layout, cells.planar)
        depths = [shape["depth"].max()] if "depth" in shape else []
        if "z" in shape:
            depths.append(terrain.surface(plan).max() + layout.frame.origin[2] - shape["z"].min())
        depth = min(depths, default=0.0)
        beyond = np.maximum(-plan, plan - extent)[:, : 1 if cells.planar else 2].max()
        if max(beyond, depth - deepest) > farthest:
            raise InputError(
                f"target.{name} reaches {max(beyond, depth - deepest):,.1f} m beyond the electrodes, where no reading "
                "tells anything; give it in their coordinates and end it sooner, or leave that range out"
            )
        needed: dict[str, float] = {}
        if depth > cells.depth[-1] + np.diff(cells.depth)[-1] / 2:
            needed["layers"] = layers_to(depth, sizes.first_layer, sizes.layer_growth)
        if beyond > sizes.padding + sizes.cell_size / 2:
            needed["padding"] = sizes.cell_size * int(np.ceil(beyond / sizes.cell_size - 1e-9))
        for key, value in needed.items():
            if job.model.given(key):
                raise InputError(
                    f"target.{name} reaches beyond the model; raise model.{key} to {value:g}, or leave it out"
                )
            keys[key] = max(value, keys.get(key, 0))
    return keys
