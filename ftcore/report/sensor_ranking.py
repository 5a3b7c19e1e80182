"""How much of each telescope's path its vibration sensors explain, and at which frequencies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import baseline_matrix
from ftcore.report.attribution import coherent, contributions
from ftcore.telemetry.welch import Stretch, bridged, hann, segments_of

Array = NDArray[np.float64]

_SEGMENT_FRAMES = (1024, 256)
_FIRST_BIN = 3  # The atmosphere leaks into those below.
_INDEPENDENT_SHARE = 0.95  # of Hann segments that overlap by half
_AMPLE_SEGMENTS = (40, 20)  # of the two lengths
_GLITCH_DEVIATIONS = 50
_PEAKS = 3


@dataclass(frozen=True)
class Explained:
    """One channel's part in its telescope's path."""

    number: int
    name: str
    telescope: int
    rms_nm: float
    """The motion that it adds to the path."""
    coherent_nm: float
    """All of the path that moves with it, whatever the cause."""
    peaks: list[tuple[float, float]]
    """Hz and nm, strongest first."""
    density: Array
    """µm²/Hz of `rms_nm`."""


@dataclass(frozen=True)
class Ranking:
    frequency_hz: Array
    channels: list[Explained]
    """Those that explain most come first."""


class CrossSpectra:
    """Of each telescope's channels and its path against the mean of the others, which is last."""

    def __init__(self, channels: tuple[dict[str, Any], ...], telescopes: int, period_s: float):
        self._channels, self._period_s = channels, period_s
        self._signs = baseline_matrix(telescopes)
        whose = np.array([channel["telescope"] for channel in channels])
        self._members = {int(j): np.flatnonzero(whose == j) for j in np.unique(whose)}
        self._sums: dict[tuple[int, int], Any] = {}
        self._segments = {(length, j): 0 for length in _SEGMENT_FRAMES for j in self._members}

    def add(self, frames: NDArray[np.int64], readings: Array, stretch: Stretch) -> None:
        every = np.arange(frames[0], frames[-1] + 1)
        was_read = np.zeros((len(every), readings.shape[1]), bool)
        was_read[frames - frames[0]] = ~np.isnan(readings)
        readings = bridged(frames, _without_glitches(readings), every)
        # Steps have a flatter spectrum than paths, so less leaks from one frequency to the next.
        steps_um = np.diff(stretch.open_loop_um, axis=0, prepend=stretch.open_loop_um[:1])
        for length, telescope in self._segments:
            if len(readings) < length:
                continue
            signs = self._signs[:, telescope - 1]
            own, members = np.flatnonzero(signs), self._members[telescope]
            whole = _segments(stretch.tracked[:, own], length).mean(axis=2) >= 0.9
            sensed = _segments(was_read[:, members], length).mean(axis=2).max(axis=1) >= 0.5
            kept = whole.any(axis=1) & sensed
            weights = (signs[own] * whole)[kept] / whole[kept].sum(axis=1, keepdims=True)
            path_um = np.einsum("sb,sbf->sf", weights, _segments(steps_um[:, own], length)[kept])
            series = _segments(readings[:, members], length)[kept]
            series = np.concatenate([series, path_um[:, None]], axis=1)
            series -= series.mean(axis=2, keepdims=True)
            spectra = np.fft.rfft(series * hann(length))[..., _FIRST_BIN:-1].transpose(2, 1, 0)
            products = spectra @ spectra.conj().transpose(0, 2, 1)
            self._sums[length, telescope] = self._sums.get((length, telescope), 0) + products
            self._segments[length, telescope] += int(kept.sum())

    def ranking(self) -> Ranking | None:
        """With the finest frequencies that the data allow. None if they are too few."""
        for length, enough in zip(_SEGMENT_FRAMES, _AMPLE_SEGMENTS, strict=True):
            ample = [j for j in self._members if self._segments[length, j] >= enough]
            tracked = [j for j in self._members if self._segments[_SEGMENT_FRAMES[-1], j]]
            if ample and (ample == tracked or length == _SEGMENT_FRAMES[-1]):
                return self._ranking(length, ample)
        return None

    def _ranking(self, length: int, telescopes: list[int]) -> Ranking:
        cycles = np.fft.rfftfreq(length)[_FIRST_BIN:-1].astype(float)
        frequency_hz, width_hz = cycles / self._period_s, 1 / (length * self._period_s)
        to_density = (
            2 * self._period_s / np.sum(hann(length) ** 2) / (2 * np.sin(np.pi * cycles)) ** 2
        )

        def nm(density: Array) -> float:
            return float(1000 * np.sqrt(density.sum() * width_hz))

        channels = []
        for telescope in telescopes:
            segments = self._segments[length, telescope]
            spectra = self._sums[length, telescope] / segments
            independent = _INDEPENDENT_SHARE * segments
            added = to_density * contributions(spectra, cycles, independent)
            shared = to_density * coherent(spectra, independent)
            for index, own, along in zip(self._members[telescope], added, shared, strict=True):
                peaks = [(hz, nm(part)) for hz, part in _peaks(frequency_hz, own)]
                facts = (int(index) + 1, self._channels[index]["name"], telescope)
                channels.append(Explained(*facts, nm(own), nm(along), peaks, own))
        return Ranking(frequency_hz, sorted(channels, key=lambda one: -one.rms_nm))


def _segments(columns: NDArray[Any], length: int) -> NDArray[Any]:
    """(segments, columns, frames)."""
    return np.stack([segments_of(column, length) for column in columns.T], axis=1)


def _without_glitches(readings: Array) -> Array:
    """One glitch would outweigh a night of readings."""
    readings = np.where(np.abs(readings) < 1e100, readings, np.nan)
    for column in readings.T:
        if len(known := column[np.isfinite(column)]):
            centre = np.median(known)
            if typical := np.median(np.abs(known - centre)):
                column[np.abs(column - centre) > _GLITCH_DEVIATIONS * typical] = np.nan
    return readings


def _peaks(frequency_hz: Array, density: Array) -> list[tuple[float, Array]]:
    """Each takes the bins that the window, or a lightly damped resonance, spreads it over."""
    left, peaks = density.copy(), list[tuple[float, Array]]()
    while len(peaks) < _PEAKS and left.max() > 0.01 * density.max():
        top_hz = frequency_hz[np.argmax(left)]
        reach_hz = max(2.1 * (frequency_hz[1] - frequency_hz[0]), 0.08 * top_hz)
        near = np.abs(frequency_hz - top_hz) <= reach_hz
        peaks.append((float(np.average(frequency_hz[near], weights=left[near])), left[near]))
        left[near] = 0
    return sorted(peaks, key=lambda peak: -peak[1].sum())
