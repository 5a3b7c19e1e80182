"""Run a tracker as a program: with a log, a view, and signals that park the actuators."""

import contextlib
import functools
import gc
import sys
import time
from collections.abc import AsyncIterator
from typing import Any, TextIO

import anyio
from rich.console import Console

from ftcore.base.baselines import baseline_names
from ftcore.cli.console import log, log_to_console, tell_figures
from ftcore.cli.ending import end_at_once, run_to_end
from ftcore.cli.sentinel import Sentinel
from ftcore.cli.views import Show, View, print_summary
from ftcore.local.tracker import FringeTracker, has_touched_hardware, park_at_once
from ftcore.runtime.streams import Stream
from ftcore.settings import Settings
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.summary import Summary

_REFRESH_S = 0.25
_UNREAD_FRAMES = 100_000


def run(
    settings: Settings,
    duration_s: float | None,
    start: bool,
    view: View,
    as_json: bool,
    serves: bool = False,
) -> None:
    console = log_to_console()
    json_to = sys.stdout if as_json else None
    with contextlib.redirect_stdout(sys.stderr):  # A plugin's print must not spoil the JSON.
        program = _Run(settings, duration_s, console, json_to)
        figures = run_to_end(program.main(start, view, serves))
    tell_figures(figures, as_json, print_summary)
    if program.signal and not serves:  # A signal is the usual end of `serve` alone.
        sys.exit(128 + program.signal)


class _Run:
    def __init__(
        self, settings: Settings, duration_s: float | None, console: Console, json_to: TextIO | None
    ) -> None:
        self._tracker = FringeTracker(settings)
        self._duration_s = duration_s
        self._console = console
        self._running: anyio.CancelScope | None = None
        self.signal = 0
        touched = functools.partial(has_touched_hardware, self._tracker)
        self._sentinel = Sentinel(self._on_signal, touched, self._park, json_to)

    async def main(self, start: bool, view: View, serves: bool) -> dict[str, Any]:
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(self._sentinel)
            address = await stack.enter_async_context(_server(self._tracker)) if serves else None
            tracker = await stack.enter_async_context(self._tracker)
            blocks = tracker.telemetry(_UNREAD_FRAMES)
            gc.freeze()  # Spares every later collection the compiler's million objects.
            summary = Summary(tracker.calibration)
            log.info("%s", _introduction(tracker))
            if address is not None:
                log.info("dashboard and API at %s", address)
            names = baseline_names(tracker.calibration.telescopes)
            with view(self._console, names) as show, anyio.CancelScope() as self._running:
                if start and not self.signal:
                    await tracker.start()
                await self._follow(blocks, summary, show)
            status = tracker.status
        if status.scheduling.policy != "lockstep":
            log.info("the actuators are parked")
        return summary.figures(status)

    async def _follow(self, blocks: Stream[Telemetry], summary: Summary, show: Show) -> None:
        tracker = self._tracker
        # In lockstep a second passes in no time, and each look costs about a millisecond.
        look_s = 1.0 if tracker.backend.lockstep else _REFRESH_S
        next_show = 0.0
        try:
            await tracker.sleep(0)
            _add_unread(blocks, summary)
            while not self.signal:
                remaining_s = look_s
                if self._duration_s is not None:
                    remaining_s = self._duration_s - summary.seconds(tracker.status)
                if remaining_s < tracker.calibration.frame_period / 2:
                    return
                await tracker.sleep(min(remaining_s, look_s))
                _add_unread(blocks, summary)
                if time.monotonic() >= next_show:
                    next_show = time.monotonic() + _REFRESH_S / 2
                    show(tracker.status)
        finally:
            _add_unread(blocks, summary)

    def _on_signal(self, number: int) -> None:
        self.signal = number
        if self._running is not None:
            self._running.cancel()
        elif not has_touched_hardware(self._tracker):
            # The compiler cannot be interrupted, and there is nothing to park yet.
            log.info("stopped before anything moved")
            end_at_once(128 + number)

    def _park(self) -> str:
        return str(park_at_once(self._tracker) or "the actuators are parked")


@contextlib.asynccontextmanager
async def _server(tracker: FringeTracker) -> AsyncIterator[str]:
    """It starts first and ends last, so that it never stands between a signal and the parking."""
    from ftcore.server import create_app
    from ftcore.server.hosting import address_of, listen, serving

    with listen(tracker.settings.server) as listener:
        async with serving(create_app(tracker), listener):
            yield address_of(listener)


def _add_unread(blocks: Stream[Telemetry], summary: Summary) -> None:
    if unread := blocks.drain():
        summary.add(Telemetry.join(unread))


def _introduction(tracker: FringeTracker) -> str:
    calibration, settings = tracker.calibration, tracker.settings
    return (
        f"{settings.control.law} law, backend {settings.backend}, {calibration.telescopes} "
        f"telescopes at {1 / calibration.frame_period:.0f} Hz; "
        f"scheduling: {tracker.status.scheduling}"
    )
