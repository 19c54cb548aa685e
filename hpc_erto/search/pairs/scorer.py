"""A design in one scenario: its quality there, and what joining and leaving arrays do to it."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpc_erto.linalg.lapack import multiply
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks, Value
from hpc_erto.parallel.teams import Teams
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.constraint import too_little_damping
from hpc_erto.resolution.weights import RowNoise
from hpc_erto.search.pairs.basis import RANDOM_ROWS, Basis
from hpc_erto.search.pairs.device import Device, WorkSpace
from hpc_erto.search.pairs.slices import Slices
from hpc_erto.search.pairs.walks import PROBES
from hpc_erto.search.woodbury import woodbury_turn
from hpc_erto.survey.arrays import four_pairs, stack

_TILE = 80  # arrays along each side of a task's cross terms
_IN_TASK = 64  # arrays whose losses one task finds


def _lower_tiles(size: int) -> list[tuple[slice, slice]]:
    sides = spans(size, max(_TILE, size // 8))
    return [(span, other) for span in sides for other in sides if other.start <= span.start]


class ProbeDraws(NamedTuple):
    """These are the random numbers of one scenario's probes. Every rank draws them for all the scenarios."""

    signs: np.ndarray  # by array of the design
    rows: np.ndarray  # (2, PROBES): the numbers of random rows of the basis
    removed_signs: np.ndarray  # (PROBES, removed arrays)

    @classmethod
    def of(cls, random: np.random.Generator, design: int, removed: int) -> "ProbeDraws":
        """Return the draws for a design of so many arrays, some of which are removed."""
        signs, rows = random.choice([-1.0, 1.0], design), random.choice(RANDOM_ROWS, (2, PROBES), replace=False)
        return cls(signs, rows, random.choice([-1.0, 1.0], (PROBES, removed)))


