"""Finding the white-light fringe, and staying on it."""

import numpy as np

from tests.benchmarks.common import SEEDS, in_parallel, sky, table
from tests.helpers.support import (
    PERIOD_S,
    between,
    dark,
    jump,
    jumps,
    rms_nm,
    simulate,
    tracking,
    wrong_fringe_ms,
)

PATTERNS = ([2], [1, 3], [4], [2, 3])
JUMPS = [jump(8 + n, PATTERNS[n % 4], (-1) ** (n // 2)) for n in range(12)]
GAPS = [dark(8 + n, (50, 100, 200, 400)[n // 4] * PERIOD_S, [n % 4 + 1]) for n in range(16)]


def after_jumps(law, snr):
    runs = [
        simulate(21, law, freeze_at_s=6, events=JUMPS, snr=snr, seed=s, **sky("measured"))
        for s in SEEDS
    ]
    times = [wrong_fringe_ms(run, event["at_s"]) for run in runs for event in JUMPS]
    corrections = f"{sum(map(jumps, runs))} of {len(times)}"
    return law, snr, f"{np.median(times):.1f}", f"{max(times):.1f}", corrections


def false_corrections(law, seconds, snr, water):
    sim = sky("measured") | {"snr": snr, "water_mol_per_m2": water}
    runs = (simulate(seconds, law, freeze_at_s=2, seed=seed, **sim) for seed in SEEDS)
    return law, snr, water, f"3 × {seconds} s", sum(map(jumps, runs))


def after_darkness(name, snr):
    returns_ms, others = [], []
    for seed in SEEDS:
        frames, calm = (
            simulate(24, freeze_at_s=6, events=e, snr=snr, seed=seed, **sky(name))
            for e in (GAPS, [])
        )
        for gap in GAPS:
            back_s = gap["at_s"] + gap["duration_s"]
            unlocked = np.flatnonzero(~tracking(between(frames, back_s, back_s + 0.5)))
            locked_ms = 1000 * PERIOD_S * (unlocked.max(initial=-1) + 1)
            returns_ms.append(max(wrong_fringe_ms(frames, back_s), locked_ms))
            rest = [
                gap["telescopes"][0] not in pair
                for pair in ((1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4))
            ]
            spells = (between(run, gap["at_s"], back_s + 0.1) for run in (frames, calm))
            others.append([rms_nm(spell.true_residual_um[:, rest]) for spell in spells])
    gapped, undisturbed = np.sqrt(np.mean(np.square(others), axis=0))
    return (
        name,
        snr,
        f"{np.median(returns_ms):.0f}",
        f"{max(returns_ms):.0f}",
        f"{gapped / undisturbed:.2f}",
    )


def lock_time(law, snr):
    times = []
    for seed in SEEDS:
        for telescope in range(4):
            offset_um = (35 * (-1) ** seed * np.eye(4)[telescope]).tolist()
            frames = simulate(15, law, offset_um=offset_um, snr=snr, seed=seed, **sky("measured"))
            central = tracking(frames) & (np.abs(frames.true_residual_um).max(axis=1) < 1.1)
            times.append(frames.time_s[central].min(initial=np.inf))
    return law, snr, f"{np.median(times):.2f}", f"{max(times):.2f}"


def main():
    cases = [(law, snr) for law in ("gravity", "adaptive") for snr in (45, 8, 3)]
    table(["Law", "S/N", "median (s)", "longest (s)"], in_parallel(lock_time, cases))
    table(
        ["Law", "S/N", "median (ms)", "longest (ms)", "corrections"],
        in_parallel(after_jumps, cases),
    )
    cases = [("gravity", 100, 45, 0), ("gravity", 100, 45, 1.5)]
    cases += [("adaptive", s, snr, w) for s, w in ((600, 0), (100, 1.5)) for snr in (45, 8, 3)]
    table(
        ["Law", "S/N", "water (mol/m²)", "frozen for", "false corrections"],
        in_parallel(false_corrections, cases),
    )
    cases = [("measured", 45), ("ut", 45), ("at", 8)]
    table(
        ["Sky", "S/N", "median (ms)", "longest (ms)", "other baselines"],
        in_parallel(after_darkness, cases),
    )
