"""Hear stop signals even while a plugin keeps the event loop from running."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Self, TextIO

from ftcore.base.forks import in_children, keep_from_children
from ftcore.cli.console import log
from ftcore.cli.ending import end_at_once
from ftcore.cli.signals import on_stop_signals

_LOOK_S = 0.25
# Counted in looks, so that a pause of the whole process is not held against the event loop.
_LOOKS_UNTIL_BLOCKED = 12
_NOT_CULPRITS = (str(Path(__file__).parents[1]) + os.sep, str(Path(asyncio.__file__).parent))


class Sentinel:
    """Enter it on the event loop, where `on_signal` is then called with each signal's number.

    Once `has_plugins()`, a thread tells of an event loop that is blocked. After a signal it then
    calls `last_resort`, which returns a remark, and ends the process.
    """

    def __init__(
        self,
        on_signal: Callable[[int], None],
        has_plugins: Callable[[], bool],
        last_resort: Callable[[], str],
        json_to: TextIO | None,
    ) -> None:
        self._on_signal, self._has_plugins = on_signal, has_plugins
        self._last_resort, self._json_to = last_resort, json_to
        self._signalled = False
        self._unanswered_looks = 0

    def __enter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self._undo = contextlib.ExitStack()
        with contextlib.ExitStack() as stack:
            listener, alarm = map(stack.enter_context, socket.socketpair())
            alarm.setblocking(False)
            # Python's handlers wait for a C call to return, but this socket is written at once.
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(alarm.fileno()))
            self._is_stop = stack.enter_context(on_stop_signals(self._hear))
            stack.enter_context(in_children(self._disown))
            keep_from_children(listener)
            keep_from_children(alarm)
            thread = threading.Thread(target=self._watch, args=[listener], name="ftcore-sentinel")
            thread.start()
            stack.callback(thread.join)
            stack.callback(listener.shutdown, socket.SHUT_RD)
            self._undo.push(stack.pop_all())
        return self

    def __exit__(self, *exception: object) -> None:
        self._undo.close()

    def _disown(self) -> None:
        """A child's signals are not ours, and if it comes back to our event loop it ends there."""
        signal.set_wakeup_fd(-1)
        self._undo.pop_all()
        self._loop.call_soon(os._exit, 1)

    def _hear(self, number: int, frame: object) -> None:
        self._signalled = True
        self._loop.call_soon_threadsafe(self._on_signal, number)

    def _answer(self) -> None:
        self._unanswered_looks = 0

    def _watch(self, listener: socket.socket) -> None:
        listener.settimeout(_LOOK_S)
        while True:
            try:
                if not (numbers := listener.recv(64)):
                    return
                self._signalled |= any(map(self._is_stop, numbers))
            except TimeoutError:
                self._unanswered_looks += self._has_plugins()
                if self._unanswered_looks == _LOOKS_UNTIL_BLOCKED:
                    log.warning("%s. Is an await missing? Ctrl-C still works.", _blockage())
            if self._signalled and self._unanswered_looks >= _LOOKS_UNTIL_BLOCKED:
                self._give_up()
            self._loop.call_soon_threadsafe(self._answer)

    def _give_up(self) -> None:
        try:
            message = f"{_blockage()}; {self._last_resort()}"
            log.error("%s", message)
            if self._json_to is not None:
                print(json.dumps({"error": message}), file=self._json_to)
        finally:
            end_at_once(1)


def _blockage() -> str:
    frames = traceback.extract_stack(sys._current_frames()[threading.main_thread().ident or 0])
    start = max(n for n, one in enumerate(frames) if one.filename == asyncio.base_events.__file__)
    theirs = (one for one in frames[start:] if not one.filename.startswith(_NOT_CULPRITS))
    culprit = next(theirs, frames[-1])
    return f"the event loop is blocked in {culprit.name}, {culprit.filename}, line {culprit.lineno}"
