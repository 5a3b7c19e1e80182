"""The faintest star that each law holds, on the `at` sky."""

import numpy as np

from tests.benchmarks.common import SEEDS, in_parallel, table
from tests.helpers.support import HALF_FRINGE_UM, between, simulate, tracking

STEP_MAG = 0.1
FIRST_MAG = {1.1e-3: 9.3, 3.3e-3: 10.5, 1e-2: 11.7}
LAWS = ("integrator", "gravity", "adaptive")


def flux_e_per_s(magnitude, scenario):
    """K = 5.24 gives 1e7 e⁻/s on a Unit Telescope, and an Auxiliary is 2.5 mag behind."""
    return 1e7 * 10 ** (-0.4 * (magnitude + {"ut": 0, "at": 2.5}[scenario] - 5.24))


def locked_share(law, period_s, magnitude, scenario="at", **sim):
    """Tracking and truly within half a fringe, from frame 10,000 to 30,000."""
    flux = flux_e_per_s(magnitude, scenario)
    sim |= {"scenario": scenario, "frame_period_s": period_s, "flux_e_per_s": flux}
    shares = []
    for seed in SEEDS:
        frames = between(simulate(30_000 * period_s, law, seed=seed, **sim), 10_000 * period_s)
        central = np.abs(frames.true_residual_um).max(axis=1) < HALF_FRINGE_UM
        shares.append(np.mean(tracking(frames) & central))
    return np.mean(shares)


def faintest(law, period_s):
    magnitude = FIRST_MAG[period_s]
    while locked_share(law, period_s, magnitude) < 0.9:
        magnitude -= 5 * STEP_MAG
    while locked_share(law, period_s, magnitude + STEP_MAG) >= 0.9:
        magnitude += STEP_MAG
    return f"{magnitude:.1f}"


def main():
    found = in_parallel(faintest, [(law, period_s) for period_s in FIRST_MAG for law in LAWS])
    rows = [(f"{1 / p:.0f} Hz", *found[3 * n : 3 * n + 3]) for n, p in enumerate(FIRST_MAG)]
    table(["Frame rate", *LAWS], rows)
