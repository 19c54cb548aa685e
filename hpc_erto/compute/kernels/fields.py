"""The fields of point sources at quadrature points, and their Gram matrices ∫ σ ∇φ_x · ∇φ_y.

A source's potential is a pole with its image, which is 1/r in space and K₀(kr) for a section's wavenumber k, plus any
finite-element part.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from hpc_erto.compute.arrays import Array, ArrayModule, namespace, to_device
from hpc_erto.compute.batches import batch_size
from hpc_erto.compute.kernels.cuda import launch
from hpc_erto.compute.kernels.jit import helper, kernel, subroutine

# K₀(x) and x K₁(x) are interpolated in ln x, to seven digits where they matter, at a tenth of SciPy's cost.
_LOWEST = -28.0
_HIGHEST = 3.3
_STEP = 1e-3
IN_SPACE = np.array([[0.0, 1.0]])
"""The rows of k and its weight that stand for three dimensions."""


@cache
def _bessel_table() -> np.ndarray:
    x = np.exp(np.arange(_LOWEST, _HIGHEST + 2 * _STEP, _STEP))
    return np.column_stack([special.k0(x), x * special.k1(x)])


class Poles(NamedTuple):
    """The singular part of each source's potential."""

    places: Array  # (1 or 2, 3, sources): of the poles, and of their images if any has one; y is 0 in a section
    strengths: Array  # (1 or 2, sources)
    bessel: Array  # empty in space

    @classmethod
    def of(cls, places: np.ndarray, images: np.ndarray, strengths: np.ndarray, planar: bool) -> "Poles":
        """Return the poles at (sources, 3) places, given the z of each one's image in the surface, or NaN."""
        mirrored = np.isfinite(images)
        both = np.array([places.T, [*places.T[:2], np.where(mirrored, images, places[:, 2])]])[: 1 + mirrored.any()]
        bessel = _bessel_table() if planar else np.empty((0, 2))
        return cls(np.ascontiguousarray(both), np.array([strengths, strengths * mirrored])[: len(both)], bessel)

    def on(self, xp: ArrayModule) -> "Poles":
        """Return the poles as arrays of that module."""
        return Poles(*(to_device(xp, array) for array in self))

    def part(self, sources: slice) -> "Poles":
        """Return some of the poles."""
        return Poles(self.places[..., sources].copy(), self.strengths[:, sources].copy(), self.bessel)

    def at(self, points: np.ndarray, k: float) -> np.ndarray:
        """Return the gradient and then the value of each pole, as (points, 4, sources) on the host. k is 0 for 1/r."""
        fields = np.zeros((len(points), 4, self.strengths.shape[1]))
        _at_points(self, np.ascontiguousarray(points), float(k), np.empty(self.places.shape), fields)
        return fields


class Points(NamedTuple):
    """Quadrature points. Each has three rows of fields for each of its wavenumbers, which are the first few."""

    places: Array  # (points, 3)
    scales: Array  # the roots of σ times their weights
    starts: Array  # (points + 1,): the wavenumbers of all the points before
    dofs: Array  # (points, functions): those of its element, if it has one
    shapes: Array  # (points, 3, functions): their gradients; in a section, their values take the place of ∂/∂y

    @classmethod
    def without_elements(cls, xp: ArrayModule, places: np.ndarray, scales: np.ndarray) -> "Points":
        """Return points in space, where the poles are the whole potential."""
        count = len(scales)
        nothing = xp.zeros((count, 0), np.int64), xp.zeros((count, 3, 0))
        return cls(to_device(xp, places), to_device(xp, scales), xp.arange(count + 1), *nothing)


@subroutine
def _space_fields(poles: Poles, point: np.ndarray, fields: np.ndarray) -> None:
    """Write the (4, sources) gradient and value of 1/r, in loops so plain that they run on several sources at once."""
    x = point[0]
    y = point[1]
    z = point[2]
    along_x = fields[0]
    along_y = fields[1]
    along_z = fields[2]
    values = fields[3]
    for side in range(len(poles.strengths)):
        east = poles.places[side, 0]
        north = poles.places[side, 1]
        up = poles.places[side, 2]
        strengths = poles.strengths[side]
        for s in range(len(values)):
            dx = x - east[s]
            dy = y - north[s]
            dz = z - up[s]
            square = dx * dx + dy * dy + dz * dz
            inverse = 1 / np.sqrt(square) if square > 0.0 else 0.0
            value = strengths[s] * inverse
            slope = -value * inverse * inverse
            along_x[s] = slope * dx + (along_x[s] if side else 0.0)
            along_y[s] = slope * dy + (along_y[s] if side else 0.0)
            along_z[s] = slope * dz + (along_z[s] if side else 0.0)
            values[s] = value + (values[s] if side else 0.0)


@subroutine
def _section_offsets(poles: Poles, point: np.ndarray, offsets: np.ndarray) -> None:
    """Write what `_section_fields` needs of a point for any wavenumber, so that it takes no logarithms."""
    for side in range(len(poles.strengths)):
        for s in range(poles.strengths.shape[1]):
            dx = point[0] - poles.places[side, 0, s]
            dz = point[2] - poles.places[side, 2, s]
            square = dx * dx + dz * dz
            slope = -poles.strengths[side, s] / square
            offsets[side, 0, s] = slope * dx
            offsets[side, 1, s] = (0.5 * np.log(square) - _LOWEST) / _STEP if square > 0.0 else np.inf
            offsets[side, 2, s] = slope * dz