class ScenarioScorer:
    """A scorer gives qualities, gains and U times its scenario's weight. Its `ranks` all pass it the same arrays."""

    def __init__(
        self, ranks: Ranks, slices: Slices, basis: Basis, codes: np.ndarray, noise: RowNoise, weight: float,
        damping: float,
    ) -> None:  # fmt: skip
        """`codes` gives each pair of electrodes its row of S."""
        self._ranks, self.slices, self._codes, self.noise = ranks, slices, codes, noise
        self._weight, self._damping = weight, damping
        self._metric, self._dampings = weight * basis.signs, basis.damping
        self._random_rows, self._work = basis.random_rows, WorkSpace(Device(ranks))
        self._whole = float(self._metric @ (1 / basis.damping))

    def release(self) -> None:
        """Free the slices and the basis."""
        self.slices.release()
        self._work.release()
        self._ranks.release(self._random_rows)

    def _located(self, arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return four_pairs(self._codes, arrays), 1 / self.noise.deviations(arrays)

    def _figures(self, factorise: Callable[[], np.ndarray]) -> np.ndarray:
        try:
            diagonal = factorise()
        except np.linalg.LinAlgError:
            raise too_little_damping(self._damping) from None
        return np.array([self._whole - self._metric @ diagonal, self._weight * (1 - self._dampings * diagonal).sum()])

    def figures(self, arrays: np.ndarray, repeats: float) -> np.ndarray:
        """Return the quality and the trace of R of arrays that are each measured so many times."""
        return self._figures(lambda: self.slices.inverse_diagonal(*self._located(arrays), repeats))

    def adopt(self, arrays: np.ndarray) -> float:
        """Build B anew for these arrays, and return their quality."""
        return float(self._figures(lambda: self.slices.adopt(*self._located(arrays)))[0])

    def update(self, arrays: np.ndarray, signs: np.ndarray) -> float:
        """Let the arrays join (sign 1) or leave (−1), and return the change in quality."""
        rows, solved = self.slices.rows(*self._located(arrays))
        overlaps = self._work.space("overlaps", (len(rows), len(rows)), np.float64)
        directions = self._work.space("directions", rows.shape, np.float64)

        def overlap(tile: tuple[slice, slice]) -> None:
            multiply(overlaps[tile], rows[tile[0]], solved[tile[1]].T)

        self._ranks.on_node(overlap, _lower_tiles(len(rows)), wait=False)
        turn, values = woodbury_turn(overlaps, signs)

        def direct(span: slice) -> None:
            multiply(directions[:, span], turn, solved[:, span])

        self._ranks.on_node(direct, spans(self.slices.rank, 128), wait=False)
        self.slices.update(directions, np.sign(values))
        return float(np.sign(values) @ np.einsum("ij,ij,j->i", directions, directions, self._metric))

    def cross_terms(self, arrays: np.ndarray, tables: np.ndarray) -> None:
        """Write V and U between the arrays into a shared (2, arrays, arrays), on the first of the nodes alone."""
        (rows, solved), own = self.slices.rows(*self._located(arrays)), self._ranks.node_share(self.slices.rank)

        def work(task: tuple[slice, slice]) -> None:
            span, other = task
            for table, left in zip(tables, (rows[span, own], solved[span, own] * self._metric[own]), strict=True):
                multiply(table[task], left, solved[other, own].T)
                if other != span:
                    table[other, span] = table[task].T

        self._ranks.on_node(work, _lower_tiles(len(arrays)))
        self._ranks.sum_for_nodes([(0, tables)])

    def losses(self, members: np.ndarray) -> np.ndarray:
        """Return the quality that the design would lose without each of these members."""
        rows, solved = self.slices.rows(*self._located(members))
        return solved**2 @ self._metric / (1 - np.einsum("ij,ij->i", rows, solved)).clip(1e-12)

    def without_commands(self, commands: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return stacked rows F, such that B + FᵀF is B without a command, and each one's loss."""
        if not commands:
            return np.empty((0, self.slices.rank)), np.empty(0)
        rows, solved = self.slices.rows(*self._located(stack(commands)))

        def without(own: slice) -> np.ndarray:
            METER.computed(4 * (own.stop - own.start) * rows[own].size)
            return woodbury_turn(rows[own] @ solved[own].T, -np.ones(own.stop - own.start))[0] @ solved[own]

        parts = list(map(without, places_of(commands)))
        return np.vstack(parts), np.array([(part**2 @ self._metric).sum() for part in parts])

    def command_losses(self, commands: list[np.ndarray]) -> np.ndarray:
        """Return the quality that the design would lose without each command, in the precision of S."""
        rows, solved = self.slices.rows(*self._located(stack(commands)), self.slices.dtype)
        sizes = np.array(list(map(len, commands)))
        starts, metric = np.cumsum(sizes) - sizes, self._metric.astype(rows.dtype)

        def work(span: slice) -> np.ndarray:
            losses = np.empty(span.stop - span.start)
            for size in np.unique(sizes[span]):
                own = starts[span][sizes[span] == size, None] + np.arange(size)
                right = solved[own].transpose(0, 2, 1)
                v, u = rows[own] @ right, solved[own] * metric @ right
                # Rounding may leave nothing of 1 − V for an array that nothing else could replace.
                losses[sizes[span] == size] = np.einsum("cii->c", np.linalg.solve((1 + 1e-6) * np.eye(size) - v, u))
            return losses

        return np.abs(np.concatenate(self._ranks.map(work, spans(len(commands), max(1, _IN_TASK // sizes.max())))))

    def probed(self, design: np.ndarray, removed: np.ndarray, draws: ProbeDraws, out: np.ndarray) -> None:
        """Write SΩ and SΨ of `walks` into a shared (pairs, 2 · PROBES), for B + FᵀF with the rows F of `removed`.

        A sum of the design's rows and of the damping's, with random signs, has the covariance B⁻¹. So B times that is a
        probe Ω, and B times a plain random row is a probe Ψ. Directions of a negative metric are left out.
        """
        codes, scales = self._located(design)
        sums = self.slices.summed_in_turn(codes, scales * draws.signs, PROBES)
        drawn = self._random_rows[draws.rows] / PROBES**0.5
        for_v, for_u = sums + drawn[0] * np.sqrt(self._dampings), drawn[1] * np.sqrt(self._metric.clip(0))
        facing = np.sign(removed @ self._random_rows[0])  # the rows of F come from eigenvectors too
        shares = np.vstack([draws.removed_signs * facing / PROBES**0.5, for_u @ removed.T])
        found = self.slices.along(self.slices.solved(np.vstack([for_v, for_u])) + shares @ removed)
        self._ranks.on_node(lambda span: np.copyto(out[span], found[span]), spans(len(out), 4096))

    def described(self, a: int, b: int, scanned: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return this scenario's forms and noise of a `DipoleScan`, without the command in the products' extra rows."""
        count, (resistances, floors, fraction) = len(scanned), self.noise
        forms = products[:, :count, :count].astype(np.float64)
        if count < products.shape[1]:
            v, h = products[:, :count, count:].astype(np.float64)
            h += v @ products[1, count:, count:] / 2
            METER.computed(6 * count * v.size)
            forms[0] += v @ v.T
            forms[1] += np.hstack([v, h]) @ np.hstack([h, v]).T
        forms[1] *= self._weight
        relative = fraction * (resistances[a, scanned] - resistances[b, scanned])
        return forms, np.array([relative, np.maximum(floors[scanned], max(floors[a], floors[b]))])


class Scorers(NamedTuple):
    """These are the scorers of all the scenarios, each with the team of nodes that holds its scenario."""

    teams: Teams
    own: dict[int, ScenarioScorer]  # this team's, by scenario
    noise: list[RowNoise]  # by scenario
    rank: int  # the highest

    def each(self, work: Callable[[ScenarioScorer], Value]) -> list[Value]:
        """Return what `work` gives in each scenario. Every rank must call this."""
        return self.teams.map(lambda number: work(self.own[number]))


def places_of(commands: list[np.ndarray]) -> list[slice]:
    """Return the rows of each command among them all, stacked."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, commands)]).tolist())]
