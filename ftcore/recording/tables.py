"""Turn columns into the bytes of FITS tables.

astropy cannot grow a table in place, and holds the GIL for milliseconds to make one header.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

BLOCK_BYTES = 2880
CARD_BYTES = 80

Card = tuple[str, bool | int | float | str, str]
Columns = Mapping[str, NDArray[Any]]

_MAX_QUOTED_BYTES = 68
_FORMS = {"S1": "L", "u1": "B", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D"}


def whole_blocks(size: int) -> int:
    """Round a size in bytes up to FITS blocks."""
    return math.ceil(size / BLOCK_BYTES) * BLOCK_BYTES


def escaped(text: str) -> bytes:
    """FITS text is printable ASCII, so the rest is spelt as Python spells it."""
    return text.encode("unicode_escape")


def card(keyword: str, value: bool | int | float | str, comment: str = "") -> bytes:
    if isinstance(value, str):
        text = _quoted(value)
    elif isinstance(value, bool):
        text = f"{'T' if value else 'F':>20}"
    else:
        text = f"{value!r:>20}".upper()
    line = f"{keyword:8}= {text}" if len(keyword) <= 8 else f"HIERARCH {keyword} = {text.strip()}"
    line = f"{line:30} / {comment}" if comment else line
    return line.encode()[:CARD_BYTES].ljust(CARD_BYTES)


def _quoted(text: str) -> str:
    """Cut to fit a card, but never within an escape or a doubled quote."""
    letters = [escaped(letter).decode().replace("'", "''") for letter in text]
    ends = itertools.accumulate(map(len, letters))
    kept = (letter for letter, end in zip(letters, ends, strict=True) if end <= _MAX_QUOTED_BYTES)
    return f"'{''.join(kept):8}'"


def header(cards: Iterable[Card]) -> bytes:
    text = b"".join(card(*one) for one in cards) + b"END"
    return text.ljust(whole_blocks(len(text)))


def primary_header(cards: Iterable[Card]) -> bytes:
    required: list[Card] = [("SIMPLE", True, ""), ("BITPIX", 8, ""), ("NAXIS", 0, "")]
    return header([*required, ("EXTEND", True, ""), *cards])


def pack(columns: Columns) -> NDArray[np.void]:
    """Lay columns out as the rows of a table."""
    stored = {
        name: np.where(column, b"T", b"F") if column.dtype == bool else column
        for name, column in columns.items()
    }
    layout = [(name, one.dtype.newbyteorder(">"), one.shape[1:]) for name, one in stored.items()]
    rows = np.empty(len(next(iter(stored.values()))), layout)
    for name, column in stored.items():
        rows[name] = column
    return rows


def texts(values: Iterable[bytes]) -> NDArray[np.bytes_]:
    """A column of text. It is at least two wide, which tells it from a column of flags."""
    column = np.array(list(values), bytes)
    return column.astype(f"S{max(column.itemsize, 2)}")


def table_cards(
    name: str, layout: np.dtype[Any], rows: int, units: Mapping[str, str]
) -> list[Card]:
    names = layout.names or ()
    cards: list[Card] = [
        ("XTENSION", "BINTABLE", ""),
        ("BITPIX", 8, ""),
        ("NAXIS", 2, ""),
        ("NAXIS1", layout.itemsize, ""),
        ("NAXIS2", rows, ""),
        ("PCOUNT", 0, ""),
        ("GCOUNT", 1, ""),
        ("TFIELDS", len(names), ""),
        ("EXTNAME", name, ""),
    ]
    for number, column in enumerate(names, start=1):
        kind, shape = layout[column].base, layout[column].shape
        letter = _FORMS.get(kind.str[1:])
        form = f"{math.prod(shape)}{letter}" if letter else f"{kind.itemsize}A"
        cards += [(f"TTYPE{number}", column, ""), (f"TFORM{number}", form, "")]
        if shape:
            cards.append((f"TDIM{number}", f"({','.join(map(str, shape[::-1]))})", ""))
        if units.get(column):
            cards.append((f"TUNIT{number}", units[column], ""))
    return cards


def table(
    name: str, columns: Columns, units: Mapping[str, str], cards: Iterable[Card] = ()
) -> bytes:
    """A whole extension: its header, its rows and their padding."""
    rows = pack(columns)
    data = rows.tobytes().ljust(whole_blocks(rows.nbytes), b"\0")
    return header([*table_cards(name, rows.dtype, len(rows), units), *cards]) + data
