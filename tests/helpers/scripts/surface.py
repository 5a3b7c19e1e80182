"""Print all that programs may rely on, one promise a line. tests/released/surface.txt pins it."""

import dataclasses
import enum
import importlib
import inspect
import re

import typer.main
from pydantic import BaseModel

from ftcore import hookspecs
from ftcore.cli.app import app
from ftcore.cli.commands.plugged import add_plugin_commands
from ftcore.runtime.plugins.marked_hooks import HOOKS
from ftcore.server import create_app, sockets
from ftcore.testing import simulated_tracker
from tests.helpers.scripts.settings_page import SECTIONS
from tests.helpers.support import PUBLIC_PACKAGES, simulate

PLUGINS = ("ftcore_sim", "ftcore_gra4mat", "ftcore_replay", "ftcore_vlti")


def arguments(name, function):
    """Each argument apart, with its place, so that one can be added and none changed."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, one in enumerate(parameters):
        where = "by name" if one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD) else place
        if one.name not in ("self", "cls"):
            yield f"{name}({one.name}, {where}{', optional' * (one.default is not one.empty)})"


def members(name, value):
    yield name
    if inspect.isfunction(value):
        yield from arguments(name, value)
    if not inspect.isclass(value) or not value.__module__.startswith("ftcore"):
        return
    if issubclass(value, BaseModel):  # Its fields are listed as settings.
        yield from (
            f"{name}.{one}" for one in vars(value) if not re.match("_|model_|settings_", one)
        )
        return
    if dataclasses.is_dataclass(value) or issubclass(value, tuple):
        yield from arguments(name, value)
    elif not issubclass(value, enum.Enum | Exception):
        yield from arguments(name, value.__init__) if "__init__" in vars(value) else ()
    ours = [base for base in value.__mro__ if base.__module__.startswith("ftcore")]
    names = {one for base in ours for one in [*vars(base), *inspect.get_annotations(base)]}
    sources = "".join(map(inspect.getsource, ours))
    for member in names | set(re.findall(r"self\.(\w+)(?::[^=\n]+)? = ", sources)):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isroutine(method := getattr(value, member, None)):
                yield from arguments(f"{name}.{member}", method)


def flags(name, command):
    yield name
    for parameter in command.params:
        yield from (f"{name} {option}" for option in parameter.opts)
    for inner, subcommand in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {inner}", subcommand)


def routes():
    schema = create_app(simulated_tracker()).openapi()
    for path, methods in schema["paths"].items():
        for method, operation in methods.items():
            yield f"{method.upper()} {path}"
            for parameter in operation.get("parameters", []):
                yield f"{method.upper()} {path} {parameter['name']}"
    for model, definition in schema["components"]["schemas"].items():
        yield from (f"json {model}.{field}" for field in definition.get("properties", {}))
    yield from (f"WebSocket /api{route.path}" for route in sockets.router.routes)


def surface():
    lines = {*routes(), *(f"column {name}" for name in simulate(0.01))}
    for package in (*PUBLIC_PACKAGES, *PLUGINS):
        module = importlib.import_module(package)
        for name in module.__all__:
            lines.update(members(f"{package}.{name}", getattr(module, name)))
    for hook in HOOKS:
        lines.update([f"hook {hook}", *arguments(f"hook {hook}", getattr(hookspecs, hook))])
    for section, model in SECTIONS.items():
        lines.update(f"setting {section}: {name}" for name in model.model_fields)
    add_plugin_commands(app, None)
    return sorted(lines | set(flags("ftcore", typer.main.get_command(app))))


if __name__ == "__main__":
    print("\n".join(surface()))
