"""The signals that ask a command to tidy up and end."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from types import FrameType


@contextlib.contextmanager
def on_stop_signals(
    handler: Callable[[int, FrameType | None], object], *only: signal.Signals
) -> Iterator[None]:
    """The handler runs on the main thread, between any two of its steps."""
    with contextlib.ExitStack() as undo:
        for number in only or stop_signals():
            undo.callback(signal.signal, number, signal.signal(number, handler))
            signal.siginterrupt(number, False)  # A vendor's driver may not expect EINTR.
        yield


def stop_signals() -> list[signal.Signals]:
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])]
