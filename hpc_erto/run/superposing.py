"""Any four-electrode sequence, as data, from measured pole-pole resistances."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.candidates.limits import Limits
from hpc_erto.candidates.usual_arrays import Levels
from hpc_erto.candidates.usual_cables import plain_tracks
from hpc_erto.errors import NOTES, InputError, suggestion
from hpc_erto.field.superposition import PolePole
from hpc_erto.formats.folders.inputs import noting_inputs
from hpc_erto.formats.folders.publishing import publishing_file
from hpc_erto.formats.positions import levelled
from hpc_erto.formats.registry import WRITERS, export_name, read_survey
from hpc_erto.formats.survey_file import SurveyFile, check_readings
from hpc_erto.formats.values import half_space_factors, resistances, with_factor, with_resistances
from hpc_erto.physics.halfspace import transfer
from hpc_erto.site.matching import Matcher
from hpc_erto.site.sequences import read_sequence
from hpc_erto.survey.arrays import ALPHA, BETA, GAMMA, distinct, kinds, stack
from hpc_erto.survey.layout import Layout, check_positions
from hpc_erto.survey.recognise import flat_layout
from hpc_erto.survey.sequence import Sequence
from hpc_erto.survey.symmetry import Symmetry

_CONVENTIONAL = ("wenner", "wenner-schlumberger", "dipole-dipole")
_RANDOM = {"random": None, "random-alpha": ALPHA, "random-beta": BETA, "random-gamma": GAMMA}
_ASSUMED_ERROR = 0.001


@dataclass(frozen=True)
class SuperposeOptions:
    """The flags of `superpose`. Errors are fractions, and the geometric factor is in metres."""

    format: str = "unified"
    errors: str = "propagated"  # or "sum"
    max_error: float = np.inf
    max_geometric_factor: float = np.inf
    pole_error: float | None = None  # for readings that have none
    count: int | None = None
    seed: int = 0
    factor: str | None = None  # how the source's geometric factors were found
    overwrite: bool = False


def _named_sequence(name: str, layout: Layout, options: SuperposeOptions) -> np.ndarray:
    uniform, gradients = transfer(layout.points)
    near = np.pad(~np.eye(layout.count, dtype=bool), (0, 2))
    highest = min(options.max_geometric_factor, 1e9 * layout.spacing)
    limits = Limits(uniform, gradients, uniform[None], near, near, near, float(highest), np.inf, 0.0)
    if name in _CONVENTIONAL:
        plain = Symmetry.generated(layout.count + 2, 1, [])
        return Levels(plain_tracks(layout), [], limits, plain, [name], stack([])).first(options.count or 10**7)
    count = options.count or 20 * layout.count
    random = np.random.default_rng(options.seed)
    arrays = stack([])
    for _ in range(50):
        drawn = limits.admit(random.integers(0, layout.count, (4 * count + 100, 4), np.int32))
        drawn = drawn if _RANDOM[name] is None else drawn[kinds(drawn, layout.points) == _RANDOM[name]]
        if len(arrays := distinct(stack([arrays, drawn]))) >= count:
            break
    return arrays[:count]


def _sequence(name: str, data: SurveyFile, options: SuperposeOptions) -> Sequence:
    """Return the readings of a file, with any geometric factors that it has, or those of a named sequence."""
    layout = flat_layout(data.coordinates("superposition"))
    if Path(name).exists():
        return read_sequence(Path(name), Matcher(data, layout))
    if name not in (*_CONVENTIONAL, *_RANDOM):
        raise InputError(
            f"{name} is no file, nor the name of a sequence; {suggestion(name, [*_CONVENTIONAL, *_RANDOM])}"
        )
    return Sequence.on(layout, _named_sequence(name, layout, options))


def _errors(data: SurveyFile, source: Path, stated: float | None) -> np.ndarray:
    errors = np.nan_to_num(data.values.get("err", np.zeros(len(data.numbers))))
    if stated is None and not errors.any():
        message = "%s gives no errors, so %g %% is assumed for each reading; set another with --pole-error"
        NOTES.warning(message, source, 100 * _ASSUMED_ERROR)
    # An instrument rounds small errors to zero; those readings are as good as the best that has one.
    usual = errors[errors > 0].min() if errors.any() else _ASSUMED_ERROR
    return np.where(errors > 0, errors, stated or usual)


def superpose_file(source: Path, sequence: str, path: Path, options: SuperposeOptions) -> dict[str, Any]:
    """Write a sequence's data as superposed from pole-pole readings, and return what was kept and lost."""
    with noting_inputs(), publishing_file(path, options.overwrite) as staged:
        return _superpose(source, sequence, staged, options)


def _superpose(source: Path, sequence: str, path: Path, options: SuperposeOptions) -> dict[str, Any]:
    name = export_name(options.format)
    if name not in WRITERS or WRITERS[name].instrument:
        raise InputError(f"'{name}' cannot hold data; use unified, res2dinv, res3dinv, e4d, resipy or csv")
    if options.errors not in ("propagated", "sum"):
        raise InputError(f"--errors {options.errors} is not known; choose propagated or sum")
    data = levelled(with_resistances(with_factor(read_survey(source), options.factor)))
    positions = data.coordinates("superposition")
    check_positions(positions, str(source))
    check_readings(data.numbers, source)
    errors = _errors(data, source, options.pole_error)
    poles = PolePole.from_readings(data.sequence(), resistances(data, source), errors, str(source))
    wanted = _sequence(sequence, data, options)
    flat = half_space_factors(data.holding(wanted).having(remotes=np.full((2, 3), np.inf)))
    given = wanted.values.get("k")
    # A design's own factors know its topography or tank, but only hold if it was made at this scale.
    factors = given if given is not None and 0.8 < np.median(np.abs(given / flat)) < 1.25 else flat
    values = poles.superposed(wanted.arrays)
    with np.errstate(invalid="ignore"):
        apparent = factors * values["r"]
    highest = min(options.max_geometric_factor, 1e9 * np.ptp(positions, axis=0).max())
    faults = {
        "missing_pairs": np.isnan(values["r"]),
        "geometric_factor": ~(np.abs(factors) <= highest),
        "error": values[options.errors] > options.max_error,
        "negative_resistivity": apparent <= 0,
    }
    kept = np.ones(len(wanted), bool)
    figures = {"arrays": len(wanted)}
    for reason, fault in faults.items():
        figures[f"lost_to_{reason}"] = int((fault & kept).sum())
        kept &= ~fault
    if not kept.any():
        raise InputError(
            "no array is left: " + ", ".join(f"{key.replace('_', ' ')} {n:,}" for key, n in figures.items())
        )
    columns = {"r": values["r"], "k": factors, "rhoa": apparent, "err": values[options.errors]}
    if name == "csv":
        columns |= {"err_sum": values["sum"], "err_propagated": values["propagated"]}
    superposed = data.holding(replace(wanted, values=columns).taking(kept))
    WRITERS[name].write(path, superposed.having(commands=None, title=f"Superposed from {source.name}"))
    medians = {f"median_error_{kind}": float(np.median(values[kind][kept])) for kind in ("sum", "propagated")}
    return figures | {"readings": int(kept.sum())} | medians
