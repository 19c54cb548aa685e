"""The memory and the time of an inversion, from its sizes."""

from typing import NamedTuple

from hpc_erto.inversion.linearised import MANY_READINGS
from hpc_erto.inversion.unknowns import halved_sides
from hpc_erto.physics.finite_elements import meshing
from hpc_erto.physics.surroundings import outer_boxes
from hpc_erto.planning.costs import Cluster, Memory, Work
from hpc_erto.site.imaging_site import ImagingSite

# These are fitted to the field surveys of benchmarks/real_images.py. Simulated data settle in about half the steps.
_STEPS = 12  # with the last one, which finds the image settled, and with any that are tried again
_WEIGHINGS = 3  # factorisations in each step, as outliers lose their weight and the step is damped
_BYTES_PER_ELEMENT = {True: 30_000, False: 3500}  # of its matrices on each rank, in a section and in 3-D
# Seconds on one core.
_START_UP = 3.5
_PER_TRIANGLE, _PER_TRIANGLE_AND_SOURCE = 7e-5, 2e-6
_PER_TETRAHEDRON, _PER_TETRAHEDRON_AND_SOURCE = 6e-5, 3e-7
_PER_COVARIANCE = 4e-8  # of an entry, and of its slopes


class InversionSizes(NamedTuple):
    """These are the sizes that an inversion's cost follows from."""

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

    def _algebra(self) -> tuple[float, float]:
        """Return the entries held and the flops of one step, in the form that `linearised` takes for these sizes."""
        readings, unknowns = float(self.readings), float(self.unknowns)
        if readings > MANY_READINGS * unknowns:
            weighing = 2 * readings * unknowns**2 + 2 / 3 * unknowns**3
            return readings * unknowns + 3 * unknowns**2, unknowns**3 + _WEIGHINGS * weighing
        signal, weighing = readings * unknowns * (unknowns + 2 * readings), 2 / 3 * readings**3
        return 2 * readings * unknowns + 3 * readings**2, signal + _WEIGHINGS * weighing

    def memory(self, cluster: Cluster) -> Memory:
        """Return the bytes at the peak. Every node holds the Jacobian, and in 3-D every rank holds a factor."""
        solving, potentials = meshing.solving_bytes(self.elements, 2 if self.planar else 3, self.electrodes, 1)
        entries, _ = self._algebra()
        return Memory(potentials + 8 * entries, solving + _BYTES_PER_ELEMENT[self.planar] * self.elements)

    def work(self) -> list[Work]:
        """Return the work of all the steps."""
        _, flops = self._algebra()
        evenly, alone = _PER_COVARIANCE * self.unknowns**2, 0.0
        if self.planar:
            evenly += self.elements * (_PER_TRIANGLE + _PER_TRIANGLE_AND_SOURCE * self.electrodes)
        else:
            evenly += self.elements * _PER_TETRAHEDRON_AND_SOURCE * self.electrodes
            alone = self.elements * _PER_TETRAHEDRON
        return [
            Work("inversion", _STEPS * flops, core_seconds=_STEPS * evenly, serial_seconds=_START_UP + _STEPS * alone)
        ]
