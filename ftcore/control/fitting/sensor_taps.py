"""Find the filter through which each sensor's readings give its telescope's path.

This is generalised least squares: what the sensors leave is whitened by its own autoregression,
so the atmosphere's slow wander does not drown them. The prior is learned with it (empirical
Bayes): a size for each channel, and one covariance for the filters' shapes. Sensors of one kind
then share what is known of that shape, and a channel that tells nothing shrinks to nothing.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, linalg

from ftcore.control.estimating.model import SENSOR_LAGS
from ftcore.control.fitting.design import Array
from ftcore.control.fitting.spectra import (
    Spectrum,
    autoregress,
    correlation,
    error_response,
    filtered,
    response,
)

# A filter is a spline through its taps at these lags. An accelerometer's has to integrate twice,
# so it is long and smooth.
_KNOTS = np.array([0, 1, 2, 3, 4, 6, 9, 14, 22, 34, 50, 70, 96])
_FIRST_SIZE_UM2 = 0.1**2  # for readings whose steps are 1 rms
_ROUNDS, _FIRST_PRUNING_ROUND = 10, 4
_LEAST_EVIDENCE = 4.0  # The log of the odds that a channel needs.


class Record(NamedTuple):
    """The series are each channel's steps, and then each mode's."""

    spectrum: Spectrum
    rows: float
    directions: Array  # (channels, modes) how each one's telescope enters the modes

    def rest_response(self, taps: Array) -> Spectrum:
        """From the series to the steps that these (lags, channels) taps leave."""
        sensed = response(taps)[:, None] * self.directions.T
        modes = sensed.shape[1]
        return np.dstack([-sensed, np.broadcast_to(np.eye(modes), (len(sensed), modes, modes))])

    def rest(self, taps: Array) -> Spectrum:
        return filtered(self.spectrum, self.rest_response(taps))

    def precision(self, taps: Array, order: int) -> Spectrum:
        """The inverse of the rest's spectrum, for one row."""
        coefficients, errors = autoregress(self.rest(taps), order)
        whitener = error_response(coefficients)
        return np.asarray(whitener.conj().mT @ np.linalg.inv(errors / self.rows) @ whitener)


