"""Paths to fringes to expected pixel values."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore import Calibration
from ftcore.air import Gas, band_delays, path_per_column
from ftcore.compiled import Floats1, Floats2, Floats3, Ints1, Struct, kernel
from ftcore_sim.bench.star import Star


class Dispersion(Struct):
    """Paths that 1 mol/m² of a gas adds to the tracker's phase path, in µm."""

    channel_um: Floats1  # (channels,)
    group_um: float

    def __init__(self, gas: Gas, calibration: Calibration, present: bool) -> None:
        super().__init__(channel_um=np.zeros_like(calibration.wavelengths))
        if present:  # Otherwise the band need not be one where the index of air is known.
            phase_um, group_um = band_delays(gas, calibration.wavelengths)
            self.channel_um = path_per_column(gas, calibration.wavelengths) - phase_um
            self.group_um = group_um - phase_um


class Beams(Struct):
    """Each telescope's light as it enters the combiner."""

    from_lamp: bool
    path_um: Floats1  # (telescopes,)
    motion_um: Floats1  # during this part of the exposure
    electrons: Floats1
    open_s: Floats1  # for how long the background gets in
    water: Floats1  # mol/m²
    dry_air: Floats1


class Optics(Struct):
    first: Ints1  # (baselines,)
    second: Ints1
    wavenumber: Floats1  # (channels,)
    wavenumber_width: Floats1
    soft_edges: bool
    water: Dispersion
    dry_air: Dispersion
    centring_um: Floats1  # (telescopes,) whole fringes that offset the dry air's first group delay
    v2pm: Floats3  # (channels, telescopes², outputs)
    flux: Floats1  # (telescopes,) scratch, for one channel
    amplitude: Floats2  # (telescopes, 2) likewise
    fluxes: Floats2  # (channels, telescopes²) F, Re Γ and Im Γ so far in this exposure

    def __init__(
        self,
        calibration: Calibration,
        soft_edges: bool,
        water: Dispersion,
        dry_air: Dispersion,
        centring_um: NDArray[np.float64],
    ) -> None:
        first, second = np.transpose(calibration.baselines)
        wavelengths = calibration.wavelengths
        bandwidths = 0.0 if calibration.bandwidths is None else calibration.bandwidths
        super().__init__(
            first=first,
            second=second,
            wavenumber=1 / wavelengths,
            wavenumber_width=bandwidths / wavelengths**2,
            soft_edges=soft_edges,
            water=water,
            dry_air=dry_air,
            centring_um=centring_um,
            v2pm=calibration.v2pm.transpose(0, 2, 1),
            flux=np.zeros(calibration.telescopes),
            amplitude=np.zeros((calibration.telescopes, 2)),
            fluxes=np.zeros((len(wavelengths), calibration.telescopes**2)),
        )


@kernel
def interfere(optics: Optics, beams: Beams, star: Star) -> None:
    """Add one part of the exposure to `fluxes`."""
    telescopes, baselines = len(beams.path_um), len(optics.first)
    for channel in range(len(optics.wavenumber)):
        light_channel(optics, beams, star, channel)
        for telescope in range(telescopes):
            optics.fluxes[channel, telescope] += optics.flux[telescope]
        for baseline in range(baselines):
            share = envelope(optics, channel, group_delay_um(optics, beams, baseline))
            coherent = cohere(optics, beams, star, channel, baseline, share)
            optics.fluxes[channel, telescopes + baseline] += coherent.real
            optics.fluxes[channel, telescopes + baselines + baseline] += coherent.imag


@kernel
def light_channel(optics: Optics, beams: Beams, star: Star, channel: int) -> None:
    """Set each beam's `flux`, and the `amplitude` of the starlight in it."""
    wavenumber, amplitude = optics.wavenumber[channel], optics.amplitude
    water_um, dry_um = optics.water.channel_um[channel], optics.dry_air.channel_um[channel]
    for telescope in range(len(beams.path_um)):
        flux = beams.electrons[telescope] * star.flux_per_electron[channel, telescope]
        background = beams.open_s[telescope] * star.background_per_s[channel, telescope]
        optics.flux[telescope] = flux + background
        path_um = _path(optics, beams, telescope, water_um, dry_um)
        amplitude[telescope, 0] = math.sqrt(flux) * math.cos(math.tau * wavenumber * path_um)
        amplitude[telescope, 1] = math.sqrt(flux) * math.sin(math.tau * wavenumber * path_um)


@kernel
def group_delay_um(optics: Optics, beams: Beams, baseline: int) -> float:
    water_um, dry_um = optics.water.group_um, optics.dry_air.group_um
    first_um = _path(optics, beams, optics.first[baseline], water_um, dry_um)
    return first_um - _path(optics, beams, optics.second[baseline], water_um, dry_um)


@kernel
def envelope(optics: Optics, channel: int, delay_um: float) -> float:
    cycles = delay_um * optics.wavenumber_width[channel]
    return _gaussian(cycles) if optics.soft_edges else _sinc(cycles)


@kernel
def cohere(
    optics: Optics, beams: Beams, star: Star, channel: int, baseline: int, share: float
) -> complex:
    """Γ in the channel last lit, where the envelope leaves this share of it."""
    j, k, amplitude = optics.first[baseline], optics.second[baseline], optics.amplitude
    blur = _sinc((beams.motion_um[j] - beams.motion_um[k]) * optics.wavenumber[channel])
    source = star.visibility[baseline, channel]
    coherent = 1 + 0j if beams.from_lamp else complex(source[0], source[1])
    coherent = coherent * share * blur
    coherent *= complex(amplitude[j, 0], amplitude[j, 1])
    return coherent * complex(amplitude[k, 0], -amplitude[k, 1])


@kernel
def illuminate(optics: Optics, electrons: Floats2) -> None:
    """End the exposure: add `fluxes` to each pixel's expected electrons, and clear them."""
    for channel in range(len(electrons)):
        row = electrons[channel]
        for unknown in range(optics.fluxes.shape[1]):
            flux, response = optics.fluxes[channel, unknown], optics.v2pm[channel, unknown]
            optics.fluxes[channel, unknown] = 0.0
            for output in range(len(row)):
                row[output] += flux * response[output]


@kernel
def _path(optics: Optics, beams: Beams, telescope: int, water_um: float, dry_um: float) -> float:
    if beams.from_lamp:
        return float(beams.path_um[telescope])
    return float(
        beams.path_um[telescope]
        + beams.water[telescope] * water_um
        + beams.dry_air[telescope] * dry_um
        + optics.centring_um[telescope]
    )


@kernel
def _gaussian(cycles: float) -> float:
    """The transform of a Gaussian whose full width at half maximum is 1."""
    return math.exp(-((math.pi * cycles) ** 2) / (4 * math.log(2)))


@kernel
def _sinc(cycles: float) -> float:
    angle = math.pi * cycles
    if abs(angle) < 0.3:  # The usual case, and good to 2e-7 without a sine.
        return 1 - angle**2 / 6 + angle**4 / 120
    return math.sin(angle) / angle
