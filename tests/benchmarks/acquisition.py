"""Starts from far off: does it find the white-light fringe, and does it ever claim another?"""

import itertools

import numpy as np

from tests.benchmarks.common import SEEDS, in_parallel, sky, table
from tests.helpers.scenes.starts import acquire, unsaturated

RANGE_UM = 200
LIMIT_S = 15
SHAPES = ("boxcar", "gaussian")
SNRS = (3, 8, 45, 300)
FIRST_SEED = 31_000  # Tuning used those below, and those from 100,000.
FEW_CHANNELS = {
    "2 channels": ((2.1, 2.3), (0.12, 0.2)),
    "3 channels": ((2.0, 2.2, 2.4), (0.12, 0.2)),
    "4 channels": ((2.0, 2.13, 2.26, 2.39), (0.08, 0.13)),
}
# For the Unit Telescopes, the first null falls within the band on the longest baseline or the next.
NULL_DIAMETERS_MAS = (3.9, 5.8)


def random_start(random, telescopes, reach_um):
    """One or more telescopes, each anywhere within reach."""
    off = random.permutation(telescopes) < random.integers(1, telescopes + 1)
    return (off * random.uniform(-reach_um, reach_um, telescopes)).tolist()


def start(seed, name, snr, shape, reach_um, limit_s=LIMIT_S):
    """`name` is a sky, some channels or a star."""
    random = np.random.default_rng(seed)
    words = name.split(", ")
    sim = {"scenario": random.choice(["ut", "at"])} | unsaturated(snr)
    for word in words:
        if word in FEW_CHANNELS:
            wavelengths_um, widths_um = FEW_CHANNELS[word]
            sim |= {"wavelengths_um": wavelengths_um, "bandwidth_um": random.uniform(*widths_um)}
        elif word == "V = 0.05":
            sim |= unsaturated(snr, 0.05)
        elif word == "near a null":
            sim |= {"star_diameter_mas": random.uniform(*NULL_DIAMETERS_MAS)}
            sim["adu_per_electron"] = unsaturated(snr, 0.2)["adu_per_electron"]
        else:
            sim |= sky(word)
    if "channels" in name:  # Fewer pixels share the light.
        sim["adu_per_electron"] /= 3
    offset_um = random_start(random, 6 if name == "h6" else 4, reach_um)
    if "binary" in name:
        sim["adu_per_electron"] /= 2
    return acquire(limit_s, seed=seed, channel_shape=shape, offset_um=offset_um, **sim)


def survey(names, reaches_um, repeats, first_seed, snrs=SNRS):
    cells = itertools.product(names, snrs, SHAPES, reaches_um, range(repeats))
    cases = [(first_seed + number, *cell[:4]) for number, cell in enumerate(cells)]
    return list(zip(cases, in_parallel(start, cases), strict=True))


def summary(results, reach_um):
    rows = []
    for name in dict.fromkeys(case[1] for case, _ in results):
        ours = [(case, outcome) for case, outcome in results if case[1] == name]
        cells = []
        for faint in (False, True):
            times_s = [o.lock_s for c, o in ours if c[4] == reach_um and (c[2] < 8) == faint]
            in_time = sum(time_s <= LIMIT_S for time_s in times_s)
            cells += [
                f"{in_time} of {len(times_s)}",
                f"{np.median(times_s):.1f}, {max(times_s):.1f}".replace("inf", f"over {LIMIT_S}"),
            ]
        rows.append((name, len(ours), sum(o.false_frames for _, o in ours), *cells))
    header = ["Starts", "False frames", "Locked, S/N 8 up", "median, longest (s)"]
    table(["", *header, "Locked, S/N 3", "median, longest (s)"], rows)


def near_start(name, seed, telescope, distance_um):
    sim = sky(name) if name not in FEW_CHANNELS else {"wavelengths_um": FEW_CHANNELS[name][0]}
    if name in FEW_CHANNELS:
        sim |= {"bandwidth_um": FEW_CHANNELS[name][1][seed % 2], "adu_per_electron": 8}
    offset_um = (distance_um * np.eye(6 if name == "h6" else 4)[telescope]).tolist()
    shape = SHAPES[telescope % 2]
    return acquire(LIMIT_S, seed=seed, snr=45, offset_um=offset_um, channel_shape=shape, **sim)


def far_start(snr, seed, offset_um):
    control = {"search_range_um": 3000}
    return acquire(120, control, seed=seed, snr=snr, offset_um=offset_um)


def timed(label, outcomes):
    times_s = [outcome.lock_s for outcome in outcomes]
    false = sum(outcome.false_frames for outcome in outcomes)
    return label, len(times_s), false, f"{np.median(times_s):.2f}", f"{max(times_s):.2f}"


def main():
    skies = ("ut", "at", "binary", "h6", "measured")
    summary(survey(skies, (RANGE_UM, RANGE_UM, 3 * RANGE_UM), 5, FIRST_SEED), RANGE_UM)
    summary(survey(FEW_CHANNELS, (60, 60, 3 * RANGE_UM), 6, 2 * FIRST_SEED), 60)
    stars = ("V = 0.05", "near a null", "2 channels, V = 0.05", "2 channels, near a null")
    summary(survey(stars, (60, 60, 3 * RANGE_UM), 4, 3 * FIRST_SEED), 60)

    rows = []
    for name in (*skies, *FEW_CHANNELS):
        cases = itertools.product([name], SEEDS, range(4), (-35, -24, 13, 35))
        rows.append(timed(f"Within 35 µm at S/N 45, {name}", in_parallel(near_start, cases)))
    for snr in (45, 8):
        starts_um = [(sign * 1000 * row).tolist() for row in np.eye(4) for sign in (1, -1)]
        starts_um.append([1000, -1000, 0, 500])
        cases = itertools.product([snr], SEEDS, starts_um)
        rows.append(timed(f"1 mm off at S/N {snr}, ut", in_parallel(far_start, cases)))
    table(["Start", "Starts", "False frames", "median (s)", "longest (s)"], rows)
