"""Reading a job: TOML, `--set` overrides, and errors that name the key."""

import hashlib
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from hpc_erto.errors import InputError, suggestion
from hpc_erto.formats.folders.inputs import note_input
from hpc_erto.formats.text.files import read_text
from hpc_erto.job.schema import Job

MAX_JOB_BYTES = 10_000_000
JobSource = str | Path | Mapping[str, Any]

# Overriding one of these keys replaces whichever of its alternatives the file gives.
_ALTERNATIVES = {
    "electrodes": {"line", "grid", "file"},
    "candidates": {"max_dipole_n", "max_geometric_factor"},
    "design": {"measurements", "relative_resolution", "injections", "minutes"},
}


def load_job(source: JobSource, overrides: Mapping[str, Any] | None = None) -> Job:
    """Return a job from a TOML file or a mapping, with overrides keyed like "design.measurements"."""
    if isinstance(source, Mapping):
        name = "the job"
        folder = Path()
        data = _lower_keys(source)
    else:
        name = str(source)
        folder = Path(source).parent
        data = _lower_keys(_read_toml(Path(source)))
    for key, value in (overrides or {}).items():
        _override(data, key, _lower_keys(value))
    try:
        job = Job.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{name}: {_explain(error)}") from None
    if job.output.title is None:
        job = job.changed("output", title="Survey design" if isinstance(source, Mapping) else Path(source).stem)
    return job


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """Return the overrides in `section.key=value` strings. A value is TOML, or else a bare word."""
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or "." not in key:
            raise InputError(f"--set {setting}: should look like section.key=value, as in design.measurements=500")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key.strip()] = text.strip()
    return overrides


def plain(job: Job) -> dict[str, Any]:
    """Return the job as JSON data that `load_job` takes back."""
    data = job.model_dump(exclude_none=True, exclude={"scenarios"})
    if job.scenarios:  # their defaults would replace the job's own keys
        data["scenarios"] = [scenario.model_dump(exclude_unset=True) for scenario in job.scenarios]
    return json.loads(json.dumps(data, default=str))


def file_identity(key: str, path: Path) -> str:
    """Return a short digest of the content of the file that a key names."""
    note_input(path)
    try:
        with path.open("rb") as file:
            return "file " + hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}") from None


def identity(job: Job) -> dict[str, str]:
    """Return what decides a job's result, by key. Files count by their content, so a job may move.

    Defaults are left out, so that a key added by a later release does not disown older checkpoints.
    """

    def flatten(prefix: str, value: Any) -> Iterable[tuple[str, str]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from flatten(f"{prefix}.{key}".lstrip("."), item)
        elif prefix == "scenarios":
            for number, scenario in enumerate(job.scenarios, 1):
                yield from flatten(f"scenarios[{number}]", scenario.model_dump(exclude_unset=True))
        elif isinstance(value, Path):
            yield prefix, file_identity(prefix, value)
        else:
            yield prefix, json.dumps(value, default=partial(file_identity, prefix))

    keys = dict(flatten("", job.model_dump(exclude={"compute", "output"}, exclude_defaults=True)))
    if job.design.minutes and "seconds_per_injection" in job.instrument.model_fields_set:  # even if it is the default
        keys["instrument.seconds_per_injection"] = json.dumps(job.instrument.seconds_per_injection)
    if job.ground.survey and "deviation" in job.prior.model_fields_set:  # or else it would be estimated
        keys["prior.deviation"] = json.dumps(job.prior.deviation)
    return {key: value for key, value in keys.items() if not key.startswith("trial.")}


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_JOB_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its tables or lists are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        hint = ""
        if re.search(r"=\s*-?\d+,\d", line):
            hint = "; write decimals with a point"
        elif "\\" in line:
            hint = "; write paths with forward slashes, or in 'single quotes'"
        elif re.search("[“”‘’]", line):
            hint = '; use straight "quotes"'
        raise InputError(f"{path} is not valid TOML: {error}{f': {line}' if line else ''}{hint}") from None


def _lower_keys(value: Any) -> Any:
    if isinstance(value, Mapping):
        lowered = {str(key).lower(): _lower_keys(item) for key, item in value.items()}
        if len(lowered) < len(value):
            raise InputError(f"one of the keys {', '.join(value)} is given twice, in different letter case")
        return lowered
    return [_lower_keys(item) for item in value] if isinstance(value, list | tuple) else value


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.lower().split(".")
    table = data
    for section in sections:
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {key}: '{section}' is a value, not a section")
    if len(sections) == 1 and last in _ALTERNATIVES.get(sections[0], ()):
        for other in _ALTERNATIVES[sections[0]]:
            table.pop(other, None)
    table[last] = value


def _section_in(annotation: Any) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _explain(error: ValidationError) -> str:
    """Return the first fault in words. A misspelt key comes before the missing key that it causes."""
    faults = error.errors()
    fault = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
    section: Any = Job
    key = ""
    for part in fault["loc"]:
        if isinstance(part, int):
            key += f"[{part + 1}]"
        elif section is not None:  # beyond the sections, a location names the members of a union
            key += f".{part}" if key else part
            if part not in section.model_fields:
                homes = [name for name, field in Job.model_fields.items() if part in _keys(field.annotation)]
                advice = f"it belongs in [{homes[0]}]" if homes else suggestion(part, section.model_fields)
                return f"unknown key '{key}'; {advice}"
            section = _section_in(section.model_fields[part].annotation)
    message = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if fault["type"] == "missing":
        return f"'{key}' is missing"
    if fault["type"] == "model_type":
        message = f"should be a table with the keys {', '.join(section.model_fields)}"
    if fault["type"] == "literal_error" and isinstance(fault["input"], str):
        choices = re.findall(r"'([\w-]+)'", message)
        message = f"is not known; {suggestion(fault['input'], choices)}" if choices else message
    for other in faults[1:]:
        if other["type"] == "literal_error" and other["loc"][:-1] == fault["loc"][:-1] and "[" in str(other["loc"][-1]):
            message += f", or {other['ctx']['expected']}"
    if not key:
        return message
    return f"{key}: {message}" if isinstance(fault["input"], dict) else f"{key} = {fault['input']!r:.80} {message}"


def _keys(annotation: Any) -> Iterable[str]:
    return _section_in(annotation).model_fields
