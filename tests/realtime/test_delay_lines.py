"""Delay lines as a third part, against simulated lines that lag and obey only the driver."""

import asyncio
import threading

import numpy as np
import pytest
from astropy import units

import ftcore
from ftcore.local.hardware import find_backend
from ftcore.realtime.delay_lines.backend import WithDelayLines
from ftcore.realtime.delay_lines.courier import Courier
from ftcore.realtime.devices.driver import Driver
from ftcore.testing import record
from tests.helpers.processes import until
from tests.helpers.remote_lines import Lines, Offer, Tunnel
from tests.helpers.support import jumps, rms_nm, tracking
from tests.helpers.toy_bench import fails

FAR = {"offset_um": [0, 0, 0, 150]}


def of_lines(events):
    return [event for event in events.drain() if event.kind.startswith("delay_lines")]


def largest_step_um(sent):
    return np.abs(np.diff(sent, axis=0)).max()


@pytest.mark.parametrize("reports", [False, True])
async def test_they_find_fringes_beyond_the_stroke_and_a_run_in_lockstep_repeats(reports):
    async def run():
        lines = Lines(tunnel := Tunnel(**FAR), reports)
        async with Offer(tunnel, lines).tracker() as tracker:
            await tracker.start()
            await tracker.wait_for_lock(timeout=15)
            await tracker.sleep(2)
            frames = await record(tracker, 1)
            assert tracker.status.delay_line_um == pytest.approx(tunnel.lines_um, abs=1)
        assert tracking(frames).all()
        assert rms_nm(frames.true_residual_um) < 200
        assert np.ptp(tunnel.lines_um) > 120
        assert (lines.threads, lines.closed) == ({"ftcore-delay-lines"}, True)
        assert not lines.locked[0].any()
        assert lines.locked[-1].all()
        return lines.sent[:200]

    assert np.array_equal(await run(), await run())


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [("raises", "OSError: cable"), ("hangs", "no answer in"), ("lies", "line 2 says.* nan")],
)
async def test_a_fault_costs_the_offload_and_not_the_lock(trouble, cause):
    lines, freed = Lines(tunnel := Tunnel(), trouble == "lies"), threading.Event()
    async with Offer(tunnel, lines).tracker() as tracker:
        events = tracker.events(1000)
        await tracker.start()
        await tracker.wait_for_lock(timeout=15)
        await tracker.sleep(1)
        tracker.backend.courier.timeout_s = 0.1 if trouble == "hangs" else 10
        lines.trouble = {
            "raises": fails("cable"),
            "hangs": lambda: freed.wait() and None,
            "lies": lambda: [0, np.nan, 0, 0],
        }[trouble]
        await tracker.set_setpoint([8, 0, 0, 0])  # for the offload to want
        during = await record(tracker, 4)
        (failed,) = of_lines(events)
        with pytest.raises(ftcore.BusyError, match=f"not following: {cause}"):
            await tracker.move_delay_lines([0, 0, 0, 10])
        stuck_um, before = tunnel.lines_um, len(lines.sent) - 1
        assert tracker.status.delay_line_um == pytest.approx(stuck_um, abs=0.3)

        tracker.backend.courier.timeout_s, lines.trouble = 10, None
        freed.set()
        await asyncio.wrap_future(tracker.backend.courier._calls.submit(bool))
        after = await record(tracker, 5)
        (resumed,) = of_lines(events)
    assert (failed.kind, resumed.kind) == ("delay_lines_failed", "delay_lines_resumed")
    assert "delay lines 'remote' failed" in failed.message
    for frames in (during, after):
        assert tracking(frames).all()
        assert jumps(frames) == 0
    assert (tunnel.lines_um - stuck_um)[0] > 3
    assert largest_step_um(lines.sent[before:]) < 0.4


async def test_a_move_that_a_fault_cuts_short_is_reported_and_not_finished_later():
    lines = Lines(tunnel := Tunnel())
    async with Offer(tunnel, lines).tracker() as tracker:
        await tracker.move_delay_lines([0, 100, 0, 0])
        move = asyncio.create_task(tracker.move_delay_lines([0, 0, 0, 400]))
        await tracker.sleep(0.2)
        lines.trouble = fails("cable")
        with pytest.raises(ftcore.TrackerError, match=r"are at 0, 100, 0, \d+ µm: .*cable"):
            await move
        await tracker.sleep(1)
        stuck_um, lines.trouble = tunnel.lines_um, None
        await tracker.sleep(3)
    assert 50 < stuck_um[3] < 150
    assert tunnel.lines_um == pytest.approx(stuck_um, abs=11)


