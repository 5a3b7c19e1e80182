"""Run a calibration as a program: with progress, signals that tidy up, and its two files."""

import contextlib
import json
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from threadpoolctl import threadpool_limits

from ftcore.base.errors import FtcoreError, InputError
from ftcore.calibration.own_file import write_calibration
from ftcore.cli.console import log, log_to_console
from ftcore.cli.signals import on_stop_signals
from ftcore.commissioning.plan import chosen_steps
from ftcore.commissioning.plot import plot_as_png
from ftcore.commissioning.procedure import Procedure, Result, Show
from ftcore.commissioning.summary import figures_of, print_figures
from ftcore.files.fits import import_fits
from ftcore.files.saving import check_writable, save_bytes
from ftcore.local.hardware import find_backend
from ftcore.settings import Settings


def run_calibration(
    settings: Settings, output: Path, names: list[str], frames: int, overwrite: bool, as_json: bool
) -> None:
    steps = chosen_steps(names)
    _check_path(output, overwrite)
    plot = _plot_path(output)
    _check_path(plot, overwrite)
    if settings.calibration == output and not os.path.exists(os.path.expanduser(output)):
        # One settings file serves both commands, and names the file that is yet to be made.
        settings = settings.model_copy(update={"calibration": None})
    import_fits()  # If it fails, that must be before the measurement.
    console = log_to_console()
    # A plugin's print must not spoil the JSON, nor BLAS's threads take the camera's processor.
    with contextlib.redirect_stdout(sys.stderr), threadpool_limits(1):
        stop = threading.Event()
        backend, known = find_backend(settings)
        slew_um = settings.control.command_slew_um
        procedure = Procedure(backend, known, slew_um, steps, frames, stop.is_set)
        # An exception could land anywhere, even in the tidying up. A flag is read between frames.
        with on_stop_signals(lambda *_: stop.set()):
            with _progress(console) as show:
                result = procedure.run(show)
            _save(result, settings, output, overwrite)
    files = {"file": str(output), "plot": _save_plot(result, plot, overwrite)}
    figures = files | figures_of(result)
    if as_json:
        print(json.dumps(figures, indent=2))
    else:
        print_figures(figures)


def _check_path(path: Path, overwrite: bool) -> None:
    check_writable(path, overwrite=True)
    if not overwrite and os.path.exists(os.path.expanduser(path)):
        raise InputError(f"{path} exists. Choose another name, or give --overwrite.")


def _plot_path(output: Path) -> Path:
    stem = output.name.removesuffix(".gz").removesuffix(".fits")
    return output.with_name(f"{stem}.png")


@contextlib.contextmanager
def _progress(console: Console) -> Iterator[Show]:
    """Drawn only between measurements, since a thread that redrew it would cost frames."""
    if not console.is_terminal:
        yield lambda doing, done: log.info("%3.0f %%, measuring %s", 100 * done, doing)
        return
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as progress:
        task = progress.add_task("opening the backend", total=1)
        yield lambda doing, done: progress.update(
            task, description=f"measuring {doing:<28}", completed=done, refresh=True
        )


def _save(result: Result, settings: Settings, output: Path, overwrite: bool) -> None:
    history = [f"ftcore calibrate, steps {', '.join(result.steps)}"] + [
        f"{name}: {value}"
        for name in ("backend", "actuators", "calibration")
        if (value := getattr(settings, name))
    ]
    try:
        write_calibration(result.calibration, output, overwrite, history)
    except InputError as error:  # The measurement must not be lost with it.
        try:
            spare = Path(tempfile.mkdtemp(prefix="ftcore-")) / "calibration.fits"
            write_calibration(result.calibration, spare, False, history)
        except (OSError, InputError):
            raise FtcoreError(f"the calibration could not be saved: {error}") from None
        raise FtcoreError(f"the calibration is in {spare} instead, because {error}") from None


def _save_plot(result: Result, path: Path, overwrite: bool) -> str | None:
    try:
        save_bytes(path, plot_as_png(result), overwrite)
    except InputError as error:
        log.warning("the calibration is saved, but not its plot: %s", error)
        return None
    return str(path)
