"""`ftcore calibrate` with no shutters, and by hand: tracking with its file, and with the truth."""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.common import in_parallel, sky, table
from tests.helpers.scenes.new_bench import calibrate, hidden, track
from tests.helpers.scenes.open_bench import Images, Person, track_images, unshuttered
from tests.helpers.streams.xaosim_bench import moving_piston_um
from tests.helpers.support import between, rms_nm

SEEDS = (11, 12, 13)
RUN_S, SETTLED_S = 12.0, 7.0
CHAIN = {"telescopes": 6, "pairs": "chain"}
FAINT = {"snr": 4, "dark_spread_adu": 50}
# The sky, changes to it, and the kind of bench.
SIMULATED = [
    ("heimdallr", {}, "no shutters"),
    ("heimdallr", {}, "shutters"),
    ("heimdallr", FAINT | {"snr": 8}, "no shutters"),
    ("measured", {}, "no shutters"),
    ("measured", FAINT, "no shutters"),
    ("measured", FAINT, "dark stated"),
    ("measured", FAINT, "by hand"),
    ("ut", CHAIN, "no shutters"),
]
# Electrons from each beam in each image, of the lamp and of the star, and the drift in µm/s.
XAOSIM = [(5000, 5000, 0), (500, 5000, 0), (5000, 5000, 0.1)]


def figures(true_um, measured_um):
    """The calibration's fixed offset is its choice of zero, so it is given apart."""
    offset_um = np.nanmean(measured_um, axis=0)
    true_nm = rms_nm(true_um - np.nanmean(true_um, axis=0))
    return true_nm, rms_nm(measured_um - offset_um) / true_nm, rms_nm(offset_um)


def simulated(name, changes, kind, seed):
    sim = sky(name) | changes | {"seed": seed}
    backend, ask = hidden(**sim), None
    if kind == "by hand":
        ask = Person(backend)
    elif kind != "shutters":
        unshuttered(backend)
    if kind == "dark stated":
        dark_adu = backend.true_calibration.dark_adu
        backend.camera_spec = dataclasses.replace(backend.camera_spec, dark_adu=dark_adu)
    result, residuals_um = calibrate(backend, ask=ask), []
    with tempfile.TemporaryDirectory() as folder:
        for calibration in (backend.true_calibration, result.calibration):
            calibration.save(path := Path(folder) / "bench.fits", overwrite=True)
            residuals_um.append(between(track(RUN_S, path, **sim), SETTLED_S).true_residual_um)
    return result.frames, *figures(*residuals_um)


def within_the_stroke(time_s):
    """3 µm off across 1-2, since this bench has no delay lines."""
    return moving_piston_um(time_s) - 0.4 * moving_piston_um(0)


def of_xaosim(lamp_e, star_e, drift_um_per_s, seed):
    drift = drift_um_per_s * np.array([0.5, -0.5, 0.1, 0.2])
    lamp = Images(lamp_e, seed, sky=lambda time_s: drift * time_s)
    result, residuals_um = calibrate(lamp), []
    # The star's own zero is where the bench was left, near the end.
    zero_um = drift * 5e-3 * (lamp.number - 1500)
    with tempfile.TemporaryDirectory() as folder:
        for calibration, at_um in ((lamp.true_calibration(), 0), (result.calibration, zero_um)):
            calibration.save(path := Path(folder) / "bench.fits", overwrite=True)
            star = Images(star_e, seed, sky=within_the_stroke, static_um=at_um)
            residuals_um.append(track_images(star, path, 2 * RUN_S)[-2000:])
    return result.frames, *figures(*residuals_um)


def rows(measure, cases):
    runs = in_parallel(measure, [(*case, seed) for case in cases for seed in SEEDS])
    for frames, true_nm, ratios, offsets_nm in np.reshape(runs, (len(cases), -1, 4)).mT:
        yield (
            f"{frames.max():.0f}",
            f"{true_nm.mean():.0f}",
            ", ".join(f"{ratio:.2f}" for ratio in ratios),
            f"{offsets_nm.max():.0f}",
        )


def in_words(settings):
    return ", ".join(f"{name} = {value}" for name, value in settings.items())


def main():
    header = ["Frames", "True calibration (nm)", "Ratio", "Largest fixed offset (nm)"]
    names = [(name, in_words(more), kind) for name, more, kind in SIMULATED]
    found = zip(names, rows(simulated, SIMULATED), strict=True)
    table(["Sky", "With", "Bench", *header], [(*name, *row) for name, row in found])
    found = zip(XAOSIM, rows(of_xaosim, XAOSIM), strict=True)
    table(["Lamp (e⁻)", "Star (e⁻)", "Drift (µm/s)", *header], [(*a, *b) for a, b in found])
