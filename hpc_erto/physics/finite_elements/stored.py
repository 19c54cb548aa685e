"""Finite-element responses kept by their content, so that a sweep computes them once."""

import contextlib
import hashlib
import shutil
import tempfile
import zlib
from pathlib import Path

import numpy as np

from hpc_erto.compute.kernels import fields
from hpc_erto.compute.kernels.jit import cache_folder

_LIMIT = 8e9  # bytes; the entries used longest ago go first
# A change to the method is a change of content too.
_SOURCES = ("assembly.py", "boundary.py", "potentials.py", "solution.py", "sources.py", "space.py")


def key(content: list[np.ndarray]) -> str:
    """Return a digest of the arrays and of the method's own source."""
    files = [*map(Path(__file__).with_name, _SOURCES), Path(fields.__file__)]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    for array in content:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:32]


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    return " ".join(f"{name}:{zlib.crc32(np.ascontiguousarray(arrays[name]).data)}" for name in sorted(arrays))


def load(key: str) -> dict[str, np.ndarray] | None:
    """Return the arrays, mapped so that a node's ranks share them; None if they are absent or damaged."""
    folder = cache_folder() / "responses" / key
    try:
        arrays = {path.stem: np.load(path, mmap_mode="r") for path in folder.glob("*.npy")}
        if (folder / "checksum").read_text() != _checksum(arrays):
            return None
        folder.touch()
    except (OSError, ValueError, EOFError):
        return None
    return arrays


def save(key: str, arrays: dict[str, np.ndarray]) -> None:
    """Keep the arrays if there is room; a run never fails for want of a cache."""
    parent = cache_folder() / "responses"
    with contextlib.suppress(OSError):
        parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=parent.parent) as scratch:
            entry = Path(scratch, key)
            entry.mkdir()
            for name, array in arrays.items():
                np.save(entry / f"{name}.npy", array)
            (entry / "checksum").write_text(_checksum(arrays))
            shutil.rmtree(parent / key, ignore_errors=True)
            entry.rename(parent / key)
        total = 0
        for folder in sorted(parent.iterdir(), key=lambda folder: -folder.stat().st_mtime):
            total += sum(path.stat().st_size for path in folder.iterdir())
            if total > _LIMIT and folder.name != key:
                shutil.rmtree(folder)
