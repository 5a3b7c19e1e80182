import asyncio
import socket

import httpx
import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

import ftcore
from ftcore.server import create_app
from ftcore.server.hosting import listen
from ftcore.testing import simulated_tracker
from tests.helpers.serving import http, served
from tests.helpers.support import command

TOKEN = "open-sesame"


async def socket_status(url, host=None, **options):
    """The connection is always to loopback, whatever the Host header says."""
    port = httpx.URL(url).port
    with socket.create_connection(("127.0.0.1", port)) as connection:
        try:
            async with connect(
                f"ws://{host or '127.0.0.1'}:{port}/api/events", sock=connection, **options
            ):
                return 101
        except InvalidStatus as error:
            return error.response.status_code


async def test_a_foreign_origin_or_host_gets_403_on_websockets_too():
    async with served(server={"allowed_hosts": ["Bench.test"]}) as (tracker, url), http(url) as api:
        for origin in ("http://evil.test", "null", "http://127.0.0.1:1", url + ".evil.test"):
            assert (await api.post("/api/start", headers={"origin": origin})).status_code == 403
            assert await socket_status(url, origin=origin) == 403
        for host in ("evil.test", "127.0.0.1.evil.test", "evil.test@localhost", "[", ""):
            assert (await api.post("/api/start", headers={"host": host})).status_code == 403
        assert await socket_status(url, "evil.test") == 403
        assert (
            await api.get("/api/status", headers={"sec-fetch-site": "cross-site"})
        ).status_code == 403
        assert not tracker._session.closed
        assert await socket_status(url, origin=url) == await socket_status(url, "bench.test") == 101


async def test_a_token_guards_all_but_the_empty_page():
    async with served(server={"token": TOKEN}) as (_, url), http(url) as api:
        assert (await api.get("/")).status_code == 200
        for path in ("/api/status", "/openapi.json", "/static/%2e%2e/api/status"):
            assert (await api.get(path)).status_code in (401, 404)
        for shown, status in ((b"\xff", 401), (b"open-sesame2", 401), (TOKEN.encode(), 200)):
            reply = await api.post("/api/stop", headers={"authorization": b"Bearer " + shown})
            assert reply.status_code == status
        with pytest.raises(ftcore.InputError, match="HTTP 401: the token is missing or wrong"):
            await ftcore.connect(url).__aenter__()
        async with ftcore.connect(url, settings=ftcore.Settings(server={"token": TOKEN})) as remote:
            assert remote.status.state == "idle"


async def test_another_address_needs_a_token():
    with pytest.raises(ftcore.InputError, match="needs a token"):
        listen(ftcore.Settings(server={"host": "0.0.0.0"}).server)
    async with simulated_tracker() as tracker:  # Mounted by a host, and called with no socket.
        transport = httpx.ASGITransport(create_app(tracker), client=("192.0.2.7", 4000))
        async with http("http://localhost", transport=transport) as api:
            assert (await api.post("/api/start")).status_code == 403


@pytest.mark.parametrize(
    "headers",
    [{"x-forwarded-for": "192.0.2.9"}, {"forwarded": "for=192.0.2.9"}, {"host": "Bench.test:443"}],
)
async def test_a_proxy_with_no_token_works_and_its_owner_is_told_once(headers, caplog):
    named = {"allowed_hosts": ["bench.test"] if "host" in headers else ["localhost"]}
    async with served(server=named) as (_, url), http(url) as api:
        assert (await api.get("/api/status")).status_code == 200
        at_start = caplog.text.count("whoever reaches the proxy can move the mirrors")
        for _ in range(2):
            assert (await api.post("/api/stop", headers=headers)).status_code == 200
    assert at_start == ("host" in headers)
    assert caplog.text.count("whoever reaches the proxy can move the mirrors") == at_start + 1


async def test_a_token_needs_no_warning_and_reaches_no_log(caplog, monkeypatch):
    monkeypatch.setenv("WEB_CONCURRENCY", "auto")  # Meant for some other server.
    caplog.set_level("DEBUG")
    headers = {"host": "bench.test", "authorization": f"Bearer {TOKEN}"}
    server = {"token": TOKEN, "allowed_hosts": ["bench.test"]}
    async with served(server=server) as (tracker, url), http(url) as api:
        assert (await api.post("/api/stop", headers=headers)).status_code == 200
        async with ftcore.connect(url, settings=tracker.settings):
            pass
    assert "move the mirrors" not in caplog.text
    assert TOKEN not in caplog.text


def test_the_token_is_never_printed():
    assert TOKEN not in command("config", f"--set=server.token={TOKEN}").stdout
    with pytest.raises(ftcore.InputError, match="8 to 256") as refusal:
        ftcore.Settings.load(server={"token": "a b c secret"})
    assert "secret" not in str(refusal.value)


async def test_the_limits_on_size_clients_and_rate_hold_but_never_stop_a_stop():
    async def endless():
        for _ in range(10):
            yield b" " * 2**15

    async with served(server={"max_clients": 1, "requests_per_s": 5}) as (_, url), http(url) as api:
        for body in (b" " * (2**18 + 1), endless()):
            assert (await api.post("/api/setpoint", content=body)).status_code == 413
        async with ftcore.connect(url):
            with pytest.raises(ftcore.LinkError, match="limit of 1 clients"):
                await ftcore.connect(url).__aenter__()
        while (reply := await api.get("/api/status")).status_code == 200:
            pass
        assert (reply.status_code, reply.headers["retry-after"]) == (429, "1")
        assert (await api.post("/api/stop")).status_code == 200


async def test_idle_connections_cannot_keep_a_stop_out():
    async with served() as (_, url), http(url) as api:
        idle = [await asyncio.open_connection("127.0.0.1", httpx.URL(url).port) for _ in range(300)]
        assert (await api.post("/api/stop")).status_code == 200
        for _, writer in idle:
            writer.close()


def test_a_port_in_use_is_named_before_anything_moves():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = command("serve", "--port", taken.getsockname()[1])
    (line,) = result.stderr.splitlines()
    assert result.returncode == 2
    assert "is in use" in line
