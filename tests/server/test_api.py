import asyncio
import json
import signal

import numpy as np
import pytest
from fastapi import FastAPI
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

import ftcore
from ftcore.server import create_app
from ftcore.server.display import Display
from ftcore.server.hosting import address_of, listen, serving
from ftcore.testing import simulated_tracker
from tests.helpers.serving import http, served
from tests.helpers.support import jump


@pytest.fixture
async def api():
    async with served(sim={"scenario": "quiet"}) as (tracker, url), http(f"{url}/api") as client:
        await client.post("/start")
        await tracker.wait_for_lock(5)
        client.tracker, client.socket_url = tracker, url.replace("http", "ws") + "/api"
        yield client


async def test_status_stop_and_start(api):
    status = (await api.get("/status")).json()
    assert (status["state"], status["frames"]) == ("tracking", api.tracker.status.frame + 1)
    assert {"missed_frames", "residual_nm", "latency_us"} <= status.keys()
    assert (await api.post("/stop")).json() == {"frame": status["frames"]}
    assert (await api.get("/status")).json()["state"] == "idle"
    events = (await api.get("/events", params={"after": 1})).json()
    assert [(event["number"], event["new"]) for event in events] == [(2, "tracking"), (3, "idle")]


async def test_clients_setpoints_add_up_and_stay_until_withdrawn(api):
    await api.post("/setpoint", json={"setpoint": [1, 0, 0, 0]})
    await api.post("/setpoint", json={"setpoint": [2, 0, 0, 0], "client": "b"})
    await api.post("/dispersion", json={"offset": [0, 1, 0, 0], "client": "b"})
    assert api.tracker.status.setpoint == (3, 1, 0, 0)
    await api.post("/setpoint", json={"setpoint": None})
    await api.post("/setpoint", json={"setpoint": {"samples": [[0] * 4]}, "client": "b"})
    assert api.tracker.status.setpoint == (0, 1, 0, 0)
    assert [(name, one.waveform) for name, one in api.tracker.status.sources.items()] == [
        ("b", True)
    ]


async def test_no_invalid_request_changes_the_setpoint(api):
    await api.post("/setpoint", json={"setpoint": [1, 0, 0, 0]})
    before = api.tracker.status.sources
    bodies = [
        *(
            f'{{"setpoint": [{x}, 0, 0, 0]}}'
            for x in ("NaN", "1e999", "11", '"2"', "true", "9" * 400)
        ),
        '{"setpoint": [2, 0, 0]}',
        '{"setpoint": [2, 0, 0, 0], "unit": "nm"}',
        '{"setpoint": [2, 0, 0, 0], "client": "host"}',
        '{"setpoint": [2, 0, 0, 0], "client": "\\ud800"}',
        '{"setpoint": [9.5, 0, 0, 0], "client": "another"}',
        '{"setpoint": {"samples": [[1, 2], [1, 2, 3, 4]]}}',
        "{}",
        "[" * 100_000,
        b"\xff\xfe\0",
    ]
    for body in bodies:
        reply = await api.post(
            "/setpoint", content=body, headers={"content-type": "application/json"}
        )
        assert reply.status_code in (400, 422), body[:80]
        assert reply.json()["error"]
    assert api.tracker.status.sources == before


async def test_an_exposure_and_a_hold_last_until_their_leases_are_ended(api):
    exposure = (await api.post("/exposures")).json()
    await api.tracker.sleep(0.11)
    hold = (await api.post("/holds", json={"client": "chopper"})).json()
    assert (api.tracker.status.mobility, api.tracker.status.state) == (False, "holding")
    await api.delete(f"/leases/{hold['id']}")
    report = (await api.delete(f"/leases/{exposure['id']}")).json()["exposure"]
    assert (report["start_frame"], report["frames"]) == (exposure["frame"], 103)
    assert 0.9 < report["locked_share"] < 1
    assert (api.tracker.status.mobility, dict(api.tracker.status.sources)) == (True, {})
    assert (await api.put(f"/leases/{hold['id']}")).status_code == 404


async def test_a_freeze_that_is_not_renewed_ends():
    async with served(server={"lease_s": 0.2}) as (tracker, url), http(url) as client:
        events = tracker.events()
        await client.post("/api/mobility", json={"mobility": False})
        assert not tracker.status.mobility
        assert "the freeze of http was not renewed" in (await anext(events)).message
        await tracker.sleep(0)
        assert tracker.status.mobility


