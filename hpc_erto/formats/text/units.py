"""The units that headings give. One that is not known is refused, never taken for 1."""

import math
import re

from hpc_erto.errors import InputError

_LENGTHS = {
    r"m|met(er|re)s?|m(asl|amsl|aod|od|ahd|nn|nhn|ngf|nap|bgl|bgs|ü\w*|utm)|utm|local|asl|amsl": 1.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"km|kilomet(er|re)s?": 1000.0,
    r"(int|intl|international)?(ft|feet|foot)": 0.3048,
    r"us(survey)?(ft|feet|foot)|ftus|sft": 1200 / 3937,
    r"in|inch(es)?": 0.0254,
}
_PREFIXES = {
    "": 1.0, "giga": 1e9, "g": 1e9, "mega": 1e6, "meg": 1e6, "kilo": 1e3, "kil": 1e3, "k": 1e3, "milli": 1e-3,
    "m": 1e-3, "micro": 1e-6, "micr": 1e-6, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "nano": 1e-9, "n": 1e-9,
}  # fmt: skip
_OHM = "ohms?|ω"
_BASES = {"r": _OHM, "contact": _OHM, "u": "v|volts?", "i": "a|amps?|amp[eè]res?", "time": "s|secs?|seconds?"}
_OTHERS = {
    "err": {"%|percent|pct": 0.01, "‰|permill?e?": 0.001, "fraction|rel|relative|1": 1.0},
    "time": {"min|mins|minutes?": 60.0, "h|hrs?|hours?": 3600.0},
}
_MILLIRADIANS = {"mrad": 1.0, "rad": 1000.0, "deg|degrees?|°": 1000 * math.pi / 180}
_LENGTH_COLUMN = re.compile(r"[xyz][abmn]?|depth|k")


def _bare(unit: str) -> str:
    """Return a unit in lower case and without separators. Only before an ohm does a capital M mean a million."""
    unit = re.sub(r"[-\s._*·×]", "", unit)
    return re.sub(r"^M(?=[Oo]hm|Ω|\u2126)", "mega", unit).lower()


def _looked_up(table: dict[str, float], unit: str) -> float | None:
    return next((scale for pattern, scale in table.items() if re.fullmatch(pattern, unit)), None)


def _scale(name: str, unit: str) -> float | None:
    bare = _bare(unit)
    if _LENGTH_COLUMN.fullmatch(name):
        return _looked_up(_LENGTHS, bare)
    if name == "rhoa" and (parts := re.fullmatch(f"(.*?(?:{_OHM}))(.+)", bare)):
        ohms = _scale("r", parts[1])
        metres = _looked_up(_LENGTHS, parts[2])
        return ohms and metres and ohms * metres
    if name in _BASES and (parts := re.fullmatch(f"({'|'.join(_PREFIXES)})(?:{_BASES[name]})", bare)):
        return _PREFIXES[parts[1]]
    return _looked_up(_OTHERS.get(name, {}), bare)


def fits(name: str, unit: str) -> bool:
    """Return whether the unit is one of the column of that name."""
    return _scale(name, unit) is not None


def metres_in(unit: str, what: str) -> float:
    """Return the metres in a unit of length, or raise InputError about `what` has that unit."""
    if unit.lower() in ("deg", "degrees", "°"):
        raise InputError(f"{what} is in degrees; project it to metres, or drop the unit and set electrodes.coordinates")
    if (metres := _scale("x", unit) if _bare(unit) else 1.0) is None:
        raise InputError(f"{what} has the unit '{unit}', which is not known; write m, cm, mm, km, ft, US ft or in")
    return metres


def milliradians_in(unit: str) -> float | None:
    """Return the milliradians in a unit of phase, and None for any other, such as one of chargeability."""
    return _looked_up(_MILLIRADIANS, _bare(unit))


def scale_of(name: str, unit: str, source: str) -> float:
    """Return the factor that turns a column's unit into ohm, ohm-metres, volts, amperes or a fraction."""
    if name.startswith("ip") or not _bare(unit):
        return 1.0
    if unit.startswith("MOHM"):
        raise InputError(f"{source}: the unit '{unit}' of column '{name}' may be milli or mega; write mOhm or MOhm")
    if (scale := _scale("r" if name == "err" and fits("r", unit) else name, unit)) is None:
        raise InputError(
            f"{source}: column '{name}' has the unit '{unit}', which is not known; convert it, and remove the unit"
        )
    return scale
