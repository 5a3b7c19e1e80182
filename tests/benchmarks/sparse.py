import numpy as np

from tests.benchmarks.common import SEEDS, SETTLED_S, in_parallel, table
from tests.helpers.scenes.sparse import CHAIN, STAR, beside_two_telescopes, cut_chain, each_nm
from tests.helpers.scenes.starts import acquire, false_frames
from tests.helpers.support import HALF_FRINGE_UM, tracking

ARRAYS = {"chain of 6": CHAIN, "star of 10": STAR}
LAWS = ("adaptive", "gravity", "integrator")
HALVES = [0, 12, 14]  # Baselines 1-2, 4-5 and 5-6


def residuals(name, law, sky):
    sim = ARRAYS[name] | {"scenario": sky}
    runs = [beside_two_telescopes(20, SETTLED_S, law, seed=seed, **sim) for seed in SEEDS]
    in_array_nm, alone_nm = np.sqrt(np.mean(np.square(runs), axis=0))
    return f"{in_array_nm.mean():.0f} nm, {(in_array_nm / alone_nm).max():.2f}"


def start(name, sky, seed):
    offset_um = np.random.default_rng(seed).uniform(-150, 150, ARRAYS[name]["telescopes"])
    return acquire(60, scenario=sky, seed=seed, offset_um=offset_um.tolist(), **ARRAYS[name])


def cut(law, sky, dark_s, seed):
    _, cut, after = cut_chain(law, dark_s, lit_s=6, freeze=True, scenario=sky, seed=seed)
    back_s = after.time_s[0]
    return (
        cut.locked[:, [0, 1, 3, 4, 5]].all(axis=1).mean(),
        each_nm(cut, 0)[HALVES].max(),
        after.time_s[tracking(after)].min(initial=np.inf) - back_s,
        np.abs(after.true_residual_um[-500:].mean(axis=0)).max() > HALF_FRINGE_UM,
        false_frames(after, 2 * HALF_FRINGE_UM),
    )


def main():
    cells = [(name, sky) for name in ARRAYS for sky in ("ut", "at", "faint")]
    found = in_parallel(residuals, [(name, law, sky) for name, sky in cells for law in LAWS])
    starts = in_parallel(start, [(*cell, seed) for cell in cells for seed in SEEDS])
    starts = np.reshape(starts, (len(cells), len(SEEDS), -1))
    rows = [
        (*cell, *by_law, f"{ran[:, 0].max():.1f}", int(ran[:, 1].sum()))
        for cell, by_law, ran in zip(
            cells, np.reshape(found, (len(cells), -1)), starts, strict=True
        )
    ]
    table(["Array", "Sky", *LAWS, "Slowest lock (s)", "False frames"], rows)

    cells = [(law, sky) for law in LAWS for sky in ("ut", "at")]
    cases = [(*cell, dark_s, seed) for cell in cells for dark_s in (1, 10) for seed in SEEDS]
    runs = np.reshape(in_parallel(cut, cases), (len(cells), -1, 5)).transpose(0, 2, 1)
    rows = [
        (
            *cell,
            f"{locked.min():.1%}",
            f"{nm.max():.0f}",
            f"{s.max():.2f}",
            int(wrong.sum()),
            int(false.sum()),
        )
        for cell, (locked, nm, s, wrong, false) in zip(cells, runs, strict=True)
    ]
    header = ["Law", "Sky", "Halves locked", "Their residual (nm)", "Joined after (s)"]
    table([*header, "Wrong fringes", "False frames"], rows)
