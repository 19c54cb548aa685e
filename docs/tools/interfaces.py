"""The descriptions of the command line and of the Python API, from their own definitions."""

import inspect
import math
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, get_args, get_type_hints

import typer.main
from pages import table

import hpc_erto
from hpc_erto.cli import app

_TYPES = {bool: "flag", int: "whole number", float: "number", Path: "path", str: "text"}


def _type(hint: Any) -> str:
    return _TYPES.get(hint) or _type(get_args(hint)[0])


def _argument(parameter: Any) -> str:
    return parameter.metavar or parameter.name.upper()


def _usage(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return _argument(parameter) if parameter.required else f"[{_argument(parameter)}]"
    return f"{min(parameter.opts, key=len)} {_argument(parameter)}" if parameter.required else ""


def _rows(command: Any) -> Iterator[list[str]]:
    hints = get_type_hints(getattr(import_module(f"hpc_erto.subcommands.{command.name}"), command.name))
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            name = f"`{_argument(parameter)}`"
            flag = False
        else:
            flag = parameter.is_flag
            value = f" {parameter.metavar}" if parameter.metavar else ""
            name = ", ".join(f"`{option}{value}`" for option in parameter.opts)
        default = "none" if parameter.default in (None, math.inf) else f"`{parameter.default}`"
        kind = _type(hints[parameter.name])
        yield [name, parameter.help, kind, "required" if parameter.required else "off" if flag else default]


def command_line() -> str:
    """Return a section for each subcommand."""
    texts = []
    for name, command in typer.main.get_command(app).commands.items():
        usage = " ".join(filter(None, ["hpc-erto", name, *map(_usage, command.params)]))
        texts += [f"## `{name}`", f"```text\n{usage}\n```", inspect.cleandoc(command.help)]
        texts.append(table(["argument", "meaning", "type", "default"], _rows(command)))
    return "\n\n".join(texts)


def _call(name: str, function: Any) -> str:
    """Return a function's signature, with a line for each argument."""
    lines = []
    by_keyword = False
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not by_keyword:
            lines.append("*")
            by_keyword = True
        lines.append(str(parameter).replace("collections.abc.", "").replace("typing.", ""))
    text = "".join(f"    {line},\n" for line in lines).replace("pathlib._local.", "").replace("pathlib.", "")
    return f"```text\nhpc_erto.{name}(\n{text}) -> dict\n```"


def python_api() -> str:
    """Return a section for each public name."""
    texts = []
    for name in sorted(hpc_erto.__all__, key=lambda name: name[0].isupper()):
        item = getattr(hpc_erto, name)
        texts += [f"## `{name}`", *([_call(name, item)] if inspect.isfunction(item) else []), inspect.getdoc(item)]
    return "\n\n".join(texts)
