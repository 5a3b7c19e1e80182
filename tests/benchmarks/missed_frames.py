"""What frames that are missed at random cost. All of it is simulated."""

import itertools

from tests.benchmarks.common import RUN_S, SEEDS, SETTLED_S, in_parallel, sky, table
from tests.control.missing import missing_frames
from tests.support import PERIOD_S, rms_nm

SHARES = (0, 0.01, 0.03, 0.1, 0.2)


def row(name, law):
    cells, refused = [], 0
    for share in SHARES:
        runs = [missing_frames(RUN_S, share, law, seed=seed, **sky(name)) for seed in SEEDS]
        cells.append(f"{rms_nm([um[round(SETTLED_S / PERIOD_S) :] for um, _ in runs]):.1f}")
        refused += sum(fits.count(False) for _, fits in runs)
    return name, law, *cells, refused


def main():
    cases = itertools.product(("ut", "at", "measured"), ("adaptive", "gravity"))
    shares = [f"{100 * share:g} %" for share in SHARES]
    table(["Sky", "Law", *shares, "Fits refused"], in_parallel(row, cases))
