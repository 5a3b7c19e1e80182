"""The figures of a calibration, with warnings of what is doubtful in it."""

from typing import Any

import numpy as np

from ftcore.base.baselines import baseline_names
from ftcore.calibration import Calibration
from ftcore.commissioning.bench import Array
from ftcore.commissioning.piston_scan import PistonScan
from ftcore.commissioning.procedure import Result

_GAIN_ERROR_TO_WARN = 0.01
_OFF_CENTRE_SLOPE = 0.01  # of the fringes' size, for 1 µm
_WANDER_FRINGES_TO_WARN = 0.25
_MISSED_SHARE_TO_WARN = 0.05
_PERIOD_ERROR_TO_WARN = 0.05


def contrast(calibration: Calibration) -> Array:
    """(channels, baselines): the fringes' size, to that of a perfect combiner."""
    v2pm = np.where(calibration.bad_pixels[:, :, None], 0, calibration.v2pm)
    transmission = v2pm[:, :, : calibration.telescopes].clip(min=0)
    real, imaginary = np.split(v2pm[:, :, calibration.telescopes :], 2, axis=2)
    first, second = np.transpose(calibration.baselines)
    perfect = 2 * np.sqrt(transmission[:, :, first] * transmission[:, :, second])
    size = np.hypot(real, imaginary)
    return np.asarray((size * perfect).sum(axis=1) / (perfect**2).sum(axis=1).clip(min=1e-300))


def figures_of(result: Result) -> dict[str, Any]:
    calibration = result.calibration
    taps = calibration.actuator_response
    gain = taps.sum(axis=1)
    return {
        "steps": list(result.steps),
        "mode": result.mode,
        "modes": [
            name for name, mode in result.filing.calibration.modes.items() if mode.calibrated
        ],
        "frames": result.frames,
        "missed_frames": result.missed_frames,
        "scheduling": result.scheduling,
        "dark_adu": float(np.median(calibration.dark_adu[~calibration.bad_pixels])),
        "read_noise_e": calibration.read_noise,
        "adu_per_electron": calibration.adu_per_electron,
        "excess_noise": calibration.excess_noise,
        "bad_pixels": [
            {"channel": channel + 1, "output": output + 1, "reason": reason}
            for reason, mask in result.faults.items()
            for channel, output in np.argwhere(mask).tolist()
        ],
        "baselines": baseline_names(calibration.telescopes),
        "combined": calibration.measured.tolist(),
        "contrast": contrast(calibration).mean(axis=0).tolist(),
        "lamp_snr": [scan.snr for scan in result.scans] or None,
        "zero_error_nm": None if result.zero_error_um is None else 1000 * result.zero_error_um,
        "gain_um_per_volt": gain.tolist(),
        "gain_error_um_per_volt": None if result.taps is None else result.taps.gain_error.tolist(),
        "delay_frames": (taps @ np.arange(1, taps.shape[1] + 1) / gain).tolist(),
        "taps_um_per_volt": taps.tolist(),
        "stroke_um": calibration.stroke,
        "notes": result.notes,
        "warnings": warnings_of(result),
    }


def warnings_of(result: Result) -> list[str]:
    calibration = result.calibration
    names = baseline_names(calibration.telescopes)
    imaginary = calibration.p2vm[:, -len(names) :]
    warnings = [
        f"bad pixels leave baseline {names[baseline]} without channel {channel + 1}"
        for channel, baseline in np.argwhere(~imaginary.any(axis=2) & calibration.measured)
    ]
    if not result.gain_is_known:
        warnings.append(
            "the gain is taken as 1 ADU/e⁻: only photon noise gives it, in step p2vm or gain"
        )
    if result.taps is not None:
        gain = np.abs(calibration.actuator_response.sum(axis=1))
        if (share := (result.taps.gain_error / gain).max()) > _GAIN_ERROR_TO_WARN:
            warnings.append(f"an actuator's gain is uncertain by {share:.1%}: take more --frames")
    missed_share = result.missed_frames / (result.frames + result.missed_frames)
    if missed_share > _MISSED_SHARE_TO_WARN:
        warnings.append(f"{missed_share:.0%} of the frames were missed: see `ftcore bench`")
    seen_s, filed_s = result.seen_period_s, calibration.frame_period
    if seen_s and abs(seen_s / filed_s - 1) > _PERIOD_ERROR_TO_WARN:
        warnings.append(
            f"the frames came at {1 / seen_s:.4g} Hz, but the file says {1 / filed_s:.4g} Hz. That "
            "rate is from the backend, or from an earlier file. Correct it or remove that file, "
            "and calibrate again."
        )
    if result.piston_scan is not None:
        warnings += _of_the_zero(result.piston_scan, calibration)
    return warnings + result.warnings + result.filing.warnings


def _of_the_zero(scan: PistonScan, calibration: Calibration) -> list[str]:
    """The paths at 0 V are called white light. The scan may show that they are not, or move."""
    warnings, names = [], baseline_names(calibration.telescopes)
    # Noise alone gives a slope of about 1 / (S/N · √frames) for each µm.
    noise = 1 / np.sqrt(len(scan.fitted_adu)) / np.maximum([one.snr for one in scan.pairs], 1)
    doubt = np.abs(scan.contrast_slope) - 4 * noise
    if doubt.max() > _OFF_CENTRE_SLOPE:
        slope, where = scan.contrast_slope[doubt.argmax()], ""
        if calibration.bandwidths is not None:
            fade_um = np.mean(calibration.wavelengths**2 / calibration.bandwidths.clip(min=1e-6))
            where = f", about {3 * slope * (fade_um / np.pi) ** 2:+.0f} µm away"
        warnings.append(
            f"0 V is not at white light: the fringes of {names[doubt.argmax()]} are stronger by "
            f"{abs(slope):.1%} for each µm towards their peak{where}. The tracker will hold the "
            "fringe at 0 V. To hold the peak, equalise the paths and calibrate again."
        )
    if scan.wander_um > _WANDER_FRINGES_TO_WARN * calibration.central_wavelength:
        warnings.append(
            f"the paths moved by {scan.wander_um:.1f} µm during the scan. The P2VM allows for "
            "that, but its zero is wherever they were just afterwards."
        )
    return warnings
