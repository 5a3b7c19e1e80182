"""What vibration sensors gain `adaptive`, and what they cost when they lie. All is simulated."""

import functools
import itertools
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.bound import bound_nm
from tests.benchmarks.common import SEEDS, data, in_parallel, residual_nm, table
from tests.benchmarks.depth import STEP_MAG, locked_share
from tests.helpers.support import (
    HALF_FRINGE_UM,
    PERIOD_S,
    between,
    dark,
    jumps,
    measured_sensors,
    rms_nm,
    simulate,
    tracking,
    wrong_fringe_ms,
)

SNRS = (45, 8, 3)
NO_SENSORS = {"unsensed": list(range(1, 13))}
UT = {"scenario": "ut"}
SEES_MOST = UT | {"accelerometers": [{"share": 0.8}]}
PURE_NOISE = {"accelerometers": [{"share": 0}] * 12}
READOUTS = {
    "All sensors": {},
    "M7 unsensed": {"unsensed": [12]},
    "30 % of noise": {"noise": 0.3},
    "One frame late": {"latency_s": PERIOD_S},
}
FAULT_S, STRONGEST = 11, [21]  # M4 of UT2
FAULTS = {
    "The strongest channel dies": {"kind": "dead", "channels": STRONGEST},
    "It changes sign": {"kind": "reversed", "channels": STRONGEST},
    "It turns to noise": {"kind": "noise", "channels": STRONGEST},
    "All change sign": {"kind": "reversed"},
    "All glitch ten times a second": {"kind": "glitch", "every_s": 0.1},
    "The source stops": {"kind": "stop"},
}
GAP_FRAMES = (10, 18, 50, 400)
FIRST_MAG = 12.0


def record_sky(array="T2359", **more):
    record = measured_sensors(data(), array, gain_spread=100) | more
    return {"scenario": "quiet", "sensor_record": record}


def runs(seconds, snr, sim, **more):
    return [simulate(seconds, snr=snr, seed=seed, **sim, **more) for seed in SEEDS]


def nm(blocks, start_s, end_s=np.inf):
    return rms_nm([rms_nm(between(one, start_s, end_s).true_residual_um) / 1000 for one in blocks])


def over(these, those, *span_s):
    return f"{nm(these, *span_s) / nm(those, *span_s):.2f}"


def beside(these, those, *span_s):
    return f"{over(these, those, *span_s)} ({nm(these, *span_s):.0f} of {nm(those, *span_s):.0f})"


def unlocked_frames(blocks, start_s):
    """Those that do not say `tracking`, or are truly over half a fringe off."""
    after = [between(one, start_s) for one in blocks]
    central = [np.abs(one.true_residual_um).max(axis=1) < HALF_FRINGE_UM for one in after]
    return sum(np.sum(~(tracking(one) & ok)) for one, ok in zip(after, central, strict=True))


def on_records(snr):
    """Two records end to end last 20 s, so no fit has seen what it is scored on."""
    cells = {}
    with tempfile.TemporaryDirectory() as folder:
        joined = Path(folder) / "joined.npy"
        with np.load(measured_sensors(data())["file"]) as records:
            pair = [records[name] - np.median(records[name], axis=0) for name in ("T2359", "T0000")]
        np.save(joined, np.concatenate(pair))
        without = runs(15, snr, record_sky(None, file=joined, **NO_SENSORS))
        for name, readout in READOUTS.items():
            sensed = runs(15, snr, record_sky(None, file=joined, **readout))
            cells[f"{name}, unseen"] = beside(sensed, without, 11)
            if not readout:
                cells["The same, from 7 to 10 s"] = beside(sensed, without, 7, 10)
    for name, array in (("23:59", "T2359"), ("00:00", "T0000"), ("17:59", "T1759")):
        sensed, without = (runs(22, snr, record_sky(array, **one)) for one in ({}, NO_SENSORS))
        cells[f"All sensors, {name} looped"] = beside(sensed, without, 12)
        lost = (unlocked_frames(one, 12) for one in (sensed, without))
        cells[f"Frames out of lock, {name}"] = "{} ({})".format(*lost)
    return cells


