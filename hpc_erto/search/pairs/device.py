"""Where the pair engine's large products run. `slices` is written once, for any device."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from hpc_erto.linalg.lapack import add_product, multiply
from hpc_erto.parallel.devices import upload
from hpc_erto.parallel.jit import kernel
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans

_SHORTEST_SPAN = 32

# Views of some columns are not contiguous, and Numba would not vectorise a loop over their rows. So these kernels are
# given whole rows, and the column at which they are to start.


@kernel
def _differences(out: np.ndarray, start: int, matrix: np.ndarray, plus: np.ndarray, minus: np.ndarray) -> None:
    for i in range(len(out)):
        row, first, second = out[i, start:], matrix[plus[i]], matrix[minus[i]]
        for j in range(len(first)):
            row[j] = first[j] - second[j]


@kernel
def _combine(out: np.ndarray, start: int, matrix: np.ndarray, pairs: np.ndarray, scales: np.ndarray) -> None:
    for i in range(len(out)):
        row, scale = out[i, start:], scales[i]
        am, an, bm, bn = matrix[pairs[i, 0]], matrix[pairs[i, 1]], matrix[pairs[i, 2]], matrix[pairs[i, 3]]
        for j in range(len(am)):
            row[j] = scale * ((np.float64(am[j]) - an[j]) - (np.float64(bm[j]) - bn[j]))


class Device:
    """This device is the CPUs of a node, whose ranks share its arrays."""

    tile = 512  # rows of S in one task

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks  # grouped so that a "node" is whatever shares this memory

    def cut(self, count: int, size: int) -> list[slice]:
        """Return the spans of a product's tasks along the side that the nodes do not divide, of `size` on one node.

        More nodes have narrower slices, so they get shorter spans, and each still has tasks for all its cores.
        """
        return spans(count, max(_SHORTEST_SPAN, -(-size // self.ranks.nodes)))

    def zeros(self, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        """Return zeros in this device's memory. Every rank must call this."""
        return self.ranks.shared(shape, dtype)

    def release(self, array: np.ndarray) -> None:
        """Free an array from `zeros`. Every rank must call this."""
        self.ranks.release(array)

    def scratch(self, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        """Return memory of one task's own."""
        return np.empty(shape, dtype)

    def upload(self, values: np.ndarray, dtype: type) -> np.ndarray:
        """Return a host's array on this device, in that precision."""
        return np.asarray(values, dtype)

    def download(self, array: np.ndarray) -> np.ndarray:
        """Return this device's array on the host."""
        return array

    def each(self, work: Callable[[Any], object], tasks: Collection[Any]) -> None:
        """Run all the tasks on this memory. Every rank must call this."""
        self.ranks.on_node(work, tasks)

    def multiply(self, out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Write left · right into `out`."""
        multiply(out, left, right)

    def subtract_product(self, out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Subtract left · right from `out`."""
        add_product(out, left, right, -1.0)

    def gram(self, out: np.ndarray, rows: np.ndarray) -> None:
        """Write rows · rowsᵀ into `out`."""
        METER.computed(len(rows) * rows.size)
        np.matmul(rows, rows.T, out=out)

    def differences(self, out: np.ndarray, start: int, matrix: np.ndarray, plus: np.ndarray, minus: np.ndarray) -> None:
        """Write matrix[plus[i]] − matrix[minus[i]] into out[i], from the column `start` on."""
        _differences(out, start, matrix, plus, minus)

    def combine(self, out: np.ndarray, start: int, matrix: np.ndarray, pairs: np.ndarray, scales: np.ndarray) -> None:
        """Write scales[i] · (AM − AN − BM + BN) of the matrix's rows pairs[i] into out[i], likewise, by float64."""
        _combine(out, start, matrix, pairs, scales)

    def exchange(self, array: np.ndarray, between_nodes: Callable[[np.ndarray], None]) -> None:
        """Change the array in place by an exchange among all memories, made on the hosts. Every rank must call this."""
        between_nodes(array)


class WorkSpace:
    """This holds arrays on a device that are used again and again. Every rank must call its methods."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._arrays: dict[tuple[str, type], Any] = {}

    def space(self, name: str, shape: tuple[int, ...], dtype: type) -> Any:
        """Return an array, which the next request of that name and type takes over."""
        size, key = int(np.prod(shape)), (name, dtype)
        if key in self._arrays and len(self._arrays[key]) < size:
            self._device.release(self._arrays.pop(key))
        if key not in self._arrays:
            self._arrays[key] = self._device.zeros((size + size // 4,), dtype)
        return self._arrays[key][:size].reshape(shape)

    def release(self) -> None:
        """Free the arrays."""
        while self._arrays:
            self._device.release(self._arrays.popitem()[1])


class GpuDevice(Device):
    """This is a GPU, which one rank has to itself.

    Sums between devices pass through the hosts, so MPI need not know CUDA.
    """

    tile = 8192

    def __init__(self, cupy: Any, ranks: Ranks) -> None:
        self._cupy, self.ranks = cupy, ranks.apart()

    def cut(self, count: int, size: int) -> list[slice]:
        return spans(count, max(1, size))

    def zeros(self, shape: tuple[int, ...], dtype: type) -> Any:
        return self._cupy.zeros(shape, dtype)

    def release(self, array: Any) -> None:
        """CuPy frees an array with its last reference."""

    def scratch(self, shape: tuple[int, ...], dtype: type) -> Any:
        return self._cupy.empty(shape, dtype)

    def upload(self, values: np.ndarray, dtype: type) -> Any:
        return upload(self._cupy, np.ascontiguousarray(values, dtype))

    def download(self, array: Any) -> np.ndarray:
        return self._cupy.asnumpy(array)

    def each(self, work: Callable[[Any], object], tasks: Collection[Any]) -> None:
        for task in tasks:
            work(task)

    def multiply(self, out: Any, left: Any, right: Any) -> None:
        METER.computed(2 * out.size * len(right))
        out[...] = left @ right

    def subtract_product(self, out: Any, left: Any, right: Any) -> None:
        METER.computed(2 * out.size * len(right))
        out -= left @ right

    def gram(self, out: Any, rows: Any) -> None:
        self.multiply(out, rows, rows.T)

    def differences(self, out: Any, start: int, matrix: Any, plus: Any, minus: Any) -> None:
        out[:, start : start + matrix.shape[1]] = matrix[plus] - matrix[minus]

    def combine(self, out: Any, start: int, matrix: Any, pairs: Any, scales: Any) -> None:
        am, an, bm, bn = (matrix[pairs[:, column]].astype(np.float64, copy=False) for column in range(4))
        out[:, start : start + matrix.shape[1]] = scales[:, None] * ((am - an) - (bm - bn))

    def exchange(self, array: Any, between_nodes: Callable[[np.ndarray], None]) -> None:
        if self.ranks.nodes > 1:
            between_nodes(values := self.download(array))
            array[...] = upload(self._cupy, values)
