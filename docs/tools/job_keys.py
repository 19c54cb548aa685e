"""The tables of job keys, from the schema's types, defaults and docstrings."""

import ast
import inspect
import json
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pages import table
from pydantic import AfterValidator
from pydantic.fields import FieldInfo

from hpc_erto.job.kinds import NameIn, Unit
from hpc_erto.job.schema import Job
from hpc_erto.job.section import Section

_NAMES = {bool: "true or false", int: "whole number", float: "number", str: "text", Path: "file"}
_PLURALS = {int: "whole numbers", float: "numbers", str: "names"}


def _parts(hint: Any) -> Iterator[Any]:
    """Give a type, and every type and marker within it."""
    yield hint
    for argument in get_args(hint):
        yield from _parts(argument)


def _sections_in(hint: Any) -> list[type[Section]]:
    return [part for part in _parts(hint) if isinstance(part, type) and issubclass(part, Section)]


def _bare(hint: Any) -> Any:
    return get_args(hint)[0] if get_origin(hint) is Annotated else hint


def _limits(markers: list[Any]) -> dict[str, float]:
    """Return a type's limits by their names in pydantic, such as "ge" and "max_length"."""
    constraints = [each for marker in markers if isinstance(marker, FieldInfo) for each in marker.metadata]
    names = ("ge", "gt", "le", "lt", "min_length", "max_length")
    return {name: getattr(each, name) for each in constraints for name in names if hasattr(each, name)}


def _range(limits: dict[str, float]) -> str:
    words = {"ge": "from", "gt": "above", "le": "to" if "ge" in limits else "up to", "lt": "and below"}
    return "".join(f" {word} {limits[name]:,.10g}" for name, word in words.items() if name in limits)


def _choices(names: tuple[Any, ...]) -> str:
    *others, last = (f"`{json.dumps(name)}`" for name in names)
    return f"{', '.join(others)} or {last}" if others else last


def _type(hint: Any, places: dict[type[Section], str], markers: tuple[Any, ...] = ()) -> str:
    """Return a type in words. `places` has the key under which each table is described."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin is Annotated:
        return _type(arguments[0], places, (*markers, *arguments[1:]))
    if origin in (Union, UnionType):
        return ", or ".join(_type(each, places, markers) for each in arguments if each is not NoneType)
    if origin is Literal:
        return _choices(arguments)
    limits = _limits(list(markers))
    if origin is list:
        item = _bare(arguments[0])
        count = limits.get("min_length")
        if get_origin(item) is Literal:
            return f"list of {_choices(get_args(item))}"
        if sections := _sections_in(item):
            return f"list of {_link('tables', sections[0], places)}"
        items = "pairs of numbers" if get_origin(item) is list else _PLURALS[item]
        return f"list of {count} {items}" if count and count == limits.get("max_length") else f"list of {items}"
    if hint in places:
        return _link("table", hint, places)
    for marker in markers:
        if isinstance(marker, AfterValidator) and isinstance(marker.func, NameIn):
            return _choices(marker.func.names)
    return _NAMES[hint] + _range(limits)


def _link(words: str, section: type[Section], places: dict[type[Section], str]) -> str:
    return f"[{words}](#{places[section].replace('.', '')})"


def _docstrings(section: type[Section]) -> dict[str, str]:
    """Return the docstring that follows each key, in the class and its bases."""
    found = {}
    for each in reversed(section.__mro__[: section.__mro__.index(Section)]):
        for key, words in pairwise(ast.parse(inspect.getsource(each)).body[0].body):
            if isinstance(key, ast.AnnAssign) and isinstance(words, ast.Expr):
                found[key.target.id] = words.value.value
    return found


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "none" if field.default in (None, []) else f"`{json.dumps(field.default)}`"


def _rows(section: type[Section], places: dict[type[Section], str]) -> Iterator[list[str]]:
    hints = get_type_hints(section, include_extras=True)
    docstrings = _docstrings(section)
    for key, field in section.model_fields.items():
        if key not in docstrings:
            raise SystemExit(f"{section.__name__}.{key} needs a docstring, for the manual.")
        meaning, _, default = " ".join(docstrings[key].split()).partition(" Default: ")
        unit = next((f", in {part.symbol}" for part in _parts(hints[key]) if isinstance(part, Unit)), "")
        yield [f"`{key}`", meaning, _type(hints[key], places) + unit, default or _default(field)]


def _tables_in(section: type[Section]) -> dict[type[Section], str]:
    hints = get_type_hints(section, include_extras=True)
    return {inner: key for key in section.model_fields for inner in _sections_in(hints[key])}


def job_keys() -> str:
    """Return a section for each table of a job. A table that several keys take is described under the first."""
    places = _tables_in(Job)
    order = []
    for section, name in list(places.items()):
        inner = {each: f"{name}.{key}" for each, key in _tables_in(section).items() if each not in places}
        places |= inner
        order += [section, *inner]
    texts = []
    for section in order:
        name = places[section]
        paragraphs = inspect.cleandoc(section.__doc__ or "")
        brackets = f"[[{name}]]" if name == "scenarios" else f"[{name}]"
        heading = f"### `{name}`" if "." in name else f"## `{brackets}`"
        texts += [heading, paragraphs, table(["key", "meaning", "type and unit", "default"], _rows(section, places))]
    return "\n\n".join(texts)
