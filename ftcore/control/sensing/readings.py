"""Vibration sensors' readings: which to believe, and the recent steps between those.

Only steps are kept, so an offset is never seen. Each channel finds its own scale, so nor is a unit.
"""

import math

import numpy as np

from ftcore.base.sensors import DEAD, GLITCHING, LOST, STUCK, USED
from ftcore.compiled import Floats1, Floats2, Ints1, Struct, kernel
from ftcore.compiled.lanes import LANES, add_product, load_lanes, padded, store_lanes, zero_lanes

KEPT_FRAMES = 256  # A filter's length, and the lags of the state before that.

# The scale settles where a quarter of the steps are larger: 1.15 σ, if they are Gaussian.
_SCALE_RISE, _SCALE_FALL = 0.06, 0.02
_SETTLING_STEPS = 64
_WILD_SCALES, _FLAGRANT_SCALES = 8.0, 100.0
_LARGEST_READING = 1e150
# Each wild reading is a strike, and one wears off in twenty frames.
_MOST_STRIKES, _STRIKES_FORGIVEN = 16.0, 0.05
_NEW_LEVEL_FRAMES = 4
_SILENT_FRAMES = 50
_PROBATION_FRAMES = 128


class Readings(Struct):
    head: int  # The steps of `lag` frames ago are in row (head + lag) % KEPT_FRAMES.
    steps: Floats2  # (KEPT_FRAMES, sensors, padded)
    level: Floats1  # (sensors,) the last reading, or what stood in for it
    last: Floats1  # the last reading that came, believed or not
    scale: Floats1  # of a step
    moves: Ints1  # how many readings have differed from the one before
    strikes: Floats1
    missing_frames: Ints1  # in a row, like the next two
    still_frames: Ints1
    displaced_frames: Ints1  # far from the level, but not from each other
    fault: Ints1  # a `Verdict`, or USED for none
    probation_frames: Ints1  # until one that glitched is trusted again

    def __init__(self, sensors: int) -> None:
        super().__init__(
            sensors,
            steps=np.zeros((KEPT_FRAMES, padded(sensors))),
            last=np.full(sensors, np.nan),
            fault=np.full(sensors, USED),
        )


@kernel
def take_readings(readings: Readings, values: Floats1, forecast: Floats2) -> None:
    """`forecast` (lags, sensors) gives a step from those before it, where there is no reading."""
    readings.head = (readings.head - 1) % KEPT_FRAMES
    for channel in range(len(values)):
        step = _believed_step(readings, channel, values[channel])
        _find_fault(readings, channel)
        if math.isnan(step):
            step = 0.0
            for lag in range(len(forecast)):
                row = (readings.head + 1 + lag) % KEPT_FRAMES
                step += forecast[lag, channel] * readings.steps[row, channel]
            readings.level[channel] += step
        readings.steps[readings.head, channel] = step


@kernel
def _believed_step(readings: Readings, channel: int, value: float) -> float:
    """NaN for a reading that is missing, stale or wild."""
    if not abs(value) < _LARGEST_READING:
        readings.missing_frames[channel] += 1
        return math.nan
    readings.missing_frames[channel] = 0
    change = abs(value - readings.last[channel])
    readings.last[channel] = value
    readings.still_frames[channel] = 0 if change > 0 else readings.still_frames[channel] + 1
    if readings.still_frames[channel] > 1:  # Held for long, an acceleration would run away.
        return math.nan
    limit = _WILD_SCALES * readings.scale[channel]
    if change > 0:
        _follow_scale(readings, channel, change)
    step = value - readings.level[channel]
    if readings.moves[channel] < _SETTLING_STEPS:
        step = 0.0
    elif abs(step) > limit:
        displaced = readings.displaced_frames[channel] + 1 if change <= limit else 0
        readings.displaced_frames[channel] = displaced
        if displaced < _NEW_LEVEL_FRAMES:
            readings.strikes[channel] = min(readings.strikes[channel] + 1, _MOST_STRIKES + 1)
            return math.nan
        step = 0.0  # Its offset has jumped.
    readings.displaced_frames[channel] = 0
    readings.level[channel] = value
    return float(step)


@kernel
def _follow_scale(readings: Readings, channel: int, change: float) -> None:
    """By a fixed share a frame, so that a glitch counts for no more than any large step."""
    readings.moves[channel] += 1
    scale, haste = readings.scale[channel], 1.0
    if readings.moves[channel] < _SETTLING_STEPS:
        # The first step may itself be a glitch, so at first the scale can drop at once.
        scale = change if readings.moves[channel] == 1 else min(scale, _FLAGRANT_SCALES * change)
        haste = 5.0
    readings.scale[channel] = scale * (
        1 + haste * (_SCALE_RISE if change > scale else -_SCALE_FALL)
    )


@kernel
def _find_fault(readings: Readings, channel: int) -> None:
    readings.probation_frames[channel] -= 1
    if readings.strikes[channel] > _MOST_STRIKES:
        readings.probation_frames[channel] = _PROBATION_FRAMES
    readings.strikes[channel] = max(readings.strikes[channel] - _STRIKES_FORGIVEN, 0.0)
    fault = USED
    if readings.missing_frames[channel] > _SILENT_FRAMES:
        fault = LOST
    elif readings.still_frames[channel] > _SILENT_FRAMES:
        fault = DEAD if readings.moves[channel] == 0 or readings.last[channel] == 0 else STUCK
    elif readings.probation_frames[channel] > 0:
        fault = GLITCHING
    readings.fault[channel] = fault


@kernel
def has_glitched(readings: Readings, channel: int) -> bool:
    """Whether the last reading was left out as far wilder than any vibration makes one."""
    error = abs(readings.last[channel] - readings.level[channel])
    return bool(error > _FLAGRANT_SCALES * readings.scale[channel])


@kernel
def filter_steps(readings: Readings, taps: Floats2, age: int, filtered: Floats2) -> None:
    """Pass each channel's steps through its own (lags, sensors, padded) taps, as of `age` ago."""
    for column in range(0, taps.shape[1], LANES):
        even = odd = zero_lanes()  # Two sums, so that neither waits for the other.
        for lag in range(0, len(taps), 2):
            row = readings.head + age + lag
            steps = load_lanes(readings.steps, row % KEPT_FRAMES, column)
            even = add_product(even, load_lanes(taps, lag, column), steps)
            steps = load_lanes(readings.steps, (row + 1) % KEPT_FRAMES, column)
            odd = add_product(odd, load_lanes(taps, lag + 1, column), steps)
        store_lanes(filtered, 0, column, add_product(even, 1.0, odd))
