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
        (39, 60, 0.03),
        (47, 80, 0.02),
        (58, 55, 0.03),
        (65, 50, 0.03),
        (78, 50, 0.03),
        (88, 40, 0.03),
        (100, 25, 0.005),
        (116, 25, 0.02),
        (150, 28, 0.005),
        (200, 15, 0.005),
        (300, 14, 0.005),
    ),
}
_AT = {
    "snr": 8.0,
    "aperture_m": 1.8,
    "injection_rms": 0.3,
    "water_mol_per_m2": 0.25,
    "vibration": _lines((24, 30, 0.05), (48, 20, 0.05), (95, 12, 0.05)),
}

PRESETS: dict[str, dict[str, Any]] = {
    "ut": _UT,
    "at": _AT,
    "quiet": {"snr": 45.0},
    "faint": _AT | {"snr": 2.5},
    "binary": _UT | {"companion_ratio": 0.6, "companion_mas": (2.0, 2.0)},
}
