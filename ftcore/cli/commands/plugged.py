"""Subcommands that installed plugins add through `ftcore_commands`."""

import inspect
import sys
from importlib import metadata

import typer

from ftcore.base.errors import InputError
from ftcore.cli.terminal import printable

# Help lists only these, since loading every plugin would make it slow.
_LIGHT_SUFFIX = "-commands"


def add_plugin_commands(app: typer.Typer, wanted: str | None) -> None:
    """Add those that help should list, and if `wanted` is not yet known, look everywhere."""
    known = {one.name or one.callback.__name__ for one in app.registered_commands}  # type: ignore[union-attr]
    if wanted in known:
        return
    points = metadata.entry_points(group="ftcore")
    for point in sorted(points, key=lambda point: not point.name.endswith(_LIGHT_SUFFIX)):
        if not point.name.endswith(_LIGHT_SUFFIX) and (wanted is None or wanted in known):
            return
        try:
            _add(app, point, known)
        except (Exception, SystemExit) as error:  # One broken plugin must not stop the rest.
            warning = f"warning: plugin {point.name} failed to load: {error!r}"
            print(printable(warning), file=sys.stderr)


def _add(app: typer.Typer, point: metadata.EntryPoint, known: set[str]) -> None:
    plugin = point.load()
    attribute = _commands_hook(plugin)
    if attribute is None:
        return
    for factory in getattr(plugin() if isinstance(plugin, type) else plugin, attribute)() or ():
        if factory.name in known:
            continue
        known.add(factory.name)
        if isinstance(made := factory.create(), typer.Typer):
            app.add_typer(made, name=factory.name, help=factory.description or None)
        else:
            app.command(factory.name, short_help=factory.description or None)(made)


def _commands_hook(plugin: object) -> str | None:
    """Read pluggy's marks here, since the registry is too slow to import for help."""
    for attribute in dir(plugin):
        member = inspect.getattr_static(plugin, attribute, None)
        mark = getattr(member, "ftcore_impl", None) if inspect.isroutine(member) else None
        mark = mark or getattr(getattr(member, "__func__", None), "ftcore_impl", None)
        if isinstance(mark, dict) and (mark.get("specname") or attribute) == "ftcore_commands":
            return attribute
    if hasattr(plugin, "ftcore_commands"):
        raise InputError("ftcore_commands lacks the @ftcore.hookimpl decorator")
    return None
