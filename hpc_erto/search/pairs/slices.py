"""S and B, of which each node or GPU holds a slice of the columns.

An array's forms are cᵀVc = (Sᵀc) · (BSᵀc) and cᵀUc = |BSᵀc|², so both are sums over the slices. S may be float32, and
scans then use a rounded copy of B; they only propose, and every choice is made with B in float64.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpc_erto.linalg.precision import in_fewest_digits
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.ranks import NodeParts, Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.sampled.factors import BLOCK_BYTES
from hpc_erto.search.pairs.basis import Basis
from hpc_erto.search.pairs.device import Device, WorkSpace

SCANNED_ROWS = 2048  # at a time
_COLUMNS = 128  # of B in one task


def slice_bytes(pairs: int, cells: int, rank: int, itemsize: int, gpus: int) -> float:
    """Return the bytes that each of so many GPUs needs for its slices, and for the rows that it projects."""
    slices = itemsize * (pairs + cells + rank) * rank + 16 * rank**2
    return slices / gpus + 3 * min(BLOCK_BYTES, itemsize * cells * pairs)


class ScanRows(NamedTuple):
    """These are the rows of S for the pairs of A, and of B, with one current dipole's potential electrodes."""

    pairs: np.ndarray  # (2, electrodes)
    extra: slice  # rows of the `extras` that are taken along


