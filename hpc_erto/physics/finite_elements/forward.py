"""The forward model of an inversion: the readings of one mesh, and their Jacobian, for one ground after another.

Removing the singularity, as `potentials` does, costs an integral over every face where the ground changes, which in an
image is nearly every face. So this solves for the whole potential, on a coarser mesh. Most of the error of that is the
same in every ground, and is taken out by comparing one ground with its exact resistances.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from hpc_erto.compute.arrays import Array, to_device
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.kernels.gathering import sparse_times
from hpc_erto.compute.linalg.dense import run_products
from hpc_erto.compute.runtime import Runtime
from hpc_erto.physics.displacement import Displaced, displaced
from hpc_erto.physics.finite_elements.assembly import Assembly, Faces, earthed
from hpc_erto.physics.finite_elements.mesh import Mesh
from hpc_erto.physics.finite_elements.sources import Equations, solve_sources
from hpc_erto.physics.finite_elements.space import Space
from hpc_erto.physics.response import among_electrodes, distinct_places, superposed, widened
from hpc_erto.survey.arrays import superpose
from hpc_erto.survey.layout import nearest_spacing

WAVENUMBER_RULE = (0.9, -1.8, 6.0)  # as `Space.wavenumber_rule` takes it: 0.3 % in a dipole-dipole reading
_LARGEST_FACTOR = 0.1  # of a correction, as a share of the reading
_NEAR_NULL = 0.07  # spacings; a reading is near zero if shifts of this size could make it so
_FADED = 9.0  # k times the distance from the nearest source, beyond which a wavenumber has no potential


def _interleaved(blocks: list[Any], weights: np.ndarray) -> Any:
    """Return the wavenumbers' weighted blocks as one matrix, whose rows run by part and, fastest, by wavenumber."""
    if len(blocks) == 1:  # in 3-D, where the weight is 1 and a copy would be large
        return blocks[0]
    apart = sparse.block_diag([weight * own for weight, own in zip(weights, blocks, strict=True)], "csr")
    order = np.arange(apart.shape[0]).reshape(len(blocks), -1).T.ravel()
    return apart[order][:, order]


