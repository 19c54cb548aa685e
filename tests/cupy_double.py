"""A strict stand-in for CuPy, on the host. Run as a script, it is the command line with that stand-in for a GPU.

Its arrays refuse host arrays, as operands and as indices. It offers only the functions, methods and keywords listed
here, each of which CuPy's reference documents. Its kernels are kernels.cu built for the host. It counts the transfers
and the bytes held.
"""

import ctypes
import hashlib
import json
import operator
import os
import re
import subprocess
import sys
import tempfile
import weakref
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.linalg

# Each name has the keywords that may be given.
FUNCTIONS = {
    "abs": "out", "argsort": "", "ascontiguousarray": "", "broadcast_to": "", "concatenate": "axis",
    "diagonal": "axis1 axis2", "exp": "out", "negative": "out", "sign": "", "sqrt": "",
    "stack": "axis", "take": "axis", "tensordot": "", "trace": "axis1 axis2", "tril": "",
}  # fmt: skip
CREATORS = {"arange": "", "empty": "", "eye": "dtype", "full": "", "zeros": ""}
LINALG = {"cholesky": "", "eigh": "UPLO", "solve": ""}
METHODS = {
    "any": "", "argmax": "axis", "astype": "copy", "clip": "", "copy": "", "max": "axis", "ravel": "", "reshape": "",
    "sum": "axis dtype", "transpose": "",
}  # fmt: skip
_OPERATORS = "add sub mul truediv floordiv mod pow matmul"
_SHIM = """
#define __global__
#define __device__
#define sqrt __builtin_sqrt
#define log __builtin_log
#define fabs __builtin_fabs
#define fmax __builtin_fmax
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
"""
_TYPES = {"double": np.float64, "float": np.float32, "int64": np.int64, "int": np.int32, "short": np.int16}


class OutOfMemoryError(MemoryError):
    pass


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, values, device):
        self._values = values
        self._device = device
        self.shape = values.shape
        self.size = values.size
        self.dtype = values.dtype
        self.nbytes = values.nbytes
        device.hold(values if values.base is None else values.base)

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion of a device array to NumPy")

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[row] for row in range(len(self)))

    def __getitem__(self, key):
        return self._device.apply(operator.getitem, self, _index(key))

    def __setitem__(self, key, value):
        self._device.apply(operator.setitem, self, _index(key), _operand(value))

    def __getattr__(self, name):
        if name not in METHODS:
            raise AttributeError(f"the stand-in's arrays have no {name}")
        return partial(self._device.offered(getattr(np.ndarray, name), METHODS[name]), self)

    def __reduce__(self):
        return _unpickled, (self.get(),)

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def get(self, out=None):
        if out is not None:
            assert (out.shape, out.dtype, out.flags.c_contiguous) == (self.shape, self.dtype, True)
            return np.copyto(out, self.get())
        self._device.finish_copies()
        self._device.downloads.append(self.size)
        return self._values.copy()

    def set(self, values):
        assert (type(values), values.shape, values.dtype) == (np.ndarray, self.shape, self.dtype)
        assert self._values.flags.c_contiguous
        self._device.copying.append((self._values, values))  # as late as a real device may read them

    @property
    def T(self):
        return self.transpose()


def _operand(value):
    if not isinstance(value, DeviceArray | int | float | np.generic):
        raise TypeError(f"a device array meets a {type(value).__name__}")
    return value


def _define(name, function):
    setattr(DeviceArray, name, lambda self, *others: self._device.apply(function, self, *map(_operand, others)))


for _name in _OPERATORS.split():
    _define(f"__{_name}__", getattr(operator, _name))
    _define(f"__r{_name}__", lambda own, other, name=_name: getattr(operator, name)(other, own))
    _define(f"__i{_name}__", getattr(operator, f"i{_name}"))
for _name in ("eq", "lt", "le", "gt", "ge", "neg", "abs"):
    _define(f"__{_name}__", getattr(operator, _name))


def _unpickled(values):
    cupy = sys.modules["cupy"]
    return DeviceArray(values, cupy)


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(part if part is ... or part is None or isinstance(part, slice) else _operand(part) for part in parts)


def inside(value):
    """What NumPy needs in a device array's place."""
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was given to the device")
    if isinstance(value, list | tuple):
        return type(value)(map(inside, value))
    return value._values if isinstance(value, DeviceArray) else value


def kernels_in(code):
    """Each kernel's parameter types, by name."""
    expanded = subprocess.run(["c++", "-E", "-P", "-x", "c++", "-"], input=code, text=True, capture_output=True).stdout
    return {
        name: [re.sub(r"const|\w+\s*$|\s", "", parameter) for parameter in parameters.split(",")]
        for name, parameters in re.findall(r"__global__ void\s+(\w+)\(([^)]*)\)", expanded)
    }


@cache
def _build(code):
    kernels = kernels_in(code)
    for name, types in kernels.items():
        declared = ", ".join(f"{kind} p{number}" for number, kind in enumerate(types))
        passed = ", ".join(f"p{number}" for number in range(len(types)))
        code += (
            f'extern "C" void launch_{name}(unsigned grid, unsigned block, {declared}) {{ blockDim.x = block;'
            # Backwards, so that a thread which counted on those before it would be found out.
            "for (blockIdx.x = grid; blockIdx.x-- > 0;) for (threadIdx.x = block; threadIdx.x-- > 0;)"
            f" {name}({passed}); }}\n"
        )
    library = Path(tempfile.gettempdir(), f"hpc-erto-{os.getuid()}-{hashlib.sha256(code.encode()).hexdigest()[:16]}.so")
    if not library.exists():
        own = library.with_suffix(f".{os.getpid()}")
        command = ["c++", "-O3", "-Wall", "-Werror", "-shared", "-fPIC", "-x", "c++", "-", "-o", own]
        subprocess.run(command, input=_SHIM + code, text=True, check=True)
        own.replace(library)
    return ctypes.CDLL(str(library)), kernels


