"""The singular part of each source's potential: 1/r, or K₀(kr) for a wavenumber k, with that of its image."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from hpc_erto.parallel.jit import helper, kernel

# K₀(x) and x K₁(x) are interpolated in ln x, to seven digits where they matter, at a tenth of SciPy's cost.
_LOWEST, _HIGHEST, _STEP = -28.0, 3.3, 1e-3


@cache
def _bessel_table() -> np.ndarray:
    x = np.exp(np.arange(_LOWEST, _HIGHEST + 2 * _STEP, _STEP))
    return np.column_stack([special.k0(x), x * special.k1(x)])


class Poles(NamedTuple):
    """Poles hold the singular part of each source's potential, as kernels read it."""

    places: np.ndarray  # (3, sources); y is 0 in a section
    images: np.ndarray  # z of each one's image in the surface, or NaN
    strengths: np.ndarray
    bessel: np.ndarray
    any_image: bool

    @classmethod
    def of(cls, places: np.ndarray, images: np.ndarray, strengths: np.ndarray) -> "Poles":
        """Return the poles at (sources, 3) places."""
        any_image = not np.isnan(images).all()
        return cls(np.ascontiguousarray(places.T), np.ascontiguousarray(images), strengths, _bessel_table(), any_image)

    def part(self, span: slice) -> "Poles":
        """Return some of the poles."""
        return Poles.of(self.places[:, span].T, self.images[span], self.strengths[span])

    def at(self, points: np.ndarray, k: float) -> np.ndarray:
        """Return the gradient and then the value of each pole, as (points, 4, sources). k is 0 for 1/r."""
        fields = np.empty((len(points), 4, len(self.strengths)))
        _at_points(self, np.ascontiguousarray(points), float(k), fields)
        return fields


@helper
def _radial(bessel: np.ndarray, square: float, k: float) -> tuple[float, float]:
    """Return f(r), and f′(r) / r."""
    if square == 0.0:
        return 0.0, 0.0
    if k == 0.0:
        inverse = 1 / np.sqrt(square)
        return inverse, -inverse * inverse * inverse
    if k * k * square >= np.exp(2 * _HIGHEST):
        return 0.0, 0.0
    place = max(0.0, (0.5 * np.log(k * k * square) - _LOWEST) / _STEP)
    row, share = int(place), place - int(place)
    value = bessel[row, 0] + share * (bessel[row + 1, 0] - bessel[row, 0])
    return value, -(bessel[row, 1] + share * (bessel[row + 1, 1] - bessel[row, 1])) / square


@helper
def _plain_fields(poles: Poles, x: float, y: float, z: float, fields: np.ndarray) -> None:
    """Write the fields of 1/r without images, in a loop so plain that it runs on several sources at a time."""
    east, north, up = poles.places[0], poles.places[1], poles.places[2]
    along_x, along_y, along_z, values = fields[0], fields[1], fields[2], fields[3]
    for s in range(len(values)):
        dx, dy, dz = x - east[s], y - north[s], z - up[s]
        square = dx * dx + dy * dy + dz * dz
        inverse = 1 / np.sqrt(square) if square > 0.0 else 0.0
        slope = poles.strengths[s] * (-inverse * inverse * inverse)
        along_x[s], along_y[s], along_z[s], values[s] = slope * dx, slope * dy, slope * dz, poles.strengths[s] * inverse


@helper
def section_offsets(poles: Poles, x: float, y: float, z: float, offsets: np.ndarray) -> None:
    """Write what `section_fields` needs of a point for any wavenumber, as (3, sources). No source may be there."""
    for s in range(len(poles.strengths)):
        dx, dy, dz = x - poles.places[0, s], y - poles.places[1, s], z - poles.places[2, s]
        square = dx * dx + dy * dy + dz * dz
        slope = -poles.strengths[s] / square
        offsets[0, s], offsets[1, s], offsets[2, s] = slope * dx, (0.5 * np.log(square) - _LOWEST) / _STEP, slope * dz


@helper
def section_fields(poles: Poles, offsets: np.ndarray, k: float, fields: np.ndarray) -> None:
    """Do as `singular_fields` in a section without images, but take no logarithms and leave out the slope along y."""
    bessel, shift = poles.bessel, np.log(k) / _STEP
    for s in range(len(poles.strengths)):
        place, value, slope = max(0.0, offsets[1, s] + shift), 0.0, 0.0
        if place < (_HIGHEST - _LOWEST) / _STEP:
            row, share = np.uintp(place), place - int(place)
            below, above = bessel[row], bessel[row + np.uintp(1)]
            value, slope = below[0] + share * (above[0] - below[0]), below[1] + share * (above[1] - below[1])
        fields[0, s], fields[2, s] = slope * offsets[0, s], slope * offsets[2, s]
        fields[3, s] = poles.strengths[s] * value


@helper
def singular_fields(poles: Poles, x: float, y: float, z: float, k: float, fields: np.ndarray) -> None:
    """Write the gradient and the value of every pole at one point into the (4, sources) fields."""
    if k == 0.0 and not poles.any_image:
        _plain_fields(poles, x, y, z, fields)
        return
    for s in range(len(poles.strengths)):
        dx, dy, dz = x - poles.places[0, s], y - poles.places[1, s], z - poles.places[2, s]
        value, slope = _radial(poles.bessel, dx * dx + dy * dy + dz * dz, k)
        vertical = slope * dz
        if not np.isnan(poles.images[s]):
            dz = z - poles.images[s]
            mirrored, mirrored_slope = _radial(poles.bessel, dx * dx + dy * dy + dz * dz, k)
            value, slope, vertical = value + mirrored, slope + mirrored_slope, vertical + mirrored_slope * dz
        strength = poles.strengths[s]
        fields[0, s], fields[1, s] = strength * slope * dx, strength * slope * dy
        fields[2, s], fields[3, s] = strength * vertical, strength * value


@kernel
def _at_points(poles: Poles, points: np.ndarray, k: float, fields: np.ndarray) -> None:
    for p in range(len(points)):
        singular_fields(poles, points[p, 0], points[p, 1], points[p, 2], k, fields[p])
