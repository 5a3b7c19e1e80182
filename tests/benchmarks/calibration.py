"""`ftcore calibrate` from no knowledge, and tracking with its result. All of it is simulated."""

import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.common import RUN_S, SEEDS, SETTLED_S, in_parallel, sky, table
from tests.helpers.new_bench import calibrate, hidden, tap_error, track
from tests.helpers.support import between, rms_nm, simulate

CASES = [
    ("measured", {}),
    ("measured", {"lockstep": False}),
    ("measured", {"lamp_jitter_nm": 50}),
    ("measured", {"lamp_level": 0.02}),
    ("ut", {}),
    ("h6", {}),
]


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
