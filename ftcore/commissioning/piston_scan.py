"""With every beam open, sweep all the actuators at once, and sort the fringes by baseline."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ftcore.base.baselines import across, baseline_matrix, pairs
from ftcore.calibration.limits import MAX_TAPS
from ftcore.commissioning.bench import Array, Bench, Mask, MeasurementError
from ftcore.commissioning.detector import Detector, ordinary
from ftcore.commissioning.fringes import Complex, fit_fringes, path_errors_um, phasors, significant
from ftcore.commissioning.pairs import (
    PairScan,
    check_pairs,
    shows_fringes,
    signs_along,
    strongest_tree,
)

_FRINGES_A_FRAME = (1 / 48, 1 / 12)  # Any faster would blur them.
_BLOCK_FRAMES = 48  # The bench need only be steady for this long.
_LAGS_FRAMES = range(0, MAX_TAPS, 2)
_SMOOTHING_FRAMES = 6.0
_ITERATIONS = 10
_STEP_FRAMES = 8
_MIN_ENVELOPE_POWER = 2.0  # twice a frame's S/N²
_MAX_TAKEN = 0.35
_PLOTTED_FRAMES = 1000
_MIN_EXPLAINED_SHARE = 0.5
_MAX_WAVELENGTH_ERROR = 0.04


class PistonScan(NamedTuple):
    pairs: list[PairScan]  # for every baseline
    mean_adu: Array  # (channels, outputs), with the dark still in it
    fitted_adu: Array  # (frames, channels, outputs)
    noise_adu2: Array  # Each reading's squared noise. One may be negative, but they average truly.
    lowest_adu: Array  # (channels, outputs) the fringes' minima
    commands: Array  # (frames, telescopes) volts
    um_per_volt: Array  # (telescopes,) the sizes of the gains
    wander_um: float  # the most that a baseline moved by itself, from end to end
    contrast_slope: Array  # (baselines,) the share by which the fringes grow for 1 µm of path

    @property
    def fringes_adu(self) -> Complex:
        """(baselines, channels, outputs)"""
        return np.array([pair.fringe_adu for pair in self.pairs])


def scan_pistons(
    bench: Bench,
    detector: Detector,
    um_per_volt: Array,
    first_sign: float,
    wavelengths_um: Array,
    frames: int,
) -> PistonScan:
    """`um_per_volt` has the rough sizes of the gains."""
    fringes_per_volt = um_per_volt * np.mean(1 / wavelengths_um)
    commands = _sweeps(bench, fringes_per_volt, frames)
    take = bench.play(commands)
    light, valid = detector.light(take.pixels)
    # The sweeps are smooth and the noise is not.
    noise_adu = np.diff(light[valid], 2, axis=0).std(axis=0) / math.sqrt(6)
    noise_adu = np.maximum(noise_adu, max(0.1 * np.median(noise_adu), 1e-3 * noise_adu.max()))
    scaled = light / noise_adu.clip(min=1e-300)

    fringes, volts = _first_guess(scaled, valid, take.volts, fringes_per_volt, first_sign)
    path_um = fringes / np.mean(1 / wavelengths_um)
    path_um, kept, combined = _refined(scaled, valid, path_um, noise_adu, wavelengths_um)
    um_per_volt, own_um = _actuators_share(path_um, volts[kept])
    path_um = across(path_um - own_um.mean(axis=0))[:, combined]
    light = light[kept]

    waves = phasors(path_um, wavelengths_um)
    envelope, slope = _envelope(light, waves, path_um, noise_adu)
    fringe_adu, mean_adu, errors = fit_fringes(light, waves * envelope)
    fringe_adu, snr = significant(fringe_adu, errors)
    fitted_adu = mean_adu + _light_of(fringe_adu, waves * envelope)
    errors = light - fitted_adu
    every_snr, contrast_slope = np.zeros((2, len(combined)))
    every_snr[combined], contrast_slope[combined] = snr, slope.real.mean(axis=0)
    check_pairs(combined, every_snr, bench.telescopes)
    _check_wavelengths(slope, fringe_adu / noise_adu[:, None], wavelengths_um)

    scans = [PairScan.not_combined(mean_adu.shape)] * len(combined)
    shown = slice(_PLOTTED_FRAMES)
    for column, baseline in enumerate(np.flatnonzero(combined)):
        own = fringe_adu[:, column].conj() * waves[:, column, shown].T[:, :, None]
        alone = own.real + errors[shown]
        scans[baseline] = PairScan.of(
            fringe_adu[:, column], snr[column], path_um[shown, column], alone
        )
    drift_um = gaussian_filter1d(across(own_um), _BLOCK_FRAMES, axis=0)
    wander_um = float(np.ptp(drift_um, axis=0).max())
    # The share of each reading's noise that the fit of its pixel, and of its frame, has taken.
    of_pixel = (2 * np.count_nonzero(fringe_adu, axis=1) + 1) / len(light)
    of_frame = (bench.telescopes - 1) * _share_of_phase(fringe_adu / noise_adu[:, None], waves)
    taken, variance = (of_pixel + of_frame).clip(max=_MAX_TAKEN), np.square(errors).mean(axis=0)
    return PistonScan(
        scans,
        mean_adu,
        fitted_adu,
        # The fit also spreads that share of a pixel's noise from its bright frames to its faint.
        (errors**2 - taken * variance / (1 - taken.mean(axis=0))) / (1 - 2 * taken),
        fitted_adu.min(axis=0) + 2 * np.sqrt(of_pixel * variance),  # Noise deepens the fit's dips.
        commands,
        um_per_volt,
        wander_um,
        contrast_slope,
    )


def _sweeps(bench: Bench, fringes_per_volt: Array, frames: int) -> Array:
    """Each actuator goes to and fro over ±1 fringe, at a new random speed each time.

    So every baseline has a pattern of phases that is its own.
    """
    reach_volts = np.minimum(1 / fringes_per_volt, bench.max_volts)
    slowest, fastest = _FRINGES_A_FRAME
    slowing = max(1.0, float(np.max(fastest / fringes_per_volt / bench.step_volts)))
    random, time = np.random.default_rng(0), np.arange(round(frames * slowing)) / slowing
    commands = np.empty((len(time), bench.telescopes))
    for beam, reach in enumerate(reach_volts):
        ends = np.r_[0, reach * (-1.0) ** (beam + np.arange(frames))]
        speeds = random.uniform(slowest, fastest, frames) / fringes_per_volt[beam]
        commands[:, beam] = np.interp(time, np.cumsum([0, *np.abs(np.diff(ends)) / speeds]), ends)
    return commands


def _first_guess(
    light: Array, valid: Mask, volts: Array, fringes_per_volt: Array, first_sign: float
) -> tuple[Array, Array]:
    """Return the (frames, telescopes) paths in fringes, and the volts as late as they act.

    For each pair, some mix of the pixels turns in step with the commands, but for a slow drift.
    Seeking it block by block, with no phase kept between blocks, leaves that drift free.
    """
    (frames, telescopes), (first, second) = volts.shape, pairs(volts.shape[1])
    modes = _strongest_modes(light, valid, 4 * len(first) + 4)
    blocks = frames // _BLOCK_FRAMES

    def in_blocks(rows: Array | Complex) -> Array | Complex:
        return rows[: blocks * _BLOCK_FRAMES].reshape(blocks, _BLOCK_FRAMES, -1)

    def delayed(lag: int) -> Array:
        return np.pad(volts, ((lag, 0), (0, 0)))[:frames]

    def commanded(lag: int) -> Array:
        """(frames, 2 × baselines) fringes, if the actuators' signs are alike, and if opposed."""
        own = delayed(lag) * fringes_per_volt
        return np.hstack([own[:, first] - own[:, second], own[:, first] + own[:, second]])

    def matched(lag: int) -> Complex:
        sums = in_blocks(np.exp(-1j * math.tau * commanded(lag))).mT @ in_blocks(modes)
        return np.asarray(sums.swapaxes(0, 1))

    def strengths(lag: int) -> Array:
        return np.asarray(np.linalg.svd(matched(lag), compute_uv=False)[:, 0].reshape(2, -1))

    def along_tree(strength: Array) -> float:
        return float(strength[strongest_tree(strength, telescopes)].sum())

    lag = max(_LAGS_FRAMES, key=lambda lag: along_tree(strengths(lag).max(axis=0)))
    strength = strengths(lag)
    opposed = strength.argmax(axis=0)
    tree = strongest_tree(strength.max(axis=0), telescopes)
    signs = signs_along(tree, 1.0 - 2 * opposed, first_sign)

    chosen = tree + len(first) * opposed[tree]
    mixes = np.linalg.svd(matched(lag)[chosen], full_matrices=False).Vh[:, 0].conj()
    expected = commanded(lag)[:, chosen]
    drifting = (modes @ mixes.T) * np.exp(-1j * math.tau * expected)
    drift = np.unwrap(np.angle(gaussian_filter1d(drifting, _SMOOTHING_FRAMES, axis=0)), axis=0)
    along = signs[first[tree]] * (expected + drift / math.tau)
    return along @ np.linalg.pinv(baseline_matrix(telescopes)[tree]).T, delayed(lag)


