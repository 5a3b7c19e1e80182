"""Find roughly how far a volt moves each actuator, by counting fringes on ever longer ramps."""

import functools
import math

import numpy as np

from ftcore.commissioning.bench import Array, Bench, Mask, MeasurementError
from ftcore.commissioning.detector import Detector

SAMPLES = 120
_FRINGES = np.arange(0.3, 20, 0.05)  # that a ramp may cross
_DOUBLINGS = 8
_ENOUGH_FRINGES = 3.0
_MIN_CONTRAST = 0.05
_MIN_EXCESS = 7.0  # of the strongest period over the median one
_FEW_PIXELS = 144  # The noise of more is steadier, and needs less excess.
_ALIKE_SHARE = 0.3


class FringeCounter:
    """Needs no P2VM: every pixel that sees a moving beam swings at the rate of its fringes."""

    def __init__(self, wavelengths_um: Array) -> None:
        self._fringe_um = float(1 / np.mean(1 / wavelengths_um))
        cycles = np.multiply.outer(self._fringe_um / wavelengths_um, _FRINGES)
        phase = np.multiply.outer(math.tau * cycles, np.linspace(0, 1, SAMPLES))
        waves = np.stack([np.cos(phase), np.sin(phase)], axis=-1)
        orthonormal = np.linalg.qr(waves - waves.mean(axis=2, keepdims=True)).Q
        self._waves = orthonormal.swapaxes(2, 3).reshape(len(wavelengths_um), -1, SAMPLES)
        self._at_rest = np.zeros(len(_FRINGES))
        self._last: tuple[int, float] | None = None  # halvings of the range, and fringes

    def um_per_volt(
        self, bench: Bench, detector: Detector, telescope: int, brief: bool = False
    ) -> float:
        """Its size, without a sign. It counts once a ramp agrees with one of half its length.

        To be `brief`, it leaves out ramps that must be too short, and takes one ramp's word if
        that agrees with the last actuator's.
        """
        limit_volts = bench.max_volts[telescope]

        @functools.cache
        def fringes(halvings: int) -> float:
            return self._count(*_ramp(bench, detector, telescope, limit_volts / 2**halvings))

        def found(halvings: int) -> float:
            self._last = halvings, fringes(halvings)
            return float(fringes(halvings) * self._fringe_um * 2**halvings / (2 * limit_volts))

        if brief and self._last:
            halvings, count = self._last
            if abs(fringes(halvings) - count) < _ALIKE_SHARE * count:
                return found(halvings)
        for halvings in range(_DOUBLINGS, -1, -1):
            if brief and halvings % 2 and fringes(halvings + 1) < _ENOUGH_FRINGES / 2:
                continue
            count = fringes(halvings)
            enough = count >= (_ENOUGH_FRINGES if halvings else 1.0) and halvings < _DOUBLINGS
            if enough and abs(2 * fringes(halvings + 1) - count) < 0.2 * count:
                return found(halvings)
        raise MeasurementError(
            f"moving actuator {telescope + 1} over ±{limit_volts:.3g} V shows no steady run of "
            "fringes. Check that it moves by a fringe or more, that the lamp reaches its beam, "
            "and that the paths are steady, and equal at 0 V."
        )

    def note_rest(self, light: Array, valid: Mask) -> None:
        """From `SAMPLES` frames with nothing moved, learn what vibration could pass for fringes."""
        self._at_rest = self._power(light, valid)

    def _power(self, light: Array, valid: Mask) -> Array:
        swing = np.where(valid[:, None, None], light - light[valid].mean(axis=0), 0).swapaxes(0, 1)
        return np.asarray(
            np.square(self._waves @ swing).sum(axis=(0, 2)).reshape(-1, 2).sum(axis=1)
        )

    def _count(self, light: Array, valid: Mask) -> float:
        """The fringes along one ramp, or zero if there are none."""
        if valid.mean() < 0.5:
            return 0.0
        mean, power = light[valid].mean(axis=0), self._power(light, valid)
        power[(_FRINGES >= _ENOUGH_FRINGES) & (power < 2 * self._at_rest)] = np.median(power)
        excess = _MIN_EXCESS * float(np.clip(_FEW_PIXELS / mean.size, 0.1, 1))
        floor = max(
            (1 + excess) * float(np.median(power)),
            _MIN_CONTRAST**2 * SAMPLES * float(np.square(mean).sum()),
        )
        return float(_FRINGES[power.argmax()]) if power.max() > floor else 0.0


def _ramp(
    bench: Bench, detector: Detector, telescope: int, reach_volts: float
) -> tuple[Array, Mask]:
    """One way only, so that the actuator's lag shifts the fringes but does not add to them."""
    stride = math.ceil(2 * reach_volts / (SAMPLES - 1) / bench.step_volts[telescope])
    commands = np.zeros(((SAMPLES - 1) * stride + 1, bench.telescopes))
    commands[:, telescope] = np.linspace(-reach_volts, reach_volts, len(commands))
    bench.move_to(commands[0])
    light, valid = detector.light(bench.play(commands).pixels)
    # The first valid frame of each stride, since a detector's resets may keep step with them.
    later = np.pad(valid, (0, stride - 1)).reshape(SAMPLES, stride).argmax(axis=1)
    samples = stride * np.arange(SAMPLES) + later
    return light[samples], valid[samples]
