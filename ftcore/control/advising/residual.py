"""The residual that a law leaves, given the spectrum of the path and the noise of the phase."""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.control.advising.disturbance import with_noise
from ftcore.control.advising.light import Array
from ftcore.control.driving.response import unit_taps
from ftcore.control.estimating.integrator import default_gain
from ftcore.control.fitting.design import STEP_PENALTY, prediction_frames
from ftcore.control.laws import Law
from ftcore.control.settings import ControlSettings

_HORIZON = 64  # frames


class Rejection:
    """Each frame's measured path has a surprise, which foretells a path for the frames to come.

    Every law is linear, so what it leaves of that path is a matrix times the path.
    """

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        law, unit = Law(settings), np.eye(_HORIZON)
        taps = unit_taps(calibration).mean(axis=0)
        # Commands to paths. The first tap acts on the next frame.
        effect = sum(tap * np.eye(_HORIZON, k=-lag) for lag, tap in enumerate(taps, start=1))
        assert isinstance(effect, np.ndarray)
        if law.plans_ahead:
            steps = unit - np.eye(_HORIZON, k=-1)
            cost = effect.T @ effect + STEP_PENALTY * steps.T @ steps
            self._left = unit - effect @ np.linalg.solve(cost, effect.T)
        elif law.predicts:
            ahead = prediction_frames(calibration, settings)
            self._left = (unit - effect @ np.eye(_HORIZON, k=ahead))[:-ahead]
        else:
            gain = settings.integrator_gain or default_gain(calibration)
            self._left = np.linalg.inv(unit + gain * effect @ np.tri(_HORIZON))

    def residual_um2(self, step_spectrum: Array, noise_um2: float) -> float:
        """Of the true path, whose spectrum is as `Disturbance.as_sampled` gives it."""
        # Kolmogorov's factorisation: the causal half of the cepstrum is that of the response.
        cepstrum = np.fft.irfft(np.log(with_noise(step_spectrum, noise_um2)))
        cepstrum[[0, len(cepstrum) // 2]] /= 2
        cepstrum[len(cepstrum) // 2 + 1 :] = 0.0
        foretold_um = np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[:_HORIZON].cumsum()
        left_um = self._left @ foretold_um
        return max(float(left_um @ left_um) - noise_um2, 0.0)
