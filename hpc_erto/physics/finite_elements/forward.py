"""The forward model of an inversion: the readings of one mesh, and their Jacobian, for one ground after another.

Removing the singularity, as `potentials` does, costs an integral over every face where the ground changes, which in an
image is nearly every face. So this solves for the whole potential, on a coarser mesh. Most of the error of that is the
same in every ground, and is taken out by comparing one ground with its exact resistances.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.threads import spans
from hpc_erto.physics.finite_elements.mesh import Mesh
from hpc_erto.physics.finite_elements.potentials import Faces, Space
from hpc_erto.physics.quadrature import simplex_rule
from hpc_erto.physics.response import distinct_places, widened
from hpc_erto.runtime.runtime import Runtime
from hpc_erto.survey.arrays import PAIR_SIGNS, superpose

WAVENUMBER_RULE = (0.9, -1.8, 6.0)  # as `Space.wavenumber_rule` takes it: 0.3 % in a dipole-dipole reading
_SOLVED_AT_ONCE = 1e7  # entries of a task's right-hand sides
_TABLES_AT_ONCE = 2e5  # entries of a task's tables, unless it would then have too few
_FEWEST_IN_TASK = 8  # sources or tables
_LARGEST_FACTOR = 0.1  # of a correction, as a share of the reading
_FADED = 9.0  # k times the distance from the nearest source, beyond which a wavenumber has no potential


class _Parts:
    """These are the finite-element matrices in blocks, one for each part of the ground that changes as a whole.

    A degree of freedom has a row in each part that it touches. Scaling a part's resistivity only scales its block.
    """

    def __init__(self, space: Space, conductivities: np.ndarray, parts: np.ndarray) -> None:
        keys, rows = np.unique(parts[:, None] * space.dofs.N + space.dofs.element_dofs.T, return_inverse=True)
        self.part, self.dof = np.divmod(keys, space.dofs.N)  # of each row
        self.starts = np.searchsorted(self.part, np.arange(parts.max() + 2))
        self._joining = sparse.csr_matrix((np.ones(len(keys)), (self.dof, np.arange(len(keys)))))
        rows, edges = rows.reshape(len(parts), -1).astype(np.int32), space.edges()
        sizes, inverses = conductivities * np.abs(np.linalg.det(edges)), np.linalg.inv(edges)
        reference, weights = simplex_rule(len(space.axes), 3, -1)
        values, slopes = space.shapes(reference)

        def assembled(local: np.ndarray) -> Any:
            places = np.repeat(rows, rows.shape[1], axis=1).ravel(), np.tile(rows, rows.shape[1]).ravel()
            return sparse.csr_matrix((local.ravel(), places), (len(keys), len(keys)))

        metrics = sizes[:, None, None] * inverses.transpose(0, 2, 1) @ inverses
        self._stiffness = assembled(np.tensordot(metrics, np.einsum("q,qai,qbj->abij", weights, slopes, slopes)))
        self._mass = assembled(np.outer(sizes, values.T * weights @ values)) if space.planar else None
        self._faces = faces = Faces(space, np.ones(len(parts)))
        shapes = faces.shapes.tocoo()
        own = np.searchsorted(keys, parts[faces.elements[shapes.col]] * space.dofs.N + shapes.row)
        self._shapes = sparse.csr_matrix((shapes.data, (own, shapes.col)), (len(keys), shapes.shape[1]))
        self._leaking = conductivities[faces.elements] * faces.areas

    def blocks(self, k: float) -> Any:
        """Return the block-diagonal matrix of −∇ · σ∇ + k²σ with its boundary conditions, in the mesh's own ground."""
        matrix = self._stiffness + self._shapes @ sparse.diags(self._leaking * self._faces.leakage(k)) @ self._shapes.T
        return matrix if self._mass is None else matrix + k * k * self._mass

    def joined(self, blocks: Any, ground: np.ndarray, dofs: np.ndarray) -> Any:
        """Return the matrix by these degrees of freedom, with each part's resistivity multiplied by exp(ground)."""
        joining = self._joining[dofs]
        return joining @ sparse.diags(np.exp(-ground)[self.part]) @ blocks @ joining.T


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
    """

    def __init__(self, mesh: Mesh, parts: np.ndarray, exact: np.ndarray, runtime: Runtime) -> None:
        """`parts` numbers each element's part, and `exact` holds the pole-pole resistances of the mesh's own ground."""
        self._runtime, self._places = runtime, distinct_places(mesh.sources, mesh.sources >= 0)[1]
        self._space = space = Space(mesh, np.full(len(mesh.sources), np.nan))
        self._parts, self._rule = _Parts(space, 1 / mesh.resistivities, parts), space.wavenumber_rule(*WAVENUMBER_RULE)
        self._blocks = [self._parts.blocks(k) for k in self._rule[:, 0]]
        self._weights = self._rule[:, 1] / (2 if space.planar else 1)  # in a section, half goes either way along strike
        self._weighted = _interleaved(self._blocks, self._weights)
        edges = space.mesh.facets if space.planar else space.mesh.edges
        self._points = np.hstack([space.mesh.p, space.mesh.p[:, edges].mean(axis=1)]).T
        count = len(space.nodes)
        self._potentials = runtime.ranks.shared((len(self._rule), space.dofs.N, count), np.float32)
        self._probed = runtime.ranks.shared((len(self._rule), 4 * count, count))
        clearances = cKDTree(space.sources[:, space.axes]).query(self._points)[0] * (not space.closed)
        self._reached = [np.flatnonzero(k * clearances < _FADED) for k in self._rule[:, 0]]
        self._probes = [space.probes[:, reached] for reached in self._reached]
        self.shifts = count * len(space.axes)
        self._solve(np.zeros(parts.max() + 1))
        self._exact, self._own = exact, self._at_sources(0.0)[0]

    def release(self) -> None:
        """Free the potentials."""
        self._runtime.ranks.release(self._potentials)
        self._runtime.ranks.release(self._probed)

    def _factorised(self, ground: np.ndarray, number: int) -> tuple[Any, np.ndarray]:
        """Return a function that solves for one wavenumber, and the load that takes each source's current away.

        A closed body has no infinity to take it. Four-electrode readings are the same wherever it leaves.
        """
        reached = self._reached[number]
        matrix, drain = self._parts.joined(self._blocks[number], ground, reached), np.zeros(len(reached))
        if self._space.closed and self._space.planar:  # along strike, which would add 1 / k² to every potential
            drain = matrix @ np.ones(len(drain))
            drain /= drain.sum()
        elif self._space.closed:
            matrix = matrix + sparse.csr_matrix(([matrix[0, 0]], ([0], [0])), matrix.shape)
        return self._runtime.solver.factorise_sparse(matrix, self._points[reached]), drain

    def _solve(self, ground: np.ndarray) -> None:
        """Find every source's potential. A section's wavenumbers are dealt out, and in 3-D the sources are."""
        ranks, nodes, planar = self._runtime.ranks, self._space.nodes, self._space.planar
        workers = ranks.size * min(ranks.gather(ranks.threads.count))
        width = len(nodes) if planar else min(-(-len(nodes) // workers), _SOLVED_AT_ONCE // len(self._points))
        tasks = list(product(range(len(self._rule)), spans(len(nodes), max(_FEWEST_IN_TASK, int(width)))))
        the_only_factor = cache(partial(self._factorised, ground, 0))

        def work(task: tuple[int, slice]) -> None:
            (number, sources), reached = task, self._reached[task[0]]
            solve, drain = self._factorised(ground, number) if planar else the_only_factor()
            load = np.repeat(-drain[:, None], sources.stop - sources.start, axis=1)
            load[reached.searchsorted(nodes[sources]), np.arange(load.shape[1])] += 1.0
            self._potentials[number, reached, sources] = potentials = solve(load)
            self._probed[number, :, sources] = self._probes[number] @ potentials

        if ranks.mine(tasks) and not planar:  # before the threads start, which share it
            the_only_factor()
        ranks.fill(work, tasks, lambda task: self._potentials[task[0], :, task[1]])
        ranks.publish([self._probed[number, :, sources] for number, sources in tasks])
        the_only_factor.cache_clear()
        self._solved = ground

    def _level(self, ground: np.ndarray) -> float:
        """Solve for the ground, unless it differs only in level from the last one, and return that difference."""
        if np.ptp(ground - self._solved) > 1e-12:
            self._solve(ground)
        return float(ground[0] - self._solved[0])

    def _at_sources(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the pole-pole resistances by pair of electrodes, and their derivatives by the first one's place."""
        count = len(self._space.nodes)
        fields = np.exp(level) * np.tensordot(self._weights, self._probed, 1).reshape(count, 4, count)
        gradients = fields[:, self._space.axes].transpose(0, 2, 1)
        return widened((fields[:, 3] + fields[:, 3].T) / 2, self._places), widened(gradients, self._places)

    def _by_shift(self, gradients: np.ndarray, arrays: np.ndarray) -> Any:
        """Return the readings' derivatives by the shifts, as a sparse (shifts, n) in ohm per metre."""
        slopes = gradients[arrays, arrays[:, [2, 3, 0, 1]]] - gradients[arrays, arrays[:, [3, 2, 1, 0]]]
        readings, roles = np.nonzero(self._places[arrays] >= 0)
        places, shape = (self._places[arrays[readings, roles]], readings), (len(self._space.nodes), len(arrays))
        return sparse.vstack([sparse.csr_matrix((along, places), shape) for along in slopes[readings, roles].T], "csr")

    def _corrections(self, ground: np.ndarray, arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a factor and a term in ohm that make each of the mesh's readings exact in its own ground.

        A factor follows the ground best, but means nothing for a reading near zero, which gets the term instead.
        """
        exact, own = superpose(self._exact, arrays), superpose(self._own, arrays)
        regular = np.abs(exact - own) < _LARGEST_FACTOR * np.abs(own)
        factors = np.divide(exact, own, where=regular, out=np.ones(len(own)))
        return factors, ~regular * (exact - own) * np.exp(ground.mean())

    def resistances(self, model: np.ndarray, arrays: np.ndarray) -> np.ndarray:
        """Return the resistances of (n, 4) arrays in ohm. They are linear in the shifts, which should be small."""
        ground, shifts = np.split(model, [-self.shifts])
        (table, gradients), (factors, terms) = self._at_sources(self._level(ground)), self._corrections(ground, arrays)
        return factors * superpose(table, arrays) + terms + shifts @ self._by_shift(gradients, arrays)

    def _part_tables(self, span: slice) -> Iterator[np.ndarray]:
        """Give a table by pair of places for each of these parts, with K_part as in the mesh's own ground.

            ∂u_xy / ∂ ln ρ_part = Σ_k weight_k φ_xᵀ K_part φ_y

        φ holds a source's potentials, and K_part is the part's block of the finite-element matrix.
        """
        count, starts = len(self._space.nodes), self._parts.starts[span.start : span.stop + 1]
        rows = slice(starts[0], starts[-1])
        fields = np.ascontiguousarray(self._potentials[:, self._parts.dof[rows]].transpose(1, 0, 2), np.float64)
        own = slice(rows.start * len(self._rule), rows.stop * len(self._rule))
        currents = (self._weighted[own, own] @ fields.reshape(-1, count)).reshape(fields.shape)
        METER.computed(2 * fields.size * count)
        for first, last in pairwise(starts - starts[0]):
            yield fields[first:last].reshape(-1, count).T @ currents[first:last].reshape(-1, count)

    def tables(self, model: np.ndarray) -> tuple[np.ndarray, Callable[[slice], np.ndarray]]:
        """Return the pole-pole resistances, and a function for their derivatives by ln ρ in a run of parts.

        Both are in ohm by pair of electrodes, without the shifts. Any rank alone may call the function, until another
        model is solved for.
        """
        ground, count = model[: -self.shifts], len(self._space.nodes)
        level = self._level(ground)
        scales = np.exp(2 * level - ground)

        def sensitivities(span: slice) -> np.ndarray:
            total = np.zeros((count, count))
            for scale, table in zip(scales[span], self._part_tables(span), strict=True):
                total += scale * table
            return widened(total, self._places)

        return self._at_sources(level)[0] + (self._exact - self._own) * np.exp(ground.mean()), sensitivities

    def jacobian(self, model: np.ndarray, arrays: np.ndarray, out: np.ndarray) -> None:
        """Write the derivatives of the resistances of (n, 4) arrays by the model into a shared (model, n).

        An `out` that ends before the shifts gets those by the ground alone.
        """
        count, ground = len(self._space.nodes), model[: -self.shifts]
        level = self._level(ground)
        scales, (factors, terms) = np.exp(2 * level - ground), self._corrections(ground, arrays)
        by_shift, term_slopes = self._by_shift(self._at_sources(level)[1], arrays), terms / len(ground)
        current, potential = self._places[arrays[:, [0, 0, 1, 1]]], self._places[arrays[:, [2, 3, 2, 3]]]
        readings, pairs = np.nonzero((current >= 0) & (potential >= 0))
        entries = (
            factors[readings] * np.take(PAIR_SIGNS, pairs),
            (readings, (current * count + potential)[readings, pairs]),
        )
        superposing = sparse.csr_matrix(entries, (len(arrays), count**2))

        def work(span: slice) -> None:
            if span.start == len(ground):
                out[span] = by_shift.toarray()
                return
            for part, table in enumerate(self._part_tables(span), span.start):
                out[part] = superposing @ table.ravel()
            out[span] = scales[span, None] * out[span] + term_slopes

        tasks = spans(len(ground), max(_FEWEST_IN_TASK, int(_TABLES_AT_ONCE / count**2)))
        tasks += [slice(len(ground), len(model))] if len(out) > len(ground) else []
        self._runtime.ranks.fill(work, tasks, out.__getitem__)
