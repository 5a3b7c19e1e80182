"""Accelerometers on the telescopes: on the vibration lines, or playing a record.

A step's path is that of its middle, and a reading is complete at its end. On the lines, that
reading is the mean acceleration over the step. From a record, it is the value at the step's end.
"""

import math
from typing import NamedTuple, get_args

import numpy as np

from ftcore import InputError
from ftcore.compiled import Floats1, Floats2, Ints1, Ints2, Struct, kernel
from ftcore_sim.light.sensor_record import Record
from ftcore_sim.light.vibration import Vibration, add_vibration, take_second_differences
from ftcore_sim.randomness import Random, normal
from ftcore_sim.selection import chosen_telescopes
from ftcore_sim.sensor_settings import MAX_CHANNELS, Accelerometer, SensorFault, SensorRecord
from ftcore_sim.settings import SimSettings, VibrationLine

_KINDS = get_args(SensorFault.model_fields["kind"].annotation)
_DEAD, _STUCK, _LOST, _REVERSED, _NOISE, _GLITCH, _STOP = range(len(_KINDS))
_GLITCH_SIZE = 1e5


class Channel(NamedTuple):
    telescope: int  # from 1
    name: str
    sensor: Accelerometer | int  # or its index in the record


class Faults(Struct):
    kind: Ints1  # (faults,)
    at_s: Floats1
    every_s: Floats1
    duration_s: Floats1
    strikes: Ints2  # (faults, channels)

    def __init__(self, faults: tuple[SensorFault, ...], channels: int) -> None:
        every = range(1, channels + 1)
        for fault in faults:
            if max(fault.channels, default=1) > channels:
                raise InputError(f"sim.sensor_faults: there are only {channels} channels")
        strikes = [np.isin(every, fault.channels or every) for fault in faults]
        super().__init__(
            kind=[_KINDS.index(fault.kind) for fault in faults],
            at_s=[fault.at_s for fault in faults],
            every_s=[fault.every_s for fault in faults],
            duration_s=[fault.duration_s for fault in faults],
            strikes=np.reshape(strikes, (len(faults), channels)),
        )


class Accelerometers(Struct):
    step_s: float
    steps: int
    stopped: bool
    seen: Floats2  # (channels, lines) the share of each line
    twins: Vibration  # of each channel's lines, which make up the part that it sees; see `_twin`
    twin_paths_um: Floats1  # (channels,) scratch
    table: Floats2  # (steps, channels), played in a loop
    gain: Floats1  # (channels,)
    rms: Floats1  # of the signal
    noise: Floats1
    latency_steps: Floats1
    recent: Floats2  # (steps, channels) signals, in a ring
    faults: Faults
    random: Random
    readings: Floats1  # (channels,)

    def __init__(
        self, settings: SimSettings, vibration: Vibration, record: Record | None, step_s: float
    ) -> None:
        channels = sensor_channels(settings, vibration.telescopes)
        seen = np.zeros((len(channels), len(vibration.telescope)))
        gain, rms, noise, latency_s = np.zeros((4, len(channels)))
        readings = record.readings() if record else np.zeros((1, 0, 0))
        table = np.zeros((len(readings), len(channels)))
        draw, twins = np.random.default_rng([settings.seed, *b"gains"]), []
        for index, (telescope, _, sensor) in enumerate(channels):
            readout: Accelerometer | SensorRecord
            if isinstance(sensor, Accelerometer):
                lines = _lines_under(sensor, telescope, vibration)
                seen[index, lines] = sensor.share
                twins += [_twin(vibration, line, sensor.share, index) for line in lines]
                rms_um = np.linalg.norm(vibration.second_difference_rms_um[lines])
                readout, gain[index], rms[index] = sensor, sensor.gain, 1e-6 * rms_um / step_s**2
            else:
                assert record is not None
                assert settings.sensor_record is not None
                readout = settings.sensor_record
                table[:, index] = readings[:, telescope - 1, sensor]
                sign = draw.choice([-1, 1]) if readout.gain_spread > 1 else 1
                gain[index] = sign * readout.gain_spread ** draw.uniform(-1, 1)
                rms[index] = record.rms()[telescope - 1, sensor]
            noise[index], latency_s[index] = readout.noise, readout.latency_s
        kept_steps = math.ceil(latency_s.max(initial=0) / step_s) + 2
        super().__init__(
            len(channels),
            step_s=step_s,
            seen=seen,
            twins=Vibration(tuple(twins), len(channels), step_s, Random(settings.seed, "unseen")),
            table=table,
            gain=gain,
            rms=rms,
            noise=noise,
            latency_steps=latency_s / step_s,
            recent=np.zeros((kept_steps, len(channels))),
            faults=Faults(settings.sensor_faults, len(channels)),
            random=Random(settings.seed, "accelerometers"),
        )

    def continue_from(self, old: "Accelerometers", step_ratio: float) -> None:
        self.random.words[:] = old.random.words
        self.twins.continue_from(old.twins, step_ratio)
        self.recent, self.readings = old.recent[old.steps % len(old.recent)], old.readings


