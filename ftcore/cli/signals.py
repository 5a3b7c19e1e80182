"""The signals that ask a command to tidy up and end."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from ftcore.base.forks import in_children

_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

heard_stops: set[int] = set()
_forking = threading.local()


@contextlib.contextmanager
def on_stop_signals(
    handler: Callable[[int, FrameType | None], object], *only: signal.Signals
) -> Iterator[Callable[[int], bool]]:
    """The handler runs on the main thread, between any two of its steps, and in no forked child.

    Yields a test of whether a signal is one that the handler will be given.
    """
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    numbers = only or [one for one in _STOPS if not (one == signal.SIGHUP and under_nohup)]
    had_terminal = _has_terminal()

    def is_stop(number: int) -> bool:
        if number == signal.SIGHUP and had_terminal and not _has_terminal():
            return False  # Nobody asked for it, and only the log has gone.
        return number in numbers

    def hear(number: int, frame: FrameType | None) -> None:
        if is_stop(number):
            heard_stops.add(number)
            handler(number, frame)

    with contextlib.ExitStack() as undo:
        undo.enter_context(in_children(undo.close))
        for number in numbers:
            undo.callback(signal.signal, number, signal.signal(number, hear))
            signal.siginterrupt(number, False)  # A vendor's driver may not expect EINTR.
        yield is_stop


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True


def _hold_back() -> None:
    """A signal to a child that is just born must wait until it is rid of our handlers."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)


def _let_through() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


os.register_at_fork(before=_hold_back, after_in_parent=_let_through, after_in_child=_let_through)
