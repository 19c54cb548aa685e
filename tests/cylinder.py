"""The series for electrodes on the wall of an insulated cylinder."""

import numpy as np


def cylinder_resistances(points, radius, bottom, top):
    """At 1 Ωm, but for a constant. Sources are blurred over a hundredth of the radius, so that the sum converges."""
    angles = np.arctan2(points[:, 1], points[:, 0])
    heights = points[:, 2] - bottom
    length = top - bottom
    n = np.arange(400)
    x = np.arange(0, 400, np.pi * radius / length)
    ratio = np.zeros(len(x))
    terms = np.empty((len(n), len(x)))
    for order in range(900, -1, -1):
        ratio = x / (2 * (order + 1) + x * ratio)  # I of the next order over I of this one
        if order < len(n):
            terms[order] = 1 / np.maximum(order + x * ratio, 1e-300)
    terms[0, 0] = 0.0
    terms *= np.exp(-1e-4 * (n[:, None] ** 2 + x**2)) * np.outer(2 - (n == 0), 2 - (x == 0))
    along = np.cos(np.outer(heights, x / radius))
    around = np.cos((angles[:, None] - angles)[..., None] * n)
    return np.einsum("pqm,pm,qm->pq", around @ terms, along, along) / (2 * np.pi * length)
