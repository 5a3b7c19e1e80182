"""An instrument that prints, warns and keeps a pool busy, and a simulator that notes its end."""

import asyncio
import itertools
import json
import multiprocessing
import os
import time
import warnings
from pathlib import Path

import ftcore
from ftcore_sim import SimSettings


def _watched(settings):
    from ftcore_sim.simulator import Simulator

    class Watched(Simulator):
        def close(self):
            Path(os.environ["BUSY_FOLDER"], "volts").write_text(json.dumps(self.volts.tolist()))

    return Watched(settings)


@ftcore.hookimpl
def ftcore_backends():
    return [ftcore.Factory("watched", _watched, SimSettings)]


def _reduce():
    with multiprocessing.Pool(1) as pool:
        pool.apply_async(time.sleep, [600])  # Given up, so the pool sends SIGTERM.
    with multiprocessing.Pool(1) as pool:
        Path(os.environ["BUSY_FOLDER"], "worker").write_text(str(pool.apply(os.getpid)))
        pool.apply(time.sleep, [600])  # Still at work when the program is told to end.


async def _chatter():
    for count in itertools.count():
        print(f"{count:<20000}")
        warnings.warn(f"chatter {count}", stacklevel=1)
        await asyncio.sleep(0.02)


@ftcore.hookimpl
async def ftcore_run(tracker):
    await tracker.wait_for_lock()
    await asyncio.gather(asyncio.to_thread(_reduce), _chatter())
