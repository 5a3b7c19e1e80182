"""What missed frames cost, singly and in bursts. All of it is simulated."""

import itertools

from tests.benchmarks.common import RUN_S, SEEDS, SETTLED_S, in_parallel, sky, table
from tests.benchmarks.rough_skies import COLUMNS, cells
from tests.helpers.scenes.missed_frames import missing_frames
from tests.helpers.support import PERIOD_S, rms_nm

SHARES = (0, 0.01, 0.03, 0.1, 0.2)
BURST_FRAMES = 5


def settled_nm(runs):
    return rms_nm([run.residual_um[round(SETTLED_S / PERIOD_S) :] for run in runs])


def row(name, law):
    residuals, refused = [], 0
    for share in SHARES:
        runs = [missing_frames(RUN_S, share, law, seed=seed, **sky(name)) for seed in SEEDS]
        residuals.append(f"{settled_nm(runs):.1f}")
        refused += sum(run.fits.count(False) for run in runs)
    return name, law, *residuals, refused


def in_bursts(name, share):
    sim = sky(name)
    gravity, adaptive = (
        [missing_frames(RUN_S, share, law, BURST_FRAMES, seed=seed, **sim) for seed in SEEDS]
        for law in ("gravity", "adaptive")
    )
    fallen_s = sum(run.fallen_back.sum() for run in adaptive) * PERIOD_S
    return name, f"{100 * share:g} %", *cells(settled_nm(gravity), settled_nm(adaptive), fallen_s)


def main():
    cases = itertools.product(("ut", "at", "measured"), ("adaptive", "gravity"))
    shares = [f"{100 * share:g} %" for share in SHARES]
    table(["Sky", "Law", *shares, "Fits refused"], in_parallel(row, cases))
    cases = itertools.product(("ut", "at", "measured", "M1 to M7"), (0.03, 0.1))
    table(["Sky", "Missed in bursts", *COLUMNS], in_parallel(in_bursts, cases))
