"""A chain and a star: is each baseline as steady as two telescopes alone, and does a cut heal?"""

import itertools

import numpy as np

from tests.benchmarks.common import SEEDS, in_parallel, table
from tests.helpers.scenes.sparse import CHAIN, STAR, beside_two_telescopes, cut_chain, each_nm
from tests.helpers.scenes.starts import acquire, false_frames
from tests.helpers.support import HALF_FRINGE_UM, tracking

ARRAYS = {"chain of 6": CHAIN, "star of 10": STAR}
SKIES = ("ut", "at", "faint")
RUN_S, SETTLED_S = 14, 7
REACH_UM, LIMIT_S = 150, 60
DARK_S = (1, 10)
HALVES = [0, 12, 14]  # Baselines 1-2, 4-5 and 5-6


def compare(name, sky, seed):
    sim = ARRAYS[name] | {"scenario": sky, "seed": seed}
    return beside_two_telescopes(RUN_S, SETTLED_S, "adaptive", **sim)


def start(name, sky, seed):
    offset_um = np.random.default_rng(seed).uniform(-REACH_UM, REACH_UM, ARRAYS[name]["telescopes"])
    sim = ARRAYS[name] | {"scenario": sky, "seed": seed, "offset_um": offset_um.tolist()}
    return acquire(LIMIT_S, stay_s=0.5, **sim)


def array_row(name, sky):
    cases = [(name, sky, seed) for seed in SEEDS]
    in_array_nm, alone_nm = np.hstack(in_parallel(compare, cases))
    lock_s, false, _ = np.transpose(in_parallel(start, cases))
    return (
        name,
        sky,
        f"{in_array_nm.mean():.0f}",
        f"{alone_nm.mean():.0f}",
        f"{(in_array_nm / alone_nm).max():.2f}",
        f"{lock_s.max():.1f}",
        f"{false.sum():.0f}",
    )


def cut(sky, dark_s, seed):
    _, cut, after = cut_chain("adaptive", dark_s, lit_s=6, freeze=True, scenario=sky, seed=seed)
    return (
        cut.locked[:, [0, 1, 3, 4, 5]].all(axis=1).mean(),
        each_nm(cut, 0)[HALVES].max(),
        after.time_s[tracking(after)].min(initial=np.inf) - after.time_s[0],
        np.abs(after.true_residual_um[-500:].mean(axis=0)).max() > HALF_FRINGE_UM,
        false_frames(after, 2 * HALF_FRINGE_UM),
    )


def cut_row(sky):
    cases = itertools.product([sky], DARK_S, SEEDS)
    locked, nm, joined_s, wrong, false = np.transpose(in_parallel(cut, list(cases)))
    return (
        sky,
        f"{100 * locked.min():.1f}",
        f"{nm.max():.0f}",
        f"{joined_s.max():.2f}",
        f"{wrong.sum():.0f} of {len(wrong)}",
        f"{false.sum():.0f}",
    )


def main():
    header = ["Array", "Sky", "In the array (nm)", "Alone (nm)", "Worst ratio"]
    rows = (array_row(name, sky) for sky in SKIES for name in ARRAYS)
    table([*header, "Longest to lock (s)", "False frames"], rows)
    header = ["Sky", "Halves locked (%)", "Their residual (nm)", "Joined after (s)"]
    table([*header, "On a wrong fringe", "False frames"], map(cut_row, SKIES))
