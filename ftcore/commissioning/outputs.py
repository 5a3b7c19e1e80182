"""A calibration's two files: the measurement, and its plot."""

import logging
import os
import tempfile
from pathlib import Path

from ftcore.base.errors import FtcoreError, InputError
from ftcore.calibration import arguments_of
from ftcore.calibration.own_file import write_calibration
from ftcore.commissioning.plot import plot_as_png
from ftcore.commissioning.procedure import Result
from ftcore.files.saving import check_writable, save_bytes
from ftcore.settings import Settings


def check_outputs(output: Path, overwrite: bool) -> Path:
    """Refuse before anything is measured. Return where the plot is to go."""
    plot = output.parent / f"{output.name.removesuffix('.gz').removesuffix('.fits')}.png"
    for path in (output, plot):
        check_writable(path, overwrite=True)
        if not overwrite and os.path.exists(os.path.expanduser(path)):
            raise InputError(f"{path} exists. Choose another name, or give --overwrite.")
    return plot


def save_result(result: Result, settings: Settings, output: Path, overwrite: bool) -> None:
    history = [f"ftcore calibrate, steps {', '.join(result.steps)}"] + [
        f"{name}: {value}"
        for name in ("backend", "actuators", "calibration")
        if (value := getattr(settings, name))
    ]
    try:
        write_calibration(arguments_of(result.calibration), output, overwrite, history)
    except InputError as error:  # The measurement must not be lost with it.
        try:
            spare = Path(tempfile.mkdtemp(prefix="ftcore-")) / "calibration.fits"
            write_calibration(arguments_of(result.calibration), spare, False, history)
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
