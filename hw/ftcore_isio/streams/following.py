"""Keep up with streams that are deleted and made again, on a thread of its own."""

import logging
import threading
from collections.abc import Callable
from pathlib import Path

from ftcore import InputError
from ftcore_isio.streams.stream import SliceRule, Stream
from ftcore_isio.streams.view import Link, View

_LOOK_S = 0.1
_PATIENT_LOOKS = 3  # A stream that is being made is not worth a warning.

log = logging.getLogger("ftcore")


class Followed:
    """`link` leads to the newest file of this name that `prepare` does not refuse."""

    def __init__(
        self, path: Path, prepare: Callable[[Stream], View], newest_slice: SliceRule | None = None
    ) -> None:
        self._path, self._prepare, self._newest_slice = path, prepare, newest_slice
        self._streams: list[Stream] = []
        self._failed_looks, self._complaint = 0, ""
        self.link = Link(1)
        self._offer_if_new()

    def look(self) -> None:
        """Until there is a new one, the old file stays in use: its writer may still have it."""
        try:
            if self._offer_if_new() or self._complaint:
                log.info("the stream %s is back", self._path)
            self._failed_looks, self._complaint = 0, ""
        except (InputError, OSError) as error:
            self._failed_looks += 1
            if self._failed_looks >= _PATIENT_LOOKS and str(error) != self._complaint:
                self._complaint = str(error)
                log.warning("%s; waiting for it to be made again", error)
        if self.link.in_use[0] == self.link.offered[0]:
            while len(self._streams) > 1:
                self._streams.pop(0).close()

    def close(self) -> None:
        while self._streams:
            self._streams.pop().close()

    def _offer_if_new(self) -> bool:
        stream = Stream(self._path, self._newest_slice)
        try:
            if is_new := not self._streams or stream.identity != self._streams[-1].identity:
                self.link.offered[0] = self._prepare(stream).address
                self._streams.append(stream)
        finally:
            if stream not in self._streams:
                stream.close()
        return is_new


class Follower:
    """Compiled code must have stopped using the links before `close`."""

    def __init__(self) -> None:
        self._followed: list[Followed] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ftcore-isio", daemon=True)

    def follow(
        self, path: Path, prepare: Callable[[Stream], View], newest_slice: SliceRule | None = None
    ) -> Link:
        self._followed.append(Followed(path, prepare, newest_slice))
        return self._followed[-1].link

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        for followed in self._followed:
            followed.close()

    def _run(self) -> None:
        while not self._closing.wait(_LOOK_S):
            for followed in self._followed:
                followed.look()