class TapsFit:
    def __init__(self, channels: int) -> None:
        self.taps = np.zeros((SENSOR_LAGS, channels))
        self._kept = np.arange(channels)
        self._sizes = np.full(channels, _FIRST_SIZE_UM2)
        self._shapes = _first_shapes()

    def learn(self, record: Record, order: int) -> None:
        """Each round whitens with the last one's taps, and then solves for new ones."""
        for round_ in range(_ROUNDS):
            if not len(self._kept):
                return
            values, covariance = self.solve(record, order)
            if round_ >= _FIRST_PRUNING_ROUND:
                values, covariance = self._prune(values, covariance)
            if len(self._kept):
                self._learn_prior(values, _own_blocks(covariance))

    def solve(self, record: Record, order: int) -> tuple[Array, Array]:
        """Set the taps. Return their (channels, knots) values at the knots, and the covariance."""
        kept, channels = self._kept, len(record.directions)
        splines, overlaps = _splines()
        weighted = record.directions[kept] @ record.precision(self.taps, order)
        among = record.spectrum[:, kept[:, None], kept] * (weighted @ record.directions[kept].T)
        products = correlation(among)[np.arange(1 - SENSOR_LAGS, SENSOR_LAGS)]
        normal = np.tensordot(overlaps, products, 1).transpose(2, 0, 3, 1)
        normal = normal.reshape(len(kept) * len(_KNOTS), -1)
        normal += np.kron(np.diag(1 / self._sizes), np.linalg.inv(self._shapes))
        with_path = correlation((weighted * record.spectrum[:, kept, channels:]).sum(axis=2))
        covariance = _inverse(normal)
        values = covariance @ (splines @ with_path[:SENSOR_LAGS]).T.ravel()
        values = values.reshape(len(kept), -1)
        self._set_taps(values)
        return values, covariance

    def _set_taps(self, values: Array) -> None:
        self.taps = np.zeros_like(self.taps)
        self.taps[:, self._kept] = (values @ _splines()[0]).T

    def _prune(self, values: Array, covariance: Array) -> tuple[Array, Array]:
        """One at a time, since of two sensors that see the same, either alone could go."""
        knots, left = len(_KNOTS), np.ones(len(values), bool)
        prior = np.linalg.slogdet(self._sizes[:, None, None] * self._shapes)[1]
        while left.any():
            blocks, own = _own_blocks(covariance)[left], values[left]
            fitted = np.sum(own * np.linalg.solve(blocks, own[..., None])[..., 0], axis=1)
            evidence = (fitted + np.linalg.slogdet(blocks)[1] - prior[left]) / 2
            if evidence.min() >= _LEAST_EVIDENCE:
                break
            worst = np.flatnonzero(left)[evidence.argmin()]
            rows = covariance[worst * knots : (worst + 1) * knots]
            gain = np.linalg.solve(blocks[evidence.argmin()], rows).T
            values = values - (gain @ values[worst]).reshape(values.shape)
            covariance, left[worst] = covariance - gain @ rows, False
        self._kept, self._sizes = self._kept[left], self._sizes[left]
        self._set_taps(values[left])
        return values[left], covariance[np.ix_(left.repeat(knots), left.repeat(knots))]

    def _learn_prior(self, values: Array, blocks: Array) -> None:
        """MacKay's update of the sizes, and an expectation-maximisation step for the shapes."""
        inverse = np.linalg.inv(self._shapes)
        determined = len(_KNOTS) - np.einsum("ckl,lk->c", blocks, inverse) / self._sizes
        size = np.einsum("ck,kl,cl->c", values, inverse, values) / np.maximum(determined, 1e-6)
        moments = values[:, :, None] * values[:, None] + blocks
        larger = np.maximum(size, self._sizes)  # One that is shrinking has no shape to tell of.
        self._shapes = (moments / larger[:, None, None]).mean(axis=0)
        self._sizes = np.maximum(size, 1e-12 * _FIRST_SIZE_UM2)

    @property
    def used(self) -> NDArray[np.intp]:
        return self._kept


def _first_shapes() -> Array:
    """Smooth on a scale of log lag, and largest after some twenty frames, plus a little freedom."""
    apart = np.subtract.outer(np.log(_KNOTS + 3), np.log(_KNOTS + 3))
    size = (1 + _KNOTS) * np.exp(-_KNOTS / 25)
    shapes = np.outer(size, size) * np.exp(-2 * apart**2) + np.diag(0.1 / (1 + _KNOTS / 8))
    return np.asarray(shapes / np.trace(shapes))


@functools.cache
def _splines() -> tuple[Array, Array]:
    """(knots, lags), and the (knots, knots, lags apart) correlations of each with each."""
    ends = np.append(_KNOTS, SENSOR_LAGS)
    through = interpolate.CubicSpline(ends, np.eye(len(ends)), bc_type=("natural", "clamped"))
    splines = through(np.arange(SENSOR_LAGS)).T[:-1]
    return splines, np.array([[np.correlate(a, b, "full") for b in splines] for a in splines])


def _own_blocks(covariance: Array) -> Array:
    channels = len(covariance) // len(_KNOTS)
    return np.asarray(np.einsum("ckcl->ckl", covariance.reshape((channels, len(_KNOTS)) * 2)))


def _inverse(matrix: Array) -> Array:
    """Of a positive definite matrix, in a third of the time that solving for it takes."""
    lower = np.tril(linalg.lapack.dpotri(linalg.cholesky(matrix, lower=True), lower=True)[0])
    return np.asarray(lower + np.tril(lower, -1).T)