@subroutine
def _section_fields(poles: Poles, offsets: np.ndarray, k: float, fields: np.ndarray) -> None:
    """Write the gradient and the value of K₀(kr), but for the slope along y."""
    shift = np.log(k) / _STEP
    for s in range(fields.shape[1]):
        fields[0, s] = fields[2, s] = fields[3, s] = 0.0
    for side in range(len(poles.strengths)):
        for s in range(fields.shape[1]):
            place = max(0.0, offsets[side, 1, s] + shift)
            if place < (_HIGHEST - _LOWEST) / _STEP:
                share = place - int(place)
                below = poles.bessel[np.uintp(place)]
                above = poles.bessel[np.uintp(place) + np.uintp(1)]
                slope = below[1] + share * (above[1] - below[1])
                fields[0, s] += slope * offsets[side, 0, s]
                fields[2, s] += slope * offsets[side, 2, s]
                fields[3, s] += poles.strengths[side, s] * (below[0] + share * (above[0] - below[0]))


@kernel
def _at_points(poles: Poles, points: np.ndarray, k: float, offsets: np.ndarray, fields: np.ndarray) -> None:
    for p in range(len(points)):
        if k:
            _section_offsets(poles, points[p], offsets)
            _section_fields(poles, offsets, k, fields[p])
        else:
            _space_fields(poles, points[p], fields[p])


@helper
def _add_elements(points: Points, p: int, secondary: np.ndarray, scale: float, second: float, rows: np.ndarray) -> None:
    along_x = rows[0]
    along_y = rows[1]
    along_z = rows[2]
    shapes = points.shapes[p]
    for f in range(0, points.dofs.shape[1], 2):  # two at a time, which halves the passes through the rows
        one = secondary[points.dofs[p, f]]
        other = secondary[points.dofs[p, f + 1]]
        x1 = scale * shapes[0, f]
        y1 = second * shapes[1, f]
        z1 = scale * shapes[2, f]
        x2 = scale * shapes[0, f + 1]
        y2 = second * shapes[1, f + 1]
        z2 = scale * shapes[2, f + 1]
        for s in range(len(along_x)):
            first_value = one[s]
            second_value = other[s]
            along_x[s] = along_x[s] + x1 * first_value + x2 * second_value
            along_y[s] = along_y[s] + y1 * first_value + y2 * second_value
            along_z[s] = along_z[s] + z1 * first_value + z2 * second_value


@kernel
def _weighted_fields(
    poles: Poles, points: Points, first: int, last: int, wavenumbers: np.ndarray, secondary: np.ndarray,
    offsets: np.ndarray, fields: np.ndarray, rows: np.ndarray,
) -> None:  # fmt: skip
    """Write ∂φ/∂x, ∂φ/∂y and ∂φ/∂z for each point and wavenumber. In a section the second is k φ."""
    planar = len(poles.bessel) > 0
    for p in range(first, last):
        if planar:
            _section_offsets(poles, points.places[p], offsets)
        for number in range(points.starts[p + 1] - points.starts[p]):
            k = wavenumbers[number, 0]
            scale = np.sqrt(wavenumbers[number, 1]) * points.scales[p]
            if planar:
                _section_fields(poles, offsets, k, fields)
            else:
                _space_fields(poles, points.places[p], fields)
            second = scale * k if planar else scale
            own = rows[3 * (points.starts[p] - points.starts[first] + number) :]
            for axis in range(3):
                row = own[axis]
                field = fields[3 if planar and axis == 1 else axis]
                factor = second if axis == 1 else scale
                for s in range(len(row)):
                    row[s] = factor * field[s]
            if points.dofs.shape[1]:
                _add_elements(points, p, secondary[number], scale, second, own)


def field_grams(
    poles: Poles, points: Points, starts: np.ndarray, cuts: np.ndarray, wavenumbers: Array, secondary: Array, out: Array
) -> None:
    """Add the Gram matrix of the fields at each run of points, from a cut to the next, to a (runs, sources, sources).

    `starts` are the points' own, on the host. `secondary` is the finite-element part, as (wavenumbers, dofs, sources).
    """
    xp = namespace(out)
    sources = poles.strengths.shape[1]
    at_once = batch_size(xp, 48 * sources, max(170, sources))
    scratch = np.empty(poles.places.shape), np.empty((4, sources))
    for table, (first, end) in zip(out, pairwise(cuts.tolist()), strict=True):
        while first < end:
            last = min(end, int(starts.searchsorted(starts[first] + at_once)))
            rows = xp.empty((3 * int(starts[last] - starts[first]), sources))
            if xp is np:
                _weighted_fields(poles, points, first, last, wavenumbers, secondary, *scratch, rows)
            else:
                sizes = len(poles.strengths), sources, len(poles.bessel), points.dofs.shape[1], secondary.shape[1]
                arrays = *poles, *points, wavenumbers, secondary, rows
                launch(
                    xp, "weighted_fields", (last - first) * sources, first, *sizes, _LOWEST, _HIGHEST, _STEP, *arrays
                )
            table += rows.T @ rows
            first = last
