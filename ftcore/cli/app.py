"""Commands and flags. The work is imported only when a command runs, so `--help` is instant."""

import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ftcore.base.errors import FtcoreError, InputError
from ftcore.cli.commands.plugged import add_plugin_commands
from ftcore.cli.commands.recordings import export, report
from ftcore.cli.commands.sweep import sweep
from ftcore.cli.options import (
    Actuators,
    Assignments,
    Backend,
    CalibrationFile,
    Config,
    DelayLines,
    Duration,
    Json,
    Plugins,
    Record,
    checked_duration,
    load_settings,
    with_priority,
    without,
)
from ftcore.cli.signals import heard_stops
from ftcore.cli.terminal import printable

app = typer.Typer(
    help="An open fringe tracker for optical interferometers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def serve(
    backend: Backend = None,
    actuators: Actuators = None,
    delay_lines: DelayLines = None,
    calibration: CalibrationFile = None,
    plugin: Plugins = None,
    port: Annotated[int | None, typer.Option(metavar="N", help="Of the dashboard and API.")] = None,
    record: Record = None,
    idle: Annotated[bool, typer.Option("--idle", help="Leave the loop open.")] = False,
    duration: Duration = None,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Track fringes until Ctrl-C, with a dashboard and an API."""
    from ftcore.cli.commands.serve import run
    from ftcore.cli.views import serve_view

    settings = load_settings(
        config,
        assignments,
        backend=backend,
        actuators=actuators,
        delay_lines=delay_lines,
        calibration=calibration,
        plugins=plugin,
        server={"port": port},
        record={"directory": record},
    )
    run(with_priority(settings), duration, not idle, serve_view, as_json, serves=True)


@app.command()
def simulate(
    scenario: Annotated[str | None, typer.Option(metavar="NAME", help="A preset.")] = None,
    plugin: Plugins = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of the sky and noise.")] = None,
    record: Record = None,
    duration: Duration = 20.0,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Track simulated fringes on simulated time, repeatably and as fast as possible."""
    from ftcore.cli.commands.serve import run
    from ftcore.cli.views import progress_view

    sim = {"lockstep": True, "scenario": scenario, "seed": seed}
    settings = load_settings(
        config, assignments, backend="sim", plugins=plugin, sim=sim, record={"directory": record}
    )
    run(
        without(settings, "actuators", "delay_lines"),
        duration,
        True,
        progress_view(duration),
        as_json,
    )


@app.command()
def attach(
    url: Annotated[str, typer.Argument(help="The address that serve prints, or rmn:")] = "rmn:",
    plugin: Plugins = None,
    name: Annotated[str | None, typer.Option(help="What the loop's status calls it.")] = None,
    duration: Duration = None,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Run an instrument against a loop in another process, on the ring or the network."""
    from ftcore.cli.commands.attach import run_attached

    settings = load_settings(config, assignments, plugins=plugin)
    run_attached(url, settings, name, duration, as_json)


@app.command()
def bench(
    duration: Annotated[float, typer.Option(metavar="S", help="Seconds for each loop.")] = 10.0,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Find out whether this machine can run the loop. Only the simulator is moved."""
    from ftcore.cli.console import log, log_to_console
    from ftcore.cli.views import print_verdict
    from ftcore.local.timing import time_both_loops

    checked_duration(duration)
    settings = load_settings(config, assignments, backend="sim", sim={"lockstep": False})
    settings = without(
        settings, "actuators", "delay_lines", "calibration", "plugins", "record", "sensor_sources"
    )
    log_to_console()
    # Once is enough to hear of each lock.
    figures = time_both_loops(with_priority(settings), duration, lambda: log.setLevel("WARNING"))
    if as_json:
        print(json.dumps(figures, indent=2))
    else:
        print_verdict(figures)


@app.command("config")
def show_config(
    backend: Backend = None,
    plugin: Plugins = None,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Check the settings' names and ranges, and print them as a file that --config reads."""
    from ftcore.cli.commands.listing import settings_as_toml, settings_in_force

    settings = load_settings(config, assignments, backend=backend, plugins=plugin)
    in_force = settings_in_force(settings)
    print(json.dumps(in_force, indent=2) if as_json else settings_as_toml(in_force))


@app.command("plugins")
def show_plugins(as_json: Json = False) -> None:
    """List the installed backends and instruments, and any that fail to load."""
    from ftcore.cli.commands.listing import installed_plugins, print_plugins

    plugins = installed_plugins()
    if as_json:
        print(json.dumps({"plugins": plugins}, indent=2))
    else:
        print_plugins(plugins)


@app.command()
def calibrate(
    output: Annotated[
        Path | None,
        typer.Argument(
            metavar="FILE.fits",
            help="The file to write, with a plot beside it. By default, the settings' calibration "
            "if that is yet to be made, or else calibration.fits.",
        ),
    ] = None,
    backend: Backend = None,
    actuators: Actuators = None,
    delay_lines: DelayLines = None,
    step: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only dark, gain, p2vm or taps. It may be repeated."),
    ] = None,
    mode: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Add this camera mode to the file, keeping its P2VM."),
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE.fits", help="An earlier one to start from.")
    ] = None,
    frames: Annotated[int, typer.Option(metavar="N", help="For each measurement.")] = 1000,
    by_hand: Annotated[
        bool, typer.Option("--by-hand", help="Ask a person to move the shutters and the lamp.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace old files.")] = False,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Measure the dark, the P2VM and the actuators. It moves them, the shutters and the lamp."""
    from ftcore.cli.commands.calibrate import run_calibration

    settings = load_settings(
        config,
        assignments,
        backend=backend,
        actuators=actuators,
        delay_lines=delay_lines,
        calibration=calibration,
    )
    # One settings file serves both this and `serve`, so it may name a file that is yet to be made.
    named = settings.calibration
    if named and calibration in (None, output) and not os.path.exists(os.path.expanduser(named)):
        settings, output = settings.model_copy(update={"calibration": None}), output or named
    output = output or Path("calibration.fits")
    run_calibration(
        with_priority(settings), output, step or [], frames, overwrite, as_json, mode, by_hand
    )


for command in (report, export, sweep):
    app.command()(command)


def main() -> None:
    """Exit with 2 for bad input, and with 1 for a failure while running."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A terminal with no µ must not end the night.
            stream.reconfigure(errors="backslashreplace")
    add_plugin_commands(app, next((word for word in sys.argv[1:2] if word[:1] != "-"), None))
    heard_stops.clear()
    try:
        _run_command()
    except SystemExit as end:
        if heard_stops and isinstance(end.code, int):
            from ftcore.cli.ending import limit_exit

            limit_exit(end.code)
        raise


def _run_command() -> None:
    try:
        app(prog_name="ftcore")
    except FtcoreError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        if "--json" in sys.argv:
            print(json.dumps({"error": str(error)}))
        sys.exit(2 if isinstance(error, InputError) else 1)
