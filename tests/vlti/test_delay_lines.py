"""Against a stand-in on loopback, never the VLTI."""

import sys
from datetime import datetime

import numpy as np
import pytest

import ftcore
from ftcore_vlti import VltiSettings
from ftcore_vlti.delay_lines import VltiDelayLines
from tests.helpers.remote_lines import Offer, Tunnel, VltiServer

NOBODY = np.zeros(4, bool)


def connected(server, timeout_s=5):
    lines = VltiDelayLines(VltiSettings(address=server.address, timeout_s=timeout_s))
    lines.connect()
    return lines


def test_a_request_has_the_offsets_negated_and_the_last_says_that_nobody_tracks():
    with VltiServer() as server:
        lines = connected(server)
        lines.send(np.array([1.5, -2, 0, 30]), np.array([True, False, True, False]))
        lines.close()
    command = server.requests[0]["command"]
    assert datetime.fromisoformat(command.pop("time"))
    assert command == {
        "name": "writermn",
        "parameter": [
            {"name": "opd_offset", "value": [-1.5, 2, 0, -30]},
            {"name": "offset_valid", "value": [1, 1, 1, 1]},
            {"name": "fringe_det", "value": [1, 0, 1, 0]},
        ],
    }
    last = [one["value"] for one in server.requests[1]["command"]["parameter"]]
    assert last == [[-1.5, 2, 0, -30], [0] * 4, [0] * 4]


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (None, "no reply from tcp://127.0.0.1"),
        (b'{"reply": {"content": "ERROR: ring is down"}}', "replied 'ERROR: ring is down'"),
        (b'{"reply": 3}', "replied b'{"),
        (b"\xff\x1b", r"replied b'\\xff\\x1b'"),
    ],
)
def test_a_reply_that_is_lost_or_bad_is_named_and_the_next_request_works(reply, words):
    with VltiServer() as server:
        lines, server.replies = connected(server, 0.5), [reply]
        with pytest.raises(ftcore.BackendError, match=words):
            lines.send(np.ones(4), NOBODY)
        lines.send(np.full(4, 2.0), NOBODY)
        lines.close()
    assert server.values("opd_offset")[:, 0].tolist() == [-1, -2, -2]


def test_a_server_that_comes_back_gets_no_stale_request():
    with VltiServer() as first:
        lines = connected(first, 0.5)
    with pytest.raises(ftcore.BackendError, match="no reply"):
        lines.send(np.ones(4), NOBODY)
    with VltiServer(address=first.address) as second:
        lines.send(np.full(4, 2.0), NOBODY)
        lines.close()
    assert second.values("opd_offset")[:, 0].tolist() == [-2, -2]


async def test_a_tracker_locks_through_them_and_tells_of_fringes_only_while_it_has_them():
    tunnel = Tunnel(offset_um=[0, 0, 0, 70])
    with VltiServer(tunnel) as server:
        vlti = {"address": server.address, "timeout_s": 5}
        async with Offer(tunnel).tracker(delay_lines="vlti", vlti=vlti) as tracker:
            await tracker.start()
            await tracker.wait_for_lock(timeout=15)
            seen = [server.values("fringe_det")[0].tolist()]
            await tracker.sleep(0.4)
            seen.append(server.values("fringe_det")[-1].tolist())
            async with tracker.hold():
                await tracker.sleep(0.3)
                seen.append(server.values("fringe_det")[-1].tolist())
            tunnel.shutters[1].set(False)
            await tracker.sleep(0.6)
            seen.append(server.values("fringe_det")[-1].tolist())
    assert seen == [[0] * 4, [1] * 4, [0] * 4, [1, 0, 1, 1]]
    assert tunnel.lines_um[3] - tunnel.lines_um[0] < -10
    assert server.values("offset_valid")[:-1].all()


@pytest.mark.parametrize(
    ("vlti", "words"),
    [({}, "need vlti.address"), ({"address": "127.0.0.1"}, "vlti.address")],
)
async def test_there_is_no_default_address(vlti, words):
    with pytest.raises(ftcore.InputError, match=words):
        await Offer(Tunnel()).tracker(delay_lines="vlti", vlti=vlti).__aenter__()


async def test_without_zeromq_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "zmq", None)
    monkeypatch.delitem(sys.modules, "ftcore_vlti.delay_lines")
    with pytest.raises(ftcore.InputError, match=r"pip install 'ftcore\[vlti\]'"):
        await Offer(Tunnel()).tracker(delay_lines="vlti").__aenter__()
