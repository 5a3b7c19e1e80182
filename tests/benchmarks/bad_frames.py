"""One frame in 300 is spoilt, or the star is too bright. All of it is simulated."""

import itertools

import numpy as np

from tests.benchmarks.common import RUN_S, SEEDS, SETTLED_S, in_parallel, sky, table
from tests.helpers.scenes.new_bench import FRAME_FAULTS, one_in_300
from tests.helpers.support import between, rms_nm, simulate, tracking

LAWS = ("adaptive", "gravity", "integrator")
BRIGHT_SNRS = (45, 90, 115, 130, 200, 300)


def figures(name, law, kinds):
    """The true residual, and the frames out of lock, over every seed."""
    runs = [
        between(simulate(RUN_S, law, seed=seed, events=one_in_300(kinds), **sky(name)), SETTLED_S)
        for seed in SEEDS
    ]
    unlocked = sum(int((~tracking(frames)).sum()) for frames in runs)
    return rms_nm([frames.true_residual_um for frames in runs]), unlocked


def row(name, law):
    clean_nm, clean_unlocked = figures(name, law, [])
    spoilt = [figures(name, law, [kind]) for kind in FRAME_FAULTS]
    return (
        name,
        law,
        f"{clean_nm:.1f}",
        *(f"×{nm / clean_nm:.3f}" for nm, _ in spoilt),
        f"{clean_unlocked}, {max(unlocked for _, unlocked in spoilt)}",
    )


def bright_row(snr):
    """`ut` on the default detector. The last figure is from the first frame on."""
    told = []
    runs = [simulate(RUN_S, scenario="ut", snr=snr, seed=seed, events_to=told) for seed in SEEDS]
    settled = [between(frames, SETTLED_S) for frames in runs]
    locked = np.mean([tracking(frames) for frames in settled])
    worst_um = max(np.abs(one.true_residual_um[tracking(one)]).max(initial=0) for one in runs)
    advice = [event.excess for event in told if event.kind == "pixels_saturated" and event.excess]
    return (
        snr,
        f"{np.mean([frames.clipped_pixels for frames in settled]) / 144:.0%}",
        f"{locked:.2%}",
        f"{rms_nm([frames.true_residual_um for frames in settled]):.0f}" if locked > 0.5 else "",
        f"{np.median(advice):.2g}" if advice else "",
        f"{worst_um / 2.2:.1f}",
    )


def bright_stars():
    header = ["S/N", "Pixels clipped", "Locked", "Residual (nm)", "Gain to divide by"]
    table([*header, "Most fringes off while tracking"], map(bright_row, BRIGHT_SNRS))


def main():
    kinds = [kind.removesuffix("_frame") for kind in FRAME_FAULTS]
    header = ["Sky", "Law", "Clean (nm)", *kinds, "Frames out of lock: clean, worst"]
    table(header, in_parallel(row, itertools.product(("measured", "at"), LAWS)))
    bright_stars()
