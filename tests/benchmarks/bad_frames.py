"""One frame in 300 is NaN, infinite, saturated or blank. All of it is simulated."""

import itertools

from tests.benchmarks.common import RUN_S, SEEDS, SETTLED_S, in_parallel, sky, table
from tests.new_bench import FRAME_FAULTS, one_in_300
from tests.support import between, rms_nm, simulate, tracking

LAWS = ("adaptive", "gravity", "integrator")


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


def main():
    kinds = [kind.removesuffix("_frame") for kind in FRAME_FAULTS]
    header = ["Sky", "Law", "Clean (nm)", *kinds, "Frames out of lock: clean, worst"]
    table(header, in_parallel(row, itertools.product(("measured", "at"), LAWS)))
