"""Check that a backend keeps its side of the contract. Nothing here needs pytest."""

import threading
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ftcore.base.errors import FtcoreError, InputError, suggestion, words_for

if TYPE_CHECKING:
    from ftcore.realtime import Backend

_DISCOVERY_S = 10.0
_THREAD_EXIT_S = 0.5


def check_backend(backend: "Backend", skip: Iterable[str] = ()) -> list[str]:
    """Open a backend, try it and close it. Return the names of the checks that applied to it.

    Raises one `AssertionError` that names every check that failed. The actuators make small
    moves within their limits, and are parked. Shutters, lamp and the camera's mode are switched,
    and put back.
    """
    # Imported here, since pytest loads this package in every project that has ftcore.
    from ftcore.commissioning.bench import Bench
    from ftcore.control.settings import ControlSettings
    from ftcore.testing.backend_checks import CHECKS, check_modes
    from ftcore.testing.trial import Trial, described

    skipped = [skip] if isinstance(skip, str) else list(skip)
    for name in skipped:
        if name not in (names := [*CHECKS, "modes"]):
            raise InputError(f"there is no check {name!r} to skip. {suggestion(name, names)}")
    threads, problems, stage = set(threading.enumerate()), {}, "description"
    ran = ["description", "open", "frames"]
    try:
        deadline = time.monotonic() + _DISCOVERY_S
        while not backend.discover():
            if time.monotonic() > deadline:
                raise FtcoreError(f"discover() was still False after {_DISCOVERY_S:g} s")
            time.sleep(0.05)
        known = described(backend)
        bench, stage = Bench(backend, known, ControlSettings().command_slew_um, bool), "open"
        with bench.opened():
            stage = "frames"
            trial = Trial(backend, known, bench)
            for stage, (check, applies) in CHECKS.items():
                if stage not in skipped and applies(backend):
                    ran.append(stage)
                    problems[stage] = check(trial)
            if known.mode is not None and (stage := "modes") not in skipped:
                ran.append(stage)
                passed = [name for name, problem in problems.items() if not problem]
                problems[stage] = check_modes(trial, passed)
            stage = "close"
    except Exception as error:
        problems[stage] = words_for(error)
    else:
        problems["close"] = _threads_left(threads)
    if failed := [f"{name}: {problem}" for name, problem in problems.items() if problem]:
        raise AssertionError("\n".join([f"{type(backend).__name__} does not conform.", *failed]))
    return [*ran, "close"]


def _threads_left(before: set[threading.Thread]) -> str | None:
    deadline = time.monotonic() + _THREAD_EXIT_S
    while left := sorted(thread.name for thread in set(threading.enumerate()) - before):
        if time.monotonic() > deadline:
            return f"these threads are still running: {', '.join(left)}"
        time.sleep(0.01)
    return None
