"""A dense symmetric or triangular matrix whose memory divides among nodes, and its work among ranks and threads.

The lower triangle is held as panels of rows, each up to the end of its diagonal block. Tasks have fixed shapes,
so one node gives the same digits with any number of ranks and threads.
"""

from collections.abc import Callable
from itertools import chain, product
from typing import Any

import numpy as np

from hpc_erto.linalg.lapack import add_product, inverse_cholesky, multiply
from hpc_erto.parallel.ranks import Ranks, deal
from hpc_erto.parallel.threads import spans

HEIGHT = 256  # of a panel: taller ones suit dgemm, lower ones waste less above the diagonal
_WIDEST, _TILES_IN_ROW = 1024, 8  # a task's tile is as wide as leaves a long row so many
# The most that a diagonal entry times that of the inverse may be in float32. Figures then keep about four digits.
_WORST_IN_SINGLE = 2e3


def _tile_width(size: int) -> int:
    return min(_WIDEST, HEIGHT * max(1, size // (HEIGHT * _TILES_IN_ROW)))


def tile_sizes(size: int) -> list[int]:
    """Return the entries of each task of a matrix, the largest first."""
    tiles = ((rows, columns) for rows in spans(size, HEIGHT) for columns in spans(rows.stop, _tile_width(size)))
    return sorted(((rows.stop - rows.start) * (columns.stop - columns.start) for rows, columns in tiles), reverse=True)


def inversion_flops(size: int, nodes: int) -> float:
    """Return the flops of `invert_factor`, in which every node scales each panel's rows for itself."""
    updating = sum(2 * rows.start * (rows.stop - rows.start) * rows.stop for rows in spans(size, HEIGHT))
    return updating + nodes * 2 * min(HEIGHT, size) * size * max(0, size - HEIGHT)


class Triangle:
    """A triangle is the lower half of a matrix, divided among the nodes. Every rank must call its methods.

    Arguments and results are shared arrays, alike on all nodes.
    """

    def __init__(self, ranks: Ranks, size: int, dtype: type = np.float64) -> None:
        self.ranks, self.size, self.dtype = ranks, size, dtype
        self._rounded = dtype == np.float32  # its entries have been held in float32
        self.spans, self._width = spans(size, HEIGHT), _tile_width(size)
        # Dealt from the widest panel on, so that the odd ones are narrow.
        self._holders = [(deal(n, ranks.nodes), span) for n, span in enumerate(reversed(self.spans))]
        own = [span for node, span in self._holders if node == ranks.node]
        ends = np.cumsum([(span.stop - span.start) * span.stop for span in own], dtype=int)
        self.storage = ranks.shared((int(ends[-1]) if own else 0,), dtype)
        parts = np.split(self.storage, ends)
        self._panels = [(span, part.reshape(-1, span.stop)) for span, part in zip(own, parts, strict=False)]

    def release(self) -> None:
        """Free the matrix."""
        self.ranks.release(self.storage)
        del self.storage, self._panels

    def _tiles(self, below: int = 0) -> list[tuple[slice, slice, np.ndarray]]:
        """Return the rows, columns and values of this node's tiles from a row on, the largest first."""
        tiles = [
            (rows, columns, panel[:, columns])
            for rows, panel in self._panels
            if rows.start >= below
            for columns in spans(rows.stop, self._width)
        ]
        return sorted(tiles, key=lambda tile: -tile[2].size)

    def add_gram(self, factor: np.ndarray) -> None:
        """Add factor · factorᵀ."""
        self.ranks.on_node(lambda tile: add_product(tile[2], factor[tile[0]], factor[tile[1]].T), self._tiles())

    def fill(self, entries: Callable[[slice, slice], np.ndarray]) -> None:
        """Set the entries from a function of some rows and columns."""
        self.ranks.on_node(lambda tile: np.copyto(tile[2], entries(tile[0], tile[1])), self._tiles())

    def square(self, scale: float) -> None:
        """Replace the triangular matrix T by scale · TᵀT. Each panel adds to those above it, and then gives way."""
        strips = self.ranks.shared((HEIGHT * self.size,), self.dtype)
        for span in self.spans:
            self._add_square(span, strips[: (span.stop - span.start) * span.stop].reshape(-1, span.stop), scale)
        self.ranks.release(strips)

    def _add_square(self, span: slice, strip: np.ndarray, scale: float) -> None:
        def take(panel: np.ndarray) -> None:
            strip[:], panel[:] = panel, 0.0

        self.ranks.on_node(take, [panel for rows, panel in self._panels if rows == span])
        self.ranks.join_nodes([(node, strip) for node, rows in self._holders if rows == span])
        above = [tile for tile in self._tiles() if tile[0].stop <= span.stop]
        self.ranks.on_node(
            lambda tile: add_product(tile[2], strip[:, tile[0]].T, strip[:, tile[1]], scale), above, False
        )

    def add_dense(self, square: np.ndarray) -> None:
        """Add a symmetric matrix, of which only the panels' part is read."""
        self.ranks.on_node(lambda tile: np.add(tile[2], square[tile[:2]], out=tile[2]), self._tiles())

    def add_sparse(self, matrix: Any) -> None:
        """Add a sparse symmetric matrix."""

        def add(task: tuple[slice, np.ndarray]) -> None:
            rows, panel = task
            entries = matrix[rows, : rows.stop].tocoo()
            panel[entries.row, entries.col] += entries.data

        self.ranks.on_node(add, self._panels)

    def copy(self, dtype: type | None = None) -> "Triangle":
        """Return a copy, in another float type if one is given. The caller releases it."""
        other = Triangle(self.ranks, self.size, dtype or self.dtype)
        other._rounded |= self._rounded
        pieces = spans(len(self.storage), 2**20)
        self.ranks.on_node(lambda piece: np.copyto(other.storage[piece], self.storage[piece]), pieces)
        return other

    def read_rows(self, span: slice, strip: np.ndarray) -> None:
        """Write one panel's whole rows of the symmetric matrix into a shared (its height, size) strip."""

        def read(task: tuple[slice, np.ndarray]) -> None:
            rows, panel = task
            if rows == span:
                strip[:, : span.stop] = panel
            else:
                strip[:, rows] = panel[:, span].T

        self.ranks.on_node(read, [task for task in self._panels if task[0].start >= span.start])
        holders = [(node, rows) for node, rows in self._holders if rows.start >= span.start]
        self.ranks.join_nodes(
            [(node, strip[:, : span.stop] if rows == span else strip[:, rows]) for node, rows in holders]
        )

    def invert_factor(self) -> None:
        """Replace the matrix LLᵀ by L⁻¹. Raises LinAlgError on every rank if it is not definite.

        Each step of the Cholesky elimination also acts on the identity, which grows in the finished columns. A matrix
        that was summed in float32 is also refused if it is so near to singular that too few digits are left.
        """
        diagonal = self.diagonal() if self._rounded else None
        strips = self.ranks.shared((2, HEIGHT, self.size), self.dtype)
        try:
            for span in self.spans:
                self._eliminate(span, *strips[:, : span.stop - span.start])
        finally:
            self.ranks.release(strips)
        if diagonal is not None and not (diagonal * self.gram_diagonal() <= _WORST_IN_SINGLE).all():
            raise np.linalg.LinAlgError("the matrix is too ill-conditioned for float32")

    def _eliminate(self, span: slice, given: np.ndarray, scaled: np.ndarray) -> None:
        self.read_rows(span, given)
        inverse: np.ndarray = inverse_cholesky(given[:, span].astype(np.float64)).astype(self.dtype, copy=False)

        def scale(columns: slice) -> None:
            if columns == span:
                scaled[:, span] = inverse
            else:
                multiply(scaled[:, columns], inverse, given[:, columns])

        def update(tile: tuple[slice, slice, np.ndarray]) -> None:
            rows, columns, values = tile
            if rows == span:
                values[:] = scaled[:, columns]
                return
            if columns.start <= span.start < columns.stop:
                values[:, span.start - columns.start : span.stop - columns.start] = 0.0
            add_product(values, scaled[:, rows].T, scaled[:, columns], -1.0)

        self.ranks.on_node(scale, self.spans, wait=False)
        self.ranks.on_node(update, self._tiles(span.start), wait=False)

    def times(self, matrix: np.ndarray, out: np.ndarray, symmetric: bool) -> None:
        """Write self · matrix into `out` if this is `symmetric`, and selfᵀ · matrix if it is triangular."""

        def work(task: tuple[slice, slice]) -> None:
            span, columns = task
            out[task] = 0.0
            for rows, panel in self._panels:
                if rows == span and symmetric:
                    add_product(out[task], panel, matrix[: span.stop, columns])
                elif rows.start >= span.start:
                    add_product(out[task], panel[:, span].T, matrix[rows, columns])

        self.ranks.on_node(work, list(product(self.spans, spans(matrix.shape[1], self._width))))
        self.ranks.sum_nodes(out)

    def dense(self) -> np.ndarray:
        """Return the panels as one shared square, zero above them. The caller releases it."""
        square = self.ranks.shared((self.size, self.size))
        self.ranks.on_node(lambda tile: np.copyto(square[tile[:2]], tile[2]), self._tiles())
        self.ranks.join_nodes([(node, square[rows, : rows.stop]) for node, rows in self._holders])
        return square

    def _summed(self, work: Callable[[slice, np.ndarray, slice], np.ndarray], length: int, width: int) -> np.ndarray:
        """Return the sum over all panels, in their order, of vectors that `work` gives `width` entries at a time.

        It is given a panel's rows and values, and the span of the entries; it may leave out trailing zeros.
        """
        tasks = [(rows, panel, span) for rows, panel in self._panels for span in spans(length, width)]
        done = self.ranks.on_node(lambda task: work(*task), tasks)
        own = [(tasks[number][0].start, tasks[number][2].start, values) for number, values in done.items()]
        total = np.zeros(length)
        for _, start, values in sorted(chain(*self.ranks.gather(own)), key=lambda part: part[:2]):
            total[start : start + len(values)] += values
        return total

    def diagonal(self) -> np.ndarray:
        """Return the diagonal."""

        def work(rows: slice, panel: np.ndarray, _: slice) -> np.ndarray:
            return np.pad(np.diagonal(panel[:, rows]), (rows.start, 0))

        return self._summed(work, self.size, self.size)

    def gram_diagonal(self, right: Any = None) -> np.ndarray:
        """Return diag(selfᵀ · self · right) of a triangular matrix, for a sparse symmetric `right` or the identity."""

        def work(rows: slice, panel: np.ndarray, _: slice) -> np.ndarray:
            other = panel if right is None else panel @ right[: rows.stop, : rows.stop]
            return np.einsum("ij,ij->j", panel, other, dtype=np.float64)

        return self._summed(work, self.size, self.size)

    def squared_norms(self, matrix: np.ndarray) -> np.ndarray:
        """Return the squared norm of each column of self · matrix, for a triangular self."""

        def work(rows: slice, panel: np.ndarray, columns: slice) -> np.ndarray:
            part = np.empty((len(panel), columns.stop - columns.start), self.dtype)
            multiply(part, panel, matrix[: rows.stop, columns])
            return np.einsum("ij,ij->j", part, part)

        return self._summed(work, matrix.shape[1], _WIDEST)
