"""The steps of a calibration, and whether a backend can take them."""

from collections.abc import Iterable

from ftcore.base.errors import InputError, suggestion
from ftcore.calibration.knowledge import Knowledge
from ftcore.realtime.abi import Backend

STEPS = ("dark", "p2vm", "taps")
MIN_FRAMES, MAX_FRAMES = 300, 100_000
_MAX_READINGS = 20_000_000  # in one measurement, which then needs about 1 GiB
_NEEDS = {"dark": ("shutters",), "p2vm": ("shutters", "lamp"), "taps": ("lamp",)}
_GIVES = {
    "dark": ("dark_adu", "the dark level"),
    "p2vm": ("v2pm", "the P2VM"),
    "taps": ("actuator_response", "the actuators' taps"),
}


def chosen_steps(names: Iterable[str]) -> tuple[str, ...]:
    """In the order that they must run in. With no names, all of them."""
    chosen = [part.strip().lower() for name in names for part in name.split(",")]
    for name in chosen:
        if name not in STEPS:
            raise InputError(f"there is no step {name!r:.40}. {suggestion(name, STEPS)}")
    return tuple(step for step in STEPS if step in chosen or not chosen)


def check_plan(backend: Backend, known: Knowledge, steps: tuple[str, ...], frames: int) -> None:
    """Refuse, before anything moves, whatever could not end in a whole calibration."""
    assert known.shape is not None
    most = min(MAX_FRAMES, _MAX_READINGS // (known.shape[0] * known.shape[1]))
    if not MIN_FRAMES <= frames <= max(most, MIN_FRAMES):
        raise InputError(
            f"--frames is {frames}, but must be from {MIN_FRAMES} to {max(most, MIN_FRAMES)}"
        )
    if backend.shutters and len(backend.shutters) != known.telescopes:
        raise InputError(
            f"the backend has {len(backend.shutters)} shutters for {known.telescopes} telescopes"
        )
    lacks = {step: [need for need in _NEEDS[step] if not getattr(backend, need)] for step in STEPS}
    if problems := [
        f"step {step} cannot run: the backend has no {' and no '.join(lacks[step])}"
        for step in steps
        if lacks[step]
    ]:
        possible = [f"--step {step}" for step in STEPS if not lacks[step]]
        offer = f". It can do {' '.join(possible)}" if possible else ""
        raise InputError("; ".join(problems) + offer)
    for step, (fact, words) in _GIVES.items():
        needed = step != "dark" or "p2vm" in steps
        if needed and step not in steps and fact not in known.facts:
            raise InputError(
                f"nothing is known of {words}. Add --step {step}, or start from an earlier "
                "--calibration."
            )
