"""The steps of a calibration, and whether a backend can take them."""

from collections.abc import Iterable

from ftcore.base.errors import InputError, suggestion
from ftcore.calibration.knowledge import Knowledge
from ftcore.realtime.abi import Backend

STEPS = ("dark", "p2vm", "taps")
MODE_STEPS = ("dark", "gain", "taps")
_ALL_STEPS = ("dark", "gain", "p2vm", "taps")
MIN_FRAMES, MAX_FRAMES = 300, 100_000
_MAX_READINGS = 20_000_000  # in one measurement, which then needs about 1 GiB
_GIVES = {
    "dark": ({"dark_adu", "read_noise"}, "the dark level"),
    "p2vm": ({"v2pm"}, "the P2VM"),
    "gain": ({"adu_per_electron"}, "the camera's gain"),
    "taps": ({"actuator_response"}, "the actuators' taps"),
}


def chosen_steps(names: Iterable[str], mode: str | None = None) -> tuple[str, ...]:
    """In the order that they must run in. With no names, all that a bench or a mode needs."""
    chosen = [part.strip().lower() for name in names for part in name.split(",")]
    for name in chosen:
        if name not in _ALL_STEPS:
            raise InputError(f"there is no step {name!r:.40}. {suggestion(name, _ALL_STEPS)}")
    if not chosen:
        return STEPS if mode is None else MODE_STEPS
    done_by_p2vm = {"gain"} if "p2vm" in chosen else set()
    return tuple(step for step in _ALL_STEPS if step in set(chosen) - done_by_p2vm)


def most_frames(known: Knowledge) -> int:
    """In one measurement."""
    assert known.shape is not None
    return max(min(MAX_FRAMES, _MAX_READINGS // (known.shape[0] * known.shape[1])), MIN_FRAMES)


def check_plan(backend: Backend, known: Knowledge, steps: tuple[str, ...], frames: int) -> None:
    """Refuse, before anything moves, whatever could not end in a whole calibration."""
    if not MIN_FRAMES <= frames <= (most := most_frames(known)):
        raise InputError(f"--frames is {frames}, but must be from {MIN_FRAMES} to {most}")
    if backend.shutters and len(backend.shutters) != known.telescopes:
        raise InputError(
            f"the backend has {len(backend.shutters)} shutters for {known.telescopes} telescopes"
        )
    # Where other modes have a dark and a gain, this one must not be left with defaults.
    among_modes = any(
        "dark_adu" in facts for name, facts in known.modes.items() if name != known.mode
    )
    needed = {
        "dark": among_modes or "p2vm" in steps or "gain" in steps,
        "gain": among_modes and "p2vm" not in steps,
    }
    for step, (facts, words) in _GIVES.items():
        if needed.get(step, True) and step not in steps and facts - known.facts.keys():
            where = f" in mode {known.mode!r}" if among_modes and step != "p2vm" else ""
            if step == "p2vm" and steps == MODE_STEPS:
                raise InputError(
                    "nothing is known of the P2VM. Give the calibration that the mode is to join "
                    "as FILE.fits with --overwrite, or as --calibration."
                )
            raise InputError(
                f"nothing is known of {words}{where}. Add --step {step}, or start from an earlier "
                "--calibration."
            )
