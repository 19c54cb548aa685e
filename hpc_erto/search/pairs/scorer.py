"""A design in one scenario: its quality there, and what joining and leaving arrays do to it."""

from itertools import pairwise

import numpy as np

from hpc_erto.linalg.lapack import multiply
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.constraint import too_little_damping
from hpc_erto.resolution.weights import RowNoise
from hpc_erto.search.pairs.basis import Basis
from hpc_erto.search.pairs.slices import Slices
from hpc_erto.search.pairs.walks import PROBES
from hpc_erto.search.woodbury import woodbury_factor
from hpc_erto.survey.arrays import four_pairs, stack


def _directions(rows: np.ndarray, solved: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return F and D such that B − FᵀDF is B after the arrays have joined (sign 1) or left (−1)."""
    METER.computed(4 * len(rows) * rows.size)
    directions, values = woodbury_factor(solved, rows @ solved.T, signs)
    return directions, np.sign(values)


class ScenarioScorer:
    """A scorer gives qualities, gains and U times its scenario's weight. Every rank passes it the same arrays."""

    def __init__(
        self, slices: Slices, basis: Basis, codes: np.ndarray, noise: RowNoise, weight: float, damping: float
    ) -> None:
        """`codes` gives each pair of electrodes its row of S."""
        self.slices, self._codes, self.noise, self._weight, self._damping = slices, codes, noise, weight, damping
        self._metric, self._dampings = weight * basis.signs, basis.damping
        self.random_rows = basis.random_rows
        self._whole = float(self._metric @ (1 / basis.damping))

    def _located(self, arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return four_pairs(self._codes, arrays), 1 / self.noise.deviations(arrays)

    def figures(self, arrays: np.ndarray, adopt: bool, repeats: float = 1.0) -> np.ndarray:
        """Return the arrays' quality and trace of R, from a fresh factorisation. To `adopt` them is to build B."""
        codes, scales = self._located(arrays)
        try:
            diagonal = self.slices.factorise(codes, scales * repeats**0.5, adopt)
        except np.linalg.LinAlgError:
            raise too_little_damping(self._damping) from None
        return np.array([self._whole - self._metric @ diagonal, self._weight * (1 - self._dampings * diagonal).sum()])

    def update(self, arrays: np.ndarray, signs: np.ndarray) -> float:
        """Let the arrays join (sign 1) or leave (−1), and return the change in quality."""
        directions, signs = _directions(*self.slices.rows(*self._located(arrays)), signs)
        self.slices.update(directions, signs)
        return float(signs @ directions**2 @ self._metric)

    def cross_terms(self, ranks: Ranks, arrays: np.ndarray, tables: np.ndarray) -> None:
        """Write V and U between the arrays into a shared (2, arrays, arrays), on the node of rank 0 alone."""
        (rows, solved), own = self.slices.rows(*self._located(arrays)), ranks.node_share(self.slices.rank)

        def work(span: slice) -> None:
            for table, left in zip(tables, (rows[span, own], solved[span, own] * self._metric[own]), strict=True):
                multiply(table[span, : span.stop], left, solved[: span.stop, own].T)
                table[: span.start, span] = table[span, : span.start].T

        ranks.on_node(work, spans(len(arrays), 64 if len(arrays) < 1000 else 128)[::-1])
        ranks.sum_for_nodes([(0, tables)])

    def losses(self, members: np.ndarray) -> np.ndarray:
        """Return the quality that the design would lose without each of these members."""
        rows, solved = self.slices.rows(*self._located(members))
        return solved**2 @ self._metric / (1 - np.einsum("ij,ij->i", rows, solved)).clip(1e-12)

    def without_commands(self, commands: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return stacked rows F, such that B + FᵀF is B without a command, and each one's loss."""
        if not commands:
            return np.empty((0, self.slices.rank)), np.empty(0)
        rows, solved = self.slices.rows(*self._located(stack(commands)))
        parts = [_directions(rows[own], solved[own], -np.ones(own.stop - own.start))[0] for own in places_of(commands)]
        return np.vstack(parts), np.array([(part**2 @ self._metric).sum() for part in parts])

    def command_losses(self, commands: list[np.ndarray]) -> np.ndarray:
        """Return the quality that the design would lose without each command, in the precision of S."""
        rows, solved = self.slices.rows(*self._located(stack(commands)), self.slices.dtype)
        sizes, losses = np.array(list(map(len, commands))), np.empty(len(commands))
        starts, metric = np.cumsum(sizes) - sizes, self._metric.astype(rows.dtype)
        for size in np.unique(sizes):
            own = starts[sizes == size, None] + np.arange(size)
            right = solved[own].transpose(0, 2, 1)
            v, u = rows[own] @ right, solved[own] * metric @ right
            # Rounding may leave nothing of 1 − V for an array that nothing else could replace.
            losses[sizes == size] = np.einsum("cii->c", np.linalg.solve((1 + 1e-6) * np.eye(size) - v, u))
        return np.abs(losses)

    def probed(self, design: np.ndarray, removed: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return the (pairs, 2 · PROBES) products SΩ and SΨ of `walks`, for B + FᵀF with the rows F of `removed`.

        A sum of the design's rows and of the damping's, with random signs, has the covariance B⁻¹. So B times that is a
        probe Ω, and B times a plain random row is a probe Ψ. Directions of a negative metric are left out.
        """
        codes, scales = self._located(design)
        sums = self.slices.summed_in_turn(codes, scales * random.choice([-1.0, 1.0], len(design)), PROBES)
        drawn = self.random_rows[random.choice(len(self.random_rows), (2, PROBES), replace=False)] / PROBES**0.5
        for_v, for_u = sums + drawn[0] * np.sqrt(self._dampings), drawn[1] * np.sqrt(self._metric.clip(0))
        facing = np.sign(removed @ self.random_rows[0])  # the rows of F come from eigenvectors too
        shares = np.vstack(
            [random.choice([-1.0, 1.0], (PROBES, len(removed))) * facing / PROBES**0.5, for_u @ removed.T]
        )
        return self.slices.along(self.slices.solved(np.vstack([for_v, for_u])) + shares @ removed)

    def describe(
        self, a: int, b: int, scanned: np.ndarray, products: np.ndarray, forms: np.ndarray, noise: np.ndarray
    ) -> None:
        """Write this scenario's part of a `DipoleScan`, without the command in the products' extra rows."""
        count, (resistances, floors, fraction) = len(scanned), self.noise
        forms[:] = products[:, :count, :count]
        if count < products.shape[1]:
            v, h = products[:, :count, count:].astype(np.float64)
            h += v @ products[1, count:, count:] / 2
            METER.computed(6 * count * v.size)
            forms[0] += v @ v.T
            forms[1] += np.hstack([v, h]) @ np.hstack([h, v]).T
        forms[1] *= self._weight
        noise[0] = fraction * (resistances[a, scanned] - resistances[b, scanned])
        noise[1] = np.maximum(floors[scanned], max(floors[a], floors[b]))


def places_of(commands: list[np.ndarray]) -> list[slice]:
    """Return the rows of each command among them all, stacked."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, commands)]).tolist())]
