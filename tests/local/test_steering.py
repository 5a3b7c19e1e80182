"""The commands that steer a night, by every way to the loop."""

import asyncio
import contextlib
import datetime
import threading

import numpy as np
import pytest

import ftcore
from ftcore.events import Commanded, PartlyLocked
from ftcore.realtime.engine import Engine
from ftcore.testing import record
from tests.helpers.serving import WAYS, reached, served
from tests.helpers.support import dark, rms_nm, states, tracking

QUIET = {"scenario": "quiet"}


@pytest.fixture(params=WAYS)
async def reach(request):
    async with contextlib.AsyncExitStack() as stack:

        async def start(*plugins, lock=True, **settings):
            tracker = await stack.enter_async_context(reached(request.param, *plugins, **settings))
            await tracker.start()
            if lock:
                await tracker.wait_for_lock(60)
            return tracker

        yield start


def commanded(stream):
    return [event for event in stream.drain() if isinstance(event, Commanded)]


async def test_a_change_of_law_keeps_the_lock_and_names_who_asked(reach):
    tracker = await reach(sim=QUIET)
    events, blocks = tracker.events(), tracker.telemetry()
    frame = await tracker.configure(control={"Law": "Integrator", "integrator_gain": 0.7})
    await tracker.sleep(0.2)
    frames = ftcore.Telemetry.join(blocks.drain())
    assert tracking(frames).all()
    assert (np.diff(frames.frame) == 1).all()
    assert frames.frame[frames.setup == 1][0] == frame
    assert (tracker.control.law, tracker.control.integrator_gain) == ("integrator", 0.7)
    (event,) = commanded(events)
    assert (event.frame, event.command) == (frame, "configure")
    assert event.source == getattr(tracker, "name", "host")
    assert "control.law to integrator" in event.message


BAD_COMMANDS = [
    (lambda t: t.configure({"law": "gravity", "snr_frames": 0}), "snr_frames"),
    (lambda t: t.configure({"lwa": "gravity"}), "Did you mean 'law'"),
    (lambda t: t.configure({"law": "gravity", "setpoint_limit_um": 1}), "would reach 2 µm"),
    (lambda t: t.configure({"law": "gravity", "modulation_um": [[1, 2]]}), "4 telescopes"),
    (lambda t: t.configure({"law": "gravity", "telescopes": [1, 5]}), "from 1 to 4"),
    (lambda t: t.configure({}), "no setting"),
    (lambda t: t.set_telescopes([1]), "two or more"),
    (lambda t: t.set_telescopes([0, 1]), "from 1 to 4"),
    (lambda t: t.set_telescopes([1, 1, 2]), "each named once"),
    (lambda t: t.move_delay_lines([1, 2, 3]), "4 telescopes"),
    (lambda t: t.move_delay_lines([np.nan, 0, 0, 0]), "NaN"),
    (lambda t: t.move_delay_lines([5, 0, 0, 2e4]), "delay line 4 .* beyond its range"),
    (lambda t: t.set_target("x" * 49), "48 printable"),
    (lambda t: t.set_target("a\x1b[2J"), "printable"),
    (lambda t: t.set_mode("slwo"), "Did you mean 'slow'"),
    (lambda t: t.take_background(0), "from 0.05 to 60"),
    (lambda t: t.start_recording(), "record.directory"),
    (lambda t: t.restart_plugin("nobody"), "no plugin 'nobody'"),
    (lambda t: t.search(force="yes"), "True or False"),
]


async def test_a_bad_command_is_refused_by_its_cause_and_changes_nothing(reach):
    tracker = await reach(sim=QUIET)
    await tracker.set_setpoint([2, 0, 0, 0])
    events, blocks = tracker.events(), tracker.telemetry()
    for call, cause in BAD_COMMANDS:
        with pytest.raises(ftcore.InputError, match=cause):
            await call(tracker)
    await tracker.sleep(0.05)
    frames = ftcore.Telemetry.join(blocks.drain())
    assert tracking(frames).all()
    assert not frames.setup.any()
    assert tracker.control == ftcore.ControlSettings()
    assert not events.drain()


async def test_three_telescopes_go_on_without_the_fourth_and_it_comes_back(reach):
    tracker = await reach(sim=QUIET | {"events": [dark(0, 3, [2])]}, lock=False)
    events = tracker.events()
    await tracker.wait_for_lock(1, telescopes=[1, 3])
    with pytest.raises(TimeoutError):
        await tracker.wait_for_lock(1.9, telescopes=[1, 2])
    (told,) = (event for event in events.drain() if isinstance(event, PartlyLocked))
    assert told.telescopes == (1, 3, 4)
    assert "telescope 2 has no light" in told.message
    async with tracker.exposure(telescopes=[1, 4]) as some, tracker.exposure() as every:
        await tracker.sleep(0.1)
    assert (some.locked_share, every.locked_share) == (1, 0)
    assert every.baseline_locked_share.tolist() == [0, 1, 1, 0, 0, 1]

    await tracker.set_telescopes([4, 1, 3])
    async with tracker.exposure() as exposure:
        frames = await record(tracker, 1.5)
    assert tracker.status.telescopes == exposure.telescopes == (1, 3, 4)
    assert tracking(frames).all()
    assert exposure.locked_share == 1
    assert not frames.locked[:, 1].any()  # though its light is back

    await tracker.set_telescopes(None)
    await tracker.wait_for_lock(3)
    assert tracker.status.locked == (True,) * 4
    assert rms_nm((await record(tracker, 0.1)).true_residual_um) < 100