async def test_a_link_that_falls_silent_loses_its_freeze():
    async with served(server={"lease_s": 0.5}) as (tracker, url):
        async with connect(url.replace("http", "ws") + "/api/link?name=mute", proxy=None) as socket:
            await socket.send(json.dumps({"request": {"ticket": 1, "exposures": 1}}))
            with pytest.raises(ConnectionClosed, match="silent for its lease"):  # noqa: PT012
                async for _ in socket:
                    await tracker.sleep(0)
                    assert tracker.status.mobility or not tracker.status.sources["mute"].error
                    await asyncio.sleep(0.02)
        await tracker.sleep(0)
        assert tracker.status.mobility
        assert "silent" in tracker.status.sources["mute"].error


@pytest.mark.parametrize(
    "request_",
    ['{"ticket": 1, "setpoint": [NaN, 0, 0, 0]}', '{"ticket": 1, "waveforms": [[[], 0, 0]]}', "7"],
)
async def test_nonsense_on_the_link_moves_nothing(api, request_):
    async with connect(f"{api.socket_url}/link?name=odd", proxy=None) as socket:
        await socket.send(f'{{"request": {request_}}}')
        try:
            while b'"refusal": "' not in await socket.recv(decode=False):
                pass
        except ConnectionClosed as closed:
            assert "malformed" in str(closed)  # noqa: PT017
        await api.tracker.sleep(0.01)
    assert api.tracker.status.setpoint == (0, 0, 0, 0)


async def test_telemetry_and_events_stream_as_json(api):
    async with (
        connect(f"{api.socket_url}/telemetry?columns=frame,snr", proxy=None) as telemetry,
        connect(f"{api.socket_url}/events", proxy=None) as events,
    ):
        first = api.tracker.status.frame + 1
        await api.post("/simulate", json={"kind": "jump", "telescope": 2})
        await api.tracker.sleep(0.55)
        frames = []
        while len(frames) < 500:
            frames += json.loads(await telemetry.recv())["frame"]
        assert frames == list(range(first, first + 500))
        assert json.loads(await events.recv())["fringes"] == [0, 1, 0, 0]
    newest = (await api.get("/telemetry?columns=frame&frames=2")).json()
    assert newest == {"frame": frames[-2:]}
    assert "Did you mean 'snr'?" in (await api.get("/telemetry?columns=srn")).json()["error"]


async def test_the_displays_spectrum_has_a_lines_frequency_and_power(lock_on):
    line = {"frequency_hz": 48, "rms_nm": 100, "damping": 0.01, "telescopes": [1]}
    tracker = await lock_on(
        sim={
            "scenario": "quiet",
            "atmosphere": False,
            "vibration": [line],
            "events": [jump(2, [1])],
        }
    )
    frames = await ftcore.testing.record(tracker, 4096 * 1.1e-3)
    spectrum = Display().spectrum(tracker._session, 0)
    hz, density = np.array(spectrum["frequency_hz"]), np.square(spectrum["open_loop"])
    assert hz[density.argmax()] == pytest.approx(48, abs=1)
    true_nm = 1000 * np.unwrap(frames.true_disturbance_um[:, 0], period=2.2).std()
    assert np.sqrt(np.trapezoid(density, hz)) == pytest.approx(true_nm, rel=0.2)


async def test_the_server_leaves_the_hosts_signals_alone():
    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    async with served() as (_, url), http(url) as client:
        assert (await client.get("/api/status")).status_code == 200
        assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before


async def test_a_host_can_mount_it_before_the_tracker_runs():
    tracker, host = simulated_tracker(), FastAPI()
    host.mount("/fringes", create_app(tracker))
    with listen(tracker.settings.server) as listener:
        url = address_of(listener) + "/fringes"
        async with serving(host, listener), http(url) as client:
            assert (await client.get("/api/status")).status_code == 503
            async with tracker, ftcore.connect(url) as remote:
                await remote.set_setpoint([1, 0, 0, 0])
                assert (await client.get("/api/status")).json()["setpoint"] == [1, 0, 0, 0]
                assert "<title>ftcore" in (await client.get("/")).text
            assert (await client.post("/api/start")).status_code == 503
