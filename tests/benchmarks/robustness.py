"""`adaptive` when the actuators are not what the calibration says."""

import numpy as np

from ftcore.events import Recovered
from tests.benchmarks.common import RUN_S, SEEDS, data, in_parallel, residual_nm, sky, table
from tests.helpers.support import measured_taps, simulate


def gain_error(name, snr):
    sims = [sky(name) | {"snr": snr, "real_actuator_gain": gain} for gain in (1, 0.85, 1.15)]
    right, low, high = (residual_nm("adaptive", sim) for sim in sims)
    return name, snr, f"{low / right - 1:+.1%}", f"{high / right - 1:+.1%}"


def tap_set(date, taps):
    unknown = sky("measured") | {"real_actuator_response": taps}
    events = []
    frames = simulate(RUN_S, events_to=events, seed=SEEDS[0], **unknown)
    told = [np.mean(one.extra_latency_frames) for one in events if isinstance(one, Recovered)]
    return (
        date,
        f"{residual_nm('adaptive', sky('measured') | {'actuator_response': taps}):.1f}",
        f"{residual_nm('adaptive', unknown):.1f}",
        f"{frames.fallen_back.sum() * frames.frame_period:.1f}",
        f"{told[-1]:+.1f}" if told else "",
    )


def main():
    cases = [("measured", 45), ("ut", 45), ("ut", 8), ("at", 8), ("at", 3)]
    table(["Sky", "S/N", "gain −15 %", "gain +15 %"], in_parallel(gain_error, cases))
    header = [
        "Piezos of",
        "calibrated (nm)",
        "taken for 2024's (nm)",
        "fallen back (s)",
        "latency found (frames)",
    ]
    table(header, in_parallel(tap_set, measured_taps(data()).items()))
