"""Read streams while a C program writes them, and count the frames that are not whole."""

import contextlib
import subprocess
from pathlib import Path

import numpy as np

from ftcore.compiled import Floats1, Ints1, address_of, call_c, entry
from ftcore_isio.backend import StreamBackend
from ftcore_isio.settings import IsioSettings
from ftcore_isio.streams.layouts import LAYOUTS, Header
from ftcore_isio.streams.stream import OwnStream

ORDERS = {
    "ImageStreamIO": "WDCwP",
    "posts before it counts": "WDPCw",
    "counts last": "WDwPC",
    "xaosim": "DPC",
    "xaosim with no semaphores": "DC",
}


def build(name, folder):
    """One of the C programs beside this file."""
    program, source = Path(folder) / name, Path(__file__).with_name(f"{name}.c")
    subprocess.run(["cc", "-O3", "-fno-math-errno", "-o", program, source, "-lm"], check=True)
    return program


@contextlib.contextmanager
def written_streams(program, folder, order, period_s, counts=(0, 0)):
    """Yield the streams, which start from these counts, and the writer's process."""
    header = Header(LAYOUTS["0.0.01"], (32, 32), 6)
    with contextlib.ExitStack() as undo:
        paths = [folder / f"k{number + 1}.im.shm" for number in range(len(counts))]
        streams = [undo.enter_context(OwnStream(path, header)) for path in paths]
        for path, count in zip(paths, counts, strict=True):
            np.memmap(path, np.int64, "r+", header.layout.count_at, (1,))[0] = count
        prefix = streams[0].semaphore_name(9).removesuffix("1_sem09")
        writer = subprocess.Popen([program, order, str(round(period_s * 1e9)), prefix, *paths])
        undo.callback(writer.wait)
        undo.callback(writer.kill)
        yield streams, writer


@contextlib.contextmanager
def camera_port(folder, streams, period_s):
    names = [stream.name for stream in streams]
    isio = {"directory": folder, "frames": names, "frame_period_s": period_s, "telescopes": 2}
    backend = StreamBackend(IsioSettings(**isio))
    assert backend.discover()
    try:
        yield backend.open()[0]
    finally:
        backend.close()


@entry
def _read(function: int, context: int, pixels: Floats1, words: Ints1, frames: int):
    torn = mismatched = timeouts = 0
    while frames and timeouts < 500:
        buffers = (address_of(pixels), address_of(words), address_of(words) + 16)
        if call_c(function, (context, *buffers, 20_000_000)):
            timeouts += 1
            continue
        frames, timeouts, is_torn, is_mismatched = frames - 1, 0, False, False
        for index in range(len(pixels)):
            is_torn |= pixels[index] != pixels[index // 1024 * 1024]
            is_mismatched |= pixels[index // 1024 * 1024] != pixels[0]
        torn, mismatched = torn + is_torn, mismatched + is_mismatched
    return torn, mismatched, frames


def faults(port, frames, streams=2):
    """The torn frames, the mismatched ones, and those that never came."""
    return _read(*port, np.zeros(1024 * streams), np.zeros(6, np.int64), frames)


def careless_faults(streams, frames):
    """The same for a reader that only looks at the count and the flag before and after its copy."""
    maps = [np.memmap(stream.path, np.uint8, "r") for stream in streams]
    torn = mismatched = 0
    while frames:
        images = []
        for one in maps:
            before = one[240:265].tobytes()
            image = one[336:4432].view(np.int32).copy()
            if before == one[240:265].tobytes() and not before[-1]:
                images.append(image)
        if len(images) == len(maps):
            frames -= 1
            torn += any(np.ptp(image) for image in images)
            mismatched += images[0][0] != images[-1][0]
    return torn, int(mismatched)
