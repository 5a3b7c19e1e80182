"""A sweep's CSV file, which is also how it knows what is left to do."""

import csv
import io
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ftcore.base.errors import InputError
from ftcore.files import read_text
from ftcore.files.saving import check_writable, save_bytes
from ftcore.sweep.grid import Grid, Run
from ftcore.sweep.measuring import FIGURES, Outcome

FORMAT = 1

_MAX_BYTES = 64 * 2**20
_MAX_ERROR_LETTERS = 500
_SEPARATORS = ",;\t"
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_ALWAYS_KNOWN = ("locked_share", "fringe_jumps", "wavelength_um")
_ADVICE = "Choose another --output, or give --overwrite to start afresh."


class Results:
    """The file is replaced whole after each run, so an interruption cannot leave half a row."""

    def __init__(self, path: Path, grid: Grid, overwrite: bool) -> None:
        self.path = path
        self.grid = grid
        self.rows: dict[str, dict[str, Any]] = {}
        self._names = [
            "run",
            "format",
            *grid.axes,
            "seed",
            "duration_s",
            *FIGURES,
            "status",
            "error",
        ]
        self._notes: dict[str, dict[str, str]] = {}  # Cells of columns that a user has added.
        check_writable(path, overwrite=True)
        self.resumed = path.exists() and not overwrite
        if self.resumed:
            self._load()

    def to_do(self) -> list[Run]:
        """The runs that are absent, or that failed."""
        runs = self.grid.runs.items()
        return [run for key, run in runs if self.rows.get(key, {}).get("status") != "ok"]

    def row(self, run: Run) -> dict[str, Any]:
        return self.rows[run.key]

    def ordered(self) -> list[dict[str, Any]]:
        return [self.rows[key] for key in self.grid.runs if key in self.rows]

    def add(self, outcomes: Iterable[tuple[Run, Outcome]]) -> None:
        for run, outcome in outcomes:
            self._keep(run, outcome)
        added = list(dict.fromkeys(name for notes in self._notes.values() for name in notes))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, [*self._names, *added]))
        for row in self.ordered():
            notes = self._notes.get(row["run"], {})
            writer.writerow(map(_cell, [*map(row.get, self._names), *map(notes.get, added)]))
        save_bytes(self.path, text.getvalue().encode(errors="backslashreplace"), overwrite=True)

    def _keep(self, run: Run, outcome: Outcome) -> None:
        error = " ".join(outcome.get("error", "").split())[:_MAX_ERROR_LETTERS]
        figures = {name: outcome.get(name) for name in FIGURES}
        self.rows[run.key] = {
            "run": run.key,
            "format": FORMAT,
            **run.point,
            "seed": run.seed,
            "duration_s": run.duration_s,
            **{name: _rounded(value) for name, value in figures.items()},
            "status": "failed" if "error" in outcome else "ok",
            "error": error,
        }

    def _load(self) -> None:
        text = read_text(self.path, _MAX_BYTES)
        if not text.strip():
            return
        header, rows = self._table(text)
        names = [name.strip().lower() for name in header]
        if lacking := [name for name in self._names if name not in names]:
            raise InputError(f"{self.path} is of another grid: it has no {lacking[0]}. {_ADVICE}")
        for row in rows:
            cells = dict(zip(names, map(str.strip, row), strict=False))
            key = cells.get("run", "").lower()
            if not any(cells.values()) or (row is rows[-1] and len(row) < names.index("status")):
                continue  # Blank, or cut short by a copy that failed.
            if re.split("[.,]", cells.get("format", ""))[0] != str(FORMAT):
                raise InputError(
                    f"{self.path} has format {cells.get('format')!r:.20}, and this release resumes "
                    f"format {FORMAT}. {_ADVICE}"
                )
            if key not in self.grid.runs:
                raise InputError(
                    f"{self.path} is of another grid: its row {key[:40]!r} has settings, a seed or "
                    f"a duration that this sweep does not. {_ADVICE}"
                )
            self._notes[key] = {
                name: cell
                for name, cell in zip(header, row, strict=False)
                if name.strip() and name.strip().lower() not in self._names
            }
            if cells.get("status", "").lower() == "ok" and (figures := _figures(cells)):
                self._keep(self.grid.runs[key], figures)

    def _table(self, text: str) -> tuple[list[str], list[list[str]]]:
        """Whatever separator a spreadsheet chose, and whatever it put above the names."""
        for separator in _SEPARATORS:
            try:
                rows = list(csv.reader(io.StringIO(text), delimiter=separator))
            except csv.Error:
                continue
            for index, row in enumerate(rows):
                if {"run", "status"} <= {cell.strip().lower() for cell in row}:
                    return row, rows[index + 1 :]
        raise InputError(f"{self.path} exists, and is not a sweep's CSV file. {_ADVICE}")


def _figures(cells: dict[str, str]) -> Outcome | None:
    """None if any is spoilt, so that the run is done again."""
    figures: Outcome = {}
    for name in FIGURES:
        cell = cells.get(name, "")
        number = cell.removesuffix("%").strip()
        if not cell and name not in _ALWAYS_KNOWN:
            continue
        if not _NUMBER.fullmatch(number):
            return None
        figures[name] = float(number.replace(",", ".")) / (100 if cell.endswith("%") else 1)
        if not 0 <= figures[name] < math.inf:
            return None
    return figures | {"fringe_jumps": round(figures["fringe_jumps"])}


def _rounded(value: Any) -> Any:
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula."""
    text = "" if value is None else str(value)
    is_formula = text.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text
