"""Offsets for the VLTI's four delay lines, as JSON requests. No position comes back."""

import json
from datetime import UTC, datetime

import numpy as np
import zmq
from numpy.typing import NDArray

from ftcore import BackendError, InputError
from ftcore.realtime import DelayLineDriver
from ftcore_vlti.settings import VltiSettings

_LINES = 4
_MAX_REPLY_BYTES = 2**16


class VltiDelayLines(DelayLineDriver):
    telescopes = _LINES

    def __init__(self, settings: VltiSettings) -> None:
        if settings.address is None:
            raise InputError("the VLTI's delay lines need vlti.address, such as tcp://HOST:PORT")
        self._address, self._reply_s = settings.address, settings.timeout_s
        self.range_um, self.speed_um_per_s = settings.range_um, settings.speed_um_per_s
        self.start_um, self.period_s = settings.start_um, settings.period_s
        self.timeout_s = 2 * settings.timeout_s  # Our own comes first, and names the address.
        self._context: zmq.Context[zmq.Socket[bytes]] | None = None
        self._last_um: NDArray[np.float64] | None = None

    def connect(self) -> None:
        """ZeroMQ connects in the background, so only a request shows whether anyone is there."""
        self._context, self._last_um = zmq.Context(), None
        self._socket = self._new_socket()

    def send(self, position_um: NDArray[np.float64], locked: NDArray[np.bool_]) -> None:
        self._last_um = position_um
        self._request(position_um, True, locked)

    def close(self) -> None:
        """The last request leaves the offsets as they are, and says that nobody is tracking."""
        try:
            if self._last_um is not None:
                self._request(self._last_um, False, np.zeros(_LINES, bool))
        finally:
            if self._context is not None:
                self._context.destroy(linger=0)

    def _request(
        self, position_um: NDArray[np.float64], valid: bool, locked: NDArray[np.bool_]
    ) -> None:
        values = {
            "opd_offset": (0.0 - position_um).tolist(),
            "offset_valid": [int(valid)] * _LINES,
            "fringe_det": locked.astype(int).tolist(),
        }
        command = {
            "name": "writermn",
            "time": datetime.now(UTC).replace(tzinfo=None).isoformat(timespec="milliseconds"),
            "parameter": [{"name": name, "value": value} for name, value in values.items()],
        }
        try:
            self._socket.send(json.dumps({"command": command}).encode())
            reply = self._socket.recv_multipart()[0]
        except zmq.Again:
            # A REQ socket waits for ever for its reply, and would deliver a stale request later.
            self._socket.close()
            self._socket = self._new_socket()
            raise BackendError(f"no reply from {self._address} in {self._reply_s:g} s") from None
        if (content := _content(reply)) != "OK":
            raise BackendError(f"{self._address} replied {content!r:.100}")

    def _new_socket(self) -> zmq.Socket[bytes]:
        assert self._context is not None
        socket = self._context.socket(zmq.REQ)
        socket.linger, socket.maxmsgsize = 0, _MAX_REPLY_BYTES
        socket.rcvtimeo = socket.sndtimeo = round(1000 * self._reply_s)
        try:
            socket.connect(self._address)
        except zmq.ZMQError:
            socket.close()
            raise
        return socket


def _content(reply: bytes) -> object:
    """Or the whole reply, if it is not of the form that we know."""
    try:
        return json.loads(reply.rstrip(b"\0"))["reply"]["content"]
    except (ValueError, LookupError, TypeError, RecursionError):
        return reply
