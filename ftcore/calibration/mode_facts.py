"""What is known of each mode that a backend offers: its own word first, and then a file's.

A mode's facts are the arguments of `CameraMode`. Those that are not known are absent.
"""

import math
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from ftcore.base.errors import InputError
from ftcore.calibration.actuator_gains import (
    disagreement,
    gains_differ,
    with_gains_of,
)
from ftcore.calibration.calibration import Calibration, checked_facts
from ftcore.calibration.modes import (
    OF_A_MODE,
    OF_THE_DETECTOR,
    CameraMode,
    facts_of,
    modes_in_words,
    same_period,
)

Facts = dict[str, Any]
Modes = dict[str, Facts]

TAPS = "actuator_response"
MEASURED = (TAPS, "dark_adu", "adu_per_electron", "read_noise")
_OF_THE_SPEC = ("excess_noise", "saturation_adu")


def offered_modes(
    offered: Mapping[str, CameraMode],
    start: str,
    own: Facts,
    calibration: Calibration | None,
    sizes: tuple[int, int, int],
) -> Modes:
    """`own` is what the backend's calibration or spec says, which is of the mode it starts in."""
    held = calibration.modes if calibration else {}
    in_calibration, modes = checked_facts(held, *sizes), checked_facts(offered, *sizes)
    for name, facts in modes.items():
        lends = facts.pop("calibrated")
        if name in held and held[name].calibrated:
            _check_period("its calibration", name, in_calibration[name], facts)
            facts = overlaid(facts, in_calibration[name])
        elif name in held or not lends:
            lends = False
            facts.pop(TAPS, None)
        # What a spec states of the dark and the gain holds only in the mode that it describes.
        lent = [*OF_THE_DETECTOR] if lends and (calibration or name == start) else [*_OF_THE_SPEC]
        if lends and same_period(facts["frame_period"], own["frame_period"]):
            lent.append(TAPS)
        if name == start:
            _check_period("its calibration" if calibration else "its camera_spec", name, own, facts)
            if calibration:
                facts = overlaid(facts, own)
        modes[name] = {fact: own[fact] for fact in lent if fact in own} | facts
    return modes


def overlaid(facts: Facts, newer: Facts) -> Facts:
    """The newer come first, but cannot raise the level at which the pixels clip."""
    merged = facts | {name: newer[name] for name in OF_A_MODE if name in newer}
    if "saturation_adu" in facts:
        merged["saturation_adu"] = min(merged["saturation_adu"], facts["saturation_adu"])
    return merged


def camera_mode(facts: Facts, calibrated: bool) -> CameraMode:
    """A mode with no saturation level must not take another's."""
    exposure_s = min(facts["exposure_s"], facts["frame_period"])
    given = {"saturation_adu": math.inf} | facts | {"exposure_s": exposure_s}
    return CameraMode(**given, calibrated=calibrated)


def home_of(file: Calibration | None, start: str | None) -> str | None:
    """The mode that a file's own dark, gain and taps are of, if it names that."""
    if file is None:
        return None
    names = [
        name
        for name, mode in file.modes.items()
        if all(np.array_equal(getattr(mode, fact), getattr(file, fact)) for fact in OF_A_MODE)
    ]
    return start if start in names else next(iter(names), None)


def modes_at(modes: Modes, period_s: object, start: str) -> list[str]:
    """Those that a file of no named mode could be for, the likeliest first."""
    if not isinstance(period_s, float):
        return [start]
    names = [name for name, facts in modes.items() if same_period(facts["frame_period"], period_s)]
    return sorted(names, key=lambda name: name != start)


def with_filed(modes: Modes, filed: Modes, start: str, path: object) -> tuple[Modes, list[str]]:
    """Lay a file's modes over the backend's. Also return what the user must be told."""
    filed = {name: facts for name, facts in filed.items() if name in modes}
    for name, facts in filed.items():
        remedy = f". Measure it again with `ftcore calibrate --mode {shlex.quote(name)}`."
        _check_period(f"{path} is not for this backend: it", name, facts, modes[name], remedy)
    modes = {name: overlaid(facts, filed.get(name, {})) for name, facts in modes.items()}
    measured = [name for name, facts in filed.items() if TAPS in facts]
    if not measured:
        return modes, []
    first = start if start in measured else measured[0]
    taps = modes[first][TAPS]
    stale = [name for name, one in modes.items() if TAPS in one and gains_differ(one[TAPS], taps)]
    remarks = []
    if names := [name for name in stale if name in measured]:
        remarks.append(f"{path}: {disagreement(first, names)}")
    if names := [name for name in stale if name not in measured]:
        for name in names:
            modes[name][TAPS] = with_gains_of(modes[name][TAPS], taps)
        remarks.append(
            f"{path} has other actuator gains than the backend, so the backend's taps for "
            f"{modes_in_words(names)} are scaled to the file's gains"
        )
    return modes, remarks


def calibrated_modes(file: Calibration | None) -> Modes:
    """What stands in for the facts of a mode that nobody measured is another mode's."""
    modes = file.modes if file else {}
    return {name: facts_of(mode) for name, mode in modes.items() if mode.calibrated}


def _check_period(source: str, name: str, theirs: Facts, facts: Facts, remedy: str = "") -> None:
    period_s = theirs.get("frame_period")
    if isinstance(period_s, float) and not same_period(period_s, facts["frame_period"]):
        raise InputError(
            f"{source} has a frame period of {period_s:g} s for mode {name!r}, "
            f"not {facts['frame_period']:g} s{remedy}"
        )