def sensor_channels(settings: SimSettings, telescopes: int) -> list[Channel]:
    """Each accelerometer on each of its telescopes, and then the record's, by telescope."""
    channels = [
        Channel(int(index) + 1, f"T{index + 1} accelerometer {number}", sensor)
        for number, sensor in enumerate(settings.accelerometers, start=1)
        for index in np.flatnonzero(chosen_telescopes(sensor.telescopes, telescopes))
    ]
    if record := settings.sensor_record:
        if max(record.unsensed, default=1) > len(record.weights):
            raise InputError(f"sim.sensor_record.unsensed: there are {len(record.weights)} sensors")
        channels += [
            Channel(telescope, f"T{telescope} sensor {sensor + 1}", sensor)
            for telescope in range(1, telescopes + 1)
            for sensor in range(len(record.weights))
            if sensor + 1 not in record.unsensed
        ]
    if len(channels) > MAX_CHANNELS:
        raise InputError(f"sim has {len(channels)} sensor channels; the limit is {MAX_CHANNELS}")
    return channels


def _lines_under(sensor: Accelerometer, telescope: int, vibration: Vibration) -> Ints1:
    low_hz, high_hz = sensor.band_hz
    in_band = (low_hz <= vibration.frequency_hz) & (vibration.frequency_hz <= high_hz)
    lines = np.flatnonzero(in_band & (vibration.telescope == telescope - 1))
    if not len(lines):
        raise InputError(
            f"sim.accelerometers: telescope {telescope} has no vibration line "
            f"from {low_hz:g} to {high_hz:g} Hz"
        )
    return lines


def _twin(vibration: Vibration, line: int, share: float, channel: int) -> VibrationLine:
    """If a line x is the sum of two independent ones, that with a share s of its power is
    s·x + √(s − s²)·z, where z is a twin of x. So the sky is the same with and without sensors.
    """
    return VibrationLine(
        frequency_hz=vibration.frequency_hz[line],
        damping=vibration.damping[line],
        rms_nm=1000 * vibration.rms_um[line] * math.sqrt(share - share**2),
        telescopes=(channel + 1,),
    )


@kernel
def advance_accelerometers(sensors: Accelerometers, vibration: Vibration, step: int) -> None:
    """Once the lines have made this step."""
    if len(sensors.readings) == 0:
        return
    sensors.steps += 1
    _sense(sensors, vibration, step)
    sensors.stopped = False
    for channel in range(len(sensors.readings)):
        noise = sensors.rms[channel] * normal(sensors.random)
        signal = _delayed(sensors, channel) + sensors.noise[channel] * noise
        sensors.readings[channel] = _read_out(sensors, channel, signal, noise, step)


@kernel
def _sense(sensors: Accelerometers, vibration: Vibration, step: int) -> None:
    signals, twins = sensors.recent[sensors.steps % len(sensors.recent)], sensors.twins
    add_vibration(twins, sensors.twin_paths_um)
    take_second_differences(vibration)
    take_second_differences(twins)
    lines_um, twins_um = vibration.second_difference_um, twins.second_difference_um
    to_m_per_s2 = 1e-6 / sensors.step_s**2
    for channel in range(len(signals)):
        signals[channel] = sensors.table[step % len(sensors.table), channel]
        for line in range(len(lines_um)):
            signals[channel] += to_m_per_s2 * sensors.seen[channel, line] * lines_um[line]
    for line in range(len(twins_um)):
        signals[twins.telescope[line]] += to_m_per_s2 * twins_um[line]


@kernel
def _delayed(sensors: Accelerometers, channel: int) -> float:
    steps = int(sensors.latency_steps[channel] + 1e-9)
    part = sensors.latency_steps[channel] - steps
    newer: float = sensors.recent[(sensors.steps - steps) % len(sensors.recent), channel]
    older = sensors.recent[(sensors.steps - steps - 1) % len(sensors.recent), channel]
    return newer + part * (older - newer) if part > 1e-9 else newer


@kernel
def _read_out(
    sensors: Accelerometers, channel: int, signal: float, noise: float, step: int
) -> float:
    faults, gain = sensors.faults, sensors.gain[channel]
    reading: float = gain * signal
    for fault in range(len(faults.kind)):
        kind = faults.kind[fault]
        if not (faults.strikes[fault, channel] and _is_on(faults, fault, step, sensors.step_s)):
            continue
        if kind == _DEAD:
            reading = 0.0
        elif kind == _STUCK:
            reading = sensors.readings[channel]
        elif kind == _LOST:
            reading = math.nan
        elif kind == _REVERSED:
            reading = -reading
        elif kind == _NOISE:
            reading = gain * noise
        elif kind == _GLITCH:
            reading += gain * _GLITCH_SIZE * sensors.rms[channel]
        elif kind == _STOP:
            sensors.stopped = True
    return reading


@kernel
def _is_on(faults: Faults, fault: int, step: int, step_s: float) -> bool:
    elapsed_s = step * step_s - faults.at_s[fault]
    if elapsed_s >= 0 and faults.every_s[fault] > 0:
        elapsed_s %= faults.every_s[fault]
    lasts_s = step_s if faults.kind[fault] == _GLITCH else faults.duration_s[fault]
    return bool(0 <= elapsed_s < lasts_s)
