"""Call a backend's two C functions from Python, as the loop would."""

import ctypes

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import BackendError, FtcoreError, words_for
from ftcore.realtime.abi import OK, TIMED_OUT, Backend, check_ports

_WORD = ctypes.c_int64
READ = ctypes.CFUNCTYPE(ctypes.c_int32, _WORD, _WORD, _WORD, _WORD, _WORD)
WRITE = ctypes.CFUNCTYPE(ctypes.c_int32, _WORD, _WORD, _WORD, _WORD)
_MARGIN_WORDS = 64
_UNTOUCHED = 0x5A5A_5A5A_5A5A_5A5A


class Driver:
    """Opens the backend when entered. Each call fills or sends the buffers of the same names."""

    def __init__(self, backend: Backend, telescopes: int, shape: tuple[int, int]) -> None:
        self.backend = backend
        self.has_read = False
        self.number = 0
        """The camera's number of the last frame."""
        self._margins: dict[str, NDArray[np.int64]] = {}
        self.pixels = self._buffer("pixels", shape[0] * shape[1]).view(float).reshape(shape)
        self.stamp = self._buffer("stamp", 2)
        extras = sum(backend.extras.values())
        self.feedback = self._buffer("feedback", 2 * telescopes + extras).view(float)
        self.volts = self._buffer("volts", telescopes).view(float)
        self.delay_line_um = self._buffer("delay_line_um", telescopes).view(float)
        self._inputs = [one.ctypes.data for one in (self.pixels, self.stamp, self.feedback)]
        self._outputs = [one.ctypes.data for one in (self.volts, self.delay_line_um)]

    def __enter__(self) -> "Driver":
        try:
            self._camera, self._actuators = self.backend.open()
        except FtcoreError:
            raise
        except Exception as error:
            raise BackendError(f"the backend did not open: {words_for(error)}") from error
        try:
            check_ports(self._camera, self._actuators)
        except BaseException:
            self.backend.close()
            raise
        self._read, self._write = READ(self._camera.function), WRITE(self._actuators.function)
        return self

    def __exit__(self, kind: object, earlier: BaseException | None, traceback: object) -> None:
        try:
            self.backend.close()
        except Exception as error:
            before = f"{words_for(earlier)}; " if earlier else ""
            raise BackendError(f"{before}the backend did not close: {words_for(error)}") from error

    def read(self, timeout_s: float) -> bool:
        """Return False if there is no frame yet."""
        self.feedback.fill(np.nan)
        self.stamp[:] = self.number + 1, 0
        status = self._read(self._camera.context, *self._inputs, round(timeout_s * 1e9))
        if status == OK:
            self.number = int(self.stamp[0])
            if not self.has_read:
                self._take_over_delay_lines()
            self.has_read = True
        elif status != TIMED_OUT:
            raise BackendError(f"the camera failed: {self.backend.describe_error(status)}")
        return bool(status == OK)

    def write(self) -> None:
        status = self._write(self._actuators.context, self.number, *self._outputs)
        if status != OK:
            cause = "timed out" if status == TIMED_OUT else self.backend.describe_error(status)
            raise BackendError(f"the actuators failed: {cause}")

    def overrun(self) -> list[str]:
        """The buffers that the backend has written just outside of."""
        return [
            name
            for name, words in self._margins.items()
            if (np.r_[words[:_MARGIN_WORDS], words[-_MARGIN_WORDS:]] != _UNTOUCHED).any()
        ]

    def _take_over_delay_lines(self) -> None:
        """They stay wherever they are."""
        position_um = self.feedback[len(self.volts) : 2 * len(self.volts)]
        credible = np.abs(position_um) <= self.backend.delay_line_range_um
        np.copyto(self.delay_line_um, position_um, where=credible)

    def _buffer(self, name: str, words: int) -> NDArray[np.int64]:
        self._margins[name] = np.pad(
            np.zeros(words, np.int64), _MARGIN_WORDS, constant_values=_UNTOUCHED
        )
        return self._margins[name][_MARGIN_WORDS:-_MARGIN_WORDS]
