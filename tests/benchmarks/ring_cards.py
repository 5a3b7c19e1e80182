"""Four nodes on separate copies of the ring, in every order, with 1 % of writes lost."""

import asyncio
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np

import ftcore
from tests.benchmarks.common import table
from tests.helpers.ring import cards
from tests.helpers.ring.apart import SETPOINT_UM, Apart
from tests.helpers.ring.fibre import Fibre
from tests.helpers.ring.nodes import ROLES

LOSS, DELAY_S = 0.01, 0.0002
# Each store traps, which takes some µs, so a live run has nine times the usual frame period.
# Its sky is slowed as much.
LIVE = {"frame_period_s": 0.01, "tau0_ms": 36.0, "wind_m_per_s": 1.1}
LOCKSTEP = {"lockstep": True}
RUNS = [(1, LIVE), (4, LIVE), (4, LOCKSTEP)]
TOLERANCE_UM, PATIENCE_S = 0.15, 120


async def trial(fibre, order, sim):
    """In lockstep, a model has to come from the fitter as well."""
    async with asyncio.timeout(PATIENCE_S), Apart(fibre, **sim) as ring:
        await ring.start(order)
        moved_um, frames = await ring.steer()
        steered_s = time.monotonic() - ring.last_start_s
        error_um = np.abs(moved_um - SETPOINT_UM).max()
        assert error_um < TOLERANCE_UM, f"the paths moved by {moved_um}"
        if sim.get("lockstep"):
            await ring.await_model()
        await ring.nodes["instrument"].wait_for_lock(30)
        assert ring.nodes["loop"].status.setpoint == SETPOINT_UM
    assert not any(card.other_stores for card in fibre.cards.values())
    missed = 1 - (~frames.silent).sum() / (frames.frame[-1] - frames.frame[0] + 1)
    return steered_s, 1000 * error_um, 100 * missed, 100 * fibre.lost_packets / fibre.packets


def every_order(packet_words, sim):
    runs, orders = [], list(itertools.permutations(ROLES))
    for seed, order in enumerate(orders, start=1):
        with (
            tempfile.TemporaryDirectory() as name,
            Fibre(Path(name), LOSS, packet_words, DELAY_S, seed) as fibre,
        ):
            try:
                runs.append(asyncio.run(trial(fibre, order, sim | {"seed": seed})))
                print(*order, np.round(runs[-1], 2), flush=True)
            except (AssertionError, TimeoutError, ftcore.FtcoreError) as error:
                print(*order, "failed:", repr(error), flush=True)
    spreads = [f"{np.median(one):.1f}, {max(one):.1f}" for one in zip(*runs, strict=True)]
    time_is = "lockstep" if sim.get("lockstep") else "live"
    return [packet_words, time_is, f"{len(runs)} of {len(orders)}", *spreads]


def main():
    with tempfile.TemporaryDirectory() as name, cards.plugged(cards.build(Path(name))):
        rows = [every_order(*run) for run in RUNS]
    figures = ["At the setpoint (s)", "Its error (nm)", "Frames missed (%)", "Packets lost (%)"]
    table(["Words in a packet", "Time", "Orders that work", *figures], rows)
