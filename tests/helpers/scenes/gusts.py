"""Skies whose vibration comes in bursts: one measured, and some made up."""

import numpy as np
from scipy import signal

from ftcore_sim.presets import PRESETS

KINDS = ("swell", "knock", "wind")
_STEP_S = 1e-3
_EVERY_S = 4.0


def coude_sky(data, measured_combiner=False):
    """Mirrors M1 to M7. UT1 shakes by 1.4 µm for the last 2 s of each 10."""
    sky = {"scenario": "quiet", "disturbance": data / "vibration/ut_2023-01-13T1759_m1-m7.csv"}
    return sky | ({"p2vm": data / "gravity/p2vm_2024-12-14.fits"} if measured_combiner else {})


def gusty_sky(folder, kind, seconds, seed=0, scenario="quiet", telescopes=4):
    """A scenario with a gust in every 4 s, at a random moment. No gust comes twice.

    swell: three lines of 40 nm on each telescope, which grow tenfold on one of them for a second.
    knock: one telescope rings at a new frequency, from 1 µm, and dies away in 0.4 s.
    wind: every telescope shakes by up to 0.7 µm rms from 5 to 30 Hz, for a second and a half.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    times_s = np.arange(0, seconds + 1, _STEP_S)
    paths_um = np.zeros((len(times_s), telescopes))

    def band(low_hz, high_hz):
        sections = signal.butter(2, [low_hz, high_hz], "bandpass", fs=1 / _STEP_S, output="sos")
        noise = signal.sosfilt(sections, rng.standard_normal(paths_um.shape), axis=0)
        return noise / noise.std(axis=0)

    def hump(since_s, length_s):
        return np.sin(np.pi * np.clip(since_s / length_s, 0, 1)) ** 2

    lines_um = 0.04 * sum(band(0.98 * hz, 1.02 * hz) for hz in (24, 47, 78))
    if kind == "swell":
        paths_um += lines_um
    for start_s in np.arange(0, seconds, _EVERY_S):
        since_s = np.maximum(times_s - start_s - rng.uniform(0, _EVERY_S / 2), 0)
        one = rng.integers(telescopes)
        if kind == "swell":
            paths_um[:, one] += 9 * hump(since_s, 2.0) * lines_um[:, one]
        elif kind == "knock":
            envelope = np.exp(-since_s / 0.4) * (1 - np.exp(-since_s / 0.02))
            paths_um[:, one] += envelope * np.sin(2 * np.pi * rng.uniform(15, 90) * since_s)
        else:
            paths_um += 0.7 * hump(since_s, 1.5)[:, None] * band(5, 30)
    file = folder / f"{kind}-{seed}-{telescopes}.npy"
    np.save(file, paths_um)
    return {
        "scenario": scenario,
        "telescopes": telescopes,
        "vibration": PRESETS[scenario].get("vibration", ()),
        "disturbance": file,
        "disturbance_unit": "um",
        "disturbance_period_s": _STEP_S,
    }
