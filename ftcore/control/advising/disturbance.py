"""The spectrum of a baseline's path: measured where a mode can see it, and assumed elsewhere."""

import numpy as np

from ftcore.control.advising.light import Array

_HZ = np.geomspace(0.1, 5000.0, 400)
_LAGS = 128
_MIN_FRAMES = 150
_BANDWIDTH_HZ = np.gradient(_HZ)
_CYCLES = np.fft.rfftfreq(2 * _LAGS)  # in a frame
_STEP_GAIN = (2 * np.sin(np.pi * _CYCLES)) ** 2
_ALIASES = np.arange(-3, 4)[:, None]

# Between a quiet telescope and a vibrating one: 100 nm rms above 20 Hz.
_PRIOR_UM2_PER_HZ, _PRIOR_HZ, _PRIOR_SLOPE = 8e-4, 20.0, 8 / 3
_KNEE_HZ, _SLOPE_BEYOND = 100.0, 1.5
_SEEN_CYCLES = 0.4  # Nearer the Nyquist frequency, aliases are as strong as the truth.
_MEMORY_S = 3.0  # of the frames that it is given
_WILD_SIGMAS = 6.0


class Disturbance:
    def __init__(self) -> None:
        beyond = (1 + (_HZ / _KNEE_HZ) ** 2) ** (-_SLOPE_BEYOND / 2)
        self.um2_per_hz: Array = _PRIOR_UM2_PER_HZ * (_HZ / _PRIOR_HZ) ** -_PRIOR_SLOPE * beyond
        """One-sided, at `_HZ`."""
        self._seen_s = 0.0

    def learn(self, steps_um: Array, noise_um2: float, period_s: float) -> None:
        """From (frames, baselines) steps of the open loop, NaN where there is none."""
        frames = np.isfinite(steps_um).sum() / max(steps_um.shape[1], 1)
        if frames < _MIN_FRAMES:
            return
        total = _step_spectrum(steps_um)[1:] / _STEP_GAIN[1:]
        cycles = _CYCLES[1:]
        # A faint phase is noisier than its S/N says, and no path can be below the floor.
        noise_um2 = min(2 * noise_um2, float(total[cycles > _SEEN_CYCLES].mean()))
        path = np.maximum(total - noise_um2, 0.05 * total)
        clear = (path > noise_um2) & (cycles < _SEEN_CYCLES)
        if not clear.any():
            return
        top_hz = max(cycles[clear][-1], cycles[3]) / period_s
        # Speeds vary less than paths do, so they are what is interpolated.
        speeds = path * 2 * period_s * (cycles / period_s / np.sinc(cycles)) ** 2
        fresh = np.interp(_HZ, cycles / period_s, speeds) / _HZ**2
        # Beyond what is seen, the old shape stays, and follows the last octave's level.
        join = (top_hz / 2 < _HZ) & (top_hz >= _HZ)
        weight = (_HZ**2 * _BANDWIDTH_HZ)[join]
        level = (fresh[join] @ weight) / (self.um2_per_hz[join] @ weight)
        fresh = np.where(top_hz >= _HZ, fresh, level * self.um2_per_hz)
        self._seen_s = min(self._seen_s, _MEMORY_S) + frames * period_s
        self.um2_per_hz += frames * period_s / self._seen_s * (fresh - self.um2_per_hz)

    def as_sampled(self, period_s: float) -> Array:
        """The spectrum of the steps from one frame's mean path to the next, aliases included.

        It runs from 0 to half a cycle a frame, and its mean is the steps' variance in µm².
        """
        cycles = np.abs(_CYCLES + _ALIASES)
        cycles[len(_ALIASES) // 2, 0] = _CYCLES[1] / 2
        speeds = np.interp(cycles / period_s, _HZ, self.um2_per_hz * _HZ**2, right=0.0)
        return np.asarray(2 * np.pi**2 * period_s * (speeds * np.sinc(cycles) ** 4).sum(axis=0))

    def blur_um2(self, exposure_s: float) -> float:
        """The path's variance within one exposure."""
        return float((self.um2_per_hz * (1 - np.sinc(_HZ * exposure_s) ** 2)) @ _BANDWIDTH_HZ)


def with_noise(step_spectrum: Array, noise_um2: float) -> Array:
    return np.asarray(step_spectrum + noise_um2 * _STEP_GAIN)


def _step_spectrum(steps_um: Array) -> Array:
    """The mean over baselines. Each lag counts the pairs that it has, so a gap adds no power."""
    steps_um = steps_um.T
    known = np.isfinite(steps_um)
    steps_um = np.where(known, steps_um, 0.0)
    # A jump or a correction of a whole fringe is no part of the disturbance.
    known &= np.abs(steps_um) <= _WILD_SIGMAS * np.sqrt(np.square(steps_um).sum() / known.sum())
    size = 1 << (steps_um.shape[1] + _LAGS - 1).bit_length()
    sums, counts = (
        np.fft.irfft((one.real**2 + one.imag**2).sum(axis=0))[: _LAGS + 1]
        for one in (np.fft.rfft(steps_um * known, size), np.fft.rfft(known, size))
    )
    covariance = sums / np.maximum(counts, 1.0) * np.cos(np.pi * _CYCLES) ** 2
    spectrum = np.fft.hfft(covariance)[: _LAGS + 1]
    return np.asarray(np.maximum(spectrum, 1e-4 * covariance[0] + 1e-18))
