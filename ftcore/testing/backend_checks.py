"""The checks of `check_backend`. Each returns what is wrong, or None."""

import time
from collections.abc import Callable, Collection

import numpy as np

from ftcore.base import camera_faults as faults
from ftcore.base.baselines import baseline_matrix
from ftcore.base.errors import words_for
from ftcore.calibration.limits import MAX_TAPS
from ftcore.commissioning.bench import Array
from ftcore.commissioning.detector import Detector
from ftcore.commissioning.probing import probe
from ftcore.realtime.abi import Backend
from ftcore.realtime.sensors.sources import own_sources
from ftcore.testing.sensor_checks import check_sensors
from ftcore.testing.trial import UNWRITTEN, Trial

_SHAKES = 500
_BLOCK_FRAMES, _BLOCKS = 24, 4
_POLLS = 40
_PAUSE_FRAMES = 20
_IN_EACH_MODE = ("pixels", "buffers", "numbers", "times", "pace", "feedback", "commands")


def _pixels(trial: Trial) -> str | None:
    if unwritten := int((trial.pixels == UNWRITTEN).any(axis=0).sum()):
        return f"{unwritten} of the {trial.pixels[0].size} pixels were left unwritten"
    if np.isfinite(trial.pixels).mean() < 0.5:
        return "most readings are NaN or infinite"
    return _camera_faults(trial, faults.REPEATED_PIXELS)


def _buffers(trial: Trial) -> str | None:
    if names := trial.bench.driver.overrun():
        return f"it wrote outside {' and '.join(names)}"
    return None if trial.commands_kept else "write_command changed the command that it was given"


def _numbers(trial: Trial) -> str | None:
    wrong = faults.COUNTER_STUCK | faults.COUNTER_LEAPT | faults.COUNTER_RESTARTED
    return _camera_faults(trial, wrong | faults.REPEATED_FRAME)


def _times(trial: Trial) -> str | None:
    return _camera_faults(trial, faults.WRONG_CLOCK | faults.TIME_BACKWARDS)


def _camera_faults(trial: Trial, bits: int) -> str | None:
    """What the loop would have warned of."""
    camera = trial.camera
    found = [words for bit, (_, words) in faults.WORDS.items() if bit & bits & camera.faults]
    return "; ".join(found).format(number=camera.number) or None


def _pace(trial: Trial) -> str | None:
    measured_s = trial.wrong_period_s()
    return faults.rate_words(measured_s, trial.period_s) if measured_s else None


def _timeout(trial: Trial) -> str | None:
    for _ in range(_POLLS):
        if not trial.bench.driver.read(0):
            return None
    return "with a timeout of zero, read_frame never returned TIMED_OUT"


def _newest(trial: Trial) -> str | None:
    """Only a queue gives frames faster than they are made. After a stall, the count starts anew."""
    time.sleep(_PAUSE_FRAMES * trial.period_s)
    surplus_frames, read_s = 0.0, time.monotonic()
    for _ in range(10 * _PAUSE_FRAMES):
        if not trial.bench.driver.read(0):
            break
        before_s, read_s = read_s, time.monotonic()
        surplus_frames = max(surplus_frames + 1 - (read_s - before_s) / trial.period_s, 0)
        if surplus_frames > 1 + _PAUSE_FRAMES / 2:
            return "after a pause it gave old frames one by one, where the loop needs the newest"
    return None


def _feedback(trial: Trial) -> str | None:
    volts, lines_um, _ = np.split(trial.feedback, np.array([1, 2]) * trial.known.telescopes, 1)
    for row in range(MAX_TAPS, len(volts)):
        error = np.abs(trial.sent_volts[row - MAX_TAPS : row + 1] - volts[row]) / trial.shake_volts
        if (error > 0.05).any(axis=1).all():
            return f"it reported {volts[row].round(4)} V in force, which was never sent"
    if (np.abs(lines_um) > trial.backend.delay_line_range_um).any():
        return "it reported a delay line beyond delay_line_range_um"
    return None


def _commands(trial: Trial) -> str | None:
    trial.bench.light(range(trial.known.telescopes))
    calibrated = "v2pm" in trial.known.facts and trial.known.um_per_volt is not None
    return _phases_follow(trial) if calibrated else _pixels_stir(trial)


