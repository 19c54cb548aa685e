"""Finding lines, grids and boreholes in a list of positions, however it is shifted or turned."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from hpc_erto.survey.layout import Frame, Layout, first_at_place, nearest_spacing


def recognise(positions: np.ndarray, buried: np.ndarray, ground: float, remotes: np.ndarray) -> Layout:
    """Return the layout of these electrodes; `ground` is the elevation that becomes local z = 0."""
    first = first_at_place(positions)
    own, same = np.unique(first, return_inverse=True)
    layout = _of_distinct(positions[own], buried[own], ground, remotes)
    lattice = None if layout.lattice is None else np.where(layout.lattice >= 0, own[layout.lattice], -1)
    cables = [own[cable] for cable in layout.cables]
    return replace(layout, positions=positions, local=layout.local[same], buried=buried, lattice=lattice, cables=cables)


def _of_distinct(positions: np.ndarray, buried: np.ndarray, ground: float, remotes: np.ndarray) -> Layout:
    surface = np.flatnonzero(~buried)
    holes = _boreholes(positions, buried)
    nearest = nearest_spacing(positions)
    plan = positions[:, :2] - positions[0, :2]
    rotation = np.eye(3)
    lattice = None
    if len(surface) >= 4:
        rotation, lattice = _find_lattice(plan[surface])
    if lattice is None:
        rotation = _rotation(_long_axis(plan), plan, nearest)
    local = (positions - [*positions[0, :2], ground]) @ rotation.T
    cables = [surface] if len(surface) else []
    if lattice is not None:
        lattice = np.where(lattice >= 0, surface[lattice], -1)
        cables = [line[line >= 0] for line in lattice]
        local[:, :2] = _snap(local[:, :2], lattice)
    corner = np.append(local[:, :2].min(axis=0), 0.0)
    frame = Frame(np.array([*positions[0, :2], ground]) + corner @ rotation, rotation)
    local = np.round(local - corner, 6 - int(np.floor(np.log10(nearest * 1.5)))) + 0.0
    steps = [np.abs(np.diff(local[cable, 0])) for cable in cables] if lattice is not None else []
    steps += [np.linalg.norm(np.diff(local[hole], axis=0), axis=1) for hole in holes if len(hole) > 1]
    spacing = float(f"{np.median(np.concatenate(steps)) if steps else nearest:.7g}")
    stated = np.isfinite(remotes).all(axis=1)
    remotes = np.where(stated[:, None], frame.to_local(np.where(stated[:, None], remotes, 0.0)), np.inf)
    return Layout(positions, local, frame, spacing, buried, lattice, cables + holes, remotes)


def flat_layout(positions: np.ndarray) -> Layout:
    """Return the layout of electrodes that are all on the surface, with any remotes at infinity."""
    return recognise(positions, np.zeros(len(positions), bool), positions[:, 2].max(), np.full((2, 3), np.inf))


def stacked(positions: np.ndarray) -> np.ndarray:
    """Return a flag for each electrode that has another one steeply above it, as in a borehole."""
    neighbours = cKDTree(positions).query(positions, min(5, len(positions)))[1]
    offsets = positions[neighbours] - positions[:, None]
    return (offsets[..., 2] > 3 * np.linalg.norm(offsets[..., :2], axis=2)).any(axis=1)


def in_strings(positions: np.ndarray) -> np.ndarray:
    """Return a flag for each electrode that is steeply above or below another."""
    return stacked(positions) | stacked(positions * [1, 1, -1])


def ring_order(plane: np.ndarray) -> np.ndarray | None:
    """Return the order of (n, 2) points that go once round their centre at even steps, and otherwise None."""
    offsets = plane - (plane.min(axis=0) + plane.max(axis=0)) / 2
    angles = np.arctan2(offsets[:, 1], offsets[:, 0])
    radii = np.linalg.norm(offsets, axis=1)
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + 2 * np.pi)
    uneven = gaps.max() > min(1.3, 3.5 * gaps.mean()) or gaps.min() < 0.1 * gaps.mean()
    if len(plane) < 6 or uneven or radii.min() < 0.35 * radii.max():
        return None
    steps = np.linalg.norm(plane[np.roll(order, -1)] - plane[order], axis=1)
    return order if (steps < 1.6 * gaps * radii[order]).all() else None


def _boreholes(positions: np.ndarray, buried: np.ndarray) -> list[np.ndarray]:
    """Return the buried electrodes in strings, each from the top down."""
    members = np.flatnonzero(buried)
    if not len(members):
        return []
    offsets = positions[members, None] - positions[members]
    distances = np.linalg.norm(offsets, axis=2)
    steep = np.abs(offsets[..., 2]) > np.linalg.norm(offsets[..., :2], axis=2)
    closest = np.where(steep, distances, np.inf).min(axis=1)
    # Only near-nearest links count: a longer steep one may cross to the next hole.
    count, labels = connected_components(steep & (distances <= 1.2 * closest[:, None]), directed=False)
    lone = np.bincount(labels)[labels] == 1
    holes = [members[(labels == label) & ~lone] for label in range(count)]
    holes = [hole[np.argsort(-positions[hole, 2])] for hole in holes if len(hole)]
    return [*holes, members[lone]] if lone.any() else holes


def _long_axis(plan: np.ndarray) -> np.ndarray:
    centred = plan - plan.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, 1] if np.abs(centred).max() > 0 else np.array([1.0, 0.0])
    return axis if (plan[-1] - plan[0]) @ axis >= 0 else -axis


def _rotation(direction: np.ndarray, plan: np.ndarray, spacing: float) -> np.ndarray:
    """Return axes with x along the direction; the user's own if they differ by under a thousandth of a spacing."""
    cos, sin = direction / np.linalg.norm(direction)
    extent = np.ptp(plan, axis=0).max()
    if abs(sin) * extent < 1e-3 * spacing:
        cos = 1.0
        sin = 0.0
    elif abs(cos) * extent < 1e-3 * spacing:
        cos = 0.0
        sin = 1.0
    return np.array([[cos, sin, 0.0], [-sin, cos, 0.0], [0.0, 0.0, 1.0]])