async def test_a_nudge_moves_one_delay_line_and_the_search_finds_the_fringes_there(reach):
    tracker = await reach(sim=QUIET | {"offset_um": [0, 0, 0, -900]}, lock=False)
    await tracker.wait_for_lock(1, telescopes=[1, 2, 3])
    blocks, before_um = tracker.telemetry(20_000), np.array(tracker.status.delay_line_um)
    frame = await tracker.move_delay_lines([0, 0, 0, 850])
    frames = ftcore.Telemetry.join(blocks.drain())
    moved_um = frames.delay_line_um[frames.frame == frame][0] - before_um
    assert moved_um == pytest.approx([0, 0, 0, 850], abs=15)
    assert np.abs(np.diff(frames.delay_line_um, axis=0)).max() <= 500 * 1.1e-3 + 1e-3
    assert frames.locked[:, :3].all()
    assert np.abs(frames.actuator_um).max() < 25
    await tracker.wait_for_lock(5)
    assert rms_nm((await record(tracker, 0.1)).true_residual_um) < 100


async def test_stop_ends_a_move_and_those_that_wait_behind_it(reach):
    tracker = await reach(sim=QUIET)
    moves = [asyncio.create_task(tracker.move_delay_lines([5000, 0, 0, 0])) for _ in range(2)]
    while tracker.status.delay_line_um[0] < 100:
        await tracker.sleep(0.01)
    await asyncio.gather(tracker.stop(), tracker.start())
    for error in await asyncio.gather(*moves, return_exceptions=True):
        assert isinstance(error, ftcore.TrackerError)
        assert "stopped" in str(error)
    await tracker.stop()
    await tracker.sleep(0.3)
    resting_um = tracker.status.delay_line_um[0]
    await tracker.sleep(0.5)
    assert tracker.status.delay_line_um[0] == pytest.approx(resting_um, abs=1)
    assert resting_um < 4000


async def test_a_search_drops_the_lock_and_finds_it_again_but_not_with_the_loop_open(reach):
    tracker = await reach(sim=QUIET)
    blocks = tracker.telemetry()
    frame = await tracker.search()
    assert await tracker.wait_for_lock(1) > frame
    assert states(ftcore.Telemetry.join(blocks.drain())) == {"searching", "tracking"}
    await tracker.stop()
    with pytest.raises(ftcore.BusyError, match="loop is open"):
        await tracker.search()


async def test_time_runs_on_through_a_change_of_mode(reach):
    tracker = await reach(sim=QUIET | {"snr": 10})
    assert tracker.modes == ("fast", "normal", "slow", "slowest")
    blocks, start_s = tracker.telemetry(), tracker.status.time_s
    sleeper = asyncio.create_task(tracker.sleep(2))
    async with tracker.exposure() as exposure:
        await tracker.sleep(0.2)
        frame = await tracker.set_mode("Slow")
        assert (tracker.status.mode, tracker.calibration.frame_period) == ("slow", 3.3e-3)
        await sleeper
    assert tracker.status.time_s - start_s == pytest.approx(2, abs=0.01)
    assert exposure.seconds == pytest.approx(2, abs=0.01)
    assert (exposure.end_utc - exposure.start_utc).total_seconds() == pytest.approx(2, abs=0.01)
    assert 0.9 < exposure.locked_share < 1
    read = blocks.drain()
    assert all((block.frame_period == 3.3e-3) == (block.frame[0] >= frame) for block in read)
    frames = ftcore.Telemetry.join(read)
    periods_s = np.where(frames.frame[1:] < frame, 1.1e-3, 3.3e-3)
    assert np.diff(frames.time_s) == pytest.approx(periods_s, abs=1e-8)
    assert tracker.status.state == "tracking"


async def test_an_exposure_has_its_target_and_its_utc(reach):
    before = datetime.datetime.now(datetime.UTC)
    tracker = await reach(sim=QUIET)
    await tracker.set_target(" β Pic <b> ")
    await tracker.wait_for_lock(1)
    async with tracker.exposure() as exposure:
        frames = await record(tracker, 0.11)
    status = tracker.status
    assert status.target == exposure.target == "β Pic <b>"
    started = status.utc - datetime.timedelta(seconds=status.time_s)
    assert before < started < datetime.datetime.now(datetime.UTC)
    assert exposure.end_utc.timestamp() == pytest.approx(frames.utc_ns[-1] / 1e9, abs=1e-5)
    assert exposure.header()["FT_NFRAM"] == exposure.frames == 101