def scan_batches(scans: list[ScanRows]) -> list[slice]:
    """Return the scans that are made together, in even batches of about SCANNED_ROWS."""
    batches = -(-sum(scan.pairs.shape[1] for scan in scans) // SCANNED_ROWS)
    return spans(len(scans), -(-len(scans) // max(1, batches)))


class Slices:
    """These are the slices of S and B that this rank holds.

    Every rank must call the methods. Their results are on the host, and valid until the next call.
    """

    def __init__(self, device: Device, blocks: Iterator[np.ndarray], pairs: int, basis: Basis, dtype: type) -> None:
        """`blocks` gives Sᵀ over the cells, some pairs at a time."""
        self._device, self._damping, self.dtype, self.rank = device, basis.damping, dtype, len(basis.damping)
        self._own = own = device.ranks.node_share(self.rank)
        self._width, self._negative = own.stop - own.start, int((basis.signs[own] < 0).sum())
        self._columns = spans(self._width, _COLUMNS)
        self._s = device.zeros((pairs, self._width), dtype)
        self._project(blocks, basis.right[:, own])
        self._b = device.zeros((self._width, self.rank), np.float64)
        self._rounded = self._b if dtype == np.float64 else device.zeros(self._b.shape, dtype)
        self._work = WorkSpace(device)
        self._summed: tuple[bytes, Triangle] | None = None  # the last GᵀG, and a digest of its rows

    def release(self) -> None:
        """Free the slices."""
        copies = [] if self._rounded is self._b else [self._rounded]
        for array in (self._s, self._b, *copies):
            self._device.release(array)
        self._work.release()
        if self._summed:
            self._summed[1].release()
        del self._s, self._b, self._rounded, self._summed

    def _project(self, blocks: Iterator[np.ndarray], right: np.ndarray) -> None:
        device, start = self._device, 0
        basis = device.zeros(right.shape, self.dtype)

        def store(rows: slice) -> None:
            basis[rows] = device.upload(right[rows], self.dtype)

        def project(out: Any, block: Any, task: tuple[slice, slice]) -> None:
            device.multiply(out[task], block[:, task[0]].T, basis[:, task[1]])

        device.each(store, spans(len(right), device.tile))
        for block in blocks:
            count = block.shape[1]
            tasks = list(product(device.cut(count, device.tile), spans(self._width, device.tile)))
            device.each(partial(project, self._s[start : start + count], device.upload(block, self.dtype)), tasks)
            start += count
        device.release(basis)

    def _by_node(self, array: np.ndarray) -> NodeParts:
        """Return each node's columns of an (any, rank) array."""
        return [(node, array[:, own]) for node, own in enumerate(self._device.ranks.node_shares(self.rank))]

    def _join(self, array: np.ndarray) -> None:
        self._device.ranks.join_nodes(self._by_node(array))

    def _combined(self, codes: np.ndarray, scales: np.ndarray) -> Callable[[Any, int, slice], None]:
        """Return a function that writes a span of the rows scales · (AM − AN − BM + BN) of S, from a column on."""
        device = self._device
        pairs, factors = device.upload(np.ascontiguousarray(codes), np.int64), device.upload(scales, np.float64)
        return lambda out, start, span: device.combine(out, start, self._s, pairs[span], factors[span])

    def _spread(self, out: Any, codes: np.ndarray, scales: np.ndarray) -> None:
        """Write the rows scales · (AM − AN − BM + BN) of S into `out`, over all columns."""
        device, write = self._device, self._combined(codes, scales)
        device.each(lambda span: write(out[span], self._own.start, span), spans(len(codes), device.tile // 8))
        device.exchange(out, self._join)

    def _solve(self, out: Any, rows: Any) -> np.ndarray:
        """Write rows · B into `out` in their precision, and return it on the host."""
        device, own, inverse = self._device, out[:, self._own], self._b if out.dtype == np.float64 else self._rounded
        tiles = list(product(device.cut(len(rows), len(rows)), self._columns))
        device.each(lambda tile: device.multiply(own[tile], rows[tile[0]], inverse[tile[1]].T), tiles)
        self._join(solved := device.download(out))
        return solved

    def rows(self, codes: np.ndarray, scales: np.ndarray, dtype: type = np.float64) -> tuple[np.ndarray, np.ndarray]:
        """Return G and GB, each (arrays, rank), for the (arrays, 4) rows of S of some arrays' pairs."""
        both = self._work.space("rows", (2, len(codes), self.rank), dtype)
        self._spread(both[0], codes, scales)
        return self._device.download(both[0]), self._solve(both[1], both[0])

    def solved(self, rows: np.ndarray) -> np.ndarray:
        """Return rows · B for any (n, rank) rows."""
        return self._solve(self._work.space("rows", rows.shape, np.float64), self._device.upload(rows, np.float64))

    def summed_in_turn(self, codes: np.ndarray, scales: np.ndarray, count: int) -> np.ndarray:
        """Return (count, rank) sums of some arrays' rows of G, which are added to one sum after another."""
        device, write, tasks = self._device, self._combined(codes, scales), spans(len(codes), 8 * count)
        parts = self._work.space("rows", (len(tasks), count, self._width), self.dtype)

        def work(number: int) -> None:
            span, rows = tasks[number], device.scratch((8 * count, self._width), self.dtype)
            write(rows[: span.stop - span.start], 0, span)
            rows[span.stop - span.start :] = 0.0
            parts[number] = rows.reshape(8, count, -1).sum(axis=0)

        device.each(work, range(len(tasks)))
        sums = self._work.space("products", (count, self.rank), self.dtype)

        def add_up(span: slice) -> None:
            sums[span, self._own] = parts[:, span].sum(axis=0)

        device.each(add_up, spans(count, 16))
        device.exchange(sums, self._join)
        return device.download(sums)

    def along(self, directions: np.ndarray) -> np.ndarray:
        """Return S times some (n, rank) directions, as (pairs, n)."""
        device, products = self._device, self._work.space("products", (len(self._s), len(directions)), self.dtype)
        right = device.upload(np.ascontiguousarray(directions[:, self._own].T), self.dtype)
        device.each(
            lambda rows: device.multiply(products[rows], self._s[rows], right), spans(len(self._s), device.tile)
        )
        device.ranks.sum_nodes(values := device.download(products))
        return values

    def update(self, directions: np.ndarray, signs: np.ndarray) -> None:
        """Subtract FᵀDF from B, for the rows F of `directions` and D = diag(signs)."""
        device, signed = self._device, signs[:, None] * directions[:, self._own]
        whole, part = device.upload(directions, np.float64), device.upload(signed, np.float64)

        def work(tile: tuple[slice, slice]) -> None:
            device.subtract_product(self._b[tile], part[:, tile[0]].T, whole[:, tile[1]])
            self._round(tile)

        device.each(work, list(product(self._columns, device.cut(self.rank, self.rank))))

    def _round(self, part: Any) -> None:
        if self._rounded is not self._b:
            self._rounded[part] = self._b[part]

    def _normal(self, codes: np.ndarray, scales: np.ndarray, dtype: type) -> Triangle:
        normal = Triangle(self._device.ranks, self.rank, dtype)
        for span in spans(len(codes), 1024):
            rows = self._work.space("rows", (span.stop - span.start, self.rank), dtype)
            self._spread(rows, codes[span], scales[span])
            normal.add_gram(self._device.download(rows).T)
        return normal

    @contextmanager
    def _inverse_factor(self, normal: Triangle, damping: np.ndarray) -> Iterator[Triangle]:
        normal.add_sparse(sparse.diags(damping, format="csr"))
        try:
            normal.invert_factor()
        except np.linalg.LinAlgError:
            normal.release()
            raise
        yield normal
        normal.release()

    def inverse_diagonal(self, codes: np.ndarray, scales: np.ndarray, repeats: float) -> np.ndarray:
        """Return what B's diagonal would be for a survey that is measured so many times.

        A survey is often asked about again with other repeats, so its GᵀG is kept until the next.
        """

        def compute(dtype: type) -> np.ndarray:
            digest = hashlib.sha256(codes.tobytes() + scales.tobytes() + dtype.__name__.encode()).digest()
            if self._summed and self._summed[0] != digest:
                self._summed[1].release()
                self._summed = None
            self._summed = self._summed or (digest, self._normal(codes, scales, dtype))
            with self._inverse_factor(self._summed[1].copy(), self._damping / repeats) as factor:
                return factor.gram_diagonal() / repeats

        return compute(np.float64) if self.dtype == np.float64 else in_fewest_digits(self.rank, compute)

    def adopt(self, codes: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Build B anew for a design, and return its diagonal."""
        with self._inverse_factor(self._normal(codes, scales, np.float64), self._damping) as factor:
            self._rebuild(factor)
            return factor.gram_diagonal()

    def _rebuild(self, inverse_factor: Triangle) -> None:
        device, ranks, factor = self._device, self._device.ranks, inverse_factor.dense()
        left = device.upload(factor[:, self._own], np.float64)

        def square(task: tuple[slice, slice]) -> None:
            span, columns = task
            start = max(self._own.start + span.start, columns.start)  # above it, one of the two is zero
            right = device.upload(factor[start:, columns], np.float64)
            device.multiply(self._b[task], left[start:, span].T, right)
            self._round(task)

        device.each(square, list(product(spans(self._width, device.tile // 2), spans(self.rank, 512))))
        ranks.release(factor)

    def _scanned_rows(self, pairs: np.ndarray) -> tuple[Any, Any]:
        """Return this slice's columns of D and Y, for the (2, n) rows of S of the pairs with A and with B."""
        device, count = self._device, pairs.shape[1]
        with_a, with_b = (device.upload(side, np.int64) for side in pairs)
        both = self._work.space("rows", (count * (self.rank + self._width),), self.dtype)
        d, y = (
            both[: count * self.rank].reshape(count, self.rank),
            both[count * self.rank :].reshape(count, self._width),
        )
        tiles = product(device.cut(count, device.tile), spans(self._width, device.tile // 2))
        device.each(
            lambda rows: device.differences(d[rows], self._own.start, self._s, with_a[rows], with_b[rows]),
            spans(count, device.tile // 4),
        )
        device.exchange(d, self._join)
        device.each(lambda tile: device.multiply(y[tile], d[tile[0]], self._rounded[tile[1]].T), list(tiles))
        return d[:, self._own], y

    def scan(self, scans: list[ScanRows], extras: np.ndarray) -> list[np.ndarray]:
        """Return D Yᵀ and Y Yᵀ as (2, n, n) for each scan of a batch, with D = S[A, ·] − S[B, ·] and Y = DB.

        A scan's extra rows follow the electrodes' in Y; they have none in D. Its products are whole only on the node of
        the rank to which `Ranks.map` deals it.
        """
        device, extra_rows = self._device, self._device.upload(extras[:, self._own], self.dtype)
        d, solved = self._scanned_rows(np.hstack([scan.pairs for scan in scans]))
        starts = np.cumsum([0, *(scan.pairs.shape[1] for scan in scans)]).tolist()
        sizes = [scan.pairs.shape[1] + scan.extra.stop - scan.extra.start for scan in scans]
        ends = np.cumsum([0, *(2 * size**2 for size in sizes)]).tolist()
        space = self._work.space("products", (ends[-1],), self.dtype)

        def part(values: Any, number: int) -> Any:
            return values[ends[number] : ends[number + 1]].reshape(2, sizes[number], sizes[number])

        def work(number: int) -> None:
            rows, count, out = slice(*starts[number : number + 2]), scans[number].pairs.shape[1], part(space, number)
            y = solved[rows]
            if sizes[number] > count:
                y = device.scratch((sizes[number], self._width), self.dtype)
                y[:count], y[count:], out[0, count:] = solved[rows], extra_rows[scans[number].extra], 0.0
            device.multiply(out[0, :count], d[rows], y.T)
            device.gram(out[1], y[:, self._negative :])
            if self._negative:
                device.subtract_product(out[1], y[:, : self._negative], y[:, : self._negative].T)

        device.each(work, range(len(scans)))
        values = device.download(space)
        products = [part(values, number) for number in range(len(scans))]
        if device.ranks.nodes > 1:
            _sum_symmetric(device.ranks, products)
        return products


def _sum_symmetric(ranks: Ranks, products: list[np.ndarray]) -> None:
    """Sum each (2, n, n) pair for the node that finishes its scan. Both sums are symmetric, so they travel as one.

    The first matrix keeps its upper triangle and takes the second's lower one, whose diagonal follows it.
    """

    def fold(pair: np.ndarray) -> None:
        np.copyto(pair[0], pair[1], where=np.tri(pair.shape[1], k=-1, dtype=bool))
        pair[1, :1] = pair[1].diagonal().copy()

    def unfold(pair: np.ndarray) -> None:
        lower, diagonal = np.tri(pair.shape[1], k=-1, dtype=bool), pair[1, :1].copy()
        pair[1] = np.where(lower, pair[0], pair[0].T)
        np.fill_diagonal(pair[1], diagonal)
        pair[0] = np.where(lower, pair[0].T, pair[0])

    nodes = [ranks.owning_node(number) for number in range(len(products))]
    ranks.on_node(fold, products)
    ranks.sum_for_nodes(
        [(node, pair.reshape(-1)[: pair[0].size + pair.shape[1]]) for node, pair in zip(nodes, products, strict=True)]
    )
    ranks.on_node(unfold, [pair for node, pair in zip(nodes, products, strict=True) if node == ranks.node])
