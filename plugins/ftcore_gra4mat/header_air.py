"""The air in each arm, from the newest header that the VLTI has written."""

import logging
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError
from ftcore.air import DRY_AIR_MOL_PER_M3
from ftcore.files import VltiHeader, read_vlti_header


class HeaderAir:
    """A header's end is taken to be the moment when it was read."""

    def __init__(self, path: Path, arms: tuple[int, ...]) -> None:
        self._path, self._arms = path.expanduser(), arms
        self._header, self._read_s = self._read(), 0.0
        self._version: tuple[int, ...] | None = ()  # The first refresh starts the header's clock.

    def path_m(self, time_s: float) -> NDArray[np.float64]:
        """For each telescope, the length that holds as much air at `ftcore.air`'s density."""
        header = self._header
        path_m = header.path_m(time_s - self._read_s) * header.air_mol_per_m3 / DRY_AIR_MOL_PER_M3
        return path_m[np.subtract(self._arms, 1)] if self._arms else path_m

    def refresh(self, time_s: float) -> None:
        """Read the file again if it has changed."""
        if (version := self._version_on_disk()) == self._version:
            return
        self._version = version
        try:
            header = self._read()
            if len(header.end_path_m) != len(self._header.end_path_m):
                raise InputError(f"{self._path} now has {len(header.end_path_m)} arms")
        except InputError as error:
            logging.getLogger("ftcore").warning("gra4mat keeps its last header: %s", error)
        else:
            self._header, self._read_s = header, time_s

    def _read(self) -> VltiHeader:
        header = read_vlti_header(self._path)
        if (arm := max(self._arms, default=0)) > len(header.end_path_m):
            raise InputError(f"gra4mat.air_header_arms names arm {arm}, which {self._path} lacks")
        return header

    def _version_on_disk(self) -> tuple[int, ...] | None:
        try:
            facts = os.stat(self._path)
        except OSError:
            return None
        return facts.st_ino, facts.st_mtime_ns, facts.st_size
