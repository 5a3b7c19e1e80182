"""The simulated combiner and piezos, and the flux that gives a wanted S/N through them."""

from itertools import combinations, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore import Calibration, InputError
from ftcore.realtime import ActuatorSpec, CameraMode, CameraSpec
from ftcore_sim.bench.detector import SOUND, pixel_faults
from ftcore_sim.bench.holes import image_plane_combiner
from ftcore_sim.selection import chosen_pairs
from ftcore_sim.settings import SimSettings

Array = NDArray[np.float64]

NATIVE_PERIOD_S = 1.1e-3
_READOUT_S = 0.25e-3  # Of each frame, the part that is not exposure.
CONTRAST = 0.94
_MAX_ELECTRONS = 1e15
_MAX_TAPS = 32
_PHOTOMETRIC_SHARE = 0.2  # An all-in-one combiner needs a tap on each beam to tell them apart.
_QUADRATURE_DEGREES = (76, 89)
# Seconds a frame, and the share of `normal`'s avalanche gain. The noise in ADU stays the same.
_MODES = {
    "fast": (0.55e-3, 0.5),
    "normal": (None, 1.0),
    "slow": (3.3e-3, 1.0),
    "slowest": (1e-2, 1.0),
}
_DARK_ADU_PER_S = 3000.0  # The reset level drifts, which adds no noise.
# GRAVITY+ piezos in µm per volt at 909 Hz, from ESO's calibration of 14 December 2024.
_PIEZO_TAPS = (
    (1.581, 3.958, 0.514, 0.059, -0.010),
    (0.965, 3.739, 1.252, 0.202, 0.082),
    (0.823, 3.238, 1.461, 0.358, 0.296),
    (1.022, 4.377, 0.712, -0.028, 0.012),
)


def build_calibration(settings: SimSettings) -> Calibration:
    """Describe the instrument, from a P2VM file or with one of our own combiners."""
    given: dict[str, Any] = {}
    if settings.actuator_response is not None:
        given["actuator_response"] = settings.actuator_response
    if settings.p2vm is not None:
        native = Calibration.from_gravity(settings.p2vm, **given)
    else:
        channels = len(settings.wavelengths_um)
        native = Calibration(
            settings.wavelengths_um,
            _combiner(settings),
            given.get("actuator_response", np.resize(_PIEZO_TAPS, (settings.telescopes, 5))),
            frame_period=NATIVE_PERIOD_S,
            bandwidths=np.full(channels, settings.bandwidth_um),
        )
    period_s = settings.frame_period_s or native.frame_period
    taps = native.actuator_response
    shape = native.dark_adu.shape
    pattern = np.random.default_rng(0).standard_normal(shape)  # One detector, whatever the sky.
    dark_adu = settings.dark_adu + settings.dark_spread_adu * pattern
    taps = taps if given else retime_taps(taps, native.frame_period, period_s)
    modes = {name: _mode(settings, period_s, taps, dark_adu, *one) for name, one in _MODES.items()}
    normal = Calibration(
        native.wavelengths,
        native.v2pm,
        taps,
        period_s,
        settings.read_noise_e,
        settings.excess_noise,
        settings.stroke_um,
        bandwidths=native.bandwidths,
        polarisation=native.polarisation,
        dark_adu=dark_adu,
        adu_per_electron=settings.adu_per_electron,
        saturation_adu=settings.saturation_adu,
        bad_pixels=pixel_faults(settings, shape) != SOUND,
        modes=modes,
    )
    return normal.in_mode(settings.mode)


def _combiner(settings: SimSettings) -> Array:
    if settings.makes_images:
        return image_plane_combiner(settings, CONTRAST)
    if settings.combiner == "abcd":
        v2pm = abcd_combiner(settings.telescopes, chosen_pairs(settings.pairs, settings.telescopes))
    else:
        v2pm = all_in_one_combiner(settings.telescopes)
    return np.tile(v2pm, (len(settings.wavelengths_um), 1, 1))


def _mode(
    settings: SimSettings,
    normal_s: float,
    taps: Array,
    dark_adu: Array,
    period_s: float | None,
    gain: float,
) -> CameraMode:
    period_s = period_s or normal_s
    taps = retime_taps(taps, normal_s, period_s)
    return CameraMode(
        period_s,
        exposure_s=exposure_s(period_s),
        actuator_response=taps if taps.shape[1] <= _MAX_TAPS else None,
        dark_adu=np.maximum(
            dark_adu + _DARK_ADU_PER_S * (period_s - normal_s), np.minimum(dark_adu, 0)
        ),
        adu_per_electron=gain * settings.adu_per_electron,
        read_noise=settings.read_noise_e / gain,
    )


def new_bench(calibration: Calibration, stroke_um: float) -> tuple[CameraSpec, ActuatorSpec]:
    """All that a newcomer would know of this instrument."""
    camera = CameraSpec(
        calibration.telescopes,
        calibration.wavelengths,
        outputs=calibration.v2pm.shape[1],
        frame_period=calibration.frame_period,
        saturation_adu=calibration.saturation_adu,
        polarisation=calibration.polarisation,
        bandwidths=calibration.bandwidths,
    )
    um_per_volt = calibration.actuator_response.sum(axis=1)
    max_volts = stroke_um / np.abs(um_per_volt).max()
    return camera, ActuatorSpec(
        calibration.telescopes, max_volts, max_volts / 4, inverted=bool(um_per_volt[0] < 0)
    )


