"""Meshes through meshio: reading triangles or tetrahedra and cells' values, and writing cells as VTK."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.folders.inputs import note_input
from hpc_erto.formats.result import Result
from hpc_erto.formats.text.files import MAX_BYTES, replacing
from hpc_erto.formats.text.table import name_and_unit
from hpc_erto.formats.text.units import scale_of

_RESISTIVITY = re.compile(r"(?:log(?:10)?|ln)?[\W_]*(?:resistivity|rho|res(?![a-z])).*", re.IGNORECASE)
_LOGARITHM = re.compile(r"log\W?(?:10)?|(?<![a-z])ln(?![a-z])", re.IGNORECASE)


def _loaded(path: Path) -> meshio.Mesh:
    """Return the file's mesh. R3t calls a type of VTK "integer", which meshio does not know."""
    if path.suffix.lower() != ".vtk":
        return meshio.read(path)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "mesh.vtk")
        plain.write_bytes(re.sub(rb"(?m)^(SCALARS +\S+ +)integer\b", rb"\1int", path.read_bytes()))
        return meshio.read(plain)


def _read(path: Path) -> meshio.Mesh:
    if not path.is_file() or path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is missing, or larger than the limit of {MAX_BYTES / 1e6:,.0f} MB")
    note_input(path)
    try:
        # meshio prints and exits where it cannot read a file, and its parsers raise errors of any kind.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return _loaded(path)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} cannot be read as a mesh ({type(error).__name__}: {error})") from None


def _nodes(mesh: meshio.Mesh, cells: list[np.ndarray], path: Path) -> np.ndarray:
    """Return the (n, 3) nodes, unless they or these cells are damaged."""
    nodes = np.pad(np.asarray(mesh.points, float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    if not np.isfinite(nodes).all() or any(corners.min() < 0 or corners.max() >= len(nodes) for corners in cells):
        raise InputError(f"{path} is damaged: it has NaN coordinates, or elements with nodes that it lacks")
    return nodes


def resistivities_among(columns: dict[str, np.ndarray], source: str) -> np.ndarray | None:
    """Return the Ωm in whichever of these named columns holds resistivities, or their logarithms to the base 10."""
    found = {}
    for name, values in columns.items():
        if _RESISTIVITY.fullmatch(name.strip()) and not _LOGARITHM.search(name):
            found[name] = values * scale_of("rhoa", name_and_unit(name)[1], source)
    if len(plain := [name for name in found if name_and_unit(name)[0] in ("resistivity", "rho", "r")]) == 1:
        return found[plain[0]]
    if not found:
        logarithms = [name for name in columns if _RESISTIVITY.fullmatch(name.strip())]
        if unclear := [name for name in logarithms if "10" not in name]:
            raise InputError(f"{source}: '{unclear[0]}' is a logarithm of no stated base; give the resistivities in Ωm")
        found = {name: 10.0 ** columns[name] for name in logarithms}
    if any(not np.allclose(values, next(iter(found.values())), rtol=1e-3) for values in found.values()):
        raise InputError(f"{source} has several resistivities ({', '.join(found)}); keep one, or call it 'resistivity'")
    return next(iter(found.values()), None)


def _resistivities(mesh: meshio.Mesh, blocks: list[int], path: Path) -> np.ndarray | None:
    columns = {
        name: np.concatenate([np.ravel(data[block]) for block in blocks]) for name, data in mesh.cell_data.items()
    }
    return resistivities_among(columns, str(path))


def read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the (n, 3) nodes, the simplices, and their resistivities in Ωm if the file has them.

    A 2-D mesh lies in x and z.
    """
    mesh = _read(path)
    kind, corners = ("tetra", 4) if any(block.dim == 3 for block in mesh.cells) else ("triangle", 3)
    blocks = [number for number, block in enumerate(mesh.cells) if block.type.startswith(kind)]
    others = {block.type for block in mesh.cells if block.dim >= corners - 1 and not block.type.startswith(kind)}
    if not blocks or others:
        raise InputError(f"{path} should hold only triangles or tetrahedra, not {', '.join(sorted(others)) or 'none'}")
    simplices = np.vstack([mesh.cells[block].data[:, :corners] for block in blocks]).astype(np.int64)
    nodes = _nodes(mesh, [simplices], path)
    if kind == "triangle" and not nodes[:, 2].any():
        nodes = nodes[:, [0, 2, 1]]
    return nodes, simplices, _resistivities(mesh, blocks, path)


def read_cell_resistivities(path: Path, level: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 3) centres of a mesh's cells, which may have any shape, and their resistivities in Ωm.

    A 2-D mesh in x and y has y up, unless it is for a `level` section, as through a trunk.
    """
    mesh = _read(path)
    dimensions = max((block.dim for block in mesh.cells), default=0)
    blocks = [number for number, block in enumerate(mesh.cells) if block.dim == dimensions >= 2]
    if not blocks or (values := _resistivities(mesh, blocks, path)) is None:
        raise InputError(f"{path} has no cell data named 'resistivity'")
    if any(mesh.cells[block].type.startswith("polyhedron") for block in blocks):
        raise InputError(f"{path} holds polyhedra; save the cells' centres as a table of x, y, z and resistivity")
    cells = [np.asarray(mesh.cells[block].data) for block in blocks]
    nodes = _nodes(mesh, cells, path)
    if dimensions == 2 and not level and not nodes[:, 2].any():
        nodes = nodes[:, [0, 2, 1]]
    return np.vstack([nodes[corners].mean(axis=1) for corners in cells]), values


def write_cells(path: Path, corners: np.ndarray, planar: bool, values: dict[str, np.ndarray]) -> None:
    """Write (layers, y, x) values as hexahedra, or as a section of quadrilaterals, but for those whose first is NaN.

    `corners` holds the (layers + 1, y + 1, x + 1, 3) positions of the cells' corners.
    """
    k, j, i = np.nonzero(~np.isnan(next(iter(values.values()))))
    steps = [(1, 0, 0), (1, 0, 1), (0, 0, 1), (0, 0, 0)]
    if not planar:
        steps = [(down, north, east) for down in (1, 0) for north, east in ((0, 0), (0, 1), (1, 1), (1, 0))]
    cells = np.column_stack([np.ravel_multi_index((k + a, j + b, i + c), corners.shape[:3]) for a, b, c in steps])
    data = {name: [grid[k, j, i]] for name, grid in values.items()}
    mesh = meshio.Mesh(corners.reshape(-1, 3), [("quad" if planar else "hexahedron", cells)], cell_data=data)
    with replacing(path) as partial:
        mesh.write(partial, "vtu" if path.suffix.lower() == ".vtu" else "vtk42")


def write_resolution(path: Path, result: Result, scale: float = 1.0) -> None:
    """Write a result's cells with their resolution, in the user's coordinates."""
    y = np.zeros(2) if result.planar else result.cell_y
    local = np.stack(np.broadcast_arrays(result.cell_x, y[:, None], result.cell_z), axis=-1)
    names = ("resolution", "resolution_conventional", "resolution_comprehensive", "cell_weights")
    values = {name: getattr(result, name) for name in names}
    values["relative_resolution"] = values["resolution"] / values["resolution_comprehensive"].clip(1e-10)
    world = result.electrodes[0] + scale * (local @ result.frame[1:] + result.frame[0] - result.electrodes[0])
    write_cells(path, world, result.planar, values)
