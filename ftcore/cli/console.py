"""The log and the progress bars, on standard error, and the figures that follow them."""

import contextlib
import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.text import Text

from ftcore.base.forks import in_children
from ftcore.cli.output import guard_output, settle_log
from ftcore.cli.terminal import printable

log = logging.getLogger("ftcore")


class _ConsoleLog(logging.Handler):
    """Plain lines, which scroll above a live view."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        level = f"{record.levelname.lower()}: " * warning
        lines = [f"{time.strftime('%H:%M:%S')} {level}{record.getMessage()}"]
        if record.exc_info:
            lines += logging.Formatter().formatException(record.exc_info).splitlines()
        for line in lines:
            self._console.print(Text(printable(line), "yellow" * warning), soft_wrap=True)


def log_to_console() -> Console:
    """Send ftcore's log to standard error, and return the console that writes there."""
    guard_output()
    console = Console(stderr=True, highlight=False)
    log.addHandler(_ConsoleLog(console))
    log.setLevel(logging.INFO)
    return console


def tell_figures(
    figures: dict[str, Any], as_json: bool, print_plainly: Callable[[dict[str, Any]], None]
) -> None:
    lost = settle_log()
    if as_json:
        print(json.dumps(figures | ({"lost_log_lines": lost} if lost else {}), indent=2))
        return
    print_plainly(figures)
    if lost:
        print(f"{lost} lines of the log were lost")


@contextlib.contextmanager
def plain_in_children() -> Iterator[None]:
    """A live view takes over `print`, with a lock that may be held at the moment of a fork."""

    def restore() -> None:
        sys.stdout = getattr(sys.stdout, "rich_proxied_file", sys.stdout)
        sys.stderr = getattr(sys.stderr, "rich_proxied_file", sys.stderr)

    with in_children(restore):
        yield


@contextlib.contextmanager
def progress_bar(
    words: str, total: float | None, console: Console | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much is done. Only a terminal is shown anything."""
    console = console or Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    hidden = not console.is_terminal
    progress = Progress(*columns, console=console, transient=True, disable=hidden)
    with plain_in_children(), progress:
        task = progress.add_task(words, total=total)
        yield lambda done: progress.update(task, completed=done)
