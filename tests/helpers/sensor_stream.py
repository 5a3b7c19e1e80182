"""A stream of readings, as another program would write it."""

from ftcore.compiled import Floats1, entry
from ftcore_isio.streams.layouts import LAYOUTS, Header
from ftcore_isio.streams.stream import OwnStream
from ftcore_isio.streams.view import View, read_header, write_frame

_FLOAT32 = 9


def new_stream(folder, elements):
    return OwnStream(folder / "accel.im.shm", Header(LAYOUTS["2.00"], (1, elements), _FLOAT32))


@entry
def write(view: View, values: Floats1) -> None:
    read_header(view)
    write_frame(view, values)
