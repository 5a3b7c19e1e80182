"""How bright the star is, and what a camera mode would make of it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import pairs
from ftcore.calibration import Calibration
from ftcore.calibration.star_image import star_image

Array = NDArray[np.float64]

_LIT_SIGMAS, _SURE_POWER = 5.0, 1.0
# A background is never known exactly, and what is left of it must not pass for a star.
_MIN_FRAME_FLUX_SNR = 0.1
_TELLING_CLIPPED_SHARE, _MAX_CLIPPED_SHARE = 0.25, 0.9


class Light(NamedTuple):
    """All is for a second of exposure, so it holds in any mode."""

    flux: Array  # (telescopes,) in the units of the v2pm; zero for one that is dark
    star_e: Array  # (channels, outputs), on average over a fringe
    sky_e: Array


class Photometer:
    """The sensor's sums, for the average frame of one mode."""

    def __init__(self, calibration: Calibration, exposure_s: float, p2vm: Array) -> None:
        self.calibration, self.exposure_s = calibration, exposure_s
        count = calibration.telescopes
        real, imaginary = np.split(p2vm[:, count:], 2, axis=1)
        self._to_flux = p2vm[:, :count]
        self._fringe_noise = (real**2 + imaginary**2) / 2
        self._pairs = pairs(count)
        self._good = ~calibration.bad_pixels
        self._image = star_image(calibration)
        room_adu = (calibration.saturation_adu or np.inf) - calibration.dark_adu
        self._room_e = room_adu / calibration.adu_per_electron

    def measure(self, rows: NDArray[Any], raw: NDArray[Any], background_e: Array | float) -> Light:
        """From rows of telemetry, and some of the `recent_frames`.

        The first have the longer average. The second have the spectrum, and go on when the loop
        refuses every frame as saturated.
        """
        calibration, fluxes = self.calibration, rows["flux"]
        adu = raw["pixels_adu"]
        clipped = (adu >= (calibration.saturation_adu or np.inf)) & self._good
        shares = clipped.sum(axis=(1, 2)) / self._good.sum()
        is_clipped = 2 * np.count_nonzero(shares > _TELLING_CLIPPED_SHARE) > len(shares)
        sky_e = np.broadcast_to(background_e, self._good.shape)
        star_e = np.zeros_like(sky_e)
        if is_clipped:
            # The inverse of `clipped_share`, since the pixels themselves read too low.
            share = min(float(shares.mean()), _MAX_CLIPPED_SHARE)
            star_e = self._room_e / (1 + np.cos(np.pi * share)) - sky_e
        elif raw["valid"].any():
            mean_adu = adu[raw["valid"]].mean(axis=0) - calibration.dark_adu
            star_e = mean_adu / calibration.adu_per_electron - sky_e
        by_channel = np.einsum("cto,co->ct", self._to_flux, np.where(self._good, star_e, 0.0))
        flux = fluxes.mean(axis=0) if len(fluxes) else by_channel.sum(axis=0)
        if is_clipped:
            flux = flux * max(by_channel.sum() / max(flux.sum(), 1e-9), 1.0)
        # A dark telescope's flux carries the photon noise of those that share its pixels.
        sky_noise, noise = (
            np.sqrt(np.einsum("cto,co->t", self._to_flux**2, self._variance(pixels_e)))
            for pixels_e in (sky_e, sky_e + star_e)
        )
        chance = _LIT_SIGMAS * noise / np.sqrt(len(fluxes) or len(raw))
        if len(rows):  # Fringes prove light that is too faint to show in the flux.
            fringed = power_from_snr(rows["snr"].mean(axis=0)) > _SURE_POWER
            chance[np.array(self._pairs)[:, fringed]] = 0.0
        is_lit = flux > np.maximum(chance, _MIN_FRAME_FLUX_SNR * sky_noise)
        flux = np.where(is_lit, flux, 0.0) / self.exposure_s
        spectrum = np.maximum(by_channel.sum(axis=1), 1e-9)
        per_channel = calibration.v2pm[:, :, : calibration.telescopes] @ flux
        star_e = per_channel * (spectrum / spectrum.sum())[:, None]
        return Light(flux, star_e, sky_e / self.exposure_s)

    def power(self, light: Light) -> Array:
        """(baselines,) the S/N² of one frame, for still fringes with a visibility of 1."""
        variance = self._variance((light.star_e + light.sky_e) * self.exposure_s)
        first, second = self._pairs
        signal = light.flux[first] * light.flux[second] * self.exposure_s**2
        noise = np.einsum("cbo,co->b", self._fringe_noise, variance)
        return np.asarray(np.divide(signal, noise, out=np.zeros_like(noise), where=noise > 0))

    def clipped_share(self, light: Light) -> float:
        """Of the pixels, if a fringe takes each from none of the star's mean light to twice it.

        An image clips in its few brightest pixels, so there each counts by its light.
        """
        star_e = np.maximum(light.star_e * self.exposure_s, 1e-9)
        if (image := self._image) is not None:
            phased_e = image.phased * star_e[self._good].sum() / image.plain.sum()
            clips = phased_e > (self._room_e - light.sky_e * self.exposure_s)[self._good]
            return float(image.phased[clips].sum() / image.phased.sum())
        reach = (self._room_e - light.sky_e * self.exposure_s) / star_e - 1
        return float(np.arccos(reach[self._good].clip(-1, 1)).mean() / np.pi)

    def _variance(self, pixels_e: Array) -> Array:
        camera = self.calibration
        variance = camera.excess_noise * np.maximum(pixels_e, 0.0) + camera.read_noise**2
        return np.where(self._good, np.maximum(variance, 1e-6), 0.0)


def power_from_snr(mean_snr: Array) -> Array:
    """The true S/N², from the mean of the telemetry's, which noise alone makes 1.25."""
    excess = np.maximum(mean_snr**2 - np.pi / 2, 0.0)
    # It follows the mean of a Rice distribution to within 0.03.
    return np.asarray(excess + (np.pi / 2 - 1) * excess / (excess + 2))
