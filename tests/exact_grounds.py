"""Pole-pole resistances of surface electrodes over two layers and over a vertical contact, by the method of images."""

import numpy as np
from scipy.integrate import simpson
from scipy.spatial.distance import cdist
from scipy.special import j0

CONTRASTS = (3.0, 1 / 3, 5.0, 1 / 5, 10.0, 1 / 10)


FAR_REMOTES = {"remote_current": [-60.0, 0.0, 0.0], "remote_potential": [70.0, 0.0, 0.0]}


def finite(points):
    """A layout's points, with any remote at infinity only very far off."""
    return np.vstack([points[:-2], np.where(np.isfinite(points[-2:]), points[-2:], [[-1e9], [1e9]])])


def pole_arrays(count):
    """Pole-pole and pole-dipole readings along the first five electrodes, as indices."""
    pairs = [(a, m) for m in range(5) for a in range(m)]
    return np.array([[a, count, m, count + 1] for a, m in pairs] + [[a, count, m, m + 1] for a, m in pairs if m < 4])


def two_layers(positions, thickness, contrast):
    distances = cdist(positions, positions) + np.eye(len(positions))
    images = np.arange(1, 120)
    reflections = ((contrast - 1) / (contrast + 1)) ** images
    return (1 / distances + 2 * (reflections / np.hypot(distances[..., None], 2 * thickness * images)).sum(axis=2)) / (
        2 * np.pi
    )


def contact(positions, azimuth, offset, contrast):
    """Ground of 1 Ωm before the contact, and of `contrast` Ωm beyond it."""
    normal = np.array([np.cos(azimuth), np.sin(azimuth), 0.0])
    beyond = positions @ normal - offset
    distances = cdist(positions, positions) + np.eye(len(positions))
    own = np.where(beyond > 0, contrast, 1.0)[:, None]
    reflection = np.where(beyond > 0, -1, 1)[:, None] * (contrast - 1) / (contrast + 1)
    with np.errstate(divide="ignore"):
        mirrored = 1 / cdist(positions - 2 * beyond[:, None] * normal, positions)
    same_side = np.equal.outer(beyond > 0, beyond > 0)
    return own * (1 / distances + reflection * np.where(same_side, mirrored, 1 / distances)) / (2 * np.pi)


def negative_shares(positions, arrays, factors):
    """The share of readings with a negative apparent resistivity: over layers, and over contacts.

    The contacts cross x, and on a grid y and a slant as well, at nine places each that no electrode stands on.
    """
    length = np.ptp(positions, axis=0).max()
    (a, b, m, n) = np.transpose(arrays)
    layers = [
        two_layers(positions, share * length, each) for share in (0.01, 0.02, 0.05, 0.1, 0.2) for each in CONTRASTS
    ]
    contacts = []
    for azimuth in (0.0, np.pi / 2, 0.6) if np.ptp(positions[:, 1]) else (0.0,):
        along = positions[:, :2] @ [np.cos(azimuth), np.sin(azimuth)]
        offsets = along.min() + np.ptp(along) * (np.arange(9) + 0.93) / 10
        contacts += [contact(positions, azimuth, offset, each) for offset in offsets for each in CONTRASTS]
    return [
        float(np.mean([factors * (u[a, m] - u[a, n] - u[b, m] + u[b, n]) <= 0 for u in grounds]))
        for grounds in (layers, contacts)
    ]


def layered(positions, resistivities, thicknesses):
    """Pole-pole resistances on any layers, by the Hankel transform of what they add to the top one's half-space."""
    distances, where = np.unique(cdist(positions, positions).round(9), return_inverse=True)
    wavenumbers = np.append(0, np.geomspace(1e-7, 15 / thicknesses[0], 60_000))
    kernel = np.full(len(wavenumbers), float(resistivities[-1]))
    for resistivity, thickness in zip(resistivities[-2::-1], thicknesses[::-1], strict=True):
        tanh = np.tanh(wavenumbers * thickness)
        kernel = (kernel + resistivity * tanh) / (1 + kernel * tanh / resistivity)
    added = simpson((kernel - resistivities[0]) * j0(np.outer(distances[1:], wavenumbers)), x=wavenumbers)
    ohms = np.append(0, resistivities[0] / distances[1:] + added) / (2 * np.pi)
    return np.pad(ohms[where].reshape(len(positions), -1), (0, 2))


def excess(depths, image, resistivities, thicknesses):
    """The rises and falls of ln ρ down a profile at these depths, less those of the true layers."""
    true = np.log(resistivities)[np.searchsorted(np.cumsum(thicknesses), depths)]
    return float(np.abs(np.diff(image)).sum() - np.abs(np.diff(true)).sum())
