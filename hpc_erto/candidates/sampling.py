"""Seeded draws from a candidate set, each with the number of candidates that it stands for.

A is drawn evenly; B and M are drawn for A, and N for M, near electrodes more often. Small arrays are rare in a
large set and matter most. The chance of every array is known, so sums over the draws are unbiased.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.membership import Membership
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.threads import side_by_side
from hpc_erto.survey.arrays import from_keys, stack

SAMPLE = 4  # rows for each cell; the cost grows with them, and the error of Rc falls as their square root
_FEWEST = 16_000  # rows, since small models can afford them
_DRAWS_PER_ROW = 40
_MOST_BATCHES = 4096
BATCH = 2**16  # tries
_SLOTS = 8  # in the table of partners, for each electrode
_EVEN_SHARE = 0.3  # of a draw, which the rest gives to near electrodes


class ArraySampler(NamedTuple):
    """An array sampler draws four electrodes at random, near ones more often, with known chances."""

    starts: np.ndarray  # the electrodes that have any partner
    slots: np.ndarray  # (electrodes, slots): partners, each as often as it should be drawn
    chances: np.ndarray  # [x, y]: that y is drawn for x

    @classmethod
    def of(cls, points: np.ndarray, near: np.ndarray) -> "ArraySampler":
        """Return the sampler for (electrodes + 2, 3) points, of which the `near` pairs may share an array."""
        count = len(points)
        slots = np.zeros((count, _SLOTS * count), np.int16)
        chances = np.zeros((count, count))
        starts = np.flatnonzero(near.any(axis=1))
        distances = distances_between(points)
        for x in starts:
            partners = np.flatnonzero(near[x])
            partners = partners[np.argsort(distances[x, partners], kind="stable")]
            nearness = 1 / (4.0 + np.arange(len(partners)))
            shares = _EVEN_SHARE / len(partners) + (1 - _EVEN_SHARE) * nearness / nearness.sum()
            counts = np.diff(np.round(np.cumsum(shares) * slots.shape[1]).astype(int), prepend=0)
            slots[x] = np.repeat(partners, counts)
            chances[x, partners] = counts / slots.shape[1]
        return cls(starts, slots, chances)

    def draw(self, members: Membership, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the candidates among one batch of tries, and the weights that make them stand for the whole set."""
        if not len(self.starts):
            return stack([]), np.empty(0)
        random = np.random.default_rng(batch)
        if len(keys := members.limits.listed):  # four electrodes drawn at random would seldom be a file's
            arrays = from_keys(random.choice(keys, BATCH))
            arrays = arrays[members.holds(arrays)]
            return arrays.astype(np.int16), np.full(len(arrays), len(keys) / BATCH)
        a = self.starts[random.integers(len(self.starts), size=BATCH)]
        draws = random.integers(self.slots.shape[1], size=(3, BATCH))
        b = self.slots[a, draws[0]]
        m = self.slots[a, draws[1]]
        arrays = np.column_stack([a, b, m, self.slots[m, draws[2]]])
        arrays = arrays[members.holds(arrays)]
        a, b, m, n = arrays.T
        chances = self.chances

        def as_current(a: np.ndarray, b: np.ndarray, m: np.ndarray, n: np.ndarray) -> np.ndarray:
            ways = [
                chances[x, y] * (chances[x, m] * chances[m, n] + chances[x, n] * chances[n, m])
                for x, y in ((a, b), (b, a))
            ]
            return ways[0] + ways[1]

        return arrays.astype(np.int16), len(self.starts) / BATCH / (as_current(a, b, m, n) + as_current(m, n, a, b))


def distances_between(points: np.ndarray) -> np.ndarray:
    """Return the metres between each pair of the electrodes and the two remotes. A remote is 0 m from them all."""
    from scipy.spatial.distance import cdist

    return np.pad(cdist(points[:-2], points[:-2]), (0, 2))


def estimated_count(ranks: Ranks, sampler: ArraySampler, members: Membership, batches: int) -> int:
    """Return the number of candidates, as so many batches of draws estimate it."""
    return round(float(np.mean(ranks.map(lambda batch: sampler.draw(members, batch)[1].sum(), range(batches)))))


def sample_size(cells: int) -> int:
    """Return the number of arrays from which Rc is estimated for a model of so many cells."""
    return max(_FEWEST, SAMPLE * cells)


class Draws:
    """Many weighted candidates, in batches that the ranks hold between them."""

    def __init__(self, ranks: Ranks, sampler: ArraySampler, members: Membership, cells: int) -> None:
        self._ranks = ranks
        found = float(np.mean(ranks.map(lambda batch: len(sampler.draw(members, batch)[1]), range(8))))
        self.per_batch = max(found, 1.0)
        self._batches = range(int(np.clip(_DRAWS_PER_ROW * sample_size(cells) / self.per_batch, 16, _MOST_BATCHES)))
        own = ranks.mine(self._batches)
        self._own = dict(zip(own, side_by_side(partial(sampler.draw, members), own), strict=True))
        self.candidates = round(float(np.mean(ranks.map(lambda batch: self._own[batch][1].sum(), self._batches))))

    def thinned(
        self, importance: Callable[[np.ndarray, np.ndarray], np.ndarray], size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return about `size` of the draws as (n, 4), in proportion to their `importance`, and their weights."""
        values = {}

        def weigh(batch: int) -> float:
            values[batch] = importance(*self._own[batch])
            return values[batch].sum()

        scale = size / sum(self._ranks.map(weigh, self._batches))

        def thin(batch: int) -> tuple[np.ndarray, np.ndarray]:
            arrays, weights = self._own[batch]
            chances = (scale * values[batch]).clip(max=1.0)
            taken = np.random.default_rng([size, batch]).random(len(chances)) < chances
            return arrays[taken], weights[taken] / chances[taken] / len(self._batches)

        arrays, weights = zip(*self._ranks.map(thin, self._batches), strict=True)
        return stack(list(arrays)), np.concatenate(weights)
