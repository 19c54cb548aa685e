"""The job that we recommend for the field, with what can be learnt from a file of the user's."""

import json
import os
from contextlib import suppress
from pathlib import Path
from string import Template

import numpy as np

from hpc_erto.errors import InputError, suggestion
from hpc_erto.field.instruments import INSTRUMENTS, rules_for
from hpc_erto.field.noise import MODELLING_ERROR, USUAL_NOISE
from hpc_erto.formats.checking import channels_in, examine, timing_in
from hpc_erto.formats.registry import WRITERS, formats_of, read_survey
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.values import half_space_factors, rough_resistances

_OBJECTIVE = "error"  # docs/validation.md has the trials behind this choice
_INJECTIONS_PER_ELECTRODE = 2
_USUAL_COUNT = 32
_FEWEST_VALUES = 20  # different ones, in a file of data rather than of placeholders
_NOISE = "{mark}[noise]".ljust(49) + "# the error of R is a + b |R|; a follows from the current\n{mark}b = {b}"
# The instruments that write these formats of data.
_MADE_BY = dict.fromkeys(("supersting-data", "supersting-contacts", "urf"), "supersting")
_MADE_BY |= {"abem-data": "abem", "das-1": "das-1", "prime": "prime"}


def _from_file(survey: SurveyFile, source: Path, name: str) -> dict[str, str]:
    survey.coordinates(f"a job from {source}")
    keys = {"electrodes": f"file = {name}"}
    measured = False
    if not survey.in_metres:
        raise InputError(f"{source} is in electrode spacings; run init without it, and set electrodes.file and scale")
    with suppress(InputError):  # it may hold no values
        apparent = np.abs(rough_resistances(survey, source) * survey.values.get("k", half_space_factors(survey)))
        if (known := np.isfinite(apparent) & (apparent > 0)).any():
            keys["resistivity"] = str(float(f"{np.median(apparent[known]):.3g}"))
            measured = len(np.unique(apparent[known].round(3))) >= _FEWEST_VALUES
    noise = examine(survey, source)[1] or USUAL_NOISE
    keys["noise"] = _NOISE.format(b=round(noise.at_least(MODELLING_ERROR).b, 3), mark="# " if measured else "")
    if measured:
        keys["survey"] = f"survey = {name}  # its image, noise and prior are designed for; it is quicker without"
    if timing_in(survey, 1):
        keys["calibration"] = f"calibration = {name}"
    if len(survey.numbers) and (remotes := int((survey.numbers == 0).sum(axis=1).min())):
        keys["arrays"] = json.dumps(["pole-dipole" if remotes == 1 else "pole-pole"])
    return keys


def starter(path: Path, source: Path | None, model: str | None, minutes: float | None) -> str:
    """Return the text of a job that will be saved at `path`."""
    keys = {
        "electrodes": f"line = {{ count = {_USUAL_COUNT}, spacing = 1.0 }}",
        "resistivity": "100.0",
        "noise": _NOISE.format(b=USUAL_NOISE.b, mark=""),
        "survey": '# survey = "earlier.stg"                   # design for the image of an earlier survey',
        "calibration": '# calibration = "earlier.stg"              # for its times, currents and contact resistances',
        "arrays": '["four-electrode"]',
        "channels": "# channels = 2                               # if yours has fewer than the largest of its make",
    }
    count = _USUAL_COUNT
    channels = None
    if source:
        survey = read_survey(source)
        name = str(source.absolute())
        with suppress(ValueError):  # on another drive
            name = os.path.relpath(source, path.parent)
        keys |= _from_file(survey, source, json.dumps(Path(name).as_posix(), ensure_ascii=False))
        if not name.isprintable():
            raise InputError(f"a job cannot hold the name {name!a}, which is not UTF-8; rename the file")
        count = len(survey.labels)
        writer = WRITERS.get(survey.format)
        made_by = _MADE_BY.get(survey.format) or (writer.instrument if writer else None)
        channels = channels_in(survey) if not model or model.lower() == (made_by or "syscal") else None
        model = model or made_by
    model = (model or "syscal").lower()
    if model not in INSTRUMENTS:
        raise InputError(f"--instrument {model} is not known; {suggestion(model, INSTRUMENTS)}")
    if channels and channels < rules_for({"model": model}).channels:
        keys["channels"] = f"channels = {channels}".ljust(44) + " # as that file's meter has"
    minutes = minutes or np.ceil(_INJECTIONS_PER_ELECTRODE * count * INSTRUMENTS[model].seconds / 60)
    formats = formats_of(model) or ["csv"]
    template = Template(Path(__file__).with_name("starter.toml").read_text(encoding="utf-8"))
    return template.substitute(
        keys, model=model, minutes=f"{minutes:g}", objective=_OBJECTIVE, formats=json.dumps(formats)
    )
