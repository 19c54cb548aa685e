"""A design in one scenario, as S and B in the subspace: its quality, and what joining and leaving arrays do to it.

An array's forms are cᵀVc = (Sᵀc) · (BSᵀc) and cᵀUc = |BSᵀc|². S may be float32, and scans then use a rounded copy of
B; they only propose, and every choice is made with B in float64.
"""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array, download, to_device, to_host
from hpc_erto.compute.batches import batch_size, in_batches, length, spans
from hpc_erto.compute.kernels.gathering import sum_rows
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.precision import in_fewest_digits
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.posterior import normal_matrix
from hpc_erto.estimation.problem import Problem
from hpc_erto.search.pairs.basis import RANDOM_ROWS, Basis
from hpc_erto.search.pairs.walks import PROBES
from hpc_erto.survey.arrays import PAIR_SIGNS, four_pairs, stack

_ROWS = 768  # the fewest that are multiplied by B at a time
_PAIRS = 2048  # the fewest that are projected at a time
_SUMMED = 4  # arrays whose rows are read together for a probe


class ProbeDraws(NamedTuple):
    """The random numbers of one scenario's probes. Every rank draws them for all the scenarios."""

    signs: np.ndarray  # by array of the design
    rows: np.ndarray  # (2, PROBES): the numbers of random rows of the basis
    removed_signs: np.ndarray  # (PROBES, rows of the removed commands)

    @classmethod
    def of(cls, random: np.random.Generator, design: int, removed: int) -> "ProbeDraws":
        """Return the draws for a design of so many arrays, and so many rows of removed commands."""
        signs = random.choice([-1.0, 1.0], design)
        rows = random.choice(RANDOM_ROWS, (2, PROBES), replace=False)
        return cls(signs, rows, random.choice([-1.0, 1.0], (PROBES, removed)))


