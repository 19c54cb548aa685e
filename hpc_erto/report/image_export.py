"""An inversion's image as a picture, a table or a mesh."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import InputError, suggestion
from hpc_erto.formats.folders.inputs import note_input, noting_inputs
from hpc_erto.formats.folders.publishing import SUMMARY, publishing_file
from hpc_erto.formats.image import FILE_NAME, read_image
from hpc_erto.report.image_page import View, image_picture

_FORMATS = ("png", "csv", "vtk")


def export_image(source: Path, name: str, path: Path, view: View, overwrite: bool) -> dict[str, Any]:
    """Write the image in a folder, or the slices of it that the view names, in the format of that name."""
    name = name.lower()
    if name not in _FORMATS:
        raise InputError(f"an image cannot be written as '{name}'; {suggestion(name, _FORMATS)}")
    if view.ohm_metres and name != "png":
        raise InputError("--range is for pictures; a table or a mesh holds the values themselves")
    image = read_image(source)
    if not image.summary["fitted"]:
        raise InputError(f"the image in {source} does not fit its data, as {image.summary['fault']}")
    layers, row = view.slices(image)
    chosen = np.full(image.resistivity.shape, not view.sliced)
    chosen[layers] |= bool(view.depths)
    chosen[:, row] |= view.cut is not None
    with noting_inputs(), publishing_file(path, overwrite) as staged:
        note_input(source, *(source / file for file in (FILE_NAME, SUMMARY, "model.csv", "model.vtu", "fit.csv")))
        if name == "png":
            staged.write_bytes(image_picture(image, view).png)
        else:
            (image.write_table if name == "csv" else image.write_mesh)(staged, chosen)
    return {"cells": int((chosen & np.isfinite(image.resistivity)).sum())}
