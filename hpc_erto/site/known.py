"""What a job says is known of the ground, for an inversion to keep to."""

from typing import NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.text.table import read_table
from hpc_erto.formats.text.units import scale_of
from hpc_erto.job.ground_keys import GroundKeys, LogKeys
from hpc_erto.physics.ground import Ground
from hpc_erto.site.ground import check_resistivities

_LEAST_ERROR = 0.01  # of a logged ln ρ
_SAMPLES = 2000  # down a log of layers
_BESIDE_THE_LINE = 2.0  # spacings within which a hole tells of a section


class Logs(NamedTuple):
    """The cells that logs pass through."""

    cells: np.ndarray
    resistivities: np.ndarray  # Ωm, the geometric mean in each
    errors: np.ndarray  # deviations of ln ρ


class Known(NamedTuple):
    """What is known of the job's shapes, which `Places.shapes` numbers, and from its logs."""

    errors: np.ndarray  # by shape: the deviation of ln ρ within which it is held, or NaN
    unstated: list[int]  # the shapes whose resistivity is only a default
    logs: Logs


def _samples(log: LogKeys) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the depths of a log, and its Ωm and errors there."""
    if log.file:
        table = read_table(log.file, lambda names: {"depth", "resistivity"} <= names, "depth and resistivity")
        depths = table.quantity("depth")
        resistivities = table.numbers("resistivity", blanks=True) * scale_of(
            "rhoa", table.unit("resistivity"), table.source
        )
        given = np.isfinite(depths) & ~np.isnan(resistivities)
        check_resistivities(np.where(given, resistivities, 1.0), f"{log.file}, row")
        return depths[given], resistivities[given], np.full(given.sum(), log.error)
    bases = np.cumsum([layer.thickness for layer in log.layers])
    depths = bases[-1] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    values = [(layer.resistivity, log.error if layer.error is None else layer.error) for layer in log.layers]
    resistivities, errors = np.array(values)[bases.searchsorted(depths)].T
    return depths, resistivities, errors


def _logged(log: LogKeys, name: str, ground: Ground) -> Logs:
    cells = ground.cells
    frame = ground.layout.frame
    positions = ground.layout.positions
    if log.y is None and (not cells.planar or np.ptp(positions[:, 1]) > ground.layout.spacing / 2):
        raise InputError(f"{name} needs its y, as the electrodes do not lie along x")
    top = frame.to_local(np.array([log.x, positions[0, 1] if log.y is None else log.y, 0.0]))
    if cells.planar and abs(top[1]) > _BESIDE_THE_LINE * ground.layout.spacing:
        raise InputError(f"{name} is {abs(top[1]):.3g} m beside the line, so it tells little of the section")
    depths, resistivities, errors = _samples(log)
    found = cells.containing(cells.in_section(np.column_stack(np.broadcast_arrays(*top[:2], depths))))
    inside = found >= 0
    if not inside.any():
        raise InputError(f"{name} passes through no cell of the model; check its place, and that depths are positive")
    passed, same = np.unique(found[inside], return_inverse=True)
    logarithms = np.log(resistivities[inside])
    means, squares, errors = (
        np.bincount(same, each) / np.bincount(same) for each in (logarithms, logarithms**2, errors[inside])
    )
    spread = np.sqrt((squares - means**2).clip(0))  # a cell of several beds reads as anything between them
    return Logs(passed, np.exp(means), np.hypot(errors, spread / 2).clip(_LEAST_ERROR))


def known_of(keys: GroundKeys, ground: Ground) -> Known:
    """Return what the job's [ground] holds."""
    logs = [_logged(log, f"ground.logs[{number}]", ground) for number, log in enumerate(keys.logs, 1)]
    joined = map(np.concatenate, zip(Logs(np.empty(0, int), np.empty(0), np.empty(0)), *logs, strict=True))
    errors = np.array([keys.error, *(shape.error for shape in keys.shapes)], float)
    return Known(errors, [] if keys.states_background else [0], Logs(*joined))
