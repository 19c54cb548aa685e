"""Finding GPUs."""

from importlib import import_module
from typing import Any


def find_gpus() -> tuple[Any, int, str]:
    """CuPy, the number of devices that this process may use, and the reason if that is none."""
    try:
        cupy = import_module("cupy")
        return cupy, cupy.cuda.runtime.getDeviceCount(), "no device is visible"
    except ImportError:
        return None, 0, "CuPy does not import; install the 'cuda12' or 'cuda13' extra"
    except RuntimeError as error:  # CUDARuntimeError: no driver, or no device
        return None, 0, f"CUDA reports: {error}"
