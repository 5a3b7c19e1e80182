"""Fit one spectrum as a smooth floor and damped resonances.

Lines that overlap pull each other's peaks aside and hide each other's wings, so they are fitted
together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.signal import find_peaks

from ftcore.telemetry.welch import Welch

Array = NDArray[np.float64]

LEAST_DENSITY = 1e-10  # µm²/Hz

_DYNAMIC_RANGE = 1e-6  # Under that lie the side lobes of the strongest line.
_LOWEST_HZ = 3.0
_LOWEST_BIN = 3  # Those below are spoilt by taking out each segment's trend.
_FLOOR_KNOTS = 8
_MAX_RESONANCES = 24
_ROUNDS = 3
_MIN_DAMPING, _MAX_DAMPING = 1e-9, 0.06
_SMOOTHING = (0.0, 0.005, 0.015)  # Of the frequency, since a resonance's width grows with it.
_MIN_CONTRAST = 1.5
_MIN_SIGMAS = 2.5  # Of a peak to be tried, and of its fitted variance to be kept.


@dataclass(frozen=True)
class Line:
    frequency_hz: float
    frequency_error_hz: float
    """One standard deviation."""
    rms_nm: float


class LineFinder:
    def __init__(self, welch: Welch, segments: int) -> None:
        self._step_hz = step_hz = float(welch.frequency_hz[0])
        lowest_hz = max(_LOWEST_BIN * step_hz, min(_LOWEST_HZ, welch.frequency_hz[-1] / 50))
        self._used = welch.frequency_hz >= lowest_hz
        self._hz = hz = welch.frequency_hz[self._used]
        knots = np.linspace(np.log(hz[0]), np.log(hz[-1]), _FLOOR_KNOTS)
        self._floor = np.transpose([np.interp(np.log(hz), knots, k) for k in np.eye(len(knots))])
        self._lag_rad = 2 * np.pi * np.arange(welch.length) / (welch.length * step_hz)
        overlap = np.correlate(welch.window, welch.window, "full")[welch.length - 1 :]
        # A segment's expected spectrum is the transform of the covariance times this overlap.
        self._lag_weight = 4 * overlap / (overlap[0] * welch.length * step_hz)
        self._lag_weight[0] /= 2
        # Through Hann's window, neighbouring frequencies are about half independent.
        self._bin_variance = 2 / segments
        self._smoothers = []
        for share in _SMOOTHING:
            widths_hz = np.maximum(share * hz, 0.6 * step_hz)[:, None]
            weights = np.exp(-0.5 * np.minimum(((hz - hz[:, None]) / widths_hz) ** 2, 200))
            weights /= weights.sum(axis=1, keepdims=True)
            scatter = np.sqrt(self._bin_variance * np.sum(weights**2, axis=1))
            self._smoothers.append((weights, scatter))

    def find(self, density: Array, doubt: Array) -> list[Line]:
        """The strongest first. The density scatters as one of `density + doubt` would."""
        doubt = doubt[self._used] + max(_DYNAMIC_RANGE * density[self._used].max(), LEAST_DENSITY)
        seen = np.maximum(density[self._used] + doubt, doubt / 3)
        floor = np.linalg.lstsq(self._floor, np.log(np.maximum(seen - doubt, doubt / 10)))[0]
        lines = np.empty((0, 3))  # frequency, and the logarithms of half-width and variance
        for attempt in range(_ROUNDS):
            model = np.exp(self._floor @ floor) + self._shapes(lines)[0].sum(axis=0) + doubt
            more = self._candidates(seen / model, model, lines)
            if attempt and not len(more):
                break
            floor, lines, slopes = self._fit(seen, doubt, floor, np.vstack([lines, more]))
            while len(kept := self._significant(slopes)) < len(lines):
                floor, lines, slopes = self._fit(seen, doubt, floor, lines[kept])
        under = np.exp(self._floor @ floor) + doubt
        stands_out = (self._shapes(lines)[0] / under).max(axis=1) > 1
        errors_hz = self._errors(slopes, range(len(lines)))[:, 0]
        found = np.c_[lines[:, 0], errors_hz, 1000 * np.exp(lines[:, 2] / 2)][stands_out]
        return sorted((Line(*one) for one in found.tolist()), key=lambda line: -line.rms_nm)

    def _significant(self, slopes: Array) -> list[int]:
        """Drop the line whose variance is least sure, until all are sure."""
        kept = list(range((slopes.shape[1] - _FLOOR_KNOTS) // 3))
        while kept and (errors := self._errors(slopes, kept)[:, 2]).max() > 1 / _MIN_SIGMAS:
            del kept[int(np.argmax(errors))]
        return kept

    def _errors(self, slopes: Array, kept: Sequence[int]) -> Array:
        """(lines, 3): the standard errors, if only these lines were fitted."""
        free = [*range(_FLOOR_KNOTS), *(_FLOOR_KNOTS + 3 * k + n for k in kept for n in range(3))]
        information = slopes[:, free].T @ slopes[:, free] / self._bin_variance
        variances = np.diag(np.linalg.inv(information + 1e-6 * np.eye(len(free))))
        return np.asarray(np.sqrt(np.abs(variances[_FLOOR_KNOTS:])).reshape(-1, 3))

    def _candidates(self, excess: Array, model: Array, lines: Array) -> Array:
        """Peaks above the model that are no line already."""
        peaks = []
        for weights, scatter in self._smoothers:
            ratio = np.log(weights @ excess)
            at, facts = find_peaks(ratio, prominence=np.log(_MIN_CONTRAST), width=0)
            sigmas = np.minimum(facts["prominences"], ratio[at]) / scatter[at]
            for index in np.flatnonzero(sigmas > _MIN_SIGMAS):
                peaks.append((sigmas[index], at[index], facts["widths"][index], ratio[at[index]]))
        taken = [(hz, np.exp(log_width)) for hz, log_width, _ in lines]
        found: list[list[float]] = []
        for _, at, bins, log_ratio in sorted(peaks, reverse=True):
            hz = self._hz[at]
            width_hz = min(bins * self._step_hz / 4, _MAX_DAMPING * hz / 2)
            apart = all(
                abs(hz - other) > max(reach, width_hz, 2 * self._step_hz) for other, reach in taken
            )
            if apart and len(taken) < _MAX_RESONANCES:
                taken.append((hz, width_hz))
                variance = np.pi * width_hz * model[at] * np.exp(log_ratio)
                found.append([hz, np.log(width_hz), np.log(variance)])
        return np.reshape(found, (-1, 3))

    def _fit(
        self, seen: Array, doubt: Array, floor: Array, lines: Array
    ) -> tuple[Array, Array, Array]:
        """Least squares on the logarithm, whose scatter is the same at every frequency."""
        hz = lines[:, 0]
        reach_hz = np.maximum(0.03 * hz, self._step_hz)
        low = np.c_[hz - reach_hz, np.log(_MIN_DAMPING * hz), lines[:, 2] - 20]
        high = np.c_[hz + reach_hz, np.log(_MAX_DAMPING * hz), lines[:, 2] + 20]
        bounds = np.r_[floor - 20, low.ravel()], np.r_[floor + 20, high.ravel()]
        slopes = [np.empty(0)]

        def misfit(values: Array) -> Array:
            level = np.exp(self._floor @ values[:_FLOOR_KNOTS])
            shapes, by_parameter = self._shapes(values[_FLOOR_KNOTS:].reshape(-1, 3))
            model = level + shapes.sum(axis=0) + doubt
            slopes[0] = np.c_[self._floor * level[:, None], by_parameter.T] / model[:, None]
            return np.asarray(np.log(model / seen))

        start = np.clip(np.r_[floor, lines.ravel()], *bounds)
        # The solver asks for the slopes only where it has just asked for the misfit.
        best = least_squares(misfit, start, lambda _: slopes[0], bounds, ftol=1e-3, max_nfev=40)
        return best.x[:_FLOOR_KNOTS], best.x[_FLOOR_KNOTS:].reshape(-1, 3), best.jac

    def _shapes(self, lines: Array) -> tuple[Array, Array]:
        """Each line as Welch's window shows it, and its slope with each of its parameters."""
        hz, width_hz, variance = lines[:, :1], np.exp(lines[:, 1:2]), np.exp(lines[:, 2:])
        lag, damping = self._lag_rad, width_hz / hz
        decay = variance * np.exp(-np.minimum(width_hz * lag, 200)) * self._lag_weight
        cosine, sine = decay * np.cos(hz * lag), decay * np.sin(hz * lag)
        covariance = cosine + damping * sine
        by_hz = lag * (damping * cosine - sine) - damping * sine / hz
        by_width = damping * sine - width_hz * lag * covariance
        spectra = np.fft.rfft(np.stack([by_hz, by_width, covariance], axis=1)).real
        spectra = spectra[..., 1:-1][..., self._used]
        return np.maximum(spectra[:, 2], 0), spectra.reshape(-1, len(self._hz))
