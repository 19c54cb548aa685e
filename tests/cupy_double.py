"""A strict stand-in for CuPy. Its arrays refuse host arrays, and its kernels are score.cu built for the host."""

import ctypes
import re
import subprocess
import tempfile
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

    def __init__(self, values):
        self._values = values

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion of a device array to NumPy")

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        return DeviceArray(self._values[tuple(k if isinstance(k, int | slice) else inside(k) for k in parts)])

    def __matmul__(self, other):
        return DeviceArray(self._values @ inside(other))

    def __neg__(self):
        return DeviceArray(-self._values)

    @property
    def T(self):
        return DeviceArray(self._values.T)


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
        runtime = SimpleNamespace(getDeviceCount=lambda: devices, memGetInfo=lambda: (free, free))
        self.cuda = SimpleNamespace(
            runtime=runtime, Device=lambda n: SimpleNamespace(use=lambda: setattr(self, "used", n))
        )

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
        self.downloads.append(inside(array).size)
        return inside(array).copy()

    get_default_memory_pool = staticmethod(lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None))
    asarray = staticmethod(lambda values: DeviceArray(np.array(values)))
    empty = staticmethod(lambda shape, dtype: DeviceArray(np.full(shape, -7, dtype)))
    zeros = staticmethod(lambda shape, dtype: DeviceArray(np.zeros(shape, dtype)))
    ascontiguousarray = staticmethod(lambda array: DeviceArray(np.ascontiguousarray(inside(array))))
    concatenate = staticmethod(lambda arrays: DeviceArray(np.concatenate([inside(array) for array in arrays])))
    argsort = staticmethod(lambda array: DeviceArray(np.argsort(inside(array), kind="stable")))
