"""The `calibrate` command. Its work is imported only when it runs."""

from pathlib import Path
from typing import Annotated

import typer

from ftcore.cli.options import Actuators, Assignments, Backend, Config, Json, load_settings


def calibrate(
    output: Annotated[
        Path, typer.Argument(metavar="FILE.fits", help="The file to write. A plot goes beside it.")
    ] = Path("calibration.fits"),
    backend: Backend = None,
    actuators: Actuators = None,
    step: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only dark, p2vm or taps. It may be repeated."),
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE.fits", help="An earlier one to start from.")
    ] = None,
    frames: Annotated[int, typer.Option(metavar="N", help="For each measurement.")] = 1000,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace old files.")] = False,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Measure the dark, the P2VM and the actuators. It moves them, the shutters and the lamp."""
    from ftcore.cli.commands.calibrate import run_calibration

    settings = load_settings(
        config, assignments, backend=backend, actuators=actuators, calibration=calibration
    )
    run_calibration(settings, output, step or [], frames, overwrite, as_json)
