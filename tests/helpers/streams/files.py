"""Stream files written by hand from the published offsets, apart from the product's own code."""

import struct

import numpy as np

import ftcore
from ftcore.local.hardware import find_backend
from ftcore.realtime.devices.driver import Driver

TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"]
OFFSETS = {"0.0.01": (240, 336), "xaosim": (240, 336), "1.04": (264, 384), "2.00": (264, 384)}


class StreamFile:
    def __init__(self, folder, name, pixels, layout="1.04", count=1, circular=False, version=None):
        self.path, self.dtype, self.shape = folder / f"{name}.im.shm", pixels.dtype, pixels.shape
        self.count_at, self.pixels_at = OFFSETS[layout]
        header = bytearray(self.pixels_at)
        header[:32] = (version or layout).encode().ljust(32, b" " if layout == "xaosim" else b"\0")
        datatype = TYPES.index(pixels.dtype.str[1:]) + 1 if pixels.dtype.kind != "c" else 11
        sizes = (*pixels.shape[::-1], 0, 0)[:3]
        struct.pack_into(
            "<B3x3IQB7xQ", header, 112, pixels.ndim, *sizes, pixels.size, datatype, circular
        )
        struct.pack_into("<Q", header, self.count_at, count)
        self.path.write_bytes(header + pixels.tobytes())

    def put(self, offset, content):
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(content)

    def write(self, pixels, count, cnt1=0):
        self.put(self.pixels_at, np.asarray(pixels, self.dtype).tobytes())
        self.put(self.count_at, struct.pack("<2Q", count, cnt1))

    @property
    def pixels(self):
        size = int(np.prod(self.shape))
        return np.fromfile(self.path, self.dtype, size, offset=self.pixels_at).reshape(self.shape)

    @property
    def count(self):
        return int(np.fromfile(self.path, np.uint64, 1, offset=self.count_at)[0])

    @property
    def write_flag(self):
        return self.path.read_bytes()[self.count_at + 24]


def mirrors(folder, layout="1.04", dtype="f8"):
    return [StreamFile(folder, f"m{n}", np.zeros((2, 2), dtype), layout) for n in (1, 2)]


def driver(folder, wavelengths_um=(2.2,), **isio):
    """Of the stream `camera`, and the mirrors `m1` and `m2`, unless others are named."""
    usual = {"frames": ["camera"], "mirrors": ["m1", "m2"], "max_volts": 1, "frame_period_s": 0.01}
    isio = usual | {"directory": folder, "wait_s": 0} | isio
    settings = ftcore.Settings(
        backend="isio", isio=isio, channels={"wavelengths_um": wavelengths_um}
    )
    backend, known = find_backend(settings)
    return Driver(backend, known.telescopes, known.shape)
