"""Read a table of numbers as people and spreadsheets save it."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError
from ftcore.files import read_text

# A comma comes after those that allow decimal commas, and a space after all.
_SEPARATORS = ";\t|, "
_LINES_TO_SNIFF = 200
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a", re.IGNORECASE)


def read_csv(path: Path, max_bytes: int) -> tuple[list[str], NDArray[np.float64]]:
    """Return the column names, which are empty without a header, and the (rows, columns) values.

    Title lines, comments, blank rows and empty outer columns are passed over.
    """
    lines = read_text(path, max_bytes).replace("\u2212", "-").split("\n")
    separator = next((s for s in _SEPARATORS if _splits_into_numbers(lines, s)), None)
    if separator is None:
        raise InputError(f"{path} has no rows of two or more numbers")
    names: list[str] = []
    rows: list[list[float]] = []
    marks: set[str] = set()
    for line, cells in _rows(lines, separator):
        if not rows and _is_heading(cells):
            names = [cell.lstrip("# ") for cell in cells] if len(cells) > 1 else names
        elif not cells[0].startswith("#"):
            rows.append([_number(path, line, cell) for cell in cells])
            marks.update(mark for mark in ".," if mark in "".join(cells))
            if len(marks) > 1:
                raise InputError(f"{path}, line {line}: the numbers mix decimal points and commas")
            if len(cells) != len(names or rows[0]):
                expected = len(names or rows[0])
                raise InputError(f"{path}, line {line}: {len(cells)} values, not {expected}")
    return names, np.array(rows)


def _rows(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and cells, without the empty cells at either end."""
    for number, line in enumerate(lines, start=1):
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
        cells = [cell.strip() for cell in cells]
        filled = [index for index, cell in enumerate(cells) if cell not in ("", "#")]
        if filled:
            cells = cells[filled[0] : filled[-1] + 1]
            yield number, [f"#{cells[0]}", *cells[1:]] if line.startswith("#") else cells


def _is_heading(cells: list[str]) -> bool:
    """A title or the names. A first row with one bad value must be refused, not taken for one."""
    numeric = [bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell)) for cell in cells]
    return len(cells) == 1 or not (numeric[0] or all(numeric[1:]))


def _splits_into_numbers(lines: list[str], separator: str) -> bool:
    return any(
        len(cells) > 1 and all(_NUMBER.fullmatch(cell) for cell in cells)
        for _, cells in itertools.islice(_rows(lines, separator), _LINES_TO_SNIFF)
    )


def _number(path: Path, line: int, cell: str) -> float:
    if _NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.replace(",", "."))):
        return value
    raise InputError(f"{path}, line {line}: {cell[:40]!r} is not a finite number")
