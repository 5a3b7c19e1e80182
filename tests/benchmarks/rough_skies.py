"""`adaptive` beside `gravity` when the vibration comes in bursts. All of it is simulated."""

import itertools
import tempfile
from pathlib import Path

from tests.benchmarks.common import RUN_S, SEEDS, SETTLED_S, data, in_parallel, table
from tests.helpers.scenes.gusts import KINDS, coude_sky, gusty_sky
from tests.helpers.support import rms_nm, simulate, true_nm

COUDE = "M1 to M7, measured combiner"
COLUMNS = ["gravity", "adaptive", "adaptive/gravity", "fallen back (s)"]


def row(name, snr):
    nm, fallen_s = {"gravity": [], "adaptive": []}, 0.0
    with tempfile.TemporaryDirectory() as folder:
        for seed, law in itertools.product(SEEDS, nm):
            if name == COUDE:
                sky = coude_sky(data(), measured_combiner=True)
            else:
                sky = gusty_sky(Path(folder), name, RUN_S, seed)
            frames = simulate(RUN_S, law, seed=seed, snr=snr, **sky)
            nm[law].append(true_nm(frames, SETTLED_S) / 1000)
            fallen_s += frames.fallen_back.sum() * frames.frame_period
    return name, snr, *cells(rms_nm(nm["gravity"]), rms_nm(nm["adaptive"]), fallen_s)


def cells(gravity_nm, adaptive_nm, fallen_s):
    ratio = adaptive_nm / gravity_nm
    return f"{gravity_nm:.1f}", f"{adaptive_nm:.1f}", f"{ratio:.2f}", f"{fallen_s:.1f}"


def main():
    cases = itertools.product([COUDE, *KINDS], (45, 8))
    table(["Sky", "S/N", *COLUMNS], in_parallel(row, cases))
