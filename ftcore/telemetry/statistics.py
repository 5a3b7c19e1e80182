"""Averages over any number of frames, in constant memory."""

import numpy as np
from numpy.typing import NDArray

from ftcore.base.state import TRACKING
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.locks import baselines_in_use
from ftcore.telemetry.status import Latency

Array = NDArray[np.float64]

_BINS_PER_E_FOLD = 200
_LATENCY_BINS = 24 * _BINS_PER_E_FOLD  # 1 ns to 26 s


class Mean:
    """The mean of each column, passing over NaN."""

    def __init__(self, columns: int) -> None:
        self.total = np.zeros(columns)
        self.count = np.zeros(columns)

    def add(self, rows: NDArray[np.generic]) -> None:
        known = np.isfinite(rows)
        self.total += np.where(known, rows, 0).sum(axis=0)
        self.count += known.sum(axis=0)

    @property
    def value(self) -> Array:
        return np.asarray(self.total / np.where(self.count > 0, self.count, np.nan))


class Statistics:
    """S/N, residuals and latency. The residuals are rms about the target."""

    def __init__(self, baselines: int) -> None:
        self.rows = 0
        self.tracking_rows = 0
        self._snr = Mean(baselines)
        self._measured = Mean(baselines)
        self._true: Mean | None = None
        self._latencies = np.zeros(_LATENCY_BINS, np.int64)
        self._longest_ns = 0

    def add(self, block: Telemetry) -> None:
        if not block.frames:
            return
        self.rows += block.frames
        self.tracking_rows += int((block["state"] == TRACKING).sum())
        self._snr.add(block["snr"])
        self._measured.add(block["residual_um"] ** 2)
        if "true_residual_um" in block:
            self._true = self._true or Mean(len(self._snr.total))
            self._true.add(
                np.where(baselines_in_use(block), block["true_residual_um"] ** 2, np.nan)
            )
        latency_ns = np.maximum(block["latency_ns"], 1)
        bins = np.minimum(np.log(latency_ns) * _BINS_PER_E_FOLD, _LATENCY_BINS - 1)
        np.add.at(self._latencies, bins.astype(int), 1)
        self._longest_ns = max(self._longest_ns, int(latency_ns.max()))

    @property
    def snr(self) -> Array:
        return self._snr.value

    @property
    def residual_nm(self) -> Array:
        return 1000 * np.sqrt(self._measured.value)

    @property
    def true_residual_nm(self) -> Array | None:
        return None if self._true is None else 1000 * np.sqrt(self._true.value)

    @property
    def latency_us(self) -> Latency:
        """The percentiles are good to half a percent."""
        if not self.rows:
            return Latency(np.nan, np.nan, np.nan)
        bins = np.searchsorted(np.cumsum(self._latencies), np.array([0.5, 0.99]) * self.rows)
        p50, p99 = np.minimum(np.exp((bins + 0.5) / _BINS_PER_E_FOLD), self._longest_ns) / 1000
        return Latency(float(p50), float(p99), self._longest_ns / 1000)
