"""A source of readings in plain Python."""

import ctypes
from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from ftcore.base.checks import real_array
from ftcore.base.errors import BackendError, words_for
from ftcore.base.units import in_unit
from ftcore.realtime.abi import OK, TIMED_OUT, Port, SensorSource

READ = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_RAISED = -1


class PythonSensorSource(SensorSource):
    """Override `read`. It runs on a thread of its own, so a compiled loop never waits for it.

    An exception from it is told in an event, and it is called again.
    """

    def connect(self) -> None:
        """Connect to the hardware. `close` lets go of it."""

    @abstractmethod
    def read(self, timeout_s: float) -> ArrayLike | None:
        """Return the newest unread (channels,), or None if none comes within the timeout.

        NaN, or a masked value, stands for a channel that has none.
        """

    def open(self) -> Port:
        self.__function, self.__error = READ(self.__read), ""
        self.connect()
        return Port(ctypes.cast(self.__function, ctypes.c_void_p).value or 0)

    def describe_error(self, code: int) -> str:
        return self.__error

    def __read(self, context: int, readings: int, timeout_ns: int) -> int:
        """No exception may cross this: ctypes would print it, and return garbage."""
        try:
            if (given := self.read(timeout_ns / 1e9)) is None:
                return TIMED_OUT
            values = real_array("a reading", in_unit("a reading", given, None, missing=np.nan))
            if values.shape != (len(self.telescopes),):
                raise BackendError(
                    f"read gave shape {values.shape}, for {len(self.telescopes)} channels"
                )
            ctypes.memmove(readings, values.ctypes.data, values.nbytes)
        except BaseException as error:
            self.__error = words_for(error)
            return _RAISED
        return OK
