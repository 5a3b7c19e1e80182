"""Read a table of numbers as people and spreadsheets save it."""

import csv
import itertools
import math
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError
from ftcore.files import read_text

# A comma comes after those that allow decimal commas, and a space after all.
_SEPARATORS = ";\t|, "
_LINES_TO_SNIFF = 200
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,'’\s])[0-9]{3}(?:\1[0-9]{3})*([.,][0-9]+)?")
_FAILED_NUMBER = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|#[a-z/0]+[!?]", re.IGNORECASE)


def read_csv(path: Path, max_bytes: int) -> tuple[list[str], NDArray[np.float64]]:
    """Return the column names, which are blank without a header, and the (rows, columns) values.

    Titles, footers, comments, blank rows, and columns with no number in them are passed over.
    """
    lines = read_text(path, max_bytes).replace("\u2212", "-").split("\n")
    separator = next((s for s in _SEPARATORS if _splits_into_numbers(lines, s)), None)
    if separator is None:
        raise InputError(f"{path} has no rows of two or more plain numbers")
    names: list[str] = []
    values = array("d")
    width = 0
    marks = _Marks(path, separator)
    faults: dict[int, tuple[int, str]] = {}  # The first cell of each column that is no number.
    for line, cells in _rows(_without_footer(lines), separator):
        if not width and _is_heading(cells):
            names = _headed(names, cells)
            continue
        if cells[0].startswith("#") and not _FAILED_NUMBER.fullmatch(cells[0]):
            continue
        width = width or max(len(cells), len(names))
        if len(cells) > width and any(map(_looks_numeric, cells[width:])):
            raise InputError(f"{path}, line {line}: {len(cells)} values, not {width}")
        for column, cell in enumerate((cells + [""] * width)[:width]):
            values.append(float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan)
            if math.isfinite(values[-1]):
                marks.note(line, cell)
            else:
                faults.setdefault(column, (line, cell))
    marks.refuse_doubt()
    table = np.array(values).reshape(-1, max(width, 1))
    used = np.flatnonzero(np.isfinite(table).any(axis=0)).tolist()
    for line, cell in sorted(faults[column] for column in faults.keys() & used)[:1]:
        problem = f"{cell[:40]!r} is not a finite number" if cell else "a value is missing"
        raise InputError(f"{path}, line {line}: {problem}")
    return [(names + [""] * width)[column] for column in used], table[:, used]


class _Marks:
    """A table has one decimal mark, and some number must show that it is one."""

    def __init__(self, path: Path, separator: str) -> None:
        self._path, self._separator = path, separator
        self._mark = ""
        self._doubt: str | None = None

    def note(self, line: int, cell: str) -> None:
        mark = "," if "," in cell else "." if "." in cell else ""
        if not mark:
            return
        if not self._mark and (mark == "," or self._separator == ";"):
            self._doubt = f"{self._path}, line {line}: {cell!r}"
        if self._mark not in ("", mark):
            raise InputError(
                f"{self._path}, line {line}: the numbers mix decimal points and commas"
            )
        self._mark = mark
        if self._doubt and not _GROUPED.fullmatch(cell):
            self._doubt = None

    def refuse_doubt(self) -> None:
        if self._doubt:
            raise InputError(
                f"{self._doubt} could have a decimal mark or a thousands separator. "
                "Save the table with no separators, or with another count of decimals."
            )


def _rows(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that is not blank."""
    for number, line in enumerate(lines, start=1):
        line = re.sub(r"^#\s+", "#", line)
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
        cells = [_ungrouped(cell.strip(), separator) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _ungrouped(cell: str, separator: str) -> str:
    """Take out thousands separators, where they can be nothing else."""
    if not (found := _GROUPED.fullmatch(cell)):
        return cell
    group, decimals = found[1], found[2] or ""
    if group in ".,":
        certain = not decimals.startswith(group) and (bool(decimals) or cell.count(group) > 1)
    else:
        certain = group != " " or separator != ","
    return cell.replace(group, "") if certain else cell


def _without_footer(lines: list[str]) -> list[str]:
    """Only words with no digit, so that a last row which is spoilt is still refused."""
    end = len(lines)
    while end and not re.search(r"[0-9]|\b(nan|inf)\b|#", lines[end - 1], re.IGNORECASE):
        end -= 1
    return lines[:end]


def _looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _FAILED_NUMBER.fullmatch(cell))


def _is_heading(cells: list[str]) -> bool:
    """A title or the names. A first row with one bad value must be refused, not taken for one."""
    return sum(map(_looks_numeric, cells)) < 2


def _headed(names: list[str], cells: list[str]) -> list[str]:
    """The names after one more line of heading, which may be a row of units under them."""
    cells = [cell.lstrip("#") for cell in cells]
    if len(cells) == len(names) and all(len(cell.strip("[]()")) <= 2 for cell in cells):
        return [f"{name} {unit}" for name, unit in zip(names, cells, strict=True)]
    return cells if len(cells) > 1 else names


def _splits_into_numbers(lines: list[str], separator: str) -> bool:
    return any(
        sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= max(2, len(set(cells)) / 2)
        for _, cells in itertools.islice(_rows(lines, separator), _LINES_TO_SNIFF)
    )
