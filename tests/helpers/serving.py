"""A simulated tracker behind the server or the ring, in this process."""

import contextlib

import httpx

import ftcore
from ftcore.server import create_app
from ftcore.server.hosting import address_of, listen, serving
from ftcore.testing import simulated_tracker
from tests.helpers.unblocked import simulated, unblocked

WAYS = ("embedded", "url", "ring", "blocking")
# Both ends share one event loop here, and a busy machine must not look like a death.
PATIENT_RING = {"timeout_s": 30}


@contextlib.asynccontextmanager
async def served(*plugins, server=None, **settings):
    """Yield the tracker and its address."""
    tracker = simulated_tracker(*plugins, server={"lease_s": 60} | (server or {}), **settings)
    with listen(tracker.settings.server) as listener:
        async with serving(create_app(tracker), listener), tracker:
            yield tracker, address_of(listener)


@contextlib.asynccontextmanager
async def reached(way, *plugins, **settings):
    if way == "embedded":
        async with simulated_tracker(*plugins, **settings) as tracker:
            yield tracker
    elif way == "blocking":
        async with unblocked(simulated(*plugins, **settings)) as tracker:
            yield tracker
    elif way == "url":
        async with served(**settings) as (_, url), ftcore.connect(url, plugins) as tracker:
            yield tracker
    else:
        client = ftcore.connect("rmn:", plugins, settings=ftcore.Settings(rmn=PATIENT_RING))
        async with simulated_tracker("rmn", rmn=PATIENT_RING, **settings), client:
            yield client


def http(url, **options):
    return httpx.AsyncClient(base_url=url, trust_env=False, verify=False, timeout=60, **options)


class Fickle:
    """A plugin that is set aside while it is broken."""

    broken = False

    @ftcore.hookimpl
    async def ftcore_setpoint(self, status):
        return [float("nan") if self.broken else 0, 0, 0, 0]
