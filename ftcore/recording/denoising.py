"""Take the sensor's noise out of a pseudo-open loop, so that it is not played as disturbance."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ftcore.telemetry.welch import densities, segments_of

Array = NDArray[np.float64]

_SEGMENT_FRAMES = 256
_MIN_FRAMES = 8 * _SEGMENT_FRAMES


def telescope_paths(baselines_um: Array, matrix: Array) -> Array:
    """M† · baselines for each frame, with the noise's power taken off at every frequency.

    No paths can explain the part of the baselines that does not close, so that part measures the
    noise. Two telescopes, a chain or a star have no such part. They keep their noise, as does a
    short recording.
    """
    baselines, telescopes = matrix.shape
    inverse = np.linalg.pinv(matrix)
    paths_um = np.asarray(baselines_um @ inverse.T)
    if baselines < telescopes or len(paths_um) < _MIN_FRAMES:
        return paths_um
    # Steps from frame to frame double a white noise, and drop the slow closure offsets.
    unclosed_um = np.diff(baselines_um - paths_um @ matrix.T, axis=0)
    baseline_um2 = np.mean(unclosed_um**2) / 2 * baselines / (baselines - telescopes + 1)
    noises_um2 = baseline_um2 * np.square(inverse).sum(axis=1)
    return np.transpose(list(map(_less_noise, paths_um.T, noises_um2)))


def _less_noise(path_um: Array, noise_um2: float) -> Array:
    cycles = np.fft.rfftfreq(_SEGMENT_FRAMES)[1:-1]
    density = densities(segments_of(path_um, _SEGMENT_FRAMES)).mean(axis=0)
    # A brighter telescope has less noise than the mean, and never more than its own floor.
    noise = min(2 * noise_um2, np.median(density[cycles > 3 / 8]))
    gain = np.sqrt(np.maximum(1 - noise / np.maximum(density, 1e-30), 0))
    # The cosine transform mirrors the ends, where Fourier's would join them with a step.
    at = np.arange(len(path_um)) / (2 * len(path_um))
    return np.asarray(fft.idct(fft.dct(path_um) * np.interp(at, np.r_[0, cycles], np.r_[1, gain])))
