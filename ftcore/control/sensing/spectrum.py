"""The star's spectrum as the channels see it, and how much each channel should count."""

import numpy as np

from ftcore.compiled import Floats1, Struct, kernel
from ftcore.control.algebra import mean

_MEMORY_FRAMES = 500
_TRUSTED_AFTER_FRAMES = 30
_MIN_WEIGHT = 0.02


class Spectrum(Struct):
    weighs_channels: bool
    frames: int
    flash: bool  # One channel alone is far too bright in this frame.
    frame_flux: Floats1  # (channels,) of all telescopes, in this frame
    frame_variance: Floats1  # (channels,) of all baselines' Γ, in this frame
    flux: Floats1  # smoothed
    variance: Floats1
    weight: Floats1  # mean 1
    gain: float  # of the weighted sum over channels, for this spectrum

    def __init__(self, channels: int, weighs_channels: bool) -> None:
        ones = np.ones(channels)
        super().__init__(
            weighs_channels=weighs_channels,
            gain=1.0,
            frame_flux=ones,
            frame_variance=ones,
            flux=ones,
            variance=ones,
            weight=ones,
        )


@kernel
def update_spectrum(spectrum: Spectrum) -> None:
    """Average in a frame that has light. Signal over variance gives the sum its best S/N."""
    spectrum.frames = min(spectrum.frames + 1, _MEMORY_FRAMES)
    pace = 1 / spectrum.frames
    flux, variance, weight = spectrum.flux, spectrum.variance, spectrum.weight
    too_bright = 0
    for channel in range(len(flux)):
        # A cosmic ray counts for no more than a bright frame.
        ceiling = 4 * variance[channel] if spectrum.frames > 1 else np.inf
        share = min(ceiling / spectrum.frame_variance[channel], 1.0)
        too_bright += share < 1
        flux[channel] += pace * (share * spectrum.frame_flux[channel] - flux[channel])
        variance[channel] += pace * (share * spectrum.frame_variance[channel] - variance[channel])
    spectrum.flash = too_bright == 1 < len(flux) and not spectrum.flash
    if spectrum.weighs_channels and spectrum.frames >= _TRUSTED_AFTER_FRAMES:
        for channel in range(len(flux)):
            weight[channel] = max(flux[channel] / variance[channel], 1e-100)
        scale = 1 / mean(weight)
        weighted = plain = 1e-100
        for channel in range(len(flux)):
            weight[channel] = max(weight[channel] * scale, _MIN_WEIGHT)
            weighted += weight[channel] * max(flux[channel], 0.0)
            plain += max(flux[channel], 0.0)
        spectrum.gain = weighted / plain


@kernel
def evenness(spectrum: Spectrum) -> float:
    """1 for channels that contribute equally, down to 1/channels if one has it all."""
    total = squares = 0.0
    for channel in range(len(spectrum.flux)):
        amplitude = spectrum.weight[channel] * spectrum.flux[channel]
        total += amplitude
        squares += amplitude**2
    return total**2 / (len(spectrum.flux) * squares + 1e-300)
