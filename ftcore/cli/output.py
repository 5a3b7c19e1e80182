"""Standard output and error that can neither block the program nor raise an error in it."""

import atexit
import io
import os
import select
import sys
import threading
import time
from typing import Any, TextIO

_MAX_WAITING_BYTES = 2**20
_PIECE_BYTES = 2**15
_PATIENCE_S = 1.5  # A reader that takes no piece in this time is not waited for.


class _Outlet(io.RawIOBase):
    """Only a thread that may be lost writes to the file. What cannot wait for it is counted."""

    def __init__(self, descriptor: int) -> None:
        self.name = self._descriptor = descriptor
        self._pid = os.getpid()
        self._changed = threading.Condition()  # Guards all below, and is never held for the file.
        self.waiting = bytearray()
        self.lost_lines = self._told_lines = 0
        self._moved_s = 0.0
        threading.Thread(target=self._pass_on, name="output", daemon=True).start()

    def writable(self) -> bool:
        return True

    def close(self) -> None:
        """A plugin that closes or drops its standard output must not take the log with it."""

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, buffer: Any) -> int:
        content = bytes(buffer)
        if os.getpid() != self._pid:  # A forked child has no such thread, and writes for itself.
            rest = content
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
            return len(content)
        with self._changed:
            if len(self.waiting) >= _MAX_WAITING_BYTES:
                self.lost_lines += content.count(b"\n")
            else:
                if not self.waiting:
                    self._moved_s = time.monotonic()
                self.waiting += content
                self._changed.notify_all()
        return len(content)

    def settle(self) -> int:
        """Wait for as long as the reader keeps up, and return how many lines it has not had."""
        if os.getpid() != self._pid:
            return 0
        with self._changed:
            # Others may be writing still, so a reader that is merely slow gets a limit too.
            limit_s = time.monotonic() + 2 * _PATIENCE_S
            while self.waiting:
                left_s = min(self._moved_s + _PATIENCE_S, limit_s) - time.monotonic()
                if left_s <= 0:
                    break
                self._changed.wait(left_s)
            return self.lost_lines + self.waiting.count(b"\n")

    def _pass_on(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self.waiting)
                piece = bytes(self.waiting[:_PIECE_BYTES])
            written = self._write_some(piece)
            with self._changed:
                del self.waiting[: written or len(piece)]
                self._moved_s = time.monotonic()
                if not written:
                    self.lost_lines += piece.count(b"\n")
                elif self.lost_lines > self._told_lines and not self.waiting:
                    self._told_lines = self.lost_lines
                    warning = f"warning: {self.lost_lines} lines of the log have been lost so far"
                    self.waiting += f"{time.strftime('%H:%M:%S')} {warning}\n".encode()
                self._changed.notify_all()

    def _write_some(self, piece: bytes) -> int:
        while True:
            try:
                return os.write(self._descriptor, piece)
            except BlockingIOError:  # Another program that shares the file has made it so.
                select.select([], [self._descriptor], [])
            except OSError:
                return 0


_outlets: list[_Outlet] = []  # The log's comes first.


def guard_output() -> None:
    """From now to the end of the process. Streams that a caller has replaced are left alone."""
    if _outlets or sys.stderr is not sys.__stderr__ or sys.stdout is not sys.__stdout__:
        return
    sys.stderr, sys.stdout = _guarded(sys.__stderr__), _guarded(sys.__stdout__)
    atexit.register(settle_output)


def is_behind() -> bool:
    """Whether the log's reader has yet to take what was written."""
    return any(outlet.waiting for outlet in _outlets[:1])


def settle_log() -> int:
    """Let the log's reader catch up, if it is reading, and return how many lines it has missed."""
    return sum(outlet.settle() for outlet in _outlets[:1])


def settle_output() -> None:
    """The last thing before the process ends."""
    if any(outlet.settle() for outlet in _outlets[1:]):
        print("warning: standard output did not take the summary", file=sys.stderr)
    settle_log()


def _guarded(stream: TextIO | None) -> TextIO:
    """A stream is None if its file was closed before the program started."""
    descriptor = stream.fileno() if stream else os.open(os.devnull, os.O_WRONLY)
    encoding = stream.encoding if stream else "utf-8"
    # After `2>&1` they share one, which keeps the lines in order.
    if not (_outlets and os.path.sameopenfile(_outlets[0].fileno(), descriptor)):
        _outlets.append(_Outlet(descriptor))
    return io.TextIOWrapper(_outlets[-1], encoding, "backslashreplace", line_buffering=True)
