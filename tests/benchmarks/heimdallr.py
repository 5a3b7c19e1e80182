"""Two images, mirrors of ±2.4 µm and slow delay lines: how soon does it lock, and does it stay?"""

import itertools

import numpy as np

from tests.benchmarks.acquisition import random_start
from tests.benchmarks.common import in_parallel, table
from tests.helpers.scenes.short_stroke import HEIMDALLR, LAGGING, SMALL_TELESCOPES, arrive, judge

FIRST_SEED = 48_000  # Tuning used those below.
REACH_UM, LIMIT_S, STAY_S = 60, 30, 8
SNRS = (5, 12, 45)
SKIES = ({}, SMALL_TELESCOPES)
TILTED = {"tip_tilt_rms": 0.25}
# Rates in kHz, settings of the simulator, and of the control law.
ROWS = {
    "As it is": ((1, 2), {}, {}),
    "λ/4D of tip-tilt": ((1, 2), TILTED, {}),
    "Lines 100 ms late, silent": ((1, 2), LAGGING, {}),
    "Both": ((1,), TILTED | LAGGING, {}),
    "`offload_time_s` = 2": ((1,), {}, {"offload_time_s": 2}),
}


def starts():
    """Every row has the same ones. In a third of them, every telescope is 60 µm off."""
    for number, (_, snr, sky) in enumerate(itertools.product(range(2), SNRS, SKIES)):
        random = np.random.default_rng(seed := FIRST_SEED + number)
        offset_um = random_start(random, 4, REACH_UM)
        if number % 6 in (number // 6, 3 + number // 6):
            offset_um = (
                REACH_UM * random.permutation([1, -1, *random.choice([1, -1], 2)])
            ).tolist()
        yield sky | {"seed": seed, "snr": snr, "offset_um": offset_um}


def visit(sim, control):
    return judge(arrive(LIMIT_S, STAY_S, control, **sim))


def row(name, khz, sim, control):
    sims = [HEIMDALLR | start | sim | {"frame_period_s": 1e-3 / khz} for start in starts()]
    visits = in_parallel(visit, [(one, control) for one in sims])
    lock_s, share, wrong, false, residual_nm = np.transpose(visits)
    snr, large = np.transpose([(one["snr"], "aperture_m" not in one) for one in sims])
    return (
        name,
        khz,
        f"{(lock_s <= 15).sum()} of {len(sims)}",
        f"{np.median(lock_s):.1f}, {lock_s.max():.1f}",
        f"{100 * share.mean():.1f}, {100 * share.min():.1f}",
        f"{wrong.sum():.0f}, {false.sum():.0f}",
        *(f"{residual_nm[(snr == one) & (large == 1)].mean():.0f}" for one in (45, 5)),
    )


def main():
    header = ["", "kHz", "Locked in 15 s", "Median, longest (s)", "Then locked: mean, least (%)"]
    header += ["Wrong, false frames", "S/N 45 (nm)", "S/N 5 (nm)"]
    rows = (row(name, khz, *rest) for name, (rates, *rest) in ROWS.items() for khz in rates)
    table(header, rows)
