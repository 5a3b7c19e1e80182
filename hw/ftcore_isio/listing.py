"""What streams a folder holds, and how fast each is written."""

import contextlib
import os
import time
from pathlib import Path
from typing import Any

from ftcore import InputError
from ftcore_isio.settings import SUFFIX
from ftcore_isio.streams.layouts import Header, read_count, read_header

_WATCH_S = 1.0


def survey(folder: Path) -> dict[str, dict[str, Any]]:
    """JSON values for each stream, by name. One that cannot be used has only a `refusal`."""
    try:
        paths = sorted(path for path in folder.iterdir() if path.name.endswith(SUFFIX))
    except OSError as error:
        raise InputError(f"cannot list {folder}: {error.strerror}") from None
    before = {path: _look(path) for path in paths}
    time.sleep(_WATCH_S * bool(paths))
    return {path.name.removesuffix(SUFFIX): _describe(before[path], _look(path)) for path in paths}


def as_table(streams: dict[str, dict[str, Any]]) -> list[str]:
    width = max(map(len, ["stream", *streams]))
    lines = [f"{'stream':{width}}  {'layout':7} {'x × y':27} {'type':8} {'frames':>11} {'Hz':>6}"]
    for name, one in streams.items():
        if "refusal" in one:
            lines.append(f"{name:{width}}  {one['refusal']}")
            continue
        shape = " × ".join(map(str, one["shape"][::-1])) + ", circular" * one["circular"]
        figures = f"{one['frames']:11d} {one['rate_hz']:6.0f}"
        lines.append(f"{name:{width}}  {one['layout']:7} {shape:27} {one['type']:8} {figures}")
    return lines


def _look(path: Path) -> tuple[Header, int, float] | str:
    try:
        with contextlib.ExitStack() as opened:
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            opened.callback(os.close, descriptor)
            header = read_header(descriptor)
            return header, read_count(descriptor, header), time.monotonic()
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    except InputError as error:
        return str(error)


def _describe(*looks: tuple[Header, int, float] | str) -> dict[str, Any]:
    before, after = looks
    if isinstance(after, str):
        return {"refusal": after}
    header, count, time_s = after
    rate_hz = 0.0 if isinstance(before, str) else max(count - before[1], 0) / (time_s - before[2])
    return {
        "layout": header.layout.name,
        "shape": list(header.shape),
        "type": header.dtype.name,
        "circular": header.circular,
        "frames": count,
        "rate_hz": round(rate_hz, 1),
    }
