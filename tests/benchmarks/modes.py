"""Is the advised mode the best? Each run gives one mode's true residual, and the advice from it."""

import asyncio
import functools
import itertools
import json
import os
from pathlib import Path

from ftcore.testing import record, simulated_tracker
from tests.benchmarks.common import SEEDS, data, table
from tests.helpers.scenes.gusts import coude_sky
from tests.helpers.support import true_nm

MODES = ("fast", "normal", "slow", "slowest")
MAGNITUDES = range(3, 12)
BACKGROUND_E_PER_S = 2e4  # as bright as K = 12 on a Unit Telescope, or 9.5 on an Auxiliary
SETTLING_S = MEASURED_S = 10.0
TOLERANCE = 1.15
# sky, law, magnitudes, seeds
GRIDS = (
    ("ut", "adaptive", MAGNITUDES, SEEDS),
    ("at", "adaptive", MAGNITUDES, SEEDS),
    ("M1 to M7", "adaptive", MAGNITUDES, SEEDS[:1]),
    ("at", "gravity", (4, 6, 8, 10), SEEDS[:1]),
    ("at", "integrator", (4, 6, 8, 10), SEEDS[:1]),
)


async def observe(sky, law, magnitude, seed, mode):
    sim = coude_sky(data()) if sky == "M1 to M7" else {"scenario": sky}
    sim |= {"seed": seed, "mode": mode, "flux_e_per_s": 0, "background_e_per_s": BACKGROUND_E_PER_S}
    async with simulated_tracker(sim=sim, control={"law": law}) as tracker:
        await tracker.take_background(1.0)
        tracker.backend.set_star(magnitude=magnitude)
        await tracker.set_target("star")
        await tracker.start()
        await tracker.sleep(SETTLING_S)
        advice = tracker.status.best_mode
        return true_nm(await record(tracker, MEASURED_S), 0), advice


@functools.cache
def run(*case):
    """(nm, advice). With FTCORE_MODES_CACHE naming a folder, no run is made twice."""
    folder = os.environ.get("FTCORE_MODES_CACHE")
    path = folder and Path(folder) / f"{'_'.join(map(str, case))}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    result = asyncio.run(observe(*case))
    if path:
        path.write_text(json.dumps(result))
    return result


def excesses(*case):
    """For each starting mode, the advised mode's residual over the best one's."""
    nm = {mode: run(*case, mode)[0] for mode in MODES}
    return [nm.get(run(*case, mode)[1], float("inf")) / min(nm.values()) for mode in MODES]


def row(sky, law, magnitude, seeds):
    runs = {mode: [run(sky, law, magnitude, seed, mode) for seed in seeds] for mode in MODES}
    medians = [sorted(nm for nm, _ in runs[mode])[len(seeds) // 2] for mode in MODES]
    advice = [one for _, one in itertools.chain(*runs.values())]
    counts = ", ".join(f"{one} {advice.count(one)}" for one in (*MODES, None) if one in advice)
    ratios = [one for seed in seeds for one in excesses(sky, law, magnitude, seed)]
    return [magnitude, *(f"{nm:.0f}" for nm in medians), counts, f"{max(ratios):.2f}"], ratios


def main():
    for sky, law, magnitudes, seeds in GRIDS:
        rows, ratios = zip(*(row(sky, law, one, seeds) for one in magnitudes), strict=True)
        good = [ratio <= TOLERANCE for ratio in itertools.chain(*ratios)]
        print(f"{sky}, {law}: within 15 % of the best in {sum(good)} of {len(good)}\n")
        table(["K", *(f"{mode} (nm)" for mode in MODES), "Advised", "Worst over best"], rows)
