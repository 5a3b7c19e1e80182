"""What it costs to change a setting or the mode while tracking, and to take a background."""

import asyncio
import itertools
import tempfile
from pathlib import Path

import numpy as np

import ftcore
from tests.benchmarks.common import SEEDS, in_parallel, sky, table
from tests.helpers.scenes.changes import Cost, change_mode, change_settings, with_background
from tests.helpers.support import between, rms_nm, tracking

LAWS = ("adaptive", "gravity", "integrator")
CHANGES = {
    **{f"{a} to {b}": ({"law": a}, {"law": b}) for a, b in itertools.permutations(LAWS, 2)},
    "the integrator's gain": ({"law": "integrator"}, {"integrator_gain": 0.5}),
    "gravity's windows": ({"law": "gravity"}, {"group_delay_frames": 80, "closure_frames": 700}),
    "adaptive's order": ({}, {"model_order": 20}),
    "the search range": ({}, {"search_range_um": 3000}),
}
SKIES = ("ut", "at", "binary", "h6", "measured", "faint")
MODES = ("fast", "normal", "slow", "slowest")


def settings_row(name):
    before, after = CHANGES[name]
    cases = list(itertools.product(SKIES, SEEDS))
    costs = [change_settings(before, after, seed=seed, **sky(one)) for one, seed in cases]
    # The same second with no change, under the new settings from the start.
    steady = [
        change_settings(before | after, {"fit_period_s": 5.0}, seed=seed, **sky(one))
        for one, seed in cases
    ]
    ratios = [
        one.just_after_nm / other.just_after_nm for one, other in zip(costs, steady, strict=True)
    ]
    changed, alone = (Cost(*np.sum(runs, axis=0).astype(int)) for runs in (costs, steady))
    return (
        name,
        f"{changed.unlocked_frames} ({alone.unlocked_frames})",
        changed.missed_frames,
        f"{changed.jumps} ({alone.jumps})",
        f"{np.median(ratios):.2f}, {max(ratios):.2f}",
    )


def mode_row(name, snr, modes):
    sim = sky(name) | {"snr": snr, "adu_per_electron": 2.0}
    pairs = itertools.permutations(modes, 2)
    results = [change_mode(*pair, seed=seed, **sim) for pair in pairs for seed in SEEDS]
    times_s, false = zip(*results, strict=True)
    return name, snr, len(results), f"{np.median(times_s):.2f}", f"{max(times_s):.2f}", sum(false)


def background_row(name, flux_e_per_s):
    sim = sky(name) | {"flux_e_per_s": flux_e_per_s, "background_e_per_s": flux_e_per_s}
    sim["adu_per_electron"] = 10.0
    cells, fluxes = [], {}
    with tempfile.TemporaryDirectory() as folder:
        for way in ("perfect", "taken", "ignored"):
            runs = [between(with_background(way, Path(folder), seed=n, **sim), 10) for n in SEEDS]
            cells.append(f"{rms_nm([frames.true_residual_um for frames in runs]):.1f}")
            fluxes[way] = np.array([np.nanmean(frames.flux, axis=0) for frames in runs])
    worst = np.abs(fluxes["taken"] / fluxes["perfect"] - 1).max()
    return name, f"{flux_e_per_s:.0e}", *cells, f"{worst:.1%}"


def empty_row(name, background_e_per_s):
    sim = sky(name) | {"flux_e_per_s": 0, "background_e_per_s": background_e_per_s}
    locked = [
        sum(
            int(with_background(way, None, 30, seed=n, **sim).locked.any(axis=1).sum())
            for n in SEEDS
        )
        for way in ("taken", "ignored")
    ]
    return name, f"{background_e_per_s:.0e}", *locked


async def live_row(changes):
    """The frames missed within 20 of each change, beside as many stretches with no change."""
    settings = ftcore.Settings(realtime={"priority": 50}, sim={"scenario": "at"})
    async with ftcore.FringeTracker(settings) as tracker:
        await tracker.start()
        await tracker.wait_for_lock(30)
        await tracker.sleep(2)
        blocks, starts, relocks_s = tracker.telemetry(200_000), [], []
        for law in itertools.islice(
            itertools.cycle(("gravity", "integrator", "adaptive")), changes
        ):
            starts.append(await tracker.configure({"law": law}))
            await tracker.sleep(0.5)
        frames = ftcore.Telemetry.join(blocks.drain())
        for mode in ("slow", "fast", "slowest", "normal") * 3:
            asked_s = tracker.status.time_s
            await tracker.set_mode(mode)
            await tracker.wait_for_lock(30)
            relocks_s.append(tracker.status.time_s - asked_s)
            await tracker.sleep(0.5)

    def missed_near(shift):
        near = np.add.outer(starts, np.arange(-20, 20) + shift)
        return int((~np.isin(near, frames.frame)).sum())

    unlocked = int((~tracking(frames)).sum())
    return changes, missed_near(0), missed_near(200), unlocked, f"{max(relocks_s):.2f}"


def live():
    header = ["Changes of law", "Missed at them", "Missed between", "Out of lock"]
    table([*header, "Longest change of mode (s)"], [asyncio.run(live_row(30))])


def lockstep():
    header = ["Change", "Frames out of lock", "Missed", "Jumps", "Residual: median, worst"]
    table(header, in_parallel(settings_row, [(name,) for name in CHANGES]))
    cases = [(name, snr, MODES) for name in ("at", "measured") for snr in (45, 8)]
    cases += [(name, 20, MODES[:3]) for name in ("ut", "binary", "h6")]
    header = ["Sky", "S/N in `normal`", "Changes", "median (s)", "longest (s)", "False frames"]
    table(header, in_parallel(mode_row, cases))
    cases = itertools.product(("ut", "at", "measured"), (1e7, 3e5, 5e4))
    header = ["Sky", "e⁻/s of each", "Perfect dark", "Taken", "Ignored", "Flux error, taken"]
    table(header, in_parallel(background_row, cases))
    cases = itertools.product(("at", "h6", "measured"), (1e4, 1e7))
    table(["Empty sky", "e⁻/s", "Locked frames, taken", "ignored"], in_parallel(empty_row, cases))


def main():
    lockstep()
    live()
