"""What a person sees while the tracker runs, and afterwards."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from pydantic import TypeAdapter
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ftcore.base.scheduling import Scheduling
from ftcore.base.state import State
from ftcore.cli.console import log, plain_in_children, progress_bar
from ftcore.cli.output import is_behind
from ftcore.cli.terminal import printable
from ftcore.telemetry.json_values import as_plain
from ftcore.telemetry.status import SensorStatus, Status

Show = Callable[[Status], None]
View = Callable[[Console, list[str]], AbstractContextManager[Show]]

_LOG_LINE_S = 5.0
_COLOURS = {
    State.IDLE: "white",
    State.SEARCHING: "yellow",
    State.TRACKING: "green",
    State.HOLDING: "cyan",
}


@contextlib.contextmanager
def serve_view(console: Console, baselines: list[str]) -> Iterator[Show]:
    """A live table on a terminal, and a line every few seconds anywhere else."""
    if console.is_terminal:
        with plain_in_children(), Live(console=console, auto_refresh=False, transient=True) as live:
            # After Ctrl-S, old tables must not crowd out the log's lines.
            yield lambda now: live.update(_status_panel(now, baselines), refresh=not is_behind())
        return
    next_line_s = 1.0

    def log_line(status: Status) -> None:
        nonlocal next_line_s
        if status.time_s >= next_line_s:
            next_line_s = status.time_s + _LOG_LINE_S
            log.info(
                "%s, frame %d, S/N %s, measured residual %s nm, %s%s",
                status.state,
                status.frame,
                _mean(status.snr),
                _mean(status.residual_nm),
                _timing(status),
                f"; {status.sensors}" if status.sensors else "",
            )

    yield log_line


def progress_view(duration_s: float | None) -> View:
    @contextlib.contextmanager
    def view(console: Console, baselines: list[str]) -> Iterator[Show]:
        with progress_bar("simulating", duration_s, console) as show_done:
            yield lambda status: show_done(status.time_s)

    return view


def print_summary(figures: dict[str, Any]) -> None:
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    console.print("{state} after {frames} frames, {missed_frames} missed".format(**figures))
    if figures["lock_time_s"] is None:
        console.print("never locked")
    else:
        console.print(
            "locked at {lock_time_s:.2f} s, and for {locked_share:.1%} of the frames since; "
            "{fringe_jumps} fringe jumps corrected".format(**figures)
        )
    columns = (figures[name] for name in ("baselines", "snr", "residual_nm", "true_residual_nm"))
    console.print(_baseline_table(*columns))
    if figures.get("latency_us", {}).get("max") is not None:
        latency = "latency {p50:.0f} µs median, {p99:.0f} µs at p99, {max:.0f} µs at most"
        console.print(latency.format(**figures["latency_us"]))
    if sensors := figures.get("sensors"):
        console.print(printable(str(TypeAdapter(SensorStatus).validate_python(sensors))))
    for name, source in figures["sources"].items():
        if source["error"]:
            console.print(printable(f"plugin {name} was set aside: {source['error']}"))


def _status_panel(status: Status, baselines: list[str]) -> RenderableType:
    locked = " ".join(str(j) if lock else "-" for j, lock in enumerate(status.locked, start=1))
    headline = Text.assemble(
        (f" {status.state.upper()} ", f"bold reverse {_COLOURS[status.state]}"),
        f"  {status.time_s:.1f} s   locked: {locked}   jumps: {status.fringe_jumps}",
        printable("".join(f"   {name}" for name in (status.target, status.mode) if name)),
        "   recording" if status.recording else "",
        "" if status.mobility else "   mobility frozen",
    )
    sources = [
        Text(printable(f"{name}: {source.error or 'running'}"), "red" if source.error else "")
        for name, source in status.sources.items()
    ]
    return Group(
        headline,
        _baseline_table(baselines, status.snr, status.residual_nm, status.true_residual_nm),
        Text("actuators (µm): " + " ".join(f"{um:+6.2f}" for um in status.actuator_um)),
        Text(_timing(status)),
        *([Text(printable(str(status.sensors)))] if status.sensors else []),
        *sources,
        Text("Ctrl-C parks the actuators and exits.", "dim"),
    )


def _baseline_table(baselines: list[str], *columns: Sequence[float | None] | None) -> Table:
    titles = ("S/N", "measured residual (nm)", "true, simulated (nm)")
    shown = {title: column for title, column in zip(titles, columns, strict=True) if column}
    table = Table("baseline", box=None, pad_edge=False)
    for title in shown:
        table.add_column(title, justify="right")
    rows = list(zip(baselines, *as_plain(list(shown.values())), strict=True))
    measured = [row for row in rows if row[1] is not None]  # Only those have an S/N.
    for name, *values in measured or rows:
        table.add_row(name, *("-" if value is None else f"{value:.1f}" for value in values))
    return table


def _timing(status: Status) -> str:
    latency = status.latency_us
    return (
        f"latency {latency.p50:.0f} µs (p99 {latency.p99:.0f}), "
        f"{status.missed_frames} frames missed"
    )


def _mean(values: Sequence[float]) -> str:
    known = [value for value in values if np.isfinite(value)]
    return f"{np.mean(known):.1f}" if known else "-"


def print_verdict(figures: dict[str, Any]) -> None:
    print(f"scheduling: {Scheduling(**figures['scheduling'])}")
    if limit := figures["throttling"]:
        stop_ms, of_ms = (limit["period_us"] - limit["runtime_us"]) / 1e3, limit["period_us"] / 1e3
        print(f"throttling: a real-time loop that never sleeps loses {stop_ms:g} ms in {of_ms:g}")
    print(
        "{law} step: {step_us[to_command]:.0f} µs to the command, {step_us[whole]:.0f} µs in all, "
        "of a {frame_period_us:.0f} µs frame".format(**figures)
    )
    print(f"{'latency (µs)':12}{'p50':>8}{'p99':>8}{'max':>8}   missed frames")
    for name, loop in (("tracker", figures), ("empty loop", figures["empty_loop"])):
        latency = "{p50:8.0f}{p99:8.0f}{max:8.0f}".format(**loop["latency_us"])
        print(f"{name:12}{latency}   {loop['missed_frames']} of {loop['frames']}")
    print(figures["verdict"])
