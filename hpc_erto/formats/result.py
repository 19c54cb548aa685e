"""result.h5: everything that a finished design holds. docs/formats.md lists its content."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field.roll_along import Spread
from hpc_erto.formats.summary import Summary
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Wiring, counting_labels
from hpc_erto.formats.text.files import replacing
from hpc_erto.survey.sequence import Sequence

FORMAT_VERSION = 4
FILE_NAME = "result.h5"
_FACTORS = {"sequence": "geometric_factors", "conventional": "conventional_factors"}  # the datasets of each one's K


@dataclass(frozen=True, eq=False)
class Result:
    """A result holds all of a finished design. Cell values are (layers, y, x), and NaN where there is no cell."""

    summary: Summary
    job: dict[str, Any]  # with every default filled in
    identity: dict[str, str]  # what the result depends on
    versions: dict[str, str]
    electrodes: np.ndarray  # (count, 3) in the user's coordinates
    local_electrodes: np.ndarray  # in the frame of the cells
    frame: np.ndarray  # (4, 3): the frame's origin and its three axes
    buried: np.ndarray
    addresses: np.ndarray  # on the cable, by electrode
    remotes: np.ndarray  # (2, 3) in the user's coordinates; inf at infinity
    sequence: Sequence  # with its geometric factors
    conventional: Sequence  # the distinct readings of the survey that it is compared with, likewise
    cell_x: np.ndarray  # edges, in the frame
    cell_y: np.ndarray  # (−inf, inf) for a 2.5-D model
    cell_depth: np.ndarray
    cell_z: np.ndarray  # (layers + 1, y + 1, x + 1): local elevation of the corners
    cell_weights: np.ndarray
    resolution: np.ndarray
    resolution_conventional: np.ndarray
    resolution_comprehensive: np.ndarray
    history: np.ndarray  # rows of measurements, S_r or the expected error, and electrodes used, as the design grew
    # Format version 1 lacks these.
    error: np.ndarray | None = None  # by cell: the expected error of ln ρ
    error_conventional: np.ndarray | None = None
    names: dict[str, Any] | None = None  # the electrodes' labels and cables, and whether the addresses are a guess
    change: np.ndarray | None = None  # by cell: of ln ρ, as `adapt` found it
    monitoring: dict[str, Any] | None = None  # what the next `adapt` needs
    # Format version 2 lacks these.
    spreads: list[Spread] = field(default_factory=list)  # of a roll-along
    changes: np.ndarray | None = None  # `change` in each of the cycles that monitoring["shown"] numbers
    # Rows of seconds, S_r and the expected error of shorter and longer surveys, if the design was made with a report.
    outlook: np.ndarray | None = None
    outlook_conventional: np.ndarray | None = None

    @property
    def planar(self) -> bool:
        """Return whether the model is a 2.5-D section."""
        return bool(np.isinf(self.cell_y[0]))

    def survey(self) -> SurveyFile:
        """Return the electrodes and the sequence as a file to write."""
        names = self.names or {"labels": counting_labels(len(self.electrodes)), "cables": None, "guessed": False}
        return SurveyFile(
            names["labels"], NO_READINGS, self.electrodes, buried=self.buried, title=self.job["output"]["title"],
            format="result", wiring=Wiring.of(self.addresses, names["cables"], names["guessed"]), remotes=self.remotes,
        ).holding(self.sequence)  # fmt: skip


def write_hdf5(path: Path, content: dict[str, Any]) -> None:
    """Write arrays as datasets with checksums, and the rest as JSON text.

    The file is built in memory, because HDF5 does not recover well from a full disk.
    """
    memory = io.BytesIO()
    with h5py.File(memory, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, value in content.items():
            if isinstance(value, np.ndarray):
                file.create_dataset(name, data=value, fletcher32=value.size > 0)
            else:
                file[name] = json.dumps(value)
    with replacing(path) as partial:
        partial.write_bytes(memory.getvalue())


@contextmanager
def reading_hdf5(path: Path, advice: str) -> Iterator[dict[str, Any]]:
    """Give what `write_hdf5` wrote. Whatever fails within the block is reported as damage to the file."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}, from a later hpc-erto; upgrade to read it")
            yield {name: item[()] if item.shape else json.loads(item[()]) for name, item in file.items()}
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({str(error)[:100]}); {advice}") from None


def _spread_tables(spreads: list[Spread]) -> dict[str, np.ndarray]:
    """Return a roll-along's datasets: the places by position, and the readings and their K by row."""
    if not spreads:
        return {}
    sequences = [spread.sequence for spread in spreads]
    rows = [
        np.column_stack([np.full(len(own), position), own.commands, own.exchanged, own.numbers])
        for position, own in enumerate(sequences, 1)
    ]
    return {
        "spread_places": np.array([[spread.offset, *spread.remotes] for spread in spreads]),
        "spread_readings": np.vstack(rows).astype(np.int32),
        "spread_factors": np.concatenate([own.values["k"] for own in sequences]),
    }


def _spreads_in(content: dict[str, Any], placed: np.ndarray) -> list[Spread]:
    """Take a roll-along's datasets out of a file's content, and return its spreads."""
    places, table, factors = (content.pop(f"spread_{name}", []) for name in ("places", "readings", "factors"))
    spreads = []
    for position, points in enumerate(places, 1):
        own = table[:, 0] == position
        sequence = Sequence.from_numbers(table[own, 3:], len(content["electrodes"]), placed, table[own, 2] > 0)
        spreads.append(
            Spread(points[0], points[1:], replace(sequence, commands=table[own, 1], values={"k": factors[own]}))
        )
    return spreads


def write_result(folder: Path, result: Result) -> None:
    """Write result.h5 into the folder, with the sequences as the electrode numbers that files have."""
    content = {each.name: getattr(result, each.name) for each in fields(Result)}
    content |= _spread_tables(content.pop("spreads"))
    for name, factors in _FACTORS.items():
        content |= {name: content[name].numbers, factors: content[name].values["k"]}
    write_hdf5(folder / FILE_NAME, content | {"commands": result.sequence.commands})


def read_result(folder: Path) -> Result:
    """Read the result.h5 of any released format version, from its folder or its own path."""
    path = folder if folder.is_file() else folder / FILE_NAME
    if not path.is_file():
        raise InputError(f"{folder} holds no {FILE_NAME}; run `hpc-erto design JOB -o {folder}` first")
    with reading_hdf5(path, "design again with --overwrite") as content:
        # Format version 1 has the remotes only in its job.
        stated = [content["job"]["electrodes"].get(f"remote_{role}", [np.inf] * 3) for role in ("current", "potential")]
        placed = np.isfinite(content.setdefault("remotes", np.array(stated))).all(axis=1)
        for name, factors in _FACTORS.items():
            readings = Sequence.from_numbers(content[name], len(content["electrodes"]), placed)
            content[name] = replace(readings, values={"k": content.pop(factors)})
        content["sequence"] = replace(content["sequence"], commands=content.pop("commands"))
        spreads = _spreads_in(content, placed)
        return Result(**content, spreads=spreads)
