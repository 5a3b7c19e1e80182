"""The server and the recorder under load. Run it alone on the machine."""

import asyncio
import contextlib
import os
import re
import socket
import tempfile
import time
from urllib.parse import urlsplit

import numpy as np
from websockets.asyncio.client import connect

import ftcore
from ftcore.local.timing import Tally, time_empty_loop
from tests.benchmarks.common import table
from tests.helpers.fuzzing import schemathesis
from tests.helpers.processes import Process, until
from tests.helpers.support import resident_mb

CLIENTS, WINDOW_S, REPEATS = 10, 10, 8
COLUMNS = "frame,residual_um,group_delay_um,snr,flux,actuator_um"


async def follow(url, frames):
    """Half of the clients take every column through `connect`, and half take JSON."""

    async def linked(index):
        async with ftcore.connect(url) as tracker:
            async for block in tracker.telemetry():
                frames[index] += block.frames

    async def plain(index):
        address = f"{url.replace('http', 'ws')}/api/telemetry?columns={COLUMNS}"
        async with connect(address, proxy=None, max_size=None) as stream:
            async for message in stream:
                frames[index] += message.partition("]")[0].count(",")

    await asyncio.gather(*((linked, plain)[index % 2](index) for index in range(CLIENTS)))


def never_reading(url):
    address = urlsplit(url)
    mute = socket.create_connection((address.hostname, address.port))
    mute.sendall(
        f"GET /api/telemetry?columns={COLUMNS} HTTP/1.1\r\nHost: {address.netloc}\r\n"
        "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
        "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n".encode()
    )
    assert mute.recv(12) == b"HTTP/1.1 101"
    return mute


async def load(folder):
    """An empty loop runs beside the real one, so that both meet the same load at the same time."""
    frames, rows = np.zeros(CLIENTS, int), []
    settings = ftcore.Settings(realtime={"priority": 50})
    with Process("serve", f"--record={folder}") as loop:
        loop.says("tracking")
        following = asyncio.create_task(follow(loop.url, frames))
        await asyncio.sleep(WINDOW_S)
        for _ in range(REPEATS):
            counts = []

            def wait(seconds, counts=counts):
                with never_reading(loop.url):  # The server drops one that ignores its pings.
                    counts.append(loop.api("status")["missed_frames"])
                    time.sleep(seconds)
                    counts.append(loop.api("status")["missed_frames"])

            tally, before = Tally(), (frames.copy(), time.monotonic())
            await asyncio.to_thread(time_empty_loop, settings, WINDOW_S, tally, wait)
            rate = (frames - before[0]).min() / (time.monotonic() - before[1])
            rows.append(
                (counts[-1] - counts[0], tally.missed_frames, resident_mb(loop.process.pid), rate)
            )
        assert not following.done(), following.result()
        following.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await following
    names = ("Frames missed", "by an empty loop", "Resident MB", "Slowest client, rows a second")
    columns = zip(names, np.transpose(rows), strict=True)
    header = [f"Each {WINDOW_S} s", *range(1, REPEATS + 1)]
    table(header, [(name, *(f"{value:.0f}" for value in values)) for name, values in columns])


def leases():
    rows = []
    for name, number in (("killed", 9), ("frozen with SIGSTOP", 19)):
        with Process("serve") as loop:
            exposing = ("attach", loop.url, "--plugin=gra4mat", "--set=gra4mat.exposure_s=500")
            with Process(*exposing) as instrument:
                until(lambda: not loop.api("status")["mobility"], "an exposure")
                started = time.monotonic()
                instrument.process.send_signal(number)
                until(lambda: loop.api("status")["mobility"], "mobility")
                rows.append((name, f"{time.monotonic() - started:.2f} s"))
    table(["An exposing client is", "Mobility is back after"], rows)


def main():
    os.environ["FTCORE_SERVER__PORT"] = "0"
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(load(folder))
        leases()
        print(re.search(r"\d+ generated.*", schemathesis(folder, "--max-examples=100"))[0])