def _find_lattice(plan: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Try the long axis as one line; then lines along the file's order; then along the nearest neighbours."""
    distances, neighbours = cKDTree(plan).query(plan, 2)
    nearest = float(np.median(distances[:, 1]))
    rotation = _rotation(_long_axis(plan), plan, nearest)
    x, y = (plan @ rotation[:2, :2].T).T
    if np.ptp(y) <= max(0.5 * nearest, 0.05 * np.ptp(x)) and np.diff(np.sort(x)).min() > 0.1 * nearest:
        return rotation, np.argsort(x)[None, :]
    for steps, share in ((np.diff(plan, axis=0), 0.6), (plan[neighbours[:, 1]] - plan, 0.3)):
        units = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-12)
        alike = np.abs(units @ units.T) > np.cos(0.25)
        typical = alike.sum(axis=1).argmax()
        if alike[typical].mean() < share:
            continue
        turned = units[alike[typical]] * np.sign(units[alike[typical]] @ units[typical])[:, None]
        direction = np.median(turned, axis=0)
        lines = _clusters(plan @ [-direction[1], direction[0]], nearest)
        # Long baselines fix the direction better than steps do, and their median ignores a stray electrode.
        ordered = [plan[lines == line][np.argsort(plan[lines == line] @ direction)] for line in range(lines.max() + 1)]
        baselines = np.vstack([line[(len(line) + 1) // 2 :] - line[: len(line) // 2] for line in ordered])
        if not len(baselines):
            continue
        rotation = _rotation(np.median(baselines / np.linalg.norm(baselines, axis=1)[:, None], axis=0), plan, nearest)
        if (lattice := _index(plan @ rotation[:2, :2].T, nearest)) is not None:
            return rotation, lattice
    return np.eye(3), None


def _clusters(values: np.ndarray, nearest: float) -> np.ndarray:
    """Return labels from 0 in increasing order, split where values jump by a good part of the usual jump."""
    order = np.argsort(values)
    gaps = np.diff(values[order])
    wide = gaps[gaps > 0.4 * nearest]
    labels = np.zeros(len(values), int)
    if len(wide):
        labels[order[1:]] = np.cumsum(gaps > 0.45 * np.median(wide))
    return labels


def _index(plan: np.ndarray, nearest: float) -> np.ndarray | None:
    lines = _clusters(plan[:, 1], nearest)
    sizes = np.bincount(lines)
    if len(sizes) < 2 or sizes.max() < 2:
        return None
    if any(np.ptp(plan[lines == line, 1]) > 0.5 * np.ptp(plan[:, 1]) / (len(sizes) - 1) for line in range(len(sizes))):
        return None
    if (sizes == sizes[0]).all():
        return np.lexsort((plan[:, 0], lines)).reshape(len(sizes), -1)
    stations = _clusters(plan[:, 0], nearest)
    lattice = np.full((len(sizes), stations.max() + 1), -1)
    lattice[lines, stations] = np.arange(len(plan))
    return lattice if (lattice >= 0).sum() == len(plan) and (lattice >= 0).mean() >= 0.6 else None


def _snap(plan: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """Return exactly even positions, where the given ones differ from them only by rounding."""
    members = lattice[lattice >= 0]
    if len(members) < len(plan):
        return plan
    lines, stations = np.nonzero(lattice >= 0)
    step = np.polyfit(stations, plan[members, 0], 1)[0]
    # Coordinates come in millimetres, and `_rotation` may have left a drift of a thousandth of a spacing.
    tolerance = min(max(2e-3, 1.2e-3 * step), 4e-3 * step)
    even = plan.copy()
    for axis, index in enumerate((stations, lines)):
        values = plan[members, axis]
        slope = np.polyfit(index, values, 1)[0] if index.max() else 0.0
        for digits in range(1, 9):
            nominal = index * float(f"{slope:.{digits}g}")
            nominal += np.median(values - nominal)
            if np.abs(nominal - values).max() <= tolerance:
                even[members, axis] = nominal
                break
        else:
            return plan
    return even
