"""Read parts of a FITS file of any size, gzipped or not, without loading the rest."""

import contextlib
import gzip
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError
from ftcore.files.fits import import_fits, naming_damage, quiet_astropy, unpacked
from ftcore.recording.tables import BLOCK_BYTES, CARD_BYTES, whole_blocks

_CHUNK_BYTES = 16 * 2**20
_MAX_LOADED_BYTES = 2**30
_MAX_HEADER_BLOCKS = 1000
_MAX_EXTENSIONS = 1000
_KINDS = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_BYTES = {"A": 1, "X": 1 / 8, "C": 8, "M": 16, "P": 8, "Q": 16}


@dataclass(frozen=True)
class Extension:
    """A header, and where its data are. The methods are for binary tables."""

    path: Path
    header: Any
    data_at: int

    @property
    def rows(self) -> int:
        return int(self.header["NAXIS2"])

    def layout(self) -> np.dtype[Any]:
        """The rows as they are stored, with names in lower case and flags as letters."""
        return self._layout

    @cached_property
    def _layout(self) -> np.dtype[Any]:
        fields = []
        for number in range(1, self.header["TFIELDS"] + 1):
            name = str(self.header.get(f"TTYPE{number}", number)).lower()
            form, axes = self.header[f"TFORM{number}"], self.header.get(f"TDIM{number}", "")
            fields.append((name, *_field(str(form), str(axes))))
        layout = np.dtype(fields)
        if layout.itemsize != self.header["NAXIS1"] or not layout.itemsize:
            raise ValueError(f"the columns of {self.header['EXTNAME']} do not add up to its rows")
        return layout

    def chunks(self, start: int, stop: int) -> Iterator[NDArray[np.void]]:
        if start >= stop:
            return
        with _opened(self.path) as stream:
            layout = self.layout()
            step = max(_CHUNK_BYTES // layout.itemsize, 1)
            stream.seek(self.data_at + start * layout.itemsize)
            for first in range(start, stop, step):
                count = min(step, stop - first)
                yield np.frombuffer(stream.read(count * layout.itemsize), layout, count)

    def load(self) -> NDArray[np.void]:
        layout = self.layout()
        if self.rows * layout.itemsize > _MAX_LOADED_BYTES:
            raise InputError(f"{self.path}: {self.header['EXTNAME']} is over the limit of 1 GiB")
        return np.concatenate([np.empty(0, layout), *self.chunks(0, self.rows)], dtype=layout)


def native(column: NDArray[Any]) -> NDArray[Any]:
    """A stored column as NumPy would have made it."""
    if column.dtype == "S1":
        return np.asarray(column == b"T")
    return column.astype(column.dtype.newbyteorder("="))


def primary_header(path: Path) -> Any:
    with _opened(path) as stream:
        return _read_header(path, stream)


def extensions(path: Path) -> dict[str, Extension]:
    """The first of each name. Raises `InputError` unless all of the file is there."""
    found: dict[str, Extension] = {}
    with _opened(path) as stream:
        for _ in range(_MAX_EXTENSIONS):
            header = _read_header(path, stream)
            name = str(header.get("EXTNAME", "PRIMARY")).upper()
            found.setdefault(name, Extension(path, header, stream.tell()))
            if size := whole_blocks(_data_bytes(header)):
                stream.seek(size - 1, io.SEEK_CUR)
                if not stream.read(1):
                    raise InputError(f"{path} is cut short: its {name} is incomplete")
            if not stream.peek(1)[:1].strip(b"\0"):
                return found
    raise InputError(f"{path} has over the limit of {_MAX_EXTENSIONS} extensions")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    with naming_damage(path):
        if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
            raise InputError(f"cannot read {path}: it is not a regular file")
        with path.open("rb") as stream:
            yield unpacked(path, stream)


def _read_header(path: Path, stream: io.BufferedReader | gzip.GzipFile) -> Any:
    blocks: list[bytes] = []
    while len(blocks) < _MAX_HEADER_BLOCKS:
        blocks.append(block := stream.read(BLOCK_BYTES))
        if len(block) < BLOCK_BYTES:
            raise InputError(f"{path} is cut short: it ends inside a header")
        if not blocks[0].startswith((b"SIMPLE", b"XTENSION")):
            break
        if any(block.startswith(b"END     ", at) for at in range(0, BLOCK_BYTES, CARD_BYTES)):
            with quiet_astropy():
                return import_fits().Header.fromstring(b"".join(blocks))
    raise ValueError("a header is missing, or has no end")


def _data_bytes(header: Any) -> int:
    axes = [int(header[f"NAXIS{axis}"]) for axis in range(1, header["NAXIS"] + 1)]
    heap = int(header.get("PCOUNT", 0))
    if min(heap, 0, *axes) < 0:
        raise ValueError("a header gives a negative size")
    return abs(int(header["BITPIX"])) // 8 * (math.prod(axes) + heap) if axes else 0


def _field(form: str, axes: str) -> tuple[str, tuple[int, ...]]:
    if not (parts := re.match(r" *([0-9]*)([A-Z])", form)):
        raise ValueError(f"{form!r} is no format of a column")
    count, letter = int(parts[1] or 1), parts[2]
    if letter not in _KINDS:
        return f"{'S' if letter == 'A' else 'V'}{math.ceil(count * _OTHER_BYTES[letter])}", ()
    shape = tuple(int(axis) for axis in re.findall(r"[0-9]+", axes)[::-1])
    return _KINDS[letter], shape or ((count,) if count != 1 else ())
