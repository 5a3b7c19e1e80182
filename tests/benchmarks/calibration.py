"""`ftcore calibrate` from no knowledge, and tracking with its result. All of it is simulated."""

import tempfile
from pathlib import Path

import numpy as np

import ftcore
from tests.benchmarks.common import RUN_S, SEEDS, SETTLED_S, in_parallel, sky, table
from tests.helpers.scenes.new_bench import (
    calibrate,
    calibrate_modes,
    hidden,
    residuals_nm,
    tap_error,
    track,
)
from tests.helpers.support import between, rms_nm, simulate

CASES = [
    ("measured", {}),
    ("measured", {"lockstep": False}),
    ("measured", {"lamp_jitter_nm": 50}),
    ("measured", {"lamp_level": 0.02}),
    ("ut", {}),
    ("h6", {}),
]
MODES = ("slow", "fast")
MODE_SKIES = ("measured", "ut", "at")


def compare(name, bench, seed):
    sim = sky(name) | {"seed": seed}
    backend = hidden(**sim | bench)
    result = calibrate(backend)
    with tempfile.TemporaryDirectory() as folder:
        result.calibration.save(path := Path(folder) / "calibration.fits")
        measured = between(track(RUN_S, path, **sim), SETTLED_S).true_residual_um
    true = between(simulate(RUN_S, **sim), SETTLED_S).true_residual_um
    error = tap_error(
        *(c.actuator_response for c in (result.calibration, backend.true_calibration))
    )
    return (
        name,
        ", ".join(f"{setting} = {value}".lower() for setting, value in bench.items()),
        seed,
        f"{result.missed_frames} of {result.frames}",
        f"{error:.2%}",
        f"{rms_nm(true):.1f}",
        f"{rms_nm(measured):.1f}",
        f"{rms_nm(measured) / rms_nm(true) - 1:+.1%}",
        f"{rms_nm(np.nanmean(measured, axis=0)):.1f}",
    )


def compare_modes(name, seed):
    sim = sky(name) | {"seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        calibrate_modes(path := Path(folder) / "calibration.fits", MODES, **sim)
        calibrations = ftcore.Calibration.load(path), hidden(**sim).true_calibration
        measured = residuals_nm(MODES, RUN_S, SETTLED_S, path, **sim)
    true = residuals_nm(MODES, RUN_S, SETTLED_S, **sim)
    return [
        (
            name,
            mode,
            seed,
            f"{tap_error(*(one.in_mode(mode).actuator_response for one in calibrations)):.2%}",
            f"{true_nm:.1f}",
            f"{measured_nm:.1f}",
            f"{measured_nm / true_nm - 1:+.1%}",
        )
        for mode, true_nm, measured_nm in zip(MODES, true, measured, strict=True)
    ]


def added_modes():
    """`normal` is calibrated, the others are added, and one run changes to each in turn."""
    header = ["Sky", "Mode", "Seed", "Worst tap or sum, of the gain"]
    header += ["True calibration (nm)", "Measured calibration (nm)", "Change"]
    runs = in_parallel(compare_modes, [(name, seed) for name in MODE_SKIES for seed in SEEDS])
    table(header, sorted(row for rows in runs for row in rows))


def main():
    header = [
        "Sky",
        "Bench",
        "Seed",
        "Frames missed",
        "Worst tap or sum, of the gain",
        "True calibration (nm)",
        "Measured calibration (nm)",
        "Change",
        "Its fixed offset (nm)",
    ]
    table(header, in_parallel(compare, [(*case, seed) for case in CASES for seed in SEEDS]))
    added_modes()
