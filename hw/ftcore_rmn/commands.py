"""`ftcore rmn`. The work is imported only when a command runs, so `--help` is instant."""

import json
import time
from typing import TYPE_CHECKING, Annotated, Any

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

if TYPE_CHECKING:
    from ftcore_rmn.mapping import Ring

_HELP = "Run the tracker as separate nodes on reflective memory."
app = typer.Typer(help=_HELP, no_args_is_help=True, rich_markup_mode=None)


@ftcore.hookimpl
def ftcore_commands() -> list[ftcore.Factory]:
    return [ftcore.Factory("rmn", lambda: app, description=_HELP)]


@app.command()
def bridge(
    backend: Backend = None,
    actuators: Actuators = None,
    delay_lines: DelayLines = None,
    calibration: CalibrationFile = None,
    duration: Duration = None,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Publish a backend's camera and actuators on the ring."""
    flags = {"backend": backend, "actuators": actuators, "calibration": calibration}
    settings = with_priority(load_settings(config, assignments, delay_lines=delay_lines, **flags))
    if "rmn" in (settings.backend, settings.actuators):
        raise ftcore.InputError("the bridge needs real hardware or the simulator, not the ring")

    def make() -> Any:
        from ftcore.nodes import create_backend
        from ftcore_rmn.roles.bridge import Bridge

        return Bridge(_ring(settings), create_backend(settings), settings)

    run_node(make, duration, as_json)


@app.command()
def fit(
    duration: Duration = None,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Fit the disturbance model for the loop on the ring."""
    settings = load_settings(config, assignments)

    def make() -> Any:
        from ftcore_rmn.roles.fitter import FitterNode

        return FitterNode(_ring(settings))

    run_node(make, duration, as_json)


@app.command()
def status(config: Config = None, assignments: Assignments = None, as_json: Json = False) -> None:
    """Show who is on the ring, and how many damaged blocks each has refused."""
    from ftcore_rmn import layout
    from ftcore_rmn.presence import BEAT_S, Life, Watch
    from ftcore_rmn.settings import RingSettings

    settings = load_settings(config, assignments)
    if not (path := settings.section("rmn", RingSettings).location).exists():
        raise ftcore.InputError(f"there is no ring at {path}; a node makes one when it starts")
    ring = _ring(settings)
    places = layout.PRESENCE | {f"slot {n}": s.presence for n, s in enumerate(layout.INSTRUMENTS)}
    watches = {role: Watch(ring, place) for role, place in places.items()}
    while not all(watch.alive or watch.vacant for watch in watches.values()):
        time.sleep(BEAT_S)
        for watch in watches.values():
            watch.look()
    nodes = {
        role: {
            "name": watch.name,
            "state": "dead" if watch.dead else watch.life.name.lower(),
            "damaged_blocks": watch.damaged,
            "message": watch.message,
        }
        for role, watch in watches.items()
        if watch.life != Life.ABSENT
    }
    if as_json:
        print(json.dumps({"path": str(ring.path), "nodes": nodes}, indent=2))
        return
    print(printable(f"{ring.path}: layout version {layout.VERSION}, {ring.size / 2**20:g} MiB"))
    for role, node in nodes.items():
        line = "{role:8}{name:16} {state:8}{damaged_blocks} damaged blocks  {message}"
        print(printable(line.format(role=role, **node).rstrip()))


@app.command("format")
def format_ring(
    yes: Annotated[bool, typer.Option("--yes", help="What is there now may be lost.")] = False,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Make a ring on a card that holds something else, as it may after power-up."""
    if not yes:
        raise ftcore.InputError("this overwrites whatever rmn.path holds, so it needs --yes")
    ring = _ring(load_settings(config, assignments), overwrite=True)
    print(printable(f"{ring.path} now holds a ring of {ring.size / 2**20:g} MiB"))


def _ring(settings: "ftcore.Settings", overwrite: bool = False) -> "Ring":
    from ftcore_rmn.access import open_ring
    from ftcore_rmn.settings import RingSettings

    return open_ring(settings.section("rmn", RingSettings), overwrite)
