"""Streams that other programs write: a sloppy camera in C, and xaosim. It takes the wall clock."""

import contextlib
import tempfile
import time
from pathlib import Path

from tests.benchmarks.common import in_parallel, table
from tests.helpers.processes import until
from tests.helpers.streams import hammer
from tests.helpers.streams.xaosim_night import SHORT_STROKE, Night, frames_to_lock
from tests.helpers.support import rms_nm

READS, CARELESS_READS, PERIOD_S = 1_000_000, 100_000, 2e-4


def reads(name):
    with tempfile.TemporaryDirectory() as built, tempfile.TemporaryDirectory(dir="/dev/shm") as shm:
        writing = hammer.build("writer", built), Path(shm), hammer.ORDERS[name], PERIOD_S
        with hammer.written_streams(*writing) as (streams, _):
            careless = hammer.careless_faults(streams, CARELESS_READS)
            first = streams[0].count()
            with hammer.camera_port(Path(shm), streams, PERIOD_S) as port:
                torn, mismatched, unread = hammer.faults(port, READS)
            passed_over = 1 - (READS - unread) / (streams[0].count() - first)
    return name, f"{READS - unread:,}", torn, mismatched, f"{passed_over:.1%}", *careless


def xaosim(name, isio):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder, contextlib.ExitStack() as serving:
        night = Night(Path(folder))
        with night.bench():
            night.calibrate(**isio)
            server = serving.enter_context(night.serve())
            until(lambda: server.api("status")["model_fits"] > 1, "two fits")
            true_nm = rms_nm(night.residuals_um(2000)[-2000:])
            floor_nm = 1000 * night.noise_floor_um()
        time.sleep(1)
        with night.bench():
            again_s = frames_to_lock(night.residuals_um(2000)) * night.period_s
    figures = f"{true_nm:.1f}", f"{floor_nm:.1f}", f"{true_nm / floor_nm:.2f}", f"{again_s:.2f}"
    return name, f"{1 / night.period_s:.0f}", *figures


def main():
    benches = {"±6 µm": {"max_volts": 1.0}, "±2.4 µm, and delay lines": SHORT_STROKE}
    header = ["Mirrors", "Hz", "True residual (nm)", "Noise floor (nm)", "Ratio"]
    table([*header, "Locked again after kill -9 (s)"], [xaosim(*one) for one in benches.items()])
    header = ["Order of writing", "Reads", "Torn", "Mismatched", "Frames passed over"]
    header += [f"Careless reader: {what}" for what in ("torn", "mismatched")]
    table(header, map(reads, hammer.ORDERS))
    table(header, in_parallel(reads, zip(hammer.ORDERS), len(hammer.ORDERS)))  # all at once
