"""Run a calibration as a program: with progress, signals that tidy up, and its two files."""

import contextlib
import functools
import os
import select
import sys
import termios
import threading
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.text import Text
from threadpoolctl import threadpool_limits

from ftcore.cli.console import log, log_to_console, plain_in_children, tell_figures
from ftcore.cli.signals import on_stop_signals
from ftcore.cli.terminal import printable
from ftcore.commissioning.bench import StoppedError
from ftcore.commissioning.outputs import (
    check_outputs,
    modes_lost,
    save_plot,
    save_result,
    starting_file,
)
from ftcore.commissioning.plan import chosen_steps
from ftcore.commissioning.procedure import Procedure, Show
from ftcore.commissioning.summary import figures_of
from ftcore.files.fits import import_fits
from ftcore.local.hardware import find_backend
from ftcore.settings import Settings

_MAX_LISTED_PIXELS = 12
_STDIN = 0
_POLL_S = 0.1


def run_calibration(
    settings: Settings,
    output: Path,
    names: list[str],
    frames: int,
    overwrite: bool,
    as_json: bool,
    mode: str | None = None,
    by_hand: bool = False,
) -> None:
    steps = chosen_steps(names, mode)
    plot = check_outputs(output, overwrite, mode)
    settings = settings.model_copy(update={"calibration": starting_file(settings, output, mode)})
    import_fits()  # If it fails, that must be before the measurement.
    console = log_to_console()
    # A plugin's print must not spoil the JSON, nor BLAS's threads take the camera's processor.
    with contextlib.redirect_stdout(sys.stderr), threadpool_limits(1):
        stop = threading.Event()
        backend, known = find_backend(settings, anew=mode)
        slew_um = settings.control.command_slew_um
        ask = functools.partial(_ask, console, stop) if by_hand else None
        procedure = Procedure(
            backend, known, slew_um, steps, frames, stop.is_set, mode, ask, settings.realtime
        )
        # An exception could land anywhere, even in the tidying up. A flag is read between frames.
        with on_stop_signals(lambda *_: stop.set()):
            with _progress(console, by_hand) as show:
                result = procedure.run(show)
            lost = modes_lost(result, output)
            save_result(result, settings, output, overwrite)
    files = {"file": str(output), "plot": save_plot(result, plot, overwrite)}
    figures = figures_of(result)
    figures["warnings"] += lost
    tell_figures(files | figures, as_json, _print_figures)


def _ask(console: Console, stop: threading.Event, request: str) -> None:
    """Wait for Enter. The descriptor is polled, since a signal only sets `stop`."""
    try:
        if os.isatty(_STDIN):  # A key pressed early answers nothing.
            termios.tcflush(_STDIN, termios.TCIFLUSH)
        for line in f"{request} Then press Enter.".splitlines():
            console.print(Text(printable(line), "bold"), soft_wrap=True)
        while not stop.is_set():
            if select.select([_STDIN], [], [], _POLL_S)[0]:
                if not (key := os.read(_STDIN, 1)):
                    break
                if key == b"\n":
                    return
    except (OSError, termios.error):
        pass  # There is no input, as at its end.
    cause = "stopped" if stop.is_set() else "--by-hand needs a terminal, but the input has ended"
    raise StoppedError(f"{cause}. Nothing was saved, and the shutters are as you left them.")


@contextlib.contextmanager
def _progress(console: Console, plain: bool) -> Iterator[Show]:
    """Drawn only between measurements, since a thread that redrew it would cost frames."""
    if plain or not console.is_terminal:
        yield lambda doing, done: log.info("%3.0f %%, measuring %s", 100 * done, doing)
        return
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    progress = Progress(*columns, console=console, transient=True, auto_refresh=False)
    with plain_in_children(), progress:
        task = progress.add_task("opening the backend", total=1)
        yield lambda doing, done: progress.update(
            task, description=f"measuring {doing:<28}", completed=done, refresh=True
        )


def _print_figures(figures: dict[str, Any]) -> None:
    reasons = Counter(one["reason"] for one in figures["bad_pixels"])
    many = {reason: count for reason, count in reasons.items() if count > _MAX_LISTED_PIXELS}
    bad = [
        "{channel}/{output} {reason}".format(**one)
        for one in figures["bad_pixels"]
        if one["reason"] not in many
    ] + [f"{count} {reason}" for reason, count in many.items()]
    pairs = list(zip(figures["baselines"], figures["contrast"], figures["combined"], strict=True))
    contrasts = [f"{value:.2f} on {name}" for name, value, combined in pairs if combined]
    lines = [
        f"steps: {', '.join(figures['steps'])}; "
        f"{figures['frames']} frames, and {figures['missed_frames']} missed; "
        f"scheduling: {figures['scheduling']}",
        "dark {dark_adu:.5g} ADU, read noise {read_noise_e:.3g} e⁻, "
        "gain {adu_per_electron:.4g} ADU/e⁻ at excess noise {excess_noise:g}".format(**figures),
        f"bad pixels (channel/output): {', '.join(bad) or 'none'}",
        f"contrast: {', '.join(contrasts)}",
    ]
    if apart := [name for name, _, combined in pairs if not combined]:
        lines.append(f"no fringes, so taken as not combined: {', '.join(apart)}")
    if figures["mode"] is not None:
        lines.insert(1, f"mode: {figures['mode']}; the file has {', '.join(figures['modes'])}")
    if figures["zero_error_nm"] is not None:
        lines.append(f"zero of phase: the lamp's at 0 V, to ± {figures['zero_error_nm']:.1f} nm")
    for beam, taps in enumerate(figures["taps_um_per_volt"]):
        errors = figures["gain_error_um_per_volt"]
        gain = f"{figures['gain_um_per_volt'][beam]:.4g}"
        gain += f" ± {errors[beam]:.2g}" if errors else ""
        lines.append(
            f"actuator {beam + 1}: {gain} µm/V, mean delay "
            f"{figures['delay_frames'][beam]:.2f} frames, taps "
            + " ".join(f"{tap:.3f}" for tap in taps)
        )
    lines += figures["notes"]
    lines += [f"warning: {warning}" for warning in figures["warnings"]]
    lines.append(f"wrote {' and '.join(filter(None, [figures['file'], figures['plot']]))}")
    for line in lines:
        print(printable(line))