def _strongest_modes(light: Array, valid: Mask, count: int) -> Array:
    """(frames, count): orthonormal time series that span most of what the pixels do."""
    swing = np.where(valid[:, None, None], light - light[valid].mean(axis=0), 0)
    swing = swing.reshape(len(light), -1)
    mixes = np.random.default_rng(0).standard_normal((swing.shape[1], min(count, swing.shape[1])))
    for _ in range(4):
        modes = np.linalg.qr(swing @ mixes).Q
        mixes = swing.T @ modes
    return np.asarray(modes, float)


def _refined(
    light: Array, valid: Mask, path_um: Array, noise_adu: Array, wavelengths_um: Array
) -> tuple[Array, Mask, Mask]:
    """Fit the fringes and the paths by turns. `light` is in units of `noise_adu`.

    Return the paths of the frames that were kept, which those are, and the pairs that are combined.
    """
    incidence, kept = baseline_matrix(path_um.shape[1]), valid.copy()
    light, path_um = light[valid], path_um[valid]
    combined = np.ones(len(incidence), bool)
    for iteration in range(_ITERATIONS):
        waves = phasors(across(path_um)[:, combined], wavelengths_um)
        fringes, _, errors = fit_fringes(light, waves)
        strong, snr = significant(fringes, errors)
        used = shows_fringes((strong * noise_adu[:, None]).swapaxes(0, 1), snr)
        error_um, weight = path_errors_um(strong[:, used], errors, waves[:, used], wavelengths_um)
        root = np.sqrt(weight)
        path_um += (root * error_um) @ np.linalg.pinv(root[:, None] * incidence[combined][used]).T
        if iteration == _ITERATIONS // 2:
            usual = ordinary(errors)
            light, path_um, kept[kept], combined = light[usual], path_um[usual], usual, used
            if not used.any():
                check_pairs(used, snr, path_um.shape[1])
    # What the fit leaves should be noise, which is not alike from one frame to the next.
    weight = np.square(np.abs(strong)).sum(axis=1)
    left, found = np.sum(weight * errors[1:] * errors[:-1]) / len(errors), np.sum(weight**2) / 2
    if not found > _MIN_EXPLAINED_SHARE * (found + left):
        raise MeasurementError(
            "the fringes do not follow the actuators. Quieten the bench, steady the lamp, and "
            "check that each actuator moves one beam."
        )
    return path_um, kept, combined


