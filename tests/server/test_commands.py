"""The routes that steer a night."""

import asyncio
import contextlib
import datetime

import pytest

import ftcore
from ftcore.events import Commanded
from ftcore.runtime.commands import COMMANDS
from tests.helpers.serving import Fickle, http, served
from tests.helpers.support import dark

JSON = {"content-type": "application/json"}


@pytest.fixture
async def serve():
    async with contextlib.AsyncExitStack() as stack:

        async def start(*plugins, sim=None, **settings):
            sim = {"scenario": "quiet"} | (sim or {})
            tracker, url = await stack.enter_async_context(served(*plugins, sim=sim, **settings))
            api = await stack.enter_async_context(http(f"{url}/api"))
            await tracker.start()
            await tracker.wait_for_lock(5)
            return tracker, api

        yield start


async def read(api, route):
    return (await api.get(route)).raise_for_status().json()


async def test_each_command_is_done_by_its_frame_and_names_who_asked(serve, tmp_path):
    record = {"directory": tmp_path, "at_start": False}
    tracker, api = await serve(plugin := Fickle(), sim={"events": [dark(3, 100)]}, record=record)
    done = set()

    async def steer(route, body=None):
        reply = await api.post(route, json=body and body | {"client": "ann"})
        assert reply.status_code == 200, reply.text
        event = [one for one in await read(api, "/events") if one["kind"] == "commanded"][-1]
        assert (event["frame"], event["source"]) == (
            reply.json()["frame"],
            "ann" if body else "http",
        )
        assert COMMANDS[event["command"]].route == route
        done.add(event["command"])
        return await read(api, "/status")

    assert (await steer("/recording/start"))["recording"]
    await steer("/control", {"control": {"law": "integrator", "integrator_gain": 0.5}})
    assert (await read(api, "/control"))["integrator_gain"] == 0.5
    assert (await steer("/telescopes", {"telescopes": [4, 1, 3]}))["telescopes"] == [1, 3, 4]
    assert (await steer("/telescopes", {"telescopes": None}))["telescopes"] == [1, 2, 3, 4]
    assert (await steer("/target", {"name": "β Pic"}))["target"] == "β Pic"
    assert (await steer("/mode", {"name": "slow"}))["mode"] == "slow"
    instrument = await read(api, "/instrument")
    assert (instrument["law"], instrument["frame_period_s"]) == ("integrator", 3.3e-3)
    assert (instrument["can_record"], len(instrument["modes"])) == (True, 4)
    await tracker.wait_for_lock(2)
    assert (await steer("/search"))["state"] == "searching"
    assert not (await steer("/recording/stop"))["recording"]
    plugin.broken = True
    await tracker.stop()
    await tracker.sleep(3)
    plugin.broken = False
    assert not (await steer("/plugins/restart", {"name": "Fickle"}))["sources"]["Fickle"]["error"]
    status = await steer("/delay-lines", {"move_um": [0, 0, 0, 250]})
    assert status["delay_line_um"] == pytest.approx([0, 0, 0, 250], abs=15)
    await steer("/background", {"seconds": 0.1})
    assert done == COMMANDS.keys()
    assert "ann" not in tracker.status.sources


SPOILERS = {
    "/control": {"control": {"law": "gravity"}},
    "/telescopes": {"telescopes": [1, 2]},
    "/delay-lines": {"move_um": [1, 0, 0, 0]},
    "/search": {},
    "/target": {"name": "next"},
    "/mode": {"name": "fast"},
}


async def test_only_force_or_its_own_client_spoils_an_exposure(serve):
    tracker, api = await serve()
    await api.post("/exposures", json={"client": "camera"})
    for route, body in (SPOILERS | {"/background": {}}).items():
        reply = await api.post(route, json=body)
        assert reply.status_code == 409
        assert "spoil the exposure of camera" in reply.json()["error"]
    assert (tracker.status.state, tracker.control) == ("tracking", ftcore.ControlSettings())
    assert (await api.post("/search", json={"client": "camera"})).status_code == 200
    events = tracker.events()
    for route, body in SPOILERS.items():
        assert (await api.post(route, json=body | {"force": True})).status_code == 200
    assert all("(forced)" in one.message for one in events.drain() if isinstance(one, Commanded))
    assert tracker.status.sources["camera"].exposures == 1


async def test_a_client_cannot_steer_in_another_sources_name(serve):
    tracker, api = await serve(plugins=["gra4mat"], gra4mat={"exposure_s": 100})
    async with ftcore.connect(str(api.base_url).removesuffix("/api/"), name="remote"):
        for name in ("gra4mat", "host", "remote"):
            reply = await api.post("/target", json={"name": "x", "client": name, "force": True})
            assert reply.status_code == 422
            assert f"a source called {name!r} already" in reply.json()["error"]
    assert tracker.status.target is None