class ForwardModel:
    """A forward model gives the resistances of some arrays, and their Jacobian. Every rank must call its methods.

    A model holds, for each part of the ground, the logarithm of its resistivity over the mesh's own. After those come
    the `shifts`: for each place with an electrode and each axis of the mesh, the metres by which it is misplaced.
    One on the surface stays on it.
    """

    def __init__(self, mesh: Mesh, parts: np.ndarray, exact: np.ndarray, runtime: Runtime) -> None:
        """`parts` numbers each element's part, and `exact` holds the pole-pole resistances of the mesh's own ground."""
        self._runtime = runtime
        self._places = distinct_places(mesh.sources, mesh.sources >= 0)[1]
        self._space = space = Space(mesh, np.full(len(mesh.sources), np.nan))
        self._parts = Assembly(space, 1 / mesh.resistivities, Faces(space, np.ones(len(parts))), parts)
        self._rule = space.wavenumber_rule(*WAVENUMBER_RULE)
        self._blocks = [self._parts.blocks(k) for k in self._rule[:, 0]]
        self._weights = self._rule[:, 1] / (2 if space.planar else 1)  # in a section, half goes either way along strike
        self._weighted = _interleaved(self._blocks, self._weights)
        self._points = space.unknowns_at()
        clearances = cKDTree(space.sources[:, space.axes]).query(self._points)[0] * (not space.closed)
        self._reached = [np.flatnonzero(k * clearances < _FADED) for k in self._rule[:, 0]]
        self.shifts = len(space.nodes) * len(space.axes)
        self._along = sparse.bmat(
            [list(map(sparse.diags, row)) for row in space.along_surface.transpose(1, 2, 0)], "csr"
        )
        # These do not refer to the model, whose potentials would then wait for the garbage collector.
        self._joinings = [
            cache(partial(self._parts.joining, blocks, reached))
            for blocks, reached in zip(self._blocks, self._reached, strict=True)
        ]
        self._solve(np.zeros(parts.max() + 1))
        self._own = self._table(0.0)
        self._exact = exact

    def _equations(self, ground: np.ndarray, number: int) -> Equations:
        """Return one wavenumber's equations.

        A closed body has no infinity to take the current. Four-electrode readings are the same wherever it leaves.
        """
        reached = self._reached[number]
        matrix = self._joinings[number]()(ground)
        drain = np.zeros(len(reached))
        if self._space.closed and self._space.planar:  # along strike, which would add 1 / k² to every potential
            drain = matrix @ np.ones(len(drain))
            drain /= drain.sum()
        elif self._space.closed:
            matrix = earthed(matrix)

        def load(sources: slice) -> np.ndarray:
            loads = np.repeat(-drain[:, None], sources.stop - sources.start, axis=1)
            loads[reached.searchsorted(self._space.nodes[sources]), np.arange(loads.shape[1])] += 1.0
            return loads

        return Equations(matrix, reached, self._points[reached], load, rough=not self._space.closed)

    def _solve(self, ground: np.ndarray) -> None:
        """Find every source's potential."""
        self._potentials: Array = None  # the last ones need not be held beside these
        costs = np.array(list(map(len, self._reached)))
        solved = solve_sources(self._space, self._weights, partial(self._equations, ground), self._runtime, costs=costs)
        self._potentials = to_device(self._runtime.xp, solved.potentials)
        self._probed = solved.at_sources
        self._solved = ground

    def _level(self, ground: np.ndarray) -> float:
        """Solve for the ground, unless it differs only in level from the last one, and return that difference."""
        if np.ptp(ground - self._solved) > 1e-12:
            self._solve(ground)
        return float(ground[0] - self._solved[0])

    def _table(self, level: float) -> np.ndarray:
        """Return the pole-pole resistances by pair of electrodes."""
        table = np.exp(level) * self._probed[:, 3]
        return widened((table + table.T) / 2, self._places)

    def _displaced(self, level: float, shifts: np.ndarray, arrays: np.ndarray) -> Displaced:
        axes = self._space.axes
        gradients = np.exp(level) * self._probed[:, axes].transpose(0, 2, 1)
        along = (self._along @ shifts).reshape(len(axes), -1).T
        gains, slopes = displaced(self._space.sources[:, axes], gradients, along, self._places[arrays])
        return Displaced(gains, self._along @ slopes)

    def shifts_of(self, model: np.ndarray) -> np.ndarray:
        """Return the (electrodes and remotes, 3) metres by which a model moves them."""
        shifts = np.zeros((len(self._space.nodes) + 1, 3))
        shifts[:-1, self._space.axes] = (self._along @ model[-self.shifts :]).reshape(len(self._space.axes), -1).T
        return shifts[self._places]

    def as_shifts(self, metres: np.ndarray) -> np.ndarray:
        """Return a model's last unknowns, for such shifts as `shifts_of` returns."""
        shifts = np.zeros((len(self._space.nodes) + 1, 3))
        shifts[self._places] = metres
        return shifts[:-1, self._space.axes].T.ravel()

    def _corrections(self, ground: np.ndarray, arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a factor and a term in ohm that make each of the mesh's readings exact in its own ground.

        A factor follows the ground best, but means nothing for a reading near zero, which gets the term instead.
        """
        exact = superpose(self._exact, arrays)
        own = superpose(self._own, arrays)
        regular = np.abs(exact - own) < _LARGEST_FACTOR * np.abs(own)
        factors = np.divide(exact, own, where=regular, out=np.ones(len(own)))
        return factors, ~regular * (exact - own) * np.exp(ground.mean())

    def resistances(self, model: np.ndarray, arrays: np.ndarray) -> np.ndarray:
        """Return the resistances of (n, 4) arrays in ohm."""
        ground, shifts = np.split(model, [-self.shifts])
        level = self._level(ground)
        factors, terms = self._corrections(ground, arrays)
        return factors * superpose(self._table(level), arrays) + terms + self._displaced(level, shifts, arrays).gains

    def _part_tables(self, parts: slice, dtype: type = np.float64) -> Array:
        """Return a table for each of these parts, by pair of places and two more of zeros.

            ∂u_xy / ∂ ln ρ_part = Σ_k weight_k φ_xᵀ K_part φ_y

        φ holds a source's potentials, and K_part is the part's block of the matrix in the mesh's own ground.
        """
        xp = self._runtime.xp
        count = len(self._space.nodes)
        starts = self._parts.starts[parts.start : parts.stop + 1]
        dofs = to_device(xp, self._parts.dof[starts[0] : starts[-1]])
        fields = xp.ascontiguousarray(self._potentials[:, dofs].transpose(1, 0, 2), dtype).reshape(-1, count)
        rows = slice(*(len(self._rule) * starts[[0, -1]]))
        currents = sparse_times(self._weighted[rows, rows], fields, dtype)
        tables = xp.zeros((len(starts) - 1, count + 2, count + 2), dtype)
        run_products(fields, currents, len(self._rule) * (starts - starts[0]), tables[:, :count, :count])
        return tables

    def tables(self, model: np.ndarray) -> tuple[np.ndarray, Callable[[list[slice]], Array]]:
        """Return the pole-pole resistances, and a function for their derivatives by ln ρ in each of some runs of parts.

        Both are in ohm by pair of electrodes, without the shifts. Any rank alone may call the function, until another
        model is solved for.
        """
        xp = self._runtime.xp
        ground = model[: -self.shifts]
        level = self._level(ground)
        scales = to_device(xp, np.exp(2 * level - ground))

        def sensitivities(runs: list[slice]) -> Array:
            sums = [(scales[parts, None, None] * self._part_tables(parts)).sum(axis=0) for parts in runs]
            return among_electrodes(xp.stack(sums), self._places)

        return self._table(level) + (self._exact - self._own) * np.exp(ground.mean()), sensitivities

    def jacobian(self, model: np.ndarray, arrays: np.ndarray, last_rows: np.ndarray | None = None) -> Array:
        """Return the derivatives of the resistances of (n, 4) arrays by the model, as (model, n).

        What the shifts add to a reading is taken to vary with the ground as the reading does, unless that is near zero.
        Any `last_rows` take the place of those by the shifts.
        """
        ranks = self._runtime.ranks
        xp = self._runtime.xp
        ground, shifts = np.split(model, [-self.shifts])
        level = self._level(ground)
        factors, terms = self._corrections(ground, arrays)
        gains, by_shift = self._displaced(level, shifts, arrays)
        unshifted = superpose(self._table(level), arrays)
        near_null = _NEAR_NULL * nearest_spacing(self._space.sources) * np.ravel(abs(by_shift).sum(axis=0))
        shares = gains * unshifted / (unshifted**2 + near_null**2).clip(1e-300)
        factors = factors + shares
        terms = terms + gains - shares * unshifted
        scales, factors, slopes = (
            to_device(xp, each) for each in (np.exp(2 * level - ground), factors, terms / len(ground))
        )
        if last_rows is None:
            last_rows = by_shift.toarray()
        places = np.where(self._places < 0, len(self._space.nodes), self._places)[arrays]
        jacobian = ranks.shared(xp, (len(ground) + len(last_rows), len(arrays)))

        def fill(parts: slice) -> None:
            tables = self._part_tables(parts, self._potentials.dtype)
            jacobian[parts] = scales[parts, None] * factors * superposed(tables, places) + slopes

        with ranks.filling(jacobian[: len(ground)], np.diff(self._parts.starts) + 50.0) as own:
            jacobian[len(ground) :] = to_device(xp, last_rows)  # every rank writes the same
            in_batches(xp, fill, own, 8 * len(self._space.nodes) ** 2, 8)
        return jacobian
