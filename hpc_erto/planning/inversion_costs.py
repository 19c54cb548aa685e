"""The memory and the time of an inversion, from its sizes."""

from typing import NamedTuple

from hpc_erto.estimation.posterior import MANY_READINGS
from hpc_erto.inversion.unknowns import halved_sides
from hpc_erto.physics.finite_elements import meshing
from hpc_erto.physics.surroundings import outer_boxes
from hpc_erto.planning.costs import Cluster, Memory, Work, at_peak
from hpc_erto.site.imaging_site import ImagingSite

# These are fitted to the field surveys of benchmarks/real_images.py. Faulty electrodes take a second inversion.
_STEPS = 8  # with the last one, which finds the image settled, and with any that are tried again
_WEIGHINGS = 3  # factorisations in each step, as outliers lose their weight and the step is damped
_BYTES_PER_ELEMENT = {True: 30_000, False: 3500}  # of its matrices on each rank, in a section and in 3-D
# Seconds on one core.
_START_UP = 3.5
_PER_TRIANGLE = 7e-5
_PER_TRIANGLE_AND_SOURCE = 2e-6
_PER_TETRAHEDRON = 3e-5
_PER_TETRAHEDRON_AND_SOURCE = 3e-7
_PER_COVARIANCE = 1e-7  # of an entry of the Gaussian prior, with its slopes, in all of an image's appraisal
_PER_SHARP_ENTRY = 8e-8  # of the Jacobian, which each step twice solves with the sharp prior


class InversionSizes(NamedTuple):
    """The sizes that an inversion's cost follows from."""

    readings: int
    unknowns: int
    electrodes: int
    elements: int
    planar: bool

    @classmethod
    def of(cls, site: ImagingSite, readings: int) -> "InversionSizes":
        """Return the sizes for so many readings on a site."""
        cells = site.ground.cells
        unknowns = int((2 ** halved_sides(site.ground).sum(axis=1)).sum())
        unknowns += len(outer_boxes(cells)) if site.ground.terrain.tank is None else 0
        unknowns += (2 if cells.planar else 3) * site.layout.count  # the electrodes' shifts
        return cls(readings, unknowns, site.layout.count, site.ground.elements, cells.planar)

    def _algebra(self) -> tuple[float, float, float]:
        """Return a rank's entries, and one step's flops that divide and that do not, in the form of `posterior_of`."""
        readings = float(self.readings)
        unknowns = float(self.unknowns)
        if readings > MANY_READINGS * unknowns:
            return 3 * unknowns**2, _WEIGHINGS * 2 * readings * unknowns**2, (1 + _WEIGHINGS * 2 / 3) * unknowns**3
        return 3 * readings**2, 2 * readings**2 * unknowns, _WEIGHINGS * 2 / 3 * readings**3

    def memory(self, cluster: Cluster) -> Memory:
        """Return the bytes at the peak. Every node holds the Jacobian, and in 3-D every rank holds a factor."""
        solving, potentials = meshing.solving_bytes(self.elements, 2 if self.planar else 3, self.electrodes, 1)
        jacobian = 8.0 * self.readings * self.unknowns
        dense = at_peak([(potentials + jacobian, 8 * self._algebra()[0] + jacobian / cluster.ranks)], cluster)
        private = dense.private + solving + _BYTES_PER_ELEMENT[self.planar] * self.elements
        return Memory(max(dense.shared, potentials), private, dense.device)

    def work(self) -> list[Work]:
        """Return the work of all the steps."""
        _, divided, repeated = self._algebra()
        appraisal = 3.0 * min(self.readings, self.unknowns) * self.unknowns**2
        evenly = _PER_SHARP_ENTRY * self.readings * self.unknowns
        alone = 0.0
        if self.planar:
            evenly += self.elements * (_PER_TRIANGLE + _PER_TRIANGLE_AND_SOURCE * self.electrodes)
        else:
            evenly += self.elements * _PER_TETRAHEDRON_AND_SOURCE * self.electrodes
            alone = self.elements * _PER_TETRAHEDRON
        evenly = _STEPS * evenly + _PER_COVARIANCE * self.unknowns**2
        return [
            Work("inversion", _STEPS * divided + appraisal, 0.0, _STEPS * repeated, evenly, _START_UP + _STEPS * alone)
        ]