def on_lines(snr):
    plain, sensed = UT | {"snr": snr}, SEES_MOST | {"snr": snr}
    without_nm, sensed_nm = residual_nm("adaptive", plain), residual_nm("adaptive", sensed)
    noise_nm = residual_nm("adaptive", plain | PURE_NOISE)
    plain_bound_nm, sensed_bound_nm = bound_nm(plain), bound_nm(sensed)
    return {
        "Without sensors, and its bound (nm)": f"{without_nm:.1f}, {plain_bound_nm:.1f}",
        "With them, and its bound (nm)": f"{sensed_nm:.1f}, {sensed_bound_nm:.1f}",
        "Ratio, and that of the bounds": (
            f"{sensed_nm / without_nm:.2f}, {sensed_bound_nm / plain_bound_nm:.2f}"
        ),
        "Ratio for 48 channels of pure noise": f"{noise_nm / without_nm:.3f}",
    }


def faintest(sim):
    magnitude, share = FIRST_MAG, functools.partial(locked_share, "adaptive", PERIOD_S, **sim)
    while share(magnitude) < 0.9:
        magnitude -= 5 * STEP_MAG
    while share(magnitude + STEP_MAG) >= 0.9:
        magnitude += STEP_MAG
    return f"{magnitude:.1f}"


def after_faults(snr):
    end_s = FAULT_S + 12
    without, cells = runs(end_s, snr, record_sky(**NO_SENSORS)), {}
    for name, fault in FAULTS.items():
        sensed = runs(end_s, snr, record_sky(), sensor_faults=[fault | {"at_s": FAULT_S}])
        worst = max(over(sensed, without, start, start + 1) for start in range(FAULT_S, end_s))
        slips = sum(jumps(between(one, FAULT_S)) for one in sensed)
        lost = unlocked_frames(sensed, FAULT_S)
        cells[name] = f"{worst}, {over(sensed, without, FAULT_S + 10)}, {lost + slips}"
    return cells


def in_gaps(sim):
    """For each length: the rms in the dark and in the next 30 ms, and the mean time to be back."""
    gaps = [dark(7 + 0.7 * n, frames * PERIOD_S) for n, frames in enumerate(12 * GAP_FRAMES)]
    blocks, figures = runs(gaps[-1]["at_s"] + 1, 8, sim, events=gaps, freeze_at_s=6), []
    for run, gap in itertools.product(blocks, gaps):
        back_s = gap["at_s"] + gap["duration_s"]
        unlocked = np.flatnonzero(~tracking(between(run, back_s, back_s + 0.25)))
        locked_ms = 1000 * PERIOD_S * (unlocked.max(initial=-1) + 1)
        spells = nm([run], gap["at_s"], back_s), nm([run], back_s, back_s + 0.03)
        figures.append((*np.square(spells), max(wrong_fringe_ms(run, back_s, 0.25), locked_ms)))
    means = np.reshape(figures, (-1, len(GAP_FRAMES), 3)).mean(axis=0)
    return np.c_[np.sqrt(means[:, :2]), means[:, 2]]


def through_the_dark():
    skies = {
        "23:59 record": (record_sky(), record_sky(**NO_SENSORS)),
        "`ut`, 80 % seen": (SEES_MOST, UT),
        "`ut`, all seen with 2 % of noise": (UT | {"accelerometers": [{"noise": 0.02}]}, UT),
    }
    results = in_parallel(in_gaps, [(sim,) for pair in skies.values() for sim in pair])
    rows = [
        (name, frames, *map("{:.0f} ({:.0f})".format, sensed, without))
        for name, *pair in zip(skies, results[::2], results[1::2], strict=True)
        for frames, sensed, without in zip(GAP_FRAMES, *pair, strict=True)
    ]
    table(["Sky", "Dark frames", "In the dark (nm)", "Next 30 ms (nm)", "Back after (ms)"], rows)


def by_snr(title, column, snrs=SNRS):
    columns = in_parallel(column, [(snr,) for snr in snrs])
    rows = [(name, *(one[name] for one in columns)) for name in columns[0]]
    table([title, *(f"S/N {snr}" for snr in snrs)], rows)


def main():
    by_snr("Measured records", on_records)
    by_snr("`ut`", on_lines)
    magnitudes = in_parallel(faintest, [(UT,), (SEES_MOST,)])
    print("The faintest K on `ut`: {} without sensors, and {} with them.\n".format(*magnitudes))
    by_snr("Fault", after_faults, (45, 3))
    through_the_dark()
