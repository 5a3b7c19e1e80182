"""What a forked child gives up, so that it starts as the child of a plain script would."""

import contextlib
import os
import socket
import sys
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import NoReturn

_tidiers: list[Callable[[], object]] = []
_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()


@contextlib.contextmanager
def in_children(tidy: Callable[[], object]) -> Iterator[None]:
    """A child that is forked meanwhile calls this first. Its own children do not."""
    _tidiers.append(tidy)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            _tidiers.remove(tidy)


def keep_from_children(connection: socket.socket) -> None:
    """Or it would stay open for as long as any child lives."""
    _sockets.add(connection)


@contextlib.contextmanager
def children_end_here() -> Iterator[None]:
    """Around a plugin's code: a child that it forks ends with it, and never goes on into ours."""
    pid, error = os.getpid(), None
    try:
        yield
    except BaseException as raised:
        error = None if isinstance(raised, StopIteration) else raised  # A coroutine's `return`.
        raise
    finally:
        if os.getpid() != pid:
            _end_as_a_script(error)
        del error  # Its traceback holds this frame.


def _end_as_a_script(error: BaseException | None) -> NoReturn:
    code = error.code if isinstance(error, SystemExit) else error
    try:
        if isinstance(code, BaseException):
            traceback.print_exception(code)
        elif not isinstance(code, int | None):
            print(code, file=sys.stderr)
        sys.stdout.flush()
    finally:
        os._exit((code or 0) if isinstance(code, int | None) else 1)


def _tidy_child() -> None:
    for connection in _sockets:
        if (descriptor := connection.fileno()) >= 0:
            # Its number stays taken, since the objects that hold it may yet close it.
            with open(os.devnull, "r+b", 0) as nothing:
                os.dup2(nothing.fileno(), descriptor, inheritable=False)
    _sockets.clear()
    while _tidiers:
        _tidiers.pop()()


os.register_at_fork(after_in_child=_tidy_child)
