"""A strict stand-in for CuPy. Its arrays refuse host arrays, and its kernels are score.cu built for the host."""

import ctypes
import json
import re
import subprocess
import sys
import tempfile
import weakref
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

_SHIM = """
#define __global__
#define __device__
#define __popcll __builtin_popcountll
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
"""
_TYPES = {"double": np.float64, "int64": np.int64, "int": np.int32, "short": np.int16}


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, values, device):
        self._values, self._device = values, device
        self.shape, self.size, self.dtype = values.shape, values.size, values.dtype
        if values.base is None and id(values) not in device.held:
            device.held[id(values)] = values.nbytes
            device.peak = max(device.peak, sum(device.held.values()))
            weakref.finalize(values, device.held.pop, id(values))

    def _new(self, values):
        return DeviceArray(values, self._device)

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion of a device array to NumPy")

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        return self._new(self._values[_index(key)])

    def __setitem__(self, key, value):
        self._values[_index(key)] = value if isinstance(value, float) else inside(value)

    def __matmul__(self, other):
        product = self._values @ inside(other)
        self._device.flops += 2 * product.size * len(other)
        return self._new(product)

    def __neg__(self):
        return self._new(-self._values)

    def __sub__(self, other):
        return self._new(self._values - inside(other))

    def __isub__(self, other):
        self._values -= inside(other)
        return self

    def __mul__(self, other):
        return self._new(self._values * inside(other))

    def __truediv__(self, other):
        return self._new(self._values / inside(other))

    def astype(self, dtype, copy):
        return self._new(self._values.astype(dtype, copy=copy))

    def reshape(self, *shape):
        return self._new(self._values.reshape(*shape))

    def sum(self, axis):
        return self._new(self._values.sum(axis=axis))

    def fill(self, value):
        self._values.fill(value)

    def set(self, values):
        assert (type(values), values.shape, values.dtype) == (np.ndarray, self.shape, self.dtype)
        assert self._values.flags.c_contiguous
        self._device.copying.append((self._values, values))  # as late as a real device may read them

    @property
    def T(self):
        return self._new(self._values.T)


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(k if k is ... or k is None or isinstance(k, int | slice) else inside(k) for k in parts)


def inside(array):
    if not isinstance(array, DeviceArray):
        raise TypeError(f"expected a device array, not {type(array).__name__}")
    return array._values


@cache
def _build(code, options):
    kernels = {
        name: [re.sub(r"const |\s+\w+$", "", parameter.strip()) for parameter in parameters.split(",")]
        for name, parameters in re.findall(r"__global__ void (\w+)\(([^)]*)\)", code)
    }
    for name, types in kernels.items():
        declared, passed = (
            ", ".join(f"{t} p{i}" for i, t in enumerate(types)),
            ", ".join(f"p{i}" for i in range(len(types))),
        )
        code += (
            f'extern "C" void launch_{name}(unsigned grid, unsigned block, {declared}) {{ blockDim.x = block;'
            "for (blockIdx.x = 0; blockIdx.x < grid; blockIdx.x++)"
            "for (threadIdx.x = 0; threadIdx.x < block; threadIdx.x++)"
            f" {name}({passed}); }}\n"
        )
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernels.so")
        command = ["c++", "-O2", "-Wall", "-Werror", "-shared", "-fPIC", *options, "-x", "c++", "-", "-o", library]
        subprocess.run(command, input=_SHIM + code, text=True, check=True)
        return ctypes.CDLL(str(library)), kernels


def _argument(value, kind):
    if kind.endswith("*"):
        values = inside(value)
        assert values.dtype == _TYPES[kind[:-1]], f"{values.dtype} passed as {kind}"
        assert values.flags.c_contiguous, "a raw kernel ignores strides"
        return ctypes.c_void_p(values.ctypes.data)
    assert type(value) is _TYPES[kind], f"{type(value)} passed as {kind}"
    return np.ctypeslib.as_ctypes_type(value.dtype)(value)


class FakeCupy:
    def __init__(self, devices=1, free=10**9, edit=lambda code: code):
        self.downloads, self.launches, self.used, self._edit = [], [], None, edit
        self.flops, self.peak, self.held, self.copying = 0, 0, {}, []
        runtime = SimpleNamespace(getDeviceCount=lambda: devices, memGetInfo=lambda: (free, free))
        self.cuda = SimpleNamespace(
            runtime=runtime,
            Device=lambda n: SimpleNamespace(use=lambda: setattr(self, "used", n), pci_bus_id=str(n)),
            get_current_stream=lambda: SimpleNamespace(synchronize=self._finish_copies),
        )

    def _finish_copies(self):
        while self.copying:
            np.copyto(*self.copying.pop(0))

    def RawModule(self, *, code, options):
        library, kernels = _build(self._edit(code), options)

        def get_function(name):
            def launch(grid, block, arguments):
                assert grid[0] > 0 and 0 < block[0] <= 1024
                self.launches.append(name)
                values = (_argument(value, kind) for value, kind in zip(arguments, kernels[name], strict=True))
                getattr(library, f"launch_{name}")(int(grid[0]), block[0], *values)

            return launch

        return SimpleNamespace(get_function=get_function)

    def asnumpy(self, array):
        self._finish_copies()
        self.downloads.append(inside(array).size)
        return inside(array).copy()

    get_default_memory_pool = staticmethod(lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None))

    # There is no `asarray`: CuPy's keeps a pinned copy on the host.
    def empty(self, shape, dtype):
        return DeviceArray(np.full(shape, -7, dtype), self)

    def zeros(self, shape, dtype):
        return DeviceArray(np.zeros(shape, dtype), self)

    def ascontiguousarray(self, array):
        return DeviceArray(np.ascontiguousarray(inside(array)), self)

    def concatenate(self, arrays):
        return DeviceArray(np.concatenate([inside(array) for array in arrays]), self)

    def argsort(self, array):
        return DeviceArray(np.argsort(inside(array), kind="stable"), self)


def on_stand_ins(job, folder, ranks):
    """Design with a stand-in for each rank. Returns the summary, and each one's flops and peak bytes."""
    program = f"""
import json, pathlib, sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
import cupy_double, hpc_erto
sys.modules["cupy"] = cupy = cupy_double.FakeCupy({ranks}, 10**10)
hpc_erto.design({str(job)!r}, {str(folder)!r}, overrides={{"compute.device": "gpu", "output.report": False}})
pathlib.Path({str(folder)!r}, f"device{{cupy.used}}").write_text(json.dumps(dict(flops=cupy.flops, bytes=cupy.peak)))
"""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    subprocess.run([*launcher, sys.executable, "-c", program], check=True)
    devices = [json.loads((folder / f"device{number}").read_text()) for number in range(ranks)]
    return json.loads((folder / "summary.json").read_text()), devices


if __name__ == "__main__":
    from hpc_erto.cli import main

    sys.modules["cupy"] = FakeCupy(1, 10**10)
    main()
