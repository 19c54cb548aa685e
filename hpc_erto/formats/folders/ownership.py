"""Which files in a folder we wrote. A hidden record has their digests, so that one that was edited is the user's."""

import hashlib
import json
import re
from contextlib import suppress
from pathlib import Path

FOLDER = ".hpc-erto"
_OF_RESULT = "folder.json"
# What the results of format versions 1 to 3 may hold. They have no record.
_UNRECORDED = {
    "result.h5": r"summary\.json|result\.h5|report\.html|trial\.(h5|json)|(sequence|electrodes|wiring|references)\.csv"
    r"|roll_along_(sequence|electrodes|positions)\.csv|season/(cycles\.csv|baseline\.h5|cycle_\d+\.h5)"
    r"|exports/(abem|csv|e4d|electre|ohmpi|res[23]dinv|resipy|supersting|unified|vtk)(_position_\d+)?(_\d+_of_\d+)?"
    r"(_wiring|_spread|_electrodes)?\.(xml|csv|srv|txt|dat|cmd|ohm|vtk)",
    "fit.csv": r"summary\.json|report\.html|model\.(csv|vtu)|fit\.csv",
}

Digests = dict[str, str]
"""By a file's name within its folder."""


def digest(path: Path) -> str | None:
    """Return a digest of a file's content, or None if there is no such file."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def record_name(owner: str) -> str:
    """Return the name of the record of the file `owner` and its companions, or without one, of the folder's result."""
    return f"{FOLDER}/{owner}.file.json" if owner else f"{FOLDER}/{_OF_RESULT}"


def _read(path: Path) -> Digests:
    with suppress(OSError, ValueError, TypeError):
        names = dict(json.loads(path.read_bytes()))
        return {
            name: value for name, value in names.items() if not (Path(name).is_absolute() or ".." in Path(name).parts)
        }
    return {}


def has_unrecorded_result(folder: Path) -> bool:
    """Return whether the folder holds a result without a record."""
    return not (folder / record_name("")).exists() and any((folder / mark).exists() for mark in _UNRECORDED)


def written(folder: Path, owner: str) -> Digests:
    """Return what was last written for this owner."""
    if owner or not has_unrecorded_result(folder):
        return _read(folder / record_name(owner))
    pattern = "|".join(names for mark, names in _UNRECORDED.items() if (folder / mark).exists())
    names = (
        path.relative_to(folder).as_posix() for each in ("*", "exports/*", "season/*") for path in folder.glob(each)
    )
    return {name: found for name in names if re.fullmatch(pattern, name) and (found := digest(folder / name))}


def written_beside(folder: Path, owner: str) -> set[tuple[str, str]]:
    """Return the names and digests of what was written for the other files of a folder, such as a table they share."""
    others = set((folder / FOLDER).glob("*.file.json")) - {folder / record_name(owner)} if owner else set()
    return {item for record in others for item in _read(record).items()}
