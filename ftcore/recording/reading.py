"""Find out what a path holds, and hand it to that format's reader."""

import logging
import os
import re
from pathlib import Path
from typing import Any

from ftcore.base.errors import InputError
from ftcore.files.fits import naming_damage
from ftcore.files.versions import check_version
from ftcore.recording.choosing import stretches_chosen
from ftcore.recording.contents import Contents
from ftcore.recording.layout import CONTENT, FILE_PREFIX, VERSION
from ftcore.recording.opdc.reader import read_opdc
from ftcore.recording.own_files import read_run
from ftcore.recording.recording import Recording
from ftcore.recording.stored import primary_header

_ENDINGS = (".fits", ".fits.gz")
_OUR_NAME = re.compile(rf"{FILE_PREFIX}([0-9]{{8}}T[0-9]{{6}}-[0-9a-f]+)_[0-9]+")
_RUNS_TO_NAME = 10


def read_telemetry(
    path: str | os.PathLike[str], run: str | None = None, stretch: int | str | None = None
) -> Recording:
    """Open one of our files, a folder of them, or a GRAVITY file with an OPDC table.

    If a folder holds several runs, `run` chooses one: "latest", or any part of its name that the
    others lack. `stretch` takes part of the run: a stretch's number, a range such as "3-5", or a
    target's name. Raises `InputError`.
    """
    contents = _contents(Path(os.path.expanduser(path)), run)
    return Recording(contents if stretch is None else stretches_chosen(contents, stretch))


def _contents(path: Path, run: str | None) -> Contents:
    if os.path.isdir(path):
        return read_run(_files_of_run(path, run))
    header = primary_header(path)
    with naming_damage(path):
        if header.get("CONTENT") != CONTENT:
            return read_opdc(path)
        check_version(path, header.get("FORMAT"), VERSION)
    return read_run([path])


def _files_of_run(folder: Path, wanted: str | None) -> list[Path]:
    runs: dict[str, dict[int, Path]] = {}
    starts: dict[str, str] = {}
    faults: dict[str, InputError] = {}
    strays: list[InputError] = []
    with naming_damage(folder):
        paths = sorted(folder.iterdir())
    for path in (path for path in paths if path.name.lower().endswith(_ENDINGS)):
        named = _OUR_NAME.match(path.name)
        run = named[1] if named else None
        try:
            if (header := _our_header(path)) is not None:
                with naming_damage(path):
                    run = str(header.get("RUN", run or "")) or None
                    check_version(path, header.get("FORMAT"), VERSION)
                    run, start, part = str(header["RUN"]), header["RUNSTART"], int(header["PART"])
                starts[run] = str(start)
                runs.setdefault(run, {}).setdefault(part, path)
        except InputError as error:
            if run is None:
                strays.append(error)
            else:
                faults.setdefault(run, error)
    # A name starts with its second, which also places a run that has no readable header.
    known = sorted({*runs, *faults}, key=lambda run: (run.split("-")[0], starts.get(run, "~"), run))
    if not known and strays:
        raise strays[0]
    if not known:
        raise InputError(f"{folder} holds no ftcore recording. Give a GRAVITY file by its name.")
    for stray in strays:
        logging.getLogger("ftcore").warning("left out a file of no known run: %s", stray)
    chosen = [run for run in known if (wanted or "").lower() in run.lower()]
    if wanted and wanted.lower() == "latest":
        chosen = known[-1:]
    if len(chosen) != 1:
        names = ", ".join((chosen or known)[-_RUNS_TO_NAME:])
        problem = f"{len(chosen)} runs" if chosen else f"no run {wanted!r}"
        raise InputError(
            f"{folder} holds {problem}. Give one file, or choose a run (--run NAME, or run=NAME "
            f"in Python) from: {names}, latest"
        )
    if chosen[0] in faults:
        raise faults[chosen[0]]
    return [path for _, path in sorted(runs[chosen[0]].items())]


def _our_header(path: Path) -> Any:
    """Other files may share the folder, but one of ours that is damaged must not go unnoticed."""
    try:
        with naming_damage(path):
            header = primary_header(path)
            return header if header.get("CONTENT") == CONTENT else None
    except InputError:
        if path.name.startswith(FILE_PREFIX):
            raise
        return None
