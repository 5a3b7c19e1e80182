"""The fit of the vibration sensors: the path that they sense, how to cancel it, and whether to.

All is first learned from the older frames and tried on the newest. If the sensors pass, the
filters are solved for once more, with every frame.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, signal

from ftcore.base.sensors import LATE, LEARNING, USED, USELESS
from ftcore.control.estimating.model import SHORT_LAGS
from ftcore.control.fitting.design import (
    Array,
    Autoregression,
    Sensed,
    path_transition,
    plan_commands,
    predictors,
)
from ftcore.control.fitting.refusal import FitRefusedError
from ftcore.control.fitting.sensor_taps import Record, TapsFit
from ftcore.control.fitting.series import Series, whole_windows
from ftcore.control.fitting.spectra import (
    LENGTH,
    Spectrum,
    autoregress,
    correlation,
    cross_spectrum,
    error_response,
    filtered,
    lagged_moments,
    response,
    taper,
)
from ftcore.control.fitting.vector import fit_vector
from ftcore.control.geometry import mode_matrix

_HELD_OUT_SHARE = 0.2
_MIN_ROWS = 500  # after the tapers, and that a channel must have been sound for
_ROWS_TO_JUDGE = 3000  # With fewer, a channel that seems to be of no help may yet be.
_MOST_ORDER, _ROWS_PER_PARAMETER = 32, 16
_GAP_LAGS = 24
_LEAST_EVIDENCE = 10.0  # The log of the odds, on the held-out frames.
_WORTHWHILE_RATIO = 0.98
_RIDGES = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
_LATE_SIGMAS, _LATE_FRAMES = 6.0, np.arange(2, 64)
_DELAY = response(np.array([0.0, 1.0]))


class _Plant(NamedTuple):
    """The actuators and their law, for the telescopes that were fitted."""

    modes: Array  # (telescopes, modes)
    on_future: Array  # (telescopes, frames)
    effect: Spectrum  # (frequencies, telescopes) from the law's part for the path, to the mirror


def fit_sensors(
    series: Series,
    reading_steps: Array,
    sensors: tuple[int, ...],
    plain: Autoregression,
    taps: Array,
    caution: float,
) -> Sensed:
    """`plain` is the fit without sensors, which stands whatever goes wrong here."""
    nothing = Sensed.nothing(len(sensors), len(taps))
    plant = _plant(series, taps, caution)
    try:
        sensed = _SensorFit(series, reading_steps, np.subtract(sensors, 1), plant).run(plain)
    except (FitRefusedError, ValueError):
        return nothing
    arrays = (sensed.forecast, sensed.taps, sensed.gain, sensed.step_gain, sensed.ratio)
    return sensed if all(np.isfinite(one).all() for one in arrays) else nothing


def _plant(series: Series, taps: Array, caution: float) -> _Plant:
    on_future, on_commands = plan_commands(taps, caution)
    delay = _DELAY[:, None]
    effect = delay * response(taps.T / taps.sum(axis=1)) / (1 - delay * response(on_commands.T))
    return _Plant(mode_matrix(len(taps)) @ series.basis, on_future, effect)


class _SensorFit:
    """Of the channels that are sound now, and whose telescopes had fringes."""

    def __init__(
        self, series: Series, reading_steps: Array, telescope: NDArray[np.int64], plant: _Plant
    ) -> None:
        self._series, self._plant = series, plant
        steps = reading_steps[: len(series.path_um)]
        valid = np.isin(np.arange(len(steps)), whole_windows(series, _GAP_LAGS))
        rms = np.sqrt(np.nansum(np.square(steps[valid]), axis=0) / valid.sum())
        self._sound = np.isfinite(steps[valid]).sum(axis=0) >= _MIN_ROWS
        self._sound &= np.isfinite(reading_steps[-1]) & (rms > 0)
        self._sound &= np.linalg.norm(plant.modes[telescope], axis=1) > 1e-6
        self._rms, self._telescope = rms[self._sound], telescope[self._sound]
        self._steps = np.nan_to_num(steps[:, self._sound]) / self._rms
        self._valid = valid

    def run(self, plain: Autoregression) -> Sensed:
        sensed = Sensed.nothing(len(self._sound), len(self._plant.modes))
        if not self._sound.any():
            return sensed
        older, newer = self._records()
        whole = older._replace(
            spectrum=older.spectrum + newer.spectrum, rows=older.rows + newer.rows
        )
        modes = older.directions.shape[1]
        order = int(np.clip(older.rows / (_ROWS_PER_PARAMETER * modes), 1, _MOST_ORDER))
        order = min(order, len(plain.coefficients))
        forecast = self._forecast(whole)
        sensed.forecast[:, self._sound] = forecast

        can_judge = whole.rows >= _ROWS_TO_JUDGE
        fit = TapsFit(len(self._rms))
        fit.learn(older, order)
        ratio, ridges = 1.0, {}
        if len(fit.used) and _evidence(older, newer, fit.taps, order) > _LEAST_EVIDENCE:
            ridges = self._choose_ridges(older, newer, fit.taps)
            ratio = self._ratio(older, newer, fit.taps, order, ridges, plain)
        if not ratio < _WORTHWHILE_RATIO:
            if can_judge:
                sensed.verdicts[self._sound] = _why_unused(whole, 0 * fit.taps, order, forecast)
            return sensed

        fit.solve(whole, order)
        verdicts = np.where(can_judge, _why_unused(whole, fit.taps, order, forecast), LEARNING)
        verdicts[fit.used] = USED
        sensed.verdicts[self._sound] = verdicts
        gain, step_gain = self._gains(whole, fit.taps, ridges)
        sensed.taps[:, self._sound] = fit.taps / self._rms
        sensed.gain[:, self._sound] = gain / self._rms
        basis = self._series.basis
        rivals = (autoregress(whole.rest(taps), order)[0] for taps in (0 * fit.taps, fit.taps))
        return sensed._replace(
            step_gain=step_gain,
            ratio=ratio,
            rest=fit_vector(self._rest(fit.taps, whole), plain),
            rivals=tuple(basis @ one @ basis.T for one in rivals),
        )

    def _records(self) -> tuple[Record, Record]:
        """The older frames, and those that are held out."""
        path_um, valid = self._series.path_um, self._valid
        steps = np.c_[self._steps, np.diff(path_um, axis=0, prepend=path_um[:1])]
        split = np.flatnonzero(valid)[int((1 - _HELD_OUT_SHARE) * valid.sum())]
        records, directions = [], self._plant.modes[self._telescope]
        for part in (slice(split), slice(split, None)):
            weight = taper(valid[part])
            spectrum = cross_spectrum(weight[:, None] * steps[part])
            records.append(Record(spectrum, float(weight @ weight), directions))
        if records[0].rows < _MIN_ROWS:
            raise FitRefusedError("too few frames follow one another")
        return records[0], records[1]

    def _rest(self, taps: Array, record: Record) -> Series:
        by_channel = signal.oaconvolve(self._steps, taps, axes=0)[: len(self._steps)]
        sensed_um = by_channel.cumsum(axis=0) @ record.directions
        return self._series._replace(path_um=self._series.path_um - sensed_um)

    def _forecast(self, record: Record) -> Array:
        own = (record.spectrum[:, [channel]][:, :, [channel]] for channel in range(len(self._rms)))
        return np.hstack([autoregress(one, SHORT_LAGS)[0][:, 0] for one in own])

    def _channels(self, taps: Array, telescope: int) -> NDArray[np.intp]:
        return np.flatnonzero(taps.any(axis=0) & (self._telescope == telescope))

    def _regression(self, record: Record, taps: Array, telescope: int) -> tuple[Array, Array]:
        """The normal equations that give the command for a sensed path's coming steps.

        They are on the recent steps of the telescope's channels, and of that path itself.
        """
        channels = self._channels(taps, telescope)
        unit = np.broadcast_to(np.eye(len(channels)), (len(_DELAY), len(channels), len(channels)))
        filters = np.hstack([unit, response(taps[:, channels])[:, None]], dtype=np.complex128)
        products = correlation(filtered(record.spectrum[:, channels[:, None], channels], filters))
        on_steps = self._plant.on_future[telescope, ::-1].cumsum()[::-1]
        apart = np.add.outer(np.arange(SHORT_LAGS), np.arange(1, len(on_steps) + 1))
        return lagged_moments(products, SHORT_LAGS), (on_steps @ products[apart, :, -1]).ravel()

    def _choose_ridges(self, older: Record, newer: Record, taps: Array) -> dict[int, float]:
        ridges = {}
        for telescope in np.unique(self._telescope[taps.any(axis=0)]).tolist():
            learned = self._regression(older, taps, telescope)
            moments, wanted = self._regression(newer, taps, telescope)
            gains = [_ridge_solution(*learned, ridge) for ridge in _RIDGES]
            ridges[telescope] = _RIDGES[np.argmin([g @ (moments @ g - 2 * wanted) for g in gains])]
        return ridges

    def _gains(self, record: Record, taps: Array, ridges: dict[int, float]) -> tuple[Array, Array]:
        gain = np.zeros((SHORT_LAGS, len(self._rms)))
        step_gain = np.zeros((len(self._plant.modes), SHORT_LAGS))
        for telescope, ridge in ridges.items():
            solution = _ridge_solution(*self._regression(record, taps, telescope), ridge)
            solution = solution.reshape(SHORT_LAGS, -1)
            gain[:, self._channels(taps, telescope)] = solution[:, :-1]
            step_gain[telescope] = solution[:, -1]
        return gain, step_gain

    def _ratio(
        self,
        older: Record,
        newer: Record,
        taps: Array,
        order: int,
        ridges: dict[int, float],
        plain: Autoregression,
    ) -> float:
        """Of the true residuals that the two laws would have left in the held-out frames."""
        noise_um2 = min(plain.noise_share, 1.0) * np.trace(self._series.noise_um2)
        left_um2 = []
        for its_taps, its_ridges in ((taps, ridges), (0 * taps, {})):
            coefficients = autoregress(older.rest(its_taps), order)[0]
            gains = self._gains(older, its_taps, its_ridges)
            left = self._residual_response(older, its_taps, coefficients, *gains)
            measured_um2 = np.trace(correlation(filtered(newer.spectrum, left))[0]) / newer.rows
            left_um2.append(max(measured_um2 - noise_um2, measured_um2 / 10))
        return float(np.sqrt(left_um2[0] / left_um2[1]))

    def _residual_response(
        self, record: Record, taps: Array, coefficients: Array, gain: Array, step_gain: Array
    ) -> Spectrum:
        """From the record's series to the measured residual in closed loop."""
        modes, on_future, effect = self._plant
        futures = modes @ predictors(path_transition(coefficients), on_future.shape[1])
        on_rest = np.einsum("jh,hjs->js", on_future, futures).reshape(
            len(modes), -1, modes.shape[1]
        )
        commands = response(on_rest.swapaxes(0, 1)) @ record.rest_response(taps)
        sensed, telescope = response(taps), self._telescope
        ahead = response(gain) + response(step_gain.T)[:, telescope] * sensed
        cancelling = on_future.sum(axis=1)[telescope] * sensed + (1 - _DELAY[:, None]) * ahead
        commands[:, telescope, np.arange(len(telescope))] += cancelling
        steps = record.rest_response(0 * taps) + modes.T @ (effect[..., None] * commands)
        return response(np.fft.irfft(steps, axis=0)[: LENGTH // 2].cumsum(axis=0))


def _ridge_solution(moments: Array, wanted: Array, ridge: float) -> Array:
    factor = linalg.cho_factor(moments + ridge * np.diag(moments.diagonal()))
    return np.asarray(linalg.cho_solve(factor, wanted))


def _evidence(older: Record, newer: Record, taps: Array, order: int) -> float:
    """How much likelier the held-out phases are with the sensed path than without, as a log."""
    logs = []
    for its_taps in (0 * taps, taps):
        errors = error_response(autoregress(older.rest(its_taps), order)[0])
        logs.append(np.linalg.slogdet(correlation(filtered(newer.rest(its_taps), errors))[0])[1])
    return float(newer.rows / 2 * (logs[0] - logs[1]))


def _why_unused(record: Record, taps: Array, order: int, forecast: Array) -> NDArray[np.int64]:
    """A channel is late if its surprises follow those of the path."""
    channels = len(record.directions)
    weighted = record.directions @ record.precision(taps, order)
    with_rest = record.spectrum[:, :channels] @ record.rest_response(taps).mT
    whitener = response(np.r_[np.ones((1, channels)), -forecast])
    products = correlation(whitener.conj() * (weighted * with_rest).sum(axis=2))
    own = np.einsum("fcc->fc", record.spectrum[:, :channels, :channels]) * abs(whitener) ** 2
    spread = np.sqrt(correlation(own * (weighted * record.directions).sum(axis=2))[0])
    is_late = np.abs(products[-_LATE_FRAMES]).max(axis=0) > _LATE_SIGMAS * spread
    return np.where(is_late, LATE, USELESS)