def _actuators_share(path_um: Array, volts: Array) -> tuple[Array, Array]:
    """The sizes of the gains, from short steps that drift leaves alone, and the paths without."""
    by_baseline = volts[:, None] * baseline_matrix(volts.shape[1])
    steps, moves_um = (
        rows[_STEP_FRAMES:] - rows[:-_STEP_FRAMES] for rows in (by_baseline, across(path_um))
    )
    gains = np.linalg.lstsq(steps.reshape(-1, volts.shape[1]), moves_um.ravel())[0]
    return np.abs(gains), path_um - gains * volts


def _envelope(
    light: Array, waves: Complex, path_um: Array, noise_adu: Array
) -> tuple[Complex, Complex]:
    """How the fringes fade with the path and blur with its speed, as a factor for the waves.

    Also return (channels, baselines), that factor's change for 1 µm at zero path.
    """
    shapes = np.array([path_um.T**0, path_um.T, path_um.T**2, np.gradient(path_um, axis=0).T ** 2])
    terms = np.hstack([waves * shape for shape in shapes])
    parts = np.split(fit_fringes(light, terms)[0], len(shapes), axis=1)
    fringes, _, errors = fit_fringes(light, waves)
    weighted = significant(fringes, errors)[0] / noise_adu[:, None] ** 2
    sizes = np.sum(weighted * np.conj(parts), axis=3)
    # A channel too faint to show its own envelope is given none.
    power = np.sum(weighted * fringes.conj(), axis=2).real
    shares = np.divide(sizes, sizes[0], out=np.zeros_like(sizes), where=power > _MIN_ENVELOPE_POWER)
    return 1 + np.einsum("scb,sbf->cbf", shares[1:], shapes[1:]), shares[1]


def _light_of(fringes: Complex, waves: Complex) -> Array:
    """(frames, channels, outputs), less the mean."""
    return np.asarray((waves.mT @ fringes.conj()).real.swapaxes(0, 1))


def _share_of_phase(fringes: Complex, waves: Complex) -> Array:
    """(frames, channels, outputs): each reading's share in what its frame tells of the phases."""
    steepness = np.square(np.abs(fringes)).sum(axis=1) - _light_of(fringes**2, waves**2)
    return np.asarray(steepness / steepness.sum(axis=(1, 2), keepdims=True))


def _check_wavelengths(slope: Complex, fringes: Complex, wavelengths_um: Array) -> None:
    """A channel whose phase runs ahead of the others' has a shorter wavelength than was said."""
    weight = np.square(np.abs(fringes)).sum(axis=2)
    power = weight.sum(axis=1).clip(min=1e-300)
    error = np.sum(weight * slope.imag, axis=1) / power * wavelengths_um / math.tau
    doubt = np.abs(error) - 0.02 / np.sqrt(power)  # A faint channel cannot tell.
    if doubt.max() > _MAX_WAVELENGTH_ERROR:
        channel = int(doubt.argmax())
        raise MeasurementError(
            f"beside the other channels, channel {channel + 1} has fringes of "
            f"{wavelengths_um[channel] / (1 + error[channel]):.3g} µm, not "
            f"{wavelengths_um[channel]:.3g} µm. Are the wavelengths in the channels' order?"
        )
