"""Finding GPUs, copying to them, and holding them to the CPU."""

from importlib import import_module
from typing import Any

import numpy as np

from hpc_erto.errors import NOTES, InputError
from hpc_erto.parallel.ranks import Ranks


def find_gpus() -> tuple[Any, int, str]:
    """Return CuPy, the number of devices that this process may use, and the reason if that is none."""
    try:
        cupy = import_module("cupy")
        return cupy, cupy.cuda.runtime.getDeviceCount(), "no device is visible"
    except ImportError:
        return None, 0, "CuPy does not import; install the 'cuda12' or 'cuda13' extra"
    except RuntimeError as error:  # CUDARuntimeError: no driver, or no device
        return None, 0, f"CUDA reports: {error}"


def copy_to_device(cupy: Any, array: Any, values: np.ndarray) -> None:
    """Fill a device's array from the host's, and wait for the copy, so that the host's may change or be freed."""
    array.set(values)
    cupy.cuda.get_current_stream().synchronize()


def upload(cupy: Any, values: np.ndarray) -> Any:
    """Return a contiguous array's copy on the device. `cupy.asarray` would keep a pinned host copy as well."""
    array = cupy.empty(values.shape, values.dtype)
    copy_to_device(cupy, array, values)
    return array


def require_agreement(on_device: np.ndarray, on_host: np.ndarray, tolerance: float) -> None:
    """Raise InputError unless a GPU's values are the CPU's, to a `tolerance` of the largest."""
    if not np.abs(on_device - on_host).max() <= tolerance * np.abs(on_host).max():
        raise InputError("the GPU's scores disagree with the CPU's; set compute.device = 'cpu', and report this")


_USABLE = 0.9  # of a device's free memory; the rest is for cuBLAS and for gaps in CuPy's pool


def free_bytes(cupy: Any) -> int:
    """Return the bytes that are free on the device, those in CuPy's pool included."""
    return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()


class Devices:
    """These are the GPUs of a run; "auto" takes them if every rank has one and the job fits. All ranks make it."""

    def __init__(self, name: str, ranks: Ranks) -> None:
        self.cupy: Any = None  # None for the CPU
        self.note: str | None = None  # why GPUs that are there go unused
        self._demanded, self._room = name == "gpu", 0.0
        if name == "cpu":
            return
        cupy, devices, reason = find_gpus()
        if lacking := [why for count, why in ranks.gather((devices, reason)) if not count]:
            if self._demanded:
                raise InputError(f"a GPU was asked for, but {lacking[0]}")
            return
        # Slurm's binding narrows CUDA_VISIBLE_DEVICES, so this picks among the devices that the rank was given.
        device = cupy.cuda.Device(ranks.local_rank % devices)
        device.use()
        sharers = ranks.gather_node(device.pci_bus_id).count(device.pci_bus_id)
        self.cupy, self._room = cupy, _USABLE * min(ranks.gather(free_bytes(cupy) / sharers))

    def reserve(self, needed: float) -> None:
        """Make sure that each rank has so many bytes on its device, or else refuse, or under "auto" use the CPU."""
        if self.cupy is None or needed <= self._room:
            return
        reason = f"each rank needs about {needed / 1e9:.2g} GB of GPU memory, and has {self._room / 1e9:.2g} GB"
        if self._demanded:
            raise InputError(f"{reason}; use more GPUs, limit candidates.reach, or set compute.device = 'cpu'")
        self.cupy, self.note = None, f"the search runs on the CPU, since {reason}"
        NOTES.warning("%s", self.note)
