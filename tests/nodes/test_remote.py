"""What is peculiar to a tracker in another process. test_tracker.py has the interface itself."""

import asyncio
import contextlib

import pytest

import ftcore
from ftcore.local.tracker import local_session
from ftcore.nodes import Gateway, Request
from ftcore.runtime.commands import command_from_text
from ftcore.telemetry.json_values import as_plain, event_from_plain, status_from_plain
from ftcore.testing import simulated_tracker
from ftcore_gra4mat import Gra4mat, Gra4matSettings
from tests.helpers.serving import PATIENT_RING, served


@pytest.fixture(params=["url", "ring"])
async def ends(request):
    """A locked loop, and a function that makes a client of it."""
    async with contextlib.AsyncExitStack() as stack:
        if request.param == "url":
            host, url = await stack.enter_async_context(served())
        else:
            host = await stack.enter_async_context(simulated_tracker("rmn", rmn=PATIENT_RING))
            url = "rmn:"
        await host.start()
        await host.wait_for_lock()
        settings = ftcore.Settings(rmn=PATIENT_RING)
        yield host, lambda *plugins: ftcore.connect(url, plugins, name="guest", settings=settings)


async def gone(host):
    while local_session(host).guests.get("guest"):  # noqa: ASYNC110
        await asyncio.sleep(0.005)
    await host.sleep(0.02)


async def test_the_gra4mat_plugin_runs_unchanged(ends):
    host, connect = ends
    instrument = Gra4mat(Gra4matSettings(exposure_s=0.2, chop_hz=0, offsets_um=(0.3, 0, 0, 0)))
    events = host.events()
    async with connect(instrument) as client:
        while len(instrument.exposures) < 2:
            await client.sleep(0.1)
        assert host.status.sources["guest"].setpoint == (0.3, 0, 0, 0)
    assert instrument.exposures[1].locked_share == 1
    assert instrument.exposures[1].contrast(3.5).min() > 0.8
    ended = [event for event in events.drain() if event.kind == "exposure_ended"]
    assert (ended[1].source, ended[1].start_frame) == ("guest", instrument.exposures[1].start_frame)


async def test_a_sum_out_of_range_is_refused_and_forgotten_at_both_ends(ends):
    host, connect = ends
    await host.set_setpoint([7, 0, 0, 0])
    async with connect() as client:
        await client.set_setpoint([1, 0, 0, 0])
        for _ in range(2):
            with pytest.raises(ftcore.InputError, match="would reach 12 µm"):
                await client.set_setpoint([5, 0, 0, 0])
        await host.set_setpoint(None)
        await client.set_mobility(False)
        assert client.status.sources["guest"].setpoint == (1, 0, 0, 0)


async def test_a_hook_that_asks_too_much_is_set_aside_and_the_loop_is_told(ends):
    class Greedy:
        @ftcore.hookimpl
        async def ftcore_setpoint(self):
            return [5, 0, 0, 0]

    host, connect = ends
    await host.set_setpoint([7, 0, 0, 0])
    async with connect(Greedy()) as client:
        while "Greedy" not in client.status.sources:
            await client.sleep(0.02)
    await gone(host)
    assert "asked for too much" in host.status.sources["guest"].error
    assert host.status.setpoint == (7, 0, 0, 0)


async def test_leaving_ends_a_freeze_at_once_but_spares_anothers_exposure_the_step(ends):
    host, connect = ends
    async with host.exposure():
        async with connect() as client:
            await client.set_setpoint([1, 0, 0, 0])
            await client.set_mobility(False)
        await gone(host)
        assert host.status.setpoint == (1, 0, 0, 0)
    await host.sleep(0.02)
    assert (host.status.mobility, host.status.setpoint) == (True, (0, 0, 0, 0))
    assert "guest" not in host.status.sources


async def test_the_loops_end_is_raised_in_its_client(ends):
    host, connect = ends
    async with connect() as client:
        leaving = asyncio.create_task(host.__aexit__(None, None, None))
        with pytest.raises(ftcore.LinkError, match="has shut down"):
            await client.sleep(1e6)
    await leaving


async def test_names_are_unique_and_those_of_the_departed_do_not_pile_up(lock_on):
    tracker = await lock_on("gra4mat", gra4mat={"exposures": 0}, plugins_may_fail=True)
    gateway = Gateway(tracker)
    for name in ("host", "gra4mat", "", "a\nb", "x" * 49):
        with pytest.raises(ftcore.InputError, match=r"already|printable"):
            gateway.admit(name)
    await tracker.set_mobility(False)
    for number in range(100):
        guest = gateway.admit(f"guest {number}")
        guest.apply(Request(1, exposures=1))
        guest.leave("it crashed" if number % 2 else None)
    assert len(tracker.status.sources) == 2 + 8
    assert len(local_session(tracker).guests) <= 10
    assert not local_session(tracker).exposures


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("localhost:8900", "is not a URL"),
        ("rnm:", "Did you mean 'rmn'?"),
        ("http://", "not a usable URL"),
        ("http://127.0.0.1:port", "not a usable URL"),
    ],
)
async def test_a_bad_url_is_named(url, message):
    with pytest.raises(ftcore.InputError, match=message):
        await ftcore.connect(url).__aenter__()


async def test_a_status_and_events_survive_json(lock_on):
    tracker = await lock_on()
    assert repr(status_from_plain(as_plain(tracker.status))) == repr(tracker.status)
    for _, _, event in local_session(tracker).recent_events:
        assert event_from_plain(as_plain(event)) == event
    future = {"kind": "not_yet_invented", "frame": 3, "message": "hello", "more": 1}
    assert event_from_plain(future) == ftcore.Event(3, "hello")


@pytest.mark.parametrize(
    "text",
    ["", "[]", '{"verb": "fly"}', '{"verb": "set_mode"}', '{"verb": "search", "force": 1}']
    + [
        '{"verb": "configure", "control": {"law": ' + "[" * depth + "]" * depth + "}}"
        for depth in (900, 10**5)
    ],
    ids=range(7),
)
def test_a_command_that_is_malformed_is_bad_input(text):
    with pytest.raises(ftcore.InputError):
        command_from_text(text)
