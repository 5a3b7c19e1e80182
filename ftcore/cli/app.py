"""Commands and flags. The work is imported only when a command runs, so `--help` is instant."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ftcore.cli.terminal import printable
from ftcore.errors import FtcoreError, InputError

if TYPE_CHECKING:
    from ftcore.settings import Settings

app = typer.Typer(
    help="An open fringe tracker for optical interferometers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_SERVE_PRIORITY = 50
_MAX_DURATION_S = 1e9

Config = Annotated[Path | None, typer.Option(metavar="FILE.toml", help="A settings file.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="One setting, as in control.law=gravity."),
]
Backend = Annotated[str | None, typer.Option(metavar="NAME", help="The camera and actuators.")]
Plugins = Annotated[
    list[str] | None, typer.Option("--plugin", metavar="NAME", help="Enable an instrument.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
_DURATION = typer.Option(metavar="S", help="Seconds to run for, from the first frame.")


@app.command()
def serve(
    backend: Backend = None,
    plugin: Plugins = None,
    idle: Annotated[bool, typer.Option("--idle", help="Leave the loop open.")] = False,
    duration: Annotated[float | None, _DURATION] = None,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Track fringes until Ctrl-C."""
    from ftcore.cli.running import run
    from ftcore.cli.views import serve_view

    settings = load_settings(config, assignments, backend=backend, plugins=plugin)
    run(_with_priority(settings), _checked(duration), not idle, serve_view, as_json)


@app.command()
def simulate(
    scenario: Annotated[str | None, typer.Option(metavar="NAME", help="A preset.")] = None,
    plugin: Plugins = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of the sky and noise.")] = None,
    duration: Annotated[float, _DURATION] = 20.0,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Track simulated fringes on simulated time, repeatably and as fast as possible."""
    from ftcore.cli.running import run
    from ftcore.cli.views import progress_view

    sim = _given(lockstep=True, scenario=scenario, seed=seed)
    settings = load_settings(config, assignments, backend="sim", plugins=plugin, sim=sim)
    run(settings, _checked(duration), True, progress_view(duration), as_json)


@app.command()
def bench(
    duration: Annotated[float, typer.Option(metavar="S", help="Seconds for each loop.")] = 10.0,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Find out whether this machine can run the loop. Only the simulator is moved."""
    from ftcore.cli.bench import print_verdict, run_bench

    _checked(duration)
    settings = load_settings(config, assignments, backend="sim", sim={"lockstep": False})
    figures = run_bench(_with_priority(settings), duration)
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
    """Check the settings, and print them all as a file that --config reads."""
    from ftcore.cli.listing import settings_as_toml, settings_in_force

    settings = load_settings(config, assignments, backend=backend, plugins=plugin)
    in_force = settings_in_force(settings)
    print(json.dumps(in_force, indent=2) if as_json else settings_as_toml(in_force))


@app.command("plugins")
def show_plugins(as_json: Json = False) -> None:
    """List the installed backends and instruments, and any that fail to load."""
    from ftcore.cli.listing import installed_plugins, print_plugins

    plugins = installed_plugins()
    if as_json:
        print(json.dumps({"plugins": plugins}, indent=2))
    else:
        print_plugins(plugins)


def load_settings(config: Path | None, assignments: list[str] | None, **flags: Any) -> "Settings":
    """Flags come first, then variables, then the file."""
    from ftcore.settings import Settings, merge, nest

    layers = []
    for assignment in assignments or []:
        name, equals, text = assignment.partition("=")
        if not equals or not name.strip():
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r:.80}")
        layers.append(nest(name.strip().lower().split("."), text))
    return Settings.load(config, **merge(*layers, _given(**flags)))


def _with_priority(settings: "Settings") -> "Settings":
    if settings.realtime.priority is not None:
        return settings
    realtime = settings.realtime.model_copy(update={"priority": _SERVE_PRIORITY})
    return settings.model_copy(update={"realtime": realtime})


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _checked(duration_s: float | None) -> float | None:
    if duration_s is not None and not 0 < duration_s <= _MAX_DURATION_S:
        raise InputError(f"--duration must be over 0 and at most {_MAX_DURATION_S:g} seconds")
    return duration_s


def main() -> None:
    """Exit with 2 for bad input, and with 1 for a failure while running."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A terminal with no µ must not end the night.
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="ftcore")
    except FtcoreError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        if "--json" in sys.argv:
            print(json.dumps({"error": str(error)}))
        sys.exit(2 if isinstance(error, InputError) else 1)
