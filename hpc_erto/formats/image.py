"""image.h5: all that is needed to draw or export an inversion's image again."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.result import reading_hdf5, write_hdf5
from hpc_erto.formats.text.files import write_csv
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.survey.layout import Frame

FILE_NAME = "image.h5"


@dataclass(frozen=True, eq=False)
class StoredImage:
    """A stored image has its values as (layers, y, x), with NaN where there is no cell."""

    title: str
    summary: dict[str, Any]
    frame: np.ndarray  # its origin, and the rows of its rotation
    electrodes: np.ndarray  # this and the next four are local
    x: np.ndarray
    y: np.ndarray  # endless in a section
    depth: np.ndarray
    z: np.ndarray  # the corners' elevations
    centres: np.ndarray  # (layers, y, x, 3) in the user's coordinates
    resistivity: np.ndarray  # Ωm
    error: np.ndarray  # of ln ρ
    seen: np.ndarray  # the share of the job's prior variance that the readings remove
    counted: np.ndarray  # bool by layer: it has cells of the target, or under the electrodes
    residuals: np.ndarray  # by reading, in standard deviations
    outliers: np.ndarray

    @property
    def local_frame(self) -> Frame:
        """Return the frame of the local coordinates."""
        return Frame(self.frame[0], self.frame[1:])

    def write(self, folder: Path) -> None:
        """Write it into the folder."""
        write_hdf5(folder / FILE_NAME, vars(self))

    def write_table(self, path: Path, chosen: np.ndarray | bool = True) -> None:
        """Write the centre, resistivity and error of each cell, or of the `chosen` ones."""
        kept = np.isfinite(self.resistivity) & chosen
        rows = zip(self.centres[kept].tolist(), self.resistivity[kept], self.error[kept], strict=True)
        table = ([*map(decimal, centre), f"{ohm_metres:.6g}", f"{error:.4g}"] for centre, ohm_metres, error in rows)
        write_csv(path, [*"xyz", "resistivity", "error"], table)

    def write_mesh(self, path: Path, chosen: np.ndarray | bool = True) -> None:
        """Write the cells, or the `chosen` ones, for ParaView."""
        from hpc_erto.formats.programs.meshes import write_cells

        planar = bool(np.isinf(self.y[0]))
        y = np.zeros(2) if planar else self.y
        corners = self.local_frame.to_world(np.stack(np.broadcast_arrays(self.x, y[:, None], self.z), axis=-1))
        values = {"resistivity": np.where(chosen, self.resistivity, np.nan), "error": self.error, "seen": self.seen}
        write_cells(path, corners, planar, values)


def holds_image(path: Path) -> bool:
    """Return whether this is an inversion's folder, or its image.h5."""
    return path.name == FILE_NAME or any((path / name).is_file() for name in (FILE_NAME, "fit.csv"))


def read_image(path: Path) -> StoredImage:
    """Read an image from its folder or its own path."""
    file = path if path.is_file() else path / FILE_NAME
    if not file.is_file():
        raise InputError(
            f"{path} has no {FILE_NAME} to draw from; its model.csv and model.vtu hold the image, and "
            "`hpc-erto invert --overwrite` makes all three"
        )
    with reading_hdf5(file, "invert again with --overwrite") as content:
        return StoredImage(**content)