async def test_the_background_is_measured_only_with_the_star_away(reach):
    sim = QUIET | {"flux_e_per_s": 1e7, "background_e_per_s": 1e7, "events": [dark(0.5, 0.6)]}
    tracker = await reach(sim=sim)
    with pytest.raises(ftcore.BusyError, match="move the star away"):
        await tracker.take_background(0.3)
    with_sky = (await record(tracker, 0.1)).flux.mean()
    await tracker.sleep(0.5 - tracker.status.time_s)
    await tracker.take_background(0.3)
    assert abs((await record(tracker, 0.05)).flux.mean()) < 0.002 * with_sky
    await tracker.wait_for_lock(1)
    assert (await record(tracker, 0.1)).flux.mean() == pytest.approx(with_sky / 2, rel=0.01)


async def test_each_start_of_the_recording_is_a_run_of_its_own(reach, tmp_path):
    tracker = await reach(sim=QUIET, record={"directory": tmp_path / "r", "at_start": False})
    assert not tracker.status.recording
    first = await tracker.start_recording()
    assert tracker.status.recording
    await tracker.sleep(0.1)
    last = await tracker.stop_recording()
    assert not tracker.status.recording
    await tracker.sleep(0.1)
    run = ftcore.read_telemetry(tmp_path / "r")
    assert run.frame.tolist() == list(range(first, last + 1))
    assert not run.gaps
    assert [event["command"] for event in run.events] == ["start_recording", "stop_recording"]
    await tracker.start_recording()
    await tracker.stop_recording()
    assert len({path.name[:-10] for path in (tmp_path / "r").iterdir()}) == 2


class Fickle:
    broken = False

    @ftcore.hookimpl
    async def ftcore_setpoint(self, status):
        return [np.nan if self.broken else 1, 0, 0, 0]


async def test_a_plugin_that_was_set_aside_starts_again(reach):
    tracker = await reach(plugin := Fickle(), sim=QUIET)
    with pytest.raises(ftcore.BusyError, match="is running"):
        await tracker.restart_plugin("Fickle")
    plugin.broken = True
    await tracker.sleep(0.05)
    assert tracker.status.sources["Fickle"].error
    assert tracker.status.setpoint == (0, 0, 0, 0)
    plugin.broken, events = False, tracker.events()
    await tracker.restart_plugin("Fickle")
    await tracker.sleep(0.05)
    assert tracker.status.setpoint == (1, 0, 0, 0)
    assert not any(source.error for source in tracker.status.sources.values())
    assert [event.command for event in commanded(events)] == ["restart_plugin"]


SPOILERS = [
    lambda t, **force: t.configure({"law": "gravity"}, **force),
    lambda t, **force: t.set_telescopes([1, 2], **force),
    lambda t, **force: t.move_delay_lines([1, 0, 0, 0], **force),
    lambda t, **force: t.search(**force),
    lambda t, **force: t.set_target("next", **force),
    lambda t, **force: t.set_mode("fast", **force),
]


async def test_another_sources_exposure_is_spoilt_only_by_force(reach):
    tracker = await reach(sim=QUIET, plugins=["gra4mat"], gra4mat={"exposure_s": 100})
    await tracker.sleep(0.05)
    for call in (*SPOILERS, lambda t: t.take_background()):
        with pytest.raises(ftcore.BusyError, match="spoil the exposure of gra4mat"):
            await call(tracker)
    await tracker.configure({"search_range_um": 500})
    assert tracking(await record(tracker, 0.05)).all()
    events = tracker.events()
    for call in SPOILERS:
        await call(tracker, force=True)
    assert all("(forced)" in event.message for event in commanded(events))
    await tracker.stop()
    assert tracker.status.state == "idle"


async def test_the_status_is_stale_once_the_loop_is_gone():
    for way in WAYS:
        async with reached(way) as tracker:
            await tracker.sleep(0.01)
            assert not tracker.status.stale
        assert tracker.status.stale


@pytest.mark.parametrize("way", ["embedded", "url"])
async def test_an_exposure_asked_for_while_a_change_is_prepared_begins_after_it(way, monkeypatch):
    def slowly(engine, setup):
        is_preparing.set()
        may_end.wait(60)
        return prepare(engine, setup)

    async def expose(tracker):
        await asyncio.to_thread(is_preparing.wait, 60)
        async with tracker.exposure() as exposure:
            await tracker.sleep(0.01)
        return exposure

    prepare, is_preparing, may_end = Engine.prepare, threading.Event(), threading.Event()
    monkeypatch.setattr(Engine, "prepare", slowly)
    sim = QUIET | {"lockstep": False, "mode": "slowest", "snr": 5}
    async with served(sim=sim) as (host, url), contextlib.AsyncExitStack() as stack:
        other = ftcore.Tracker("other", host._session)
        if way == "url":
            other = await stack.enter_async_context(ftcore.connect(url, name="other"))
        change = asyncio.create_task(host.configure({"law": "integrator"}))
        exposing = asyncio.create_task(expose(other))
        while host.status.mobility:
            await host.sleep(0.01)
        await host.stop()  # It waits for nothing.
        may_end.set()
        assert (await exposing).start_frame > await change
