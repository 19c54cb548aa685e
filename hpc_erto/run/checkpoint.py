"""checkpoint.h5: the state of a search between two rounds."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.formats.result import reading_hdf5, write_hdf5
from hpc_erto.search.state import State

FILE_NAME = "checkpoint.h5"
# What format versions 1 to 3 kept among their "counters", and its type now.
_COUNTERS = {
    "budget": int, "margin": float, "injections": int, "exhausted": bool, "exchanges": int, "swaps": int,
    "sorted_at": float, "switched": bool, "sweeps": int, "placed": bool, "unstable": bool, "turn": int,
}  # fmt: skip


def _digest(content: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, value in sorted(content.items()):
        digest.update(
            name.encode() + (value.tobytes() if isinstance(value, np.ndarray) else json.dumps(value).encode())
        )
    return digest.hexdigest()


def write_checkpoint(folder: Path, state: State, identity: dict[str, str]) -> None:
    """Write a search's state into the folder, with the identity of its job and a checksum."""
    content = {field.name: getattr(state, field.name) for field in fields(State)} | {"identity": identity}
    write_hdf5(folder / FILE_NAME, content | {"digest": _digest(content)})


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of format versions 1 to 3 as today's. Their trail only served to repeat their rounding."""
    counters = content.pop("counters")
    del content["trail"], content["trail_sizes"]
    content["dipole_scores"] = content.pop("promises", np.empty(0, np.float32))
    content["engine"] = "pairs" if "turn" in counters else "tables"
    return content | {name: _COUNTERS[name](value) for name, value in counters.items()}


def read_checkpoint(folder: Path) -> tuple[State, dict[str, str]]:
    """Return the state in a folder's checkpoint of any released format version, and its job's identity."""
    with reading_hdf5(folder / FILE_NAME, "start again with --overwrite in place of --resume") as content:
        if content.pop("digest") != _digest(content):
            raise ValueError("its checksum does not match")
        identity = content.pop("identity")
        return State(**(_migrated(content) if "counters" in content else content)), identity
