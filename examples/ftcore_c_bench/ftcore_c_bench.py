"""A backend whose two functions come from a shared library. bench.c says how to build it."""

import ctypes
from pathlib import Path

import ftcore
from ftcore.realtime import Backend, Port

ABCD = [[1, 1, 2, 0], [1, 1, 0, -2], [1, 1, -2, 0], [1, 1, 0, 2]]


class CBenchSettings(ftcore.Section):
    library: Path = Path("libbench.so")


class CBench(Backend):
    def __init__(self, settings: CBenchSettings) -> None:
        self.calibration = ftcore.Calibration(
            wavelengths=[2.0, 2.2, 2.4],
            v2pm=[ABCD] * 3,
            actuator_response=[[2.0], [2.0]],
            frame_period=1e-3,
            stroke=20,
        )
        try:
            self._library = library = ctypes.CDLL(str(settings.library.resolve()))
        except OSError as error:
            raise ftcore.InputError(f"c_bench.library cannot be loaded: {error}") from None
        library.bench_open.restype = ctypes.c_void_p
        library.bench_close.argtypes = [ctypes.c_void_p]
        library.bench_describe.restype = ctypes.c_char_p

    def open(self) -> tuple[Port, Port]:
        self._bench = self._library.bench_open()
        if not self._bench:
            raise ftcore.BackendError("the bench did not open")
        read, write = (
            Port(ctypes.cast(function, ctypes.c_void_p).value, self._bench)
            for function in (self._library.bench_read_frame, self._library.bench_write_command)
        )
        return read, write

    def close(self) -> None:
        self._library.bench_close(self._bench)

    def describe_error(self, code: int) -> str:
        return self._library.bench_describe(code).decode()


@ftcore.hookimpl
def ftcore_backends() -> list[ftcore.Factory]:
    return [ftcore.Factory("c_bench", CBench, CBenchSettings, "An example driver in C")]