BAD_BODIES = {
    "/control": [
        '{"control": {}}',
        '{"control": {"law": "gravity", "snr_frames": 0}}',
        '{"control": {"law": "gravity", "lwa": 1}}',
        '{"control": {"law": {"a": 1}}}',
        '{"control": {"search_range_um": NaN}}',
        '{"control": {"search_range_um": 1e999}}',
        '{"control": {"telescopes": [1, 5]}}',
        '{"control": {"modulation_um": [[1, 2]]}}',
        '{"control": {"\\ud800": 1}}',
        '{"law": "gravity"}',
    ],
    "/telescopes": [
        "{}",
        *(f'{{"telescopes": {x}}}' for x in ("[]", "[1]", "[1, 1]", "[0, 1]", "[true, 2]", '"12"')),
    ],
    "/delay-lines": [
        '{"move_um": [1, 2, 3]}',
        *(f'{{"move_um": [5, 0, 0, {x}]}}' for x in ("NaN", "2e4", "1e308", '"1"', "9" * 400)),
    ],
    "/search": ['{"force": "yes"}', '{"force": 1}', '{"self": 1}', '{"client": "a\\n"}', "[]", "{"],
    "/target": [f'{{"name": {x}}}' for x in ('""', '" "', '"a\\u001b"', '"\\ud800"', "7", "null")],
    "/mode": ['{"name": "slwo"}', ""],
    "/background": ['{"seconds": 0}', '{"seconds": 61}', '{"seconds": "2"}'],
    "/recording/start": ["", '{"directory": "elsewhere"}'],
    "/recording/stop": ['{"force": true}'],
    "/plugins/restart": ['{"name": "nobody"}', '{"name": "host"}'],
    "/exposures": [f'{{"telescopes": {x}}}' for x in ("[]", "[1]", "[1, 5]", "[2, 2]")],
}


async def test_a_bad_body_is_refused_and_changes_nothing(serve):
    tracker, api = await serve()
    events, blocks = tracker.events(), tracker.telemetry()
    for route, bodies in BAD_BODIES.items():
        for body in bodies:
            reply = await api.post(route, content=body, headers=JSON)
            assert reply.status_code in (400, 422), (route, body[:60], reply.text)
            assert reply.json()["error"]
    await tracker.sleep(0.02)
    frames = ftcore.Telemetry.join(blocks.drain())
    assert frames.locked.all()
    assert frames.mobility.all()
    assert not frames.setup.any()
    assert not frames.moved_serial.any()
    assert not events.drain()


async def test_stop_ends_a_move_that_is_still_waiting(serve):
    tracker, api = await serve(sim={"delay_line_speed_um_per_s": 10})
    move = asyncio.create_task(api.post("/delay-lines", json={"move_um": [9000, 0, 0, 0]}))
    while tracker.status.delay_line_um[0] < 5:
        await tracker.sleep(0.1)
    assert (await api.post("/stop")).status_code == 200
    reply = await move
    assert (reply.status_code, "was stopped" in reply.json()["error"]) == (409, True)
    assert (await api.post("/search")).status_code == 409


async def test_an_exposure_is_judged_on_its_telescopes_and_has_its_contrast_and_utc(serve):
    tracker, api = await serve(sim={"events": [dark(0.5, 100, [2])]})
    await tracker.set_target("Vega")
    await tracker.sleep(0.7)
    some, every = [
        (await api.post("/exposures", json=body)).json() for body in ({"telescopes": [4, 1]}, None)
    ]
    await tracker.sleep(0.2)
    for wavelength in ("0", "nan", "far"):
        reply = await api.delete(f"/leases/{some['id']}?wavelength_um={wavelength}")
        assert reply.status_code == 422
    some = (await api.delete(f"/leases/{some['id']}?wavelength_um=10")).json()["exposure"]
    every = (await api.delete(f"/leases/{every['id']}")).json()["exposure"]
    assert (some["telescopes"], some["locked_share"]) == ([1, 4], 1)
    assert (every["telescopes"], every["locked_share"]) == ([1, 2, 3, 4], 0)
    assert some["baseline_locked_share"] == [0, 1, 1, 0, 0, 1]
    assert (some["target"], some["mode"], some["residual_nm"][0]) == ("Vega", "normal", None)
    assert (some["wavelength_um"], every["wavelength_um"]) == (10, pytest.approx(2.2, abs=0.01))
    assert some["contrast"] == pytest.approx([0, 1, 1, 0, 0, 1], abs=0.01)
    assert 0.9 < every["contrast"][1] <= some["contrast"][1]
    now = (await read(api, "/status"))["utc"]
    start, end, now = map(
        datetime.datetime.fromisoformat, (some["start_utc"], some["end_utc"], now)
    )
    assert now.utcoffset() == end.utcoffset() == datetime.timedelta(0)
    assert (end - start).total_seconds() == pytest.approx(some["seconds"], abs=1e-5)
    assert 0 < (now - end).total_seconds() < 0.01