class ScenarioScorer:
    """A scorer gives qualities, gains and U times its scenario's weight. Its ranks all call it, but for `scan`.

    The ranks of a node share S and B and divide the work on them, while each GPU has its own. Of a quality, each rank
    returns a part for `Scorers.total`, which is NaN where the damping is too small.
    """

    def __init__(
        self, problem: Problem, basis: Basis, pairs: np.ndarray, codes: np.ndarray, weight: float, runtime: Runtime
    ) -> None:
        """`pairs` get rows of S, and `codes` gives each pair of electrodes its row."""
        xp = runtime.xp
        self._runtime = runtime
        self._near = runtime.ranks.neighbours(xp)
        self._codes = codes
        self._noise = problem.noise
        self._weight = weight
        self._dampings = basis.damping
        self._host_metric = weight * basis.signs
        self._metric = to_device(xp, self._host_metric)
        self._random_rows = basis.random_rows
        self._dtype = basis.right.dtype.type
        self._last_normal: tuple[bytes, Array] | None = None
        cells, self.rank = basis.right.shape
        self._s = runtime.ranks.shared(xp, (len(pairs), self.rank), self._dtype)
        with runtime.ranks.filling(self._s) as own:
            for rows in spans(own, batch_size(xp, 4 * cells, _PAIRS)):
                dense.product(problem.pair_rows(pairs[rows], self._dtype), basis.right, self._s[rows])
        square = self.rank, self.rank
        self._b = self._near.shared(xp, square)
        # A random x and B⁻¹x, which is a plain sum, show how many digits the updates of B have cost.
        self._x = basis.random_rows[0] / to_device(xp, np.sqrt(self._dampings))
        self._system_x = xp.zeros(self.rank)
        self._rounded = self._b if self._dtype == np.float64 else self._near.shared(xp, square, self._dtype)

    def _terms(self, arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the four rows of S in each array's row of G, and their weights."""
        return four_pairs(self._codes, arrays), PAIR_SIGNS / self._noise.deviations(arrays)[:, None]

    def _rows(self, arrays: np.ndarray, dtype: type = np.float64) -> Array:
        return sum_rows(self._s, *self._terms(arrays), dtype)

    def _command_rows(self, commands: list[np.ndarray], links: int, dtype: type = np.float64) -> Array:
        """Return G as (commands, links, rank), with zeros after a shorter command's rows."""
        filled = np.arange(links) < np.array(list(map(len, commands)), int)[:, None]
        terms = np.zeros((filled.size, 4), np.int64)
        weights = np.zeros(terms.shape)
        terms[filled.ravel()], weights[filled.ravel()] = self._terms(stack(commands))
        return sum_rows(self._s, terms, weights, dtype).reshape(len(commands), links, self.rank)

    def _normal(self, arrays: np.ndarray, dtype: type, runtime: Runtime) -> Array:
        return normal_matrix(lambda rows: self._rows(arrays[rows], dtype), (len(arrays), self.rank), dtype, runtime)

    def _quality(self, variances: np.ndarray) -> float:
        return float(self._host_metric @ (1 / self._dampings - variances))

    def _kept_normal(self, arrays: np.ndarray, dtype: type) -> Array:
        """Return GᵀG. A survey is often asked about again with other repeats, so the last is kept."""
        key = arrays.tobytes() + dtype.__name__.encode()
        if self._last_normal is None or self._last_normal[0] != key:
            self._last_normal = key, self._normal(arrays, dtype, self._runtime)
        return self._last_normal[1].copy()

    def _variances(self, arrays: np.ndarray, repeats: float, team: Runtime) -> np.ndarray:
        def compute(dtype: type) -> np.ndarray:
            normal = self._kept_normal(arrays, dtype) if team is self._runtime else self._normal(arrays, dtype, team)
            return team.solver.variances(dense.plus_diagonal(normal, self._dampings / repeats)) / repeats

        try:
            return compute(np.float64) if self._dtype == np.float64 else in_fewest_digits(self.rank, compute)
        except np.linalg.LinAlgError:
            return np.full(self.rank, np.nan)

    def figures(self, surveys: list[np.ndarray], repeats: float) -> np.ndarray:
        """Return the quality and the trace of R of each survey's arrays, which are measured so many times.

        Each is a factorisation of its own, so they go to different ranks.
        """
        teams, team = self._runtime.in_teams(len(surveys))
        figures = np.zeros((len(surveys), 2))
        for number in teams.own:
            variances = self._variances(surveys[number], repeats, team)
            figures[number] = self._quality(variances), self._weight * (1 - self._dampings * variances).sum()
        return figures * (team.ranks.rank == 0)

    def _round(self, rows: slice) -> None:
        if self._rounded is not self._b:
            self._rounded[rows] = self._b[rows]

    def adopt(self, arrays: np.ndarray) -> float:
        """Build B anew for these arrays, and return their quality. The ranks must meet before any reads B."""
        xp = self._runtime.xp
        if len(arrays):
            normal = dense.mirrored(self._normal(arrays, np.float64, self._runtime))
            system = dense.plus_diagonal(normal, self._dampings)
            self._system_x = system @ self._x
            try:
                inverse = dense.mirrored(dense.inverse_of(self._runtime.solver.cholesky(system)))
            except np.linalg.LinAlgError:
                return np.nan
        else:
            self._system_x = to_device(xp, self._dampings) * self._x
            inverse = dense.plus_diagonal(xp.zeros(self._b.shape), 1 / self._dampings)
        own = self._near.share(self.rank)
        self._b[own] = inverse[own]
        self._round(own)
        return self._quality(to_host(xp.diagonal(inverse).copy())) * (self._runtime.ranks.rank == 0)

    def update(self, arrays: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Let the arrays join (sign 1) or leave (−1), and return the change in quality and B's squared relative error.

            B ← B − BGᵀ (D + GBGᵀ)⁻¹ GB      D = diag(signs)

        This is the Woodbury identity; for one array it is the update of Loke et al. 2010, equation 4.
        """
        xp = self._runtime.xp
        ranks = self._runtime.ranks
        rows = self._rows(arrays)
        solved = rows[ranks.share(len(rows))] @ self._b
        both = ranks.stack(xp.concatenate([solved, solved @ rows.T], axis=1), len(rows))
        solved = both[:, : self.rank]
        own = self._near.share(self.rank)
        overlaps = both[:, self.rank :]
        # What rounding has left unsymmetric in B would otherwise grow with every update.
        system = dense.plus_diagonal((overlaps + overlaps.T) / 2, signs)
        try:
            shares = xp.linalg.solve(system, solved[:, own])
        except np.linalg.LinAlgError:
            return np.full(2, np.nan)
        dense.add_product(self._b[own], shares.T, solved, -1.0)
        self._round(own)
        self._system_x += (to_device(xp, signs) * (rows @ self._x)) @ rows
        change = float((shares * solved[:, own]).sum(axis=0) @ self._metric[own])
        errors = to_host(self._b[own] @ self._system_x - self._x[own])
        in_first_memory = self._near.rank == ranks.rank
        return np.array([change, errors**2 @ self._dampings[own] / self.rank]) * in_first_memory

    def cross_terms(self, arrays: np.ndarray) -> np.ndarray:
        """Return V and U between the arrays, as two lower triangles. Each rank adds its columns of GB."""
        ranks = self._runtime.ranks
        own = ranks.share(self.rank)
        rows = self._rows(arrays)
        solved = rows @ self._b[own].T
        tables = [dense.lower_product(left, solved.T) for left in (rows[:, own], solved * self._metric[own])]
        return ranks.sum(to_host(self._runtime.xp.stack(tables)))

    def _command_forms(self, commands: list[np.ndarray], links: int, dtype: type) -> tuple[Array, Array]:
        """Return each command's GB as (commands, links, rank), and its V."""
        rows = self._command_rows(commands, links, dtype)
        solved = (rows.reshape(-1, self.rank) @ (self._b if dtype == np.float64 else self._rounded)).reshape(rows.shape)
        return solved, rows @ solved.transpose(0, 2, 1)

    def losses(self, commands: list[np.ndarray], rough: bool) -> np.ndarray:
        """Return the quality that the design would lose without each command: exactly, or in the precision of S."""
        xp = self._runtime.xp
        links = max(map(len, commands), default=1)
        dtype = self._dtype if rough else np.float64
        metric = self._metric.astype(dtype)

        def of_some(span: slice) -> Array:
            solved, v = self._command_forms(commands[span], links, dtype)
            u = solved * metric @ solved.transpose(0, 2, 1)
            # Rounding may leave nothing of 1 − V for an array that nothing else could replace.
            remainder = (1 + (1e-6 if rough else 1e-12)) * xp.eye(links) - v
            return xp.abs(xp.trace(xp.linalg.solve(remainder, u.astype(np.float64)), axis1=1, axis2=2))

        own = self._runtime.ranks.share(len(commands))
        parts = in_batches(xp, of_some, own, 32 * links * self.rank, -(-_ROWS // links))
        return self._runtime.ranks.stack(to_host(xp.concatenate([xp.empty(0), *parts])), len(commands))

    def without_commands(self, commands: list[np.ndarray], links: int) -> tuple[Array, np.ndarray]:
        """Return F as (commands, links, rank), such that B + FᵀF is B without one of them, and each one's loss.

        F = (I − V)^−½ GB
        """
        xp = self._runtime.xp
        if not commands:
            return xp.empty((0, links, self.rank)), np.empty(0)
        solved, v = self._command_forms(commands[self._near.share(len(commands))], links, np.float64)
        values, vectors = xp.linalg.eigh(xp.eye(links) - v)
        roots = vectors / xp.sqrt(xp.abs(values))[:, None] @ vectors.transpose(0, 2, 1)
        removed = self._near.stack(roots @ solved, len(commands))
        return removed, to_host((removed**2).sum(axis=1) @ self._metric)

    def _design_sums(self, design: np.ndarray, signs: np.ndarray, probes: slice) -> Array:
        """Return these probes' sums of the design's rows of G. The rows go to one probe after another."""
        turns = -(-len(design) // (PROBES * _SUMMED))
        numbers = np.arange(turns * PROBES * _SUMMED).reshape(-1, PROBES).T[probes].ravel()
        present = numbers < len(design)
        terms, weights = self._terms(design[numbers * present])
        weights *= (signs[numbers * present] * present)[:, None]
        sums = sum_rows(self._s, terms.reshape(-1, 4 * _SUMMED), weights.reshape(-1, 4 * _SUMMED), self._dtype)
        return sums.reshape(length(probes), turns, self.rank).sum(axis=1)

    def probe(self, design: np.ndarray, removed: Array, draws: ProbeDraws, out: np.ndarray) -> None:
        """Write SΩ and SΨ of `walks` into a shared (pairs, 2 · PROBES), for B + FᵀF with all the rows F of `removed`.

        A sum of the design's rows and of the damping's, with random signs, has the covariance B⁻¹. So B times that is a
        probe Ω, and B times a plain random row is a probe Ψ. Directions of a negative metric are left out.
        """
        xp = self._runtime.xp
        own = self._near.share(PROBES)
        removed = removed.reshape(-1, self.rank)
        scales = np.sqrt([self._dampings, self._host_metric.clip(0)]) / PROBES**0.5
        drawn = self._random_rows[to_device(xp, draws.rows[:, own].T)] * to_device(xp, scales)
        drawn[:, 0] += self._design_sums(design, draws.signs, own)
        probes = (drawn.reshape(-1, self.rank) @ self._b).reshape(drawn.shape)
        probes[:, 0] += to_device(xp, draws.removed_signs[own] / PROBES**0.5) @ removed
        probes[:, 1] += drawn[:, 1] @ removed.T @ removed
        probes = self._near.stack(probes.astype(self._dtype), PROBES).transpose(2, 1, 0).reshape(self.rank, -1)

        def multiply(rows: slice) -> None:
            download(self._s[rows] @ probes, out[rows])

        with self._near.filling(out) as rows:
            in_batches(xp, multiply, rows, 8 * 2 * PROBES, 512)

    def scan(self, pairs: np.ndarray, removed: Array, replaced: np.ndarray) -> np.ndarray:
        """Return V = D Yᵀ and U = Y M Yᵀ as (scans, 2, n, n), with D = S[A, ·] − S[B, ·] and Y = DB.

        `pairs` holds each scan's (n, 2) rows of S. Where there are `removed` commands, each scan is without its
        `replaced` one. Any rank alone may call this.
        """
        xp = self._runtime.xp
        scans, count, _ = pairs.shape
        metric = self._metric.astype(self._dtype)

        def of_some(span: slice) -> Array:
            d = sum_rows(self._s, pairs[span].reshape(-1, 2), np.array([1.0, -1.0]), self._dtype)
            y = (d @ self._rounded).reshape(-1, count, self.rank)
            d = d.reshape(y.shape)
            if len(removed):
                f = removed[to_device(xp, replaced[span])].astype(self._dtype)
                y += d @ f.transpose(0, 2, 1) @ f
            return xp.stack([d @ y.transpose(0, 2, 1), y * metric @ y.transpose(0, 2, 1)], axis=1)

        parts = in_batches(xp, of_some, scans, 16 * count * self.rank, -(-_ROWS // count))
        return to_host(xp.concatenate([xp.empty((0, 2, count, count), self._dtype), *parts])).astype(np.float64)