def abcd_combiner(telescopes: int, measured: NDArray[np.bool_]) -> Array:
    """(outputs, telescopes²) for four outputs a pair, with GRAVITY's contrast and quadrature.

    Each beam is split evenly between its measured baselines.
    """
    pairs = list(combinations(range(telescopes), 2))
    quadratures = np.radians(np.linspace(*_QUADRATURE_DEGREES, len(pairs)))
    v2pm = np.zeros((len(pairs), 4, telescopes**2))
    for baseline, (pair, quadrature) in enumerate(zip(pairs, quadratures, strict=True)):
        shifts = np.array([0, quadrature, np.pi, np.pi + quadrature])
        v2pm[baseline, :, pair] = 1
        v2pm[baseline, :, telescopes + baseline] = 2 * CONTRAST * np.cos(shifts)
        v2pm[baseline, :, telescopes + len(pairs) + baseline] = -2 * CONTRAST * np.sin(shifts)
    splits = np.bincount(np.array(pairs)[measured].ravel(), minlength=telescopes).clip(1)
    fringe_splits = np.sqrt(splits[pairs].prod(axis=1))
    return np.asarray(
        v2pm[measured].reshape(-1, telescopes**2)
        / (4 * np.r_[splits, fringe_splits, fringe_splits])
    )


def all_in_one_combiner(telescopes: int) -> Array:
    """(outputs, telescopes²) for beams that all overlap, each pair at its own spatial frequency."""
    slots = [0]
    while len(slots) < telescopes:  # Each beam takes the next slot that repeats no separation.
        taken = {second - first for first, second in combinations(slots, 2)}
        free = (s for s in count(slots[-1] + 1) if taken.isdisjoint(s - old for old in slots))
        slots.append(next(free))
    outputs = 2 * slots[-1] + 2
    separations = [second - first for first, second in combinations(slots, 2)]
    shifts = 2 * np.pi * np.outer(np.arange(outputs), separations) / outputs
    fringes = 2 * CONTRAST * np.c_[np.cos(shifts), -np.sin(shifts)]
    science = np.c_[np.ones((outputs, telescopes)), fringes] * (1 - _PHOTOMETRIC_SHARE) / outputs
    return np.vstack([science, _PHOTOMETRIC_SHARE * np.eye(telescopes, telescopes**2)])


def real_taps(settings: SimSettings, calibration: Calibration) -> Array:
    """The piezos' response, which the controller may not have been told."""
    taps = calibration.actuator_response
    if (rows := settings.real_actuator_response) is not None:
        if len(rows) != len(taps) or len({len(row) for row in rows}) != 1 or not rows[0]:
            raise InputError(f"sim.real_actuator_response needs {len(taps)} rows of one length")
        taps = retime_taps(
            np.array(rows), calibration.modes["normal"].frame_period, calibration.frame_period
        )
    return settings.real_actuator_gain * taps


def retime_taps(taps: Array, from_period_s: float, to_period_s: float) -> Array:
    """The same piezos at another frame rate: their step response, averaged over each new frame."""
    if np.isclose(from_period_s, to_period_s):
        return taps
    ratio = to_period_s / from_period_s
    edges = np.arange(np.ceil(taps.shape[1] / ratio) + 2) * ratio
    steps = np.cumsum(taps, axis=1)
    steps = np.pad(steps, ((0, 0), (0, int(edges[-1]) + 1)), mode="edge")
    areas = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    at_edges = [np.interp(edges, np.arange(len(area)), area) for area in areas]
    return np.diff(np.diff(at_edges, axis=1) / ratio, axis=1, prepend=0)


def exposure_s(period_s: float) -> float:
    return max(period_s - _READOUT_S, period_s / 2)


def flux_per_electron(calibration: Calibration, spectrum: tuple[float, ...]) -> Array:
    """(channels, telescopes): the v2pm's F for one electron from a telescope."""
    channels = len(calibration.wavelengths)
    if len(spectrum) not in (0, channels):
        raise InputError(f"sim.spectrum has {len(spectrum)} values, for {channels} channels")
    shares = np.array(spectrum or [1.0] * channels)
    throughput = calibration.v2pm[:, :, : calibration.telescopes].sum(axis=1)
    if (throughput <= 0).any():
        raise InputError("the combiner passes no light from one of its telescopes")
    return np.asarray(shares[:, None] / (shares.sum() * throughput))


def electrons_for_snr(
    calibration: Calibration, flux: Array, visibility: NDArray[np.complex128], snr: float
) -> float:
    """Electrons a telescope a frame at which the measured baselines' mean S/N is `snr`."""
    first, second = np.transpose(calibration.baselines)
    coherent = visibility.T * np.sqrt(flux[:, first] * flux[:, second])
    pixels = np.einsum("cou,cu->co", calibration.v2pm, np.c_[flux, coherent.real, coherent.imag])
    real, imaginary = np.split(calibration.p2vm[:, calibration.telescopes :], 2, axis=1)

    measured = calibration.measured
    noise_gain = (real**2 + imaginary**2)[:, measured] / 2
    photon_variance = np.einsum("cbo,co->b", noise_gain, calibration.excess_noise * pixels.clip(0))
    read_variance = noise_gain.sum(axis=(0, 2)) * calibration.read_noise**2
    signal, electrons = np.abs(coherent.sum(axis=0))[measured], 1.0
    # S/N grows as a power of the flux from ½ to 1, so each pass at least halves the error's log.
    for _ in range(64):
        reached = np.mean(electrons * signal / np.sqrt(electrons * photon_variance + read_variance))
        if not reached * _MAX_ELECTRONS > electrons * snr:
            raise InputError(f"no flux gives this source an S/N of {snr:g}")
        electrons *= snr / float(reached)
    return electrons
