"""Named starting points for the simulator's settings.

`ut` and `at` are tuned so that the `gravity` law gives the S/N and the residuals of the two
nights in Nowak et al. (2024). That calibrates them, and validates nothing.
"""

from typing import Any


def _lines(*lines: tuple[float, float, float]) -> list[dict[str, float]]:
    return [{"frequency_hz": hz, "rms_nm": nm, "damping": damping} for hz, nm, damping in lines]


_UT = {
    "snr": 45.0,
    "injection_rms": 0.3,
    "dropouts_per_s": 0.02,
    "dropout_s": 0.003,
    "water_mol_per_m2": 0.25,
    "vibration": _lines(
        (17, 130, 0.02),
        (22, 90, 0.02),
        (24.5, 110, 0.01),
        (39, 80, 0.03),
        (47, 105, 0.02),
        (58, 75, 0.03),
        (65, 65, 0.03),
        (78, 65, 0.03),
        (88, 55, 0.03),
        (100, 35, 0.005),
        (116, 35, 0.02),
        (150, 35, 0.005),
        (200, 20, 0.005),
        (300, 18, 0.005),
    ),
}
_AT = {
    "snr": 8.0,
    "aperture_m": 1.8,
    "injection_rms": 0.3,
    "water_mol_per_m2": 0.25,
    "vibration": _lines((24, 63, 0.05), (48, 42, 0.05), (95, 25, 0.05)),
}

PRESETS: dict[str, dict[str, Any]] = {
    "ut": _UT,
    "at": _AT,
    "quiet": {"snr": 45.0},
    "faint": _AT | {"snr": 2.5},
    # Closure phases of +101° and −100° on two of the four triangles. At equal S/N it is over twice
    # as bright as a point, so the detector's gain is turned down to keep it from saturating.
    "binary": _UT
    | {"companion_ratio": 0.6, "companion_mas": (-0.5, 3.6), "adu_per_electron": 10.0},
    "h6": _AT
    | {
        "telescopes": 6,
        "combiner": "all_in_one",
        "wavelengths_um": (1.50, 1.535, 1.57, 1.605, 1.64, 1.675, 1.71, 1.745),
        "bandwidth_um": 0.035,
        "aperture_m": 1.0,
        "snr": 10.0,
    },
    # The filters' width is a guess, and the mirrors are as fast as GRAVITY's piezos.
    "heimdallr": _UT
    | {
        "combiner": "image_plane",
        "wavelengths_um": (2.1, 2.3),
        "bandwidth_um": 0.16,
        "frame_period_s": 1e-3,
        "stroke_um": 2.4,
        "delay_line_period_s": 0.015,
    },
}
