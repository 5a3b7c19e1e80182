import logging
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.helpers.scenes.gusts import coude_sky
from tests.helpers.support import measured_data, measured_sky, simulate, true_nm

# Constants in the product were tuned on seeds 0 and 100 and up, which are not reported.
SEEDS = (1, 2, 3)
RUN_S, SETTLED_S = 32, 12
INTEGRATOR_GAINS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3)

logging.getLogger("ftcore").setLevel(logging.ERROR)


def data():
    return measured_data() or sys.exit("set FTCORE_TEST_DATA to the folder of measured data")


def sky(name):
    if name == "M1 to M7":
        return coude_sky(data())
    return measured_sky(data()) if name == "measured" else {"scenario": name}


def in_parallel(function, cases, workers=None):
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def residual_nm(law, sim, **control):
    """The true residual over every baseline, frame and seed."""
    runs = [simulate(RUN_S, law, control=control, seed=seed, **sim) for seed in SEEDS]
    return float(np.sqrt(np.mean([true_nm(frames, SETTLED_S) ** 2 for frames in runs])))


def best_integrator(sim):
    """(nm, gain), with the gain chosen on the very seeds that are reported."""
    return min((residual_nm("integrator", sim, integrator_gain=g), g) for g in INTEGRATOR_GAINS)


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
