"""Every electrode's potential on a mesh, by quadratic finite elements with the singularity removed.

φ = c/r + φ_s, with c = 1 / Σ σΩ over the elements at the source, Ω being their solid angles there. A buried
source adds its image. Since c/r is harmonic in every element, φ_s is driven only by the current that c/r would
send through faces where σ jumps, and no integral is singular. In 2.5-D, 1/r becomes K₀(kr) for each wavenumber k.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_erto.compute.batches import spans
from hpc_erto.compute.machine import return_freed_memory
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.stage_store import StageStore
from hpc_erto.physics.finite_elements.assembly import Assembly, Faces, earthed
from hpc_erto.physics.finite_elements.sources import Equations, solve_sources
from hpc_erto.physics.finite_elements.space import Space


@dataclass(frozen=True, eq=False)
class Potentials:
    """The potentials of a unit current at each source, in ohm."""

    resistances: np.ndarray  # u between the sources
    gradients: np.ndarray  # [x, y, :]: of y's potential at x
    secondary: np.ndarray  # φ_s as (wavenumbers, unknowns, sources), in float32; empty if not kept


class _Secondary:
    """The equations for φ_s. A closed body has no infinity to take a pole's current, so a drain does."""

    def __init__(self, space: Space, conductivities: np.ndarray) -> None:
        self._space = space
        self._poles = space.poles(conductivities)
        self._faces = Faces(space, conductivities)
        self._assembly = Assembly(space, conductivities, self._faces)
        self._points = space.unknowns_at()
        self._drain = self._faces.areas * self._faces.outer / self._faces.areas[self._faces.outer].sum()
        return_freed_memory()

    def equations(self, number: int) -> Equations:
        """Return those of one wavenumber."""
        k = self._space.wavenumbers[number, 0]
        matrix = self._assembly.blocks(k)
        if self._space.closed and not self._space.planar:
            matrix = earthed(matrix)
        return Equations(matrix, slice(None), self._points, partial(self._load, k), self._levelled)

    def _on_faces(self, k: float, sources: slice) -> Iterator[tuple[slice, np.ndarray]]:
        poles = self._poles.part(sources)
        return ((span, poles.at(self._faces.points[span], k)) for span in spans(len(self._drain), 2048))

    def _load(self, k: float, sources: slice) -> np.ndarray:
        faces = self._faces
        sent = -(faces.jumps * faces.areas)[:, None] * np.column_stack([faces.normals, faces.leakage(k)])
        outflow = np.empty((len(sent), sources.stop - sources.start))
        for span, fields in self._on_faces(k, sources):
            outflow[span] = np.einsum("pa,pas->ps", sent[span], fields)
        load = faces.shapes @ outflow
        if not self._space.closed:
            return load
        if self._assembly.mass is None:
            return load - np.outer(faces.shapes @ self._drain, load.sum(axis=0))
        # In a section the current leaves along strike. A drain in proportion to σ only shifts the potential, by
        # the same 1 / k² for every source; a drain of any other shape would be a wrong, endless electrode.
        spread = self._assembly.mass @ np.ones(len(load))
        return load - 0.5 * (spread / spread.sum())[:, None]

    def _levelled(self, sources: slice, solution: np.ndarray) -> np.ndarray:
        """Return φ_s such that the whole potential is zero on a body's drain, which four-electrode sums cancel."""
        if self._space.planar or not self._space.closed:
            return solution
        of_poles = sum(self._drain[span] @ fields[:, 3] for span, fields in self._on_faces(0.0, sources))
        return solution - self._faces.shapes @ self._drain @ solution - of_poles


def solve_potentials(
    space: Space, conductivities: np.ndarray, runtime: Runtime, store: StageStore | None = None
) -> Potentials:
    """Return every source's potential, for conductivities in S/m by element.

    Without a `store`, only the potentials at the sources are kept, so the nodes send one another next to nothing.
    """
    weights = space.wavenumbers[:, 1]
    solved = solve_sources(space, weights, _Secondary(space, conductivities).equations, runtime, bool(store), store)
    return_freed_memory()
    fields = space.poles(conductivities).at(space.sources, 0.0) + solved.at_sources
    return Potentials((fields[:, 3] + fields[:, 3].T) / 2, fields[:, :3].transpose(0, 2, 1), solved.potentials)
