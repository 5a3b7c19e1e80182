"""The dark level, the noise, the bad pixels and the gain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftcore.calibration.knowledge import Knowledge
from ftcore.commissioning.bench import Array, Mask, MeasurementError

_CLIP_SIGMAS = 6.0
_MAX_SPOILT_SHARE = 0.2
_MAX_LOST_SHARE = 0.45
_MAX_UNREADABLE_SHARE = 0.01  # of a good pixel's readings
_NOISY_RATIO = 3.0
_OUTLIER_RATIO = 12.0  # of a frame's squared error, to the median frame's


class Dark(NamedTuple):
    level_adu: Array  # (channels, outputs)
    noise_adu: Array
    faults: dict[str, Mask]  # The bad pixels, each under one reason.
    read_noise_adu: float


def measure_dark(pixels: Array, saturation_adu: float, masked: Mask) -> Dark:
    """From (frames, channels, outputs) with no light. The `masked` pixels are passed over.

    A high level that is steady is only subtracted. Dark current shows by its shot noise.
    """
    pixels = pixels[~lost(pixels)]
    finite = np.isfinite(pixels)
    readable = finite & (pixels < saturation_adu)
    spoilt = readable[:, ~masked].mean(axis=1) < 0.5
    blank = _blank(pixels[:, ~masked])
    if blank.mean() < 0.5:  # Otherwise the noise is just under one ADU.
        spoilt |= blank
    if spoilt.mean() > _MAX_SPOILT_SHARE:
        raise MeasurementError(
            f"{spoilt.mean():.0%} of the frames are saturated, blank or not finite"
        )
    level, noise = _clipped_moments(pixels[~spoilt], readable[~spoilt])
    typical = float(np.median(noise[~masked]))
    resolved = typical > 0.5 or bool((pixels[readable] % 1).any())  # Rounding may hide the noise.
    faults, bad = {"masked": masked}, masked.copy()
    for reason, found in {
        "not finite": (~finite[~spoilt]).mean(axis=0) > _MAX_UNREADABLE_SHARE,
        "saturated": (~readable[~spoilt]).mean(axis=0) > _MAX_UNREADABLE_SHARE,
        "hot or noisy": noise > _NOISY_RATIO * (typical if resolved else 0.5),
        "stuck": (noise < typical / 10) & resolved,
    }.items():
        faults[reason] = found & ~bad
        bad |= found
    if bad.all():
        raise MeasurementError("every pixel is bad")
    return Dark(level, noise, faults, float(np.sqrt(np.mean(noise[~bad] ** 2))))


@dataclass(frozen=True)
class Detector:
    """What it takes to turn readings into light."""

    dark_adu: Array
    bad_pixels: Mask
    saturation_adu: float

    @classmethod
    def of(cls, known: Knowledge) -> "Detector":
        blank = np.zeros(known.shape or ())
        return cls(
            blank + known.facts.get("dark_adu", 0.0),
            np.asarray(known.facts.get("bad_pixels", blank), bool),
            known.facts.get("saturation_adu", np.inf),
        )

    def light(self, pixels: Array) -> tuple[Array, Mask]:
        """Return ADU above the dark, and which frames are valid. All that is bad reads zero."""
        good = pixels[:, ~self.bad_pixels]
        finite = np.isfinite(good).all(axis=1)
        came = ~lost(pixels)
        valid = came.copy()
        for cause, spoilt in {
            "are saturated. Dim the lamp": finite & (good >= self.saturation_adu).any(axis=1),
            "hold NaN or infinity. Run the dark step, to find bad pixels": ~finite,
            "are blank. Is the lamp on?": _blank(good),
        }.items():
            if (share := np.mean(spoilt, where=came)) > _MAX_SPOILT_SHARE:
                raise MeasurementError(f"{share:.0%} of the frames {cause}")
            valid &= ~spoilt
        return np.where(valid[:, None, None] & ~self.bad_pixels, pixels - self.dark_adu, 0), valid


def lost(pixels: Array) -> Mask:
    """The frames with no reading at all, as after a detector's reset. They are passed over."""
    found = np.asarray(~np.isfinite(pixels).any(axis=(1, 2)))
    if found.mean() > _MAX_LOST_SHARE:
        raise MeasurementError(
            f"{found.mean():.0%} of the frames have no finite reading. With non-destructive reads, "
            "that is from resets, missed reads or full pixels: reset less often, read more slowly, "
            "or dim the lamp."
        )
    return found


def ordinary(errors: Array) -> Mask:
    """The frames, along the first axis, that no cosmic ray or late command has spoilt."""
    squared = np.square(errors).reshape(len(errors), -1).sum(axis=1)
    return np.asarray(squared <= _OUTLIER_RATIO * np.median(squared) + 1e-6 * squared.mean())


def flicker_free(light: Array) -> tuple[Array, Array]:
    """Each pixel's mean, and its variance once the lamp's own changes are taken out."""
    share = light.mean(axis=0) / light.mean(axis=0).sum()
    noise = light - share * light.sum(axis=(1, 2), keepdims=True)
    kept = ordinary(noise - np.median(noise, axis=0))
    return light[kept].mean(axis=0), noise[kept].var(axis=0) / (1 - share).clip(min=0.1)


def variance_per_adu(means: Array, variances: Array, read_noise_adu: float) -> float | None:
    """The photon transfer slope, gain × excess noise, or None if photon noise does not show."""
    lit = means > 0.1 * means.max()
    excess = float(np.mean(variances[lit]) - read_noise_adu**2)
    slope = excess / float(means[lit].mean())
    return slope if excess > 0.2 * read_noise_adu**2 and slope > 1e-6 else None


def _blank(pixels: Array) -> Mask:
    flat = pixels.reshape(len(pixels), -1)
    return np.asarray((flat == flat[:, :1]).all(axis=1))


def _clipped_moments(pixels: Array, kept: Mask) -> tuple[Array, Array]:
    pixels = np.where(kept, pixels, 0.0)
    for _ in range(4):
        count = kept.sum(axis=0).clip(min=1)
        mean = np.sum(pixels, axis=0, where=kept) / count
        rms = np.sqrt(np.sum((pixels - mean) ** 2, axis=0, where=kept) / count)
        kept = kept & (np.abs(pixels - mean) <= _CLIP_SIGMAS * rms + 1e-9 * np.abs(mean))
    return mean, rms
