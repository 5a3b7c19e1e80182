"""Run a node as a program: with a log, until a signal or for a duration."""

import contextlib
import json
import sys
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from ftcore.cli.terminal import printable


class Node(Protocol):
    @property
    def figures(self) -> Mapping[str, Any]:
        """JSON values, to print at the end."""

    async def run(self) -> None:
        """Work until cancelled."""


def run_node(make: Callable[[], Node], duration_s: float | None, as_json: bool) -> None:
    """`make` may take its time, but must move nothing: a signal then ends the program at once."""
    run_with_signals(make, duration_s, as_json)


def run_with_signals(
    make: Callable[[], Node], duration_s: float | None, as_json: bool, if_blocked: str = ""
) -> None:
    """A node that runs plugins gives `if_blocked`, to be said if it must be ended by force."""
    import asyncio

    from ftcore.base.loop_memory import for_a_loop
    from ftcore.cli.console import log_to_console, tell_figures
    from ftcore.cli.ending import run_to_end
    from ftcore.cli.sentinel import Sentinel

    async def run(node: Node) -> None:
        task = asyncio.create_task(node.run())

        def stop(number: int = 0) -> None:
            if not task.cancelling():  # A second signal must not cut the parking short.
                task.cancel()

        with Sentinel(stop, lambda: bool(if_blocked), lambda: if_blocked, json_to):
            await asyncio.wait([task], timeout=duration_s)
            stop()
            with contextlib.suppress(asyncio.CancelledError):
                await task

    log_to_console()
    json_to = sys.stdout if as_json else None
    with contextlib.redirect_stdout(sys.stderr):  # A plugin's print must not spoil the JSON.
        with for_a_loop():
            node = make()
        run_to_end(run(node))
    tell_figures(dict(node.figures), as_json, _print_figures)


def _print_figures(figures: dict[str, Any]) -> None:
    for name, value in figures.items():
        print(printable(f"{name.replace('_', ' ')}: {json.dumps(value)}"))