def _argument(value, kind):
    if kind.endswith("*"):
        assert isinstance(value, DeviceArray), f"{type(value)} passed as {kind}"
        assert value.dtype == _TYPES[kind[:-1]], f"{value.dtype} passed as {kind}"
        assert value._values.flags.c_contiguous, "a raw kernel ignores strides"
        return ctypes.c_void_p(value._values.ctypes.data)
    assert type(value) is _TYPES[kind], f"{type(value)} passed as {kind}"
    return np.ctypeslib.as_ctypes_type(value.dtype)(value)


class FakeCupy:
    def __init__(self, devices=1, free=10**10, edit=lambda code: code):
        self.downloads = []
        self.launches = []
        self.copying = []
        self.flops = self.scored = self.peak = self.held = 0
        self.used = None
        self._edit = edit
        self._free = free
        self._owners = set()
        self._raising = False
        own = {"argsort": partial(np.argsort, kind="stable"), "empty": _garbage, "cholesky": self._cholesky}
        for name, keywords in (FUNCTIONS | CREATORS).items():
            setattr(self, name, self.offered(own.get(name, getattr(np, name)), keywords, name in FUNCTIONS))
        linalg = {name: self.offered(own.get(name, getattr(np.linalg, name)), LINALG[name]) for name in LINALG}
        self.linalg = SimpleNamespace(**linalg)
        self.cuda = SimpleNamespace(
            runtime=SimpleNamespace(getDeviceCount=lambda: devices, memGetInfo=lambda: (free, free)),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            Device=lambda number: SimpleNamespace(use=lambda: setattr(self, "used", number), pci_bus_id=str(number)),
            get_current_stream=lambda: SimpleNamespace(synchronize=self.finish_copies),
        )

    def modules(self):
        """What sys.modules needs."""
        solve = self.offered(partial(scipy.linalg.solve_triangular, check_finite=False), "trans lower")
        return {
            "cupy": self,
            "cupyx": SimpleNamespace(errstate=self._errstate),
            "cupyx.scipy.linalg": SimpleNamespace(solve_triangular=solve),
        }

    def hold(self, owner):
        if id(owner) not in self._owners and isinstance(owner, np.ndarray):
            if self.held + owner.nbytes > self._free:
                raise OutOfMemoryError
            self._owners.add(id(owner))
            self.held += owner.nbytes
            self.peak = max(self.peak, self.held)
            weakref.finalize(owner, self._let_go, id(owner), owner.nbytes)

    def _let_go(self, key, size):
        self._owners.remove(key)
        self.held -= size

    def apply(self, function, *arguments, **options):
        arguments = inside(arguments)
        options = {name: inside(value) for name, value in options.items()}
        with np.errstate(all="ignore"):
            result = function(*arguments, **options)
        if function is operator.matmul:
            self.flops += 2 * result.size * arguments[0].shape[-1]
        if isinstance(result, tuple):
            return tuple(DeviceArray(part, self) for part in result)
        return None if result is None else DeviceArray(np.asarray(result), self)

    def offered(self, function, keywords, takes_arrays=True):
        def call(*arguments, **options):
            assert set(options) <= set(keywords.split()), f"the stand-in has no keyword {options} here"
            first = arguments[0] if isinstance(arguments[0], list | tuple) else arguments[:1]
            if takes_arrays and not all(isinstance(array, DeviceArray) for array in first):
                raise TypeError("expected a device array")
            return self.apply(function, *arguments, **options)

        return call

    @contextmanager
    def _errstate(self, *, linalg):
        self._raising = linalg == "raise"
        try:
            yield
        finally:
            self._raising = False

    def _cholesky(self, matrix):
        try:
            return np.ascontiguousarray(scipy.linalg.cholesky(matrix.T, check_finite=False).T)
        except np.linalg.LinAlgError:
            if self._raising:
                raise
            return matrix.copy()  # cuSOLVER leaves what it had, without a word

    def finish_copies(self):
        while self.copying:
            np.copyto(*self.copying.pop(0))

    def RawModule(self, *, code):
        library, kernels = _build(self._edit(code))

        def get_function(name):
            def launch(grid, block, arguments):
                assert 0 < grid[0] < 2**31 and 0 < block[0] <= 1024
                self.launches.append(name)
                self.scored += int(arguments[0]) * (name == "score_words")
                values = [_argument(value, kind) for value, kind in zip(arguments, kernels[name], strict=True)]
                getattr(library, f"launch_{name}")(grid[0], block[0], *values)

            return launch

        return SimpleNamespace(get_function=get_function)

    # There is no `asarray`: CuPy's keeps a pinned copy on the host.
    get_default_memory_pool = staticmethod(lambda: SimpleNamespace(free_bytes=lambda: 0))


def _garbage(shape, dtype=float):
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -7, dtype)


def main():
    """Where STAND_IN_COUNTS names a folder, each rank leaves its counts there."""
    from hpc_erto import cli
    from hpc_erto.compute.mpi.launcher import launched_rank, launched_tasks

    cupy = FakeCupy(max(1, launched_tasks()), 80 * 10**9)
    sys.modules.update(cupy.modules())
    try:
        cli.main()
    finally:
        if folder := os.environ.get("STAND_IN_COUNTS"):
            counts = {"flops": cupy.flops, "scored": cupy.scored, "bytes": cupy.peak}
            Path(folder, f"device{launched_rank()}.json").write_text(json.dumps(counts))


if __name__ == "__main__":
    main()
