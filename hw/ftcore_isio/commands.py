"""`ftcore isio`. The work is imported only when a command runs, so `--help` is instant."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import ftcore
from ftcore.cli import (
    Actuators,
    Assignments,
    Backend,
    CalibrationFile,
    Config,
    DelayLines,
    Duration,
    Json,
    load_settings,
    printable,
    run_node,
    with_priority,
)

_HELP = "List shared-memory image streams, or put a backend on them."
app = typer.Typer(help=_HELP, no_args_is_help=True, rich_markup_mode=None)

Folder = Annotated[Path | None, typer.Argument(metavar="[DIR]", help="In place of isio.directory.")]


@ftcore.hookimpl
def ftcore_commands() -> list[ftcore.Factory]:
    return [ftcore.Factory("isio", lambda: app, description=_HELP)]


@app.command("list")
def list_streams(
    directory: Folder = None,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Show the streams, with their shapes and rates. It changes none of them."""
    from ftcore_isio.listing import as_table, survey
    from ftcore_isio.settings import IsioSettings

    settings = load_settings(config, assignments, isio={"directory": directory})
    folder = settings.section("isio", IsioSettings).folder
    streams = survey(folder)
    if as_json:
        print(json.dumps({"directory": str(folder), "streams": streams}, indent=2))
        return
    for line in as_table(streams) if streams else [f"there are no streams in {folder}"]:
        print(printable(line))


@app.command()
def publish(
    backend: Backend = None,
    actuators: Actuators = None,
    delay_lines: DelayLines = None,
    calibration: CalibrationFile = None,
    duration: Duration = None,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Put a backend's frames on streams, and take its commands from streams."""
    flags = {"backend": backend, "actuators": actuators, "calibration": calibration}
    settings = with_priority(load_settings(config, assignments, delay_lines=delay_lines, **flags))
    if "isio" in (settings.backend, settings.actuators):
        raise ftcore.InputError("that backend is on streams already; name another with --backend")

    def make() -> Any:
        from ftcore_isio.plugin import require_linux

        require_linux()
        from ftcore.nodes import create_backend
        from ftcore_isio.publishing import Publisher

        return Publisher(create_backend(settings), settings)

    run_node(make, duration, as_json)
