"""`ftcore sweep`. The work is imported only when it runs."""

import contextlib
import json
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ftcore.base.errors import InputError
from ftcore.cli.options import Assignments, Config, Duration, Json, Plugins, load_settings
from ftcore.cli.signals import on_stop_signals
from ftcore.cli.terminal import printable

if TYPE_CHECKING:
    from ftcore.settings import Settings
    from ftcore.sweep.grid import Run
    from ftcore.sweep.results import Results
    from ftcore.sweep.workers import Runner

_DEFAULT_AXES = ["sim.snr=2,3,5,10,20,45"]
_INTERRUPTED = 130
_RESUMING = "The same command, with no --overwrite, takes them up again."


def sweep(
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B", help=f"An axis of the grid. Default: {_DEFAULT_AXES[0]}"),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Seeds for each point.")] = 1,
    duration: Duration = 20.0,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.csv", help="Resumed if it exists.")
    ] = Path("sweep.csv"),
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes. Default: one for each CPU.")
    ] = None,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    scenario: Annotated[str | None, typer.Option(metavar="NAME", help="A preset.")] = None,
    plugin: Plugins = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start afresh, in place of the CSV and its plot.")
    ] = False,
    config: Config = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Simulate a grid of settings and seeds, into a CSV and a plot of residual against S/N."""
    from ftcore.sweep.grid import Grid, check_runs
    from ftcore.sweep.results import Results
    from ftcore.sweep.workers import choose_runner

    def settings_at(point: list[str]) -> "Settings":
        sim = {"lockstep": True, "scenario": None if _sets_scenario(point) else scenario}
        # The file and the variables may be those of a real bench.
        given = ["record.directory=none", *(assignments or []), *point]
        given += ["actuators=none", "delay_lines=none"]
        return load_settings(config, given, backend="sim", plugins=plugin, sim=sim)

    assert duration is not None
    stdout = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # A plugin's print must not spoil the JSON.
        run_all = choose_runner(workers, dask)
        grid = Grid(vary or _DEFAULT_AXES, seeds, duration, settings_at)
        results = Results(Path(os.path.expanduser(output)), grid, overwrite)
        plot = _plot_path(results, overwrite)
        to_do = results.to_do()
        if to_do:
            check_runs(to_do)
        if overwrite:
            results.add([])  # Or an interruption would leave the old rows to be resumed.
        if done_before := len(grid.runs) - len(to_do):
            _say(f"resuming {output}: {done_before} of {len(grid.runs)} runs are done")
        try:
            _work_through(to_do, run_all, results)
        except KeyboardInterrupt:
            _say(f"interrupted with {len(results.to_do())} runs left. {_RESUMING}")
            if as_json:
                print(json.dumps({"error": "interrupted"}), file=stdout)
            raise typer.Exit(_INTERRUPTED) from None
    _finish(results, plot, done_before, as_json)


def _work_through(to_do: list["Run"], run_all: "Runner", results: "Results") -> None:
    from ftcore.cli.console import progress_bar

    has_bar, done = sys.stderr.isatty(), 0
    with (
        on_stop_signals(signal.default_int_handler, signal.SIGTERM),  # A batch system's Ctrl-C.
        progress_bar("sweeping", len(to_do)) as show_done,
    ):
        for outcomes in run_all(to_do) if to_do else ():
            results.add(outcomes)
            done += len(outcomes)
            show_done(done)
            _tell_of([run for run, _ in outcomes], results, has_bar)


def _sets_scenario(point: list[str]) -> bool:
    return any(assignment.startswith("sim.scenario=") for assignment in point)


def _plot_path(results: "Results", overwrite: bool) -> Path:
    """The plot belongs to its CSV, and is drawn anew whenever that is resumed."""
    from ftcore.files.saving import check_writable

    plot = results.path.with_suffix(".png")
    if plot == results.path:
        raise InputError("--output names the CSV file; the plot goes beside it")
    check_writable(plot, overwrite or results.resumed)
    return plot


def _tell_of(runs: list["Run"], results: "Results", has_bar: bool) -> None:
    for run in runs:
        if error := results.row(run)["error"]:
            _say(f"warning: {run} failed: {error}")
        elif not has_bar:
            _say(f"{len(results.rows)} of {len(results.grid.runs)}: {run}")


def _finish(results: "Results", plot: Path, done_before: int, as_json: bool) -> None:
    from ftcore.files.saving import save_bytes
    from ftcore.sweep.plot import residual_against_snr

    save_bytes(plot, residual_against_snr(results), overwrite=True)
    failed, runs = len(results.to_do()), len(results.grid.runs)
    if as_json:
        counts = {"runs": runs, "resumed": done_before, "failed": failed}
        paths = {"output": str(results.path), "plot": str(plot)}
        print(json.dumps(counts | paths | {"rows": results.ordered()}, indent=2))
    else:
        print(printable(f"wrote {results.path} and {plot}: {runs - failed} of {runs} runs"))
    if failed:
        _say(f"error: {failed} of {runs} runs failed. {_RESUMING}")
        raise typer.Exit(1)


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)
