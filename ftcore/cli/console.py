"""The log and the progress bars, on standard error."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.text import Text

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
    console = Console(stderr=True, highlight=False)
    log.addHandler(_ConsoleLog(console))
    log.setLevel(logging.INFO)
    return console


@contextlib.contextmanager
def progress_bar(
    words: str, total: float | None, console: Console | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much is done. Only a terminal is shown anything."""
    console = console or Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    hidden = not console.is_terminal
    with Progress(*columns, console=console, transient=True, disable=hidden) as progress:
        task = progress.add_task(words, total=total)
        yield lambda done: progress.update(task, completed=done)
