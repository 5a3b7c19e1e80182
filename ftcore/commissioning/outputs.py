"""A calibration's two files: the measurement, and its plot."""

import contextlib
import logging
import os
import re
import tempfile
from pathlib import Path

from ftcore.base.errors import FtcoreError, InputError
from ftcore.calibration import arguments_of
from ftcore.calibration.modes import modes_in_words
from ftcore.calibration.own_file import read_calibration, read_history, write_calibration
from ftcore.commissioning.plot import plot_as_png
from ftcore.commissioning.procedure import Result
from ftcore.commissioning.summary import warnings_of
from ftcore.files.saving import check_writable, save_bytes
from ftcore.settings import Settings


def check_outputs(output: Path, overwrite: bool, mode: str | None = None) -> Path:
    """Refuse before anything is measured. Return where the plot is to go."""
    stem = output.name.removesuffix(".gz").removesuffix(".fits")
    if mode is not None:  # The plot of the P2VM stays.
        stem += "." + re.sub(r"[^\w-]", "_", mode)
    plot = output.parent / f"{stem}.png"
    for path in (output, plot):
        check_writable(path, overwrite=True)
        if not overwrite and os.path.exists(os.path.expanduser(path)):
            remedy = "Choose another name, or give --overwrite."
            if mode is not None and path == output:
                remedy = "To add the mode to it, give --overwrite."
            raise InputError(f"{path} exists. {remedy}")
    return plot


def starting_file(settings: Settings, output: Path, mode: str | None) -> Path | None:
    """The calibration to start from. A mode joins the output itself, unless another is named."""
    exists = os.path.exists(os.path.expanduser(output))
    if settings.calibration not in (None, output) or mode is None or not exists:
        return settings.calibration
    read_calibration(output)  # It says what is wrong with a damaged one.
    if read_history(output) is None:
        raise InputError(
            f"{output} is a GRAVITY product, which cannot take a mode. "
            "Give it as --calibration, and name a new file to write."
        )
    return output


def modes_lost(result: Result, output: Path) -> list[str]:
    """A warning, if the file that is about to be replaced has modes that will go with it."""
    with contextlib.suppress(InputError):
        kept = result.filing.calibration.modes
        modes = read_calibration(output).get("modes", {})
        if lost := [name for name, mode in modes.items() if mode.calibrated and name not in kept]:
            return [
                f"{output} no longer has {modes_in_words(lost)}, since it was replaced without "
                "being given as --calibration. Add each again with --mode."
            ]
    return []


def save_result(result: Result, settings: Settings, output: Path, overwrite: bool) -> None:
    calibration, start = result.filing.calibration, settings.calibration
    history = (read_history(start) if start and len(calibration.modes) > 1 else None) or []
    history.append(f"ftcore calibrate, steps {', '.join(result.steps)}")
    names = ("backend", "actuators", "delay_lines", "calibration")
    sources = {name: getattr(settings, name) for name in names}
    history += [f"{name}: {one}" for name, one in (sources | {"mode": result.mode}).items() if one]
    history += result.notes + [f"warning: {warning}" for warning in warnings_of(result)]
    given = arguments_of(calibration)
    try:
        write_calibration(given, output, overwrite, history, calibration.modes)
    except InputError as error:  # The measurement must not be lost with it.
        try:
            spare = Path(tempfile.mkdtemp(prefix="ftcore-")) / "calibration.fits"
            write_calibration(given, spare, False, history, calibration.modes)
        except (OSError, InputError):
            raise FtcoreError(f"the calibration could not be saved: {error}") from None
        raise FtcoreError(f"the calibration is in {spare} instead, because {error}") from None


def save_plot(result: Result, path: Path, overwrite: bool) -> str | None:
    try:
        save_bytes(path, plot_as_png(result), overwrite)
    except InputError as error:
        logging.getLogger("ftcore").warning("the calibration is saved, but not its plot: %s", error)
        return None
    return str(path)