async def test_silent_lines_are_left_alone_until_needed_and_say_how_to_start_again(caplog):
    lines = Lines(tunnel := Tunnel(), start_um=[0, 0.25, 0, 0] * units.mm)
    async with Offer(tunnel, lines).tracker() as tracker:
        await tracker.sleep(0.5)
        assert (lines.sent, tracker.status.delay_line_um) == ([], (0, 250, 0, 0))
        await tracker.move_delay_lines([0, 0, -30, 0])
    assert lines.sent[-1] == pytest.approx([0, 250, -30, 0])
    assert "set their start_um to [0.0, 250.0, -30.0, 0.0]" in caplog.text


async def test_a_backends_own_lines_stay_where_they_are():
    tunnel = Tunnel()
    tunnel.inner._world.mirrors.delay_line_um[:] = 7
    tunnel.inner._world.mirrors.delay_line_command_um[:] = 7
    async with Offer(tunnel.inner, Lines(tunnel)).tracker() as tracker:
        await tracker.move_delay_lines([50, 0, 0, 0])
    assert tunnel.lines_um == pytest.approx([7] * 4)


async def test_live_the_loop_goes_on_while_they_hang_and_leaving_does_not_wait_for_them(caplog):
    lines, freed = Lines(tunnel := Tunnel(lockstep=False), timeout_s=0.2), threading.Event()
    lines.trouble = lambda: freed.wait() and None
    async with Offer(tunnel, lines).tracker() as tracker:
        events = tracker.events(1000)
        await tracker.start()
        async for event in events:
            if event.kind == "delay_lines_failed":
                break
        await tracker.wait_for_lock(timeout=20)
    assert not tunnel.volts.any()
    assert "'remote' did not close: no answer" in caplog.text
    freed.set()
    await asyncio.to_thread(tracker.backend.courier._calls.thread.join)
    assert lines.closed


@pytest.mark.parametrize(
    ("members", "error", "words"),
    [
        ({"telescopes": 3}, ftcore.InputError, "3 lines for 4 telescopes"),
        ({"speed_um_per_s": 0}, ftcore.InputError, "speed_um_per_s is 0"),
        ({"start_um": [0, 0, 0, 1e4]}, ftcore.InputError, "start_um reaches 10000"),
        ({"connect": fails("refused")}, ftcore.BackendError, "did not open: OSError: refused"),
        ({"connect": lambda: [0, 0, 9e3, 0]}, ftcore.BackendError, "line 3 says .* 9000 µm"),
        ({"connect": lambda: True}, ftcore.BackendError, "must hold real numbers"),
    ],
)
async def test_lines_that_cannot_be_used_are_refused_before_anything_moves(members, error, words):
    lines = Lines(tunnel := Tunnel(), **members)
    with pytest.raises(error, match=f"delay lines 'remote' .*{words}"):
        await Offer(tunnel, lines).tracker().__aenter__()
    assert not lines.sent
    assert not [one for one in threading.enumerate() if "delay-lines" in one.name]


@pytest.mark.parametrize("seed", range(3))
def test_whatever_is_commanded_or_fails_the_lines_keep_to_their_range_and_speed(seed):
    random = np.random.default_rng(seed)
    lines = Lines(Tunnel(), range_um=40.0, speed_um_per_s=100.0)
    courier, now_s, moved_s = Courier(lines, "remote", 4), 0.0, [0.0]
    courier.open()
    for _ in range(200):
        now_s += random.choice([0.02, 0.02, 0.02, 0.7])
        lines.trouble = fails("cable") if random.random() < 0.2 else None
        command_um = random.choice([-50, -3, 0, 3, 50, np.nan], 4)
        if courier.exchange(command_um, now_s) is not None:
            moved_s.append(now_s)
    courier.close()
    steps_um = np.abs(np.diff([np.zeros(4), *lines.sent], axis=0)).max(axis=1)
    assert 0 < np.abs(lines.sent).max() <= 40
    assert (steps_um <= 100 * np.minimum(np.diff(moved_s), 0.1) + 1e-9).all()


def test_no_lock_is_claimed_while_the_loop_stands_still():
    lines = Lines(Tunnel(), reports=True)
    backend = WithDelayLines(*find_backend(ftcore.Settings()), lines, "remote")
    with Driver(backend, 4, backend.calibration.dark_adu.shape) as opened:
        opened.write()
        until(lambda: lines.locked, "a first command")
        backend.courier.take_events(
            {"valid": [True], "hold": [False], "locked": [np.ones(4, bool)]}
        )
        told = len(lines.locked) + 1
        until(lambda: len(lines.locked) > told and not lines.locked[-1].any(), "the lock to lapse")
    assert not lines.locked[-1].any()