def _phases_follow(trial: Trial) -> str | None:
    """The fringes must move as the calibration says: the right beam, the right way, on time."""
    calibration = trial.known.calibration()
    detector = Detector.of(trial.known)
    incidence = baseline_matrix(calibration.telescopes) * calibration.measured[:, None]
    steps = probe(trial.bench, detector, calibration, trial.shake_volts, trial.random, _SHAKES)
    seen_um = steps.path_um @ incidence / np.abs(incidence).sum(axis=0)
    for beam, taps in enumerate(calibration.actuator_response):
        due_um = np.convolve(steps.volts[:, beam], taps)[: len(seen_um)]
        due_um *= steps.follows & steps.seen
        share = seen_um[:, beam] @ due_um / max(due_um @ due_um, 1e-300)
        if not 0.5 < share < 2:
            return f"actuator {beam + 1} moved the fringes by {share:.2f} of what its taps say"
    return None


def _pixels_stir(trial: Trial) -> str | None:
    """With no calibration, shaking an actuator must at least make the pixels change."""
    telescopes = trial.known.telescopes
    # The first block of each round shakes none.
    shaken = np.tile(np.eye(telescopes + 1)[:, 1:], (_BLOCKS, 1)).repeat(_BLOCK_FRAMES, axis=0)
    signs = (-1.0) ** (np.arange(len(shaken)) // 2)
    # Each round shakes less, since one size might be just a whole fringe.
    sizes = (0.6 ** np.arange(_BLOCKS)).repeat(len(shaken) // _BLOCKS)
    readings = trial.readings(shaken * (sizes * signs)[:, None] * trial.shake_volts)
    blocks = readings.reshape(_BLOCKS, telescopes + 1, _BLOCK_FRAMES, -1)[
        :, :, _BLOCK_FRAMES // 3 :
    ]
    change = np.nansum((blocks[:, :, 2:] - blocks[:, :, :-2]) ** 2, axis=3)
    still, moving = np.median(change[:, 0]), np.median(change[:, 1:], axis=2).max(axis=0)
    if dead := [str(beam + 1) for beam, size in enumerate(moving) if not size > 2 * still]:
        return f"no fringes were seen to move with actuator {', '.join(dead)}"
    return None


def _switches(trial: Trial) -> str | None:
    backend, bench, beams = trial.backend, trial.bench, range(trial.known.telescopes)

    def brightness(lit: range | list[int]) -> Array:
        bench.light(lit)
        return np.asarray(np.nansum(trial.readings(np.zeros((9, len(beams)))), axis=1))

    dark = brightness([])
    for lit in [[beam] for beam in beams] if backend.shutters else [list(beams)]:
        light = brightness(lit)
        for beam, shutter in enumerate(backend.shutters):
            if bool(shutter.get()) != (beam in lit):
                return f"shutter {beam + 1} does not read back as it was set"
        if backend.lamp and not backend.lamp.get():
            return "the lamp does not read back as it was set"
        # With no shutters, the sky may be brighter than the lamp.
        if backend.shutters and not np.median(light) > 2 * np.sort(dark)[-2] - np.median(dark):
            return f"opening shutter {lit[0] + 1} lets no more light through"
    return None


def check_modes(first: Trial, passed: Collection[str]) -> str | None:
    """Repeat, in each mode, the checks that have passed. The first mode is entered last."""
    known, problems = first.known, []
    checks = [name for name in _IN_EACH_MODE if name in passed]
    if "commands" in checks and first.backend.lamp is None:
        checks.remove("commands")  # A star that suits one mode may saturate another.
    for name in sorted(known.modes, key=lambda name: name == known.mode):
        there = known.in_mode(name)
        try:
            first.bench.enter_mode(there)
            trial = Trial(first.backend, there, first.bench)
            found = [CHECKS[check][0](trial) for check in checks]
        except Exception as error:  # The camera's state is unknown now, so try no further mode.
            problems.append(f"in mode {name!r}, {words_for(error)}")
            break
        problems += [f"in mode {name!r}, {problem}" for problem in found if problem]
    return "; ".join(problems) or None


def _always(backend: Backend) -> bool:
    return True


def _live(backend: Backend) -> bool:
    return not backend.lockstep


CHECKS: dict[str, tuple[Callable[[Trial], str | None], Callable[[Backend], bool]]] = {
    "pixels": (_pixels, _always),
    "buffers": (_buffers, _always),
    "numbers": (_numbers, _always),
    "times": (_times, _always),
    "pace": (_pace, _live),
    "timeout": (_timeout, _live),
    "newest": (_newest, _live),
    "feedback": (_feedback, _always),
    "commands": (_commands, _always),
    "sensors": (check_sensors, lambda backend: bool(own_sources(backend))),
    "switches": (_switches, lambda backend: bool(backend.shutters or backend.lamp)),
}
