"""Tell water vapour from the noise of the group delay that measures it.

How much water there is, and how fast it changes, is not known beforehand. Kalman filters for many
kinds of weather run side by side, and each counts by its likelihood. One of them has no water.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_LAGS = 2 ** np.arange(9)  # in samples
_LONGEST_LAG_S = 3.0
_NOISE_MEMORY_S = 10.0
_NOISE_TIMES_S = np.geomspace(0.002, 0.5, 11)[:, None, None]
_REFIT_S = 0.25
# Scintillation and the tracker's own errors raise the noise at the lowest frequencies.
_NOISE_MARGIN = 2.5
_UNMEASURED_NOISE = 10.0  # The first lock is rough, and must not be taken for water.

_RMS_UM = np.geomspace(0.01, 1.28, 8)
_CORRELATION_S = (1.5, 4.0, 10.0, 30.0, 1000.0)  # The last is for a resolved star's own delay.
_WEATHER_MEMORY_S = 60.0
_LOG_ODDS_OF_WATER = 6.0  # The correction fades in between this and twice this.


class NoiseMeter:
    """The noise of each baseline, from its structure function.

    The tracker averages the group delay, so the noise's part rises in proportion to the lag and
    then levels off. Water's goes on rising, as the lag to the power 5/3.
    """

    def __init__(self, baselines: int) -> None:
        self.variance_um2 = np.zeros(baselines)
        """Of independent samples that would average down as these do. Zero until it is known."""
        self._recent_um = np.full((_LAGS[-1] + 1, baselines), np.nan)
        self._squares_um2, self._counts = np.zeros((2, len(_LAGS), baselines))
        self._step_s, self._unfitted_s = 0.0, 0.0

    def add(self, measured_um: Array, elapsed_s: float) -> None:
        self._recent_um[1:] = self._recent_um[:-1]
        self._recent_um[0] = measured_um
        change_um = self._recent_um[_LAGS] - measured_um
        known = ~np.isnan(change_um)
        kept = np.where(known, np.exp(-elapsed_s / _NOISE_MEMORY_S), 1.0)
        self._squares_um2 = kept * self._squares_um2 + np.where(known, change_um**2, 0.0)
        self._counts = kept * self._counts + known
        self._step_s += (elapsed_s - self._step_s) * (0.05 if self._step_s else 1.0)
        self._unfitted_s += elapsed_s
        if self._unfitted_s >= _REFIT_S:
            self._unfitted_s, self.variance_um2 = 0.0, self._fit()

    def _fit(self) -> Array:
        """Least squares in relative error. The axes are the noise's time, lag and baseline."""
        lag_s = _LAGS[:, None] * self._step_s
        weight = np.where(lag_s <= _LONGEST_LAG_S, self._counts / _LAGS[:, None], 0.0)
        weight[weight < 1] = 0.0
        seen_um2 = self._squares_um2 / np.maximum(self._counts, 1) + 1e-12
        noise = -2 * np.expm1(-lag_s / _NOISE_TIMES_S) / seen_um2
        water = lag_s ** (5 / 3) / seen_um2

        def dot(one: Array, other: Array | float) -> Array:
            return np.asarray((weight * one * other).sum(axis=-2, keepdims=True) + 1e-30)

        beyond_noise = water - noise * dot(water, noise) / dot(noise, noise)
        water_um2 = np.maximum(dot(beyond_noise, 1.0) / dot(beyond_noise, beyond_noise), 0)
        left = 1 - water_um2 * water
        noise_um2 = np.maximum(dot(noise, left) / dot(noise, noise), 0)
        left -= noise_um2 * noise
        white_um2 = noise_um2 / np.tanh(self._step_s / _NOISE_TIMES_S / 2)
        best = np.take_along_axis(white_um2, dot(left, left).argmin(axis=0)[None], axis=0)
        return np.where(np.count_nonzero(weight, axis=0) >= 4, best[0, 0], 0.0)


class WaterFilter:
    """Arrays are (weathers, baselines). Water has a level, and a slope per correlation time."""

    def __init__(self, baselines: int, telescopes: int) -> None:
        self._noise = NoiseMeter(baselines)
        weathers = np.array([(0.0, 1.0), *itertools.product(_RMS_UM, _CORRELATION_S)])
        self._settled_um2, self._time_s = weathers[:, :1] ** 2, weathers[:, 1:]
        self._independent_share = (telescopes - 1) / baselines
        self._log_odds = np.zeros(len(weathers))
        self._level_um, self._slope_um, self._cross_um2 = np.zeros((3, len(weathers), baselines))
        self._level_um2 = self._slope_um2 = self._settled_um2 + self._cross_um2

    def update(self, measured_um: Array, least_noise_um2: Array, elapsed_s: float) -> Array:
        """Take each baseline's group less phase delay, or NaN. Return the water's part of it."""
        self._noise.add(measured_um, elapsed_s)
        seen_um2 = self._noise.variance_um2
        floor_um2 = least_noise_um2 * np.where(seen_um2 > 0, 1.0, _UNMEASURED_NOISE)
        noise_um2 = _NOISE_MARGIN * np.maximum(seen_um2, floor_um2)
        self._predict(elapsed_s)
        self._correct(measured_um, noise_um2, elapsed_s)
        best = self._log_odds.max()
        weight = np.exp(self._log_odds - best)
        belief = np.clip(best / _LOG_ODDS_OF_WATER - 1, 0, 1)
        return np.asarray(belief * weight @ self._level_um / weight.sum())

    def _predict(self, elapsed_s: float) -> None:
        """Each weather is a critically damped oscillator, with the transition [[a, b], [-b, c]]."""
        step = elapsed_s / self._time_s
        a, b, c = np.exp(-step) * np.array([1 + step, step, 1 - step])
        self._level_um, self._slope_um = (
            a * self._level_um + b * self._slope_um,
            c * self._slope_um - b * self._level_um,
        )
        settled, cross = self._settled_um2, self._cross_um2
        level, slope = self._level_um2 - settled, self._slope_um2 - settled
        self._level_um2 = settled + a * a * level + 2 * a * b * cross + b * b * slope
        self._slope_um2 = settled + b * b * level - 2 * b * c * cross + c * c * slope
        self._cross_um2 = b * c * slope - a * b * level + (a * c - b * b) * cross

    def _correct(self, measured_um: Array, noise_um2: Array, elapsed_s: float) -> None:
        seen = np.isfinite(measured_um + noise_um2)
        if not seen.any():
            return
        surprise_um = np.where(seen, measured_um - self._level_um, 0.0)
        total_um2 = np.where(seen, self._level_um2 + noise_um2, np.inf)
        level_gain, slope_gain = self._level_um2 / total_um2, self._cross_um2 / total_um2
        self._level_um += level_gain * surprise_um
        self._slope_um += slope_gain * surprise_um
        self._slope_um2 -= slope_gain * self._cross_um2
        self._cross_um2 *= 1 - level_gain
        self._level_um2 *= 1 - level_gain
        misfit = (surprise_um**2 / total_um2 + np.log(total_um2))[:, seen].sum(axis=1)
        self._log_odds *= np.exp(-elapsed_s / _WEATHER_MEMORY_S)
        self._log_odds -= self._independent_share * (misfit - misfit[0]) / 2
