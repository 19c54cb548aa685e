"""Finding a run's GPUs, and falling back to the CPU where the job allows that."""

from importlib import import_module
from typing import Any

import numpy as np

from hpc_erto.compute.arrays import ArrayModule
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.errors import NOTES, InputError

_USABLE = 0.9  # of a device's free memory; the rest is for cuBLAS and for gaps in CuPy's pool


def find_gpus() -> tuple[Any, int, str]:
    """Return CuPy, the number of devices that this process may use, and the reason if that is none."""
    try:
        cupy = import_module("cupy")
        return cupy, cupy.cuda.runtime.getDeviceCount(), "no device is visible"
    except ImportError:
        return None, 0, "CuPy does not import; install the 'cuda12' or 'cuda13' extra"
    except RuntimeError as error:  # CUDARuntimeError: no driver, or no device
        return None, 0, f"CUDA reports: {error}"


def _opened(cupy: Any, number: int) -> tuple[str, float, str]:
    """Take a device and try it. Return its bus, its free bytes, and why it cannot be used if that is so."""
    from hpc_erto.compute.device_check import require_agreement

    try:
        device = cupy.cuda.Device(number)
        device.use()
        free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
        require_agreement(cupy)
    except Exception as error:  # the driver, cuBLAS, cuSOLVER and NVRTC each load late, and have errors of their own
        return "", 0.0, f"the GPU cannot be used ({str(error).strip().splitlines()[0] if str(error) else repr(error)})"
    return device.pci_bus_id, free, ""


class Devices:
    """The GPUs of a run. "auto" takes them if every rank has one that works and the job fits. All ranks make this."""

    def __init__(self, name: str, ranks: Ranks) -> None:
        self.xp: ArrayModule = np
        self.note: str | None = None  # why GPUs that are there go unused
        self._demanded = name == "gpu"
        self._room = 0.0
        if name == "cpu":
            return
        cupy, devices, reason = find_gpus()
        if lacking := [why for count, why in ranks.gather((devices, reason)) if not count]:
            if self._demanded:
                raise InputError(f"a GPU was asked for, but {lacking[0]}")
            return
        # Slurm's binding narrows CUDA_VISIBLE_DEVICES, so this picks among the devices that the rank was given.
        bus, free, fault = _opened(cupy, ranks.local_rank % devices)
        everyone = ranks.gather(((ranks.node, bus), free, fault))
        if faults := [fault for *_, fault in everyone if fault]:
            self.give_up(faults[0], "check its driver and CUDA's libraries")
            return
        places = [place for place, *_ in everyone]
        self._room = _USABLE * min(free / places.count(place) for place, free, _ in everyone)
        self.xp = cupy

    @property
    def name(self) -> str:
        """Return what a summary calls the device."""
        return "cpu" if self.xp is np else "gpu"

    def give_up(self, reason: str, remedy: str) -> None:
        """Use the CPU from now on, or raise InputError if the job has asked for a GPU."""
        if self._demanded:
            raise InputError(f"{reason}; {remedy}, or set compute.device = 'cpu'")
        self.xp = np
        self.note = f"the job runs on the CPU, since {reason}"
        NOTES.warning("%s", self.note)

    def reserve(self, needed: float) -> None:
        """Make sure that each rank has so many bytes on its device, or else `give_up`."""
        if self.xp is not np and needed > self._room:
            reason = f"each rank needs about {needed / 1e9:.2g} GB of GPU memory, and has {self._room / 1e9:.2g} GB"
            self.give_up(reason, "raise model.cell_size, limit candidates.reach")
