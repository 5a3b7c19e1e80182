"""The tracker's interface, embedded and through `ftcore.connect`."""

import asyncio
import contextlib
import dataclasses

import numpy as np
import pytest

import ftcore
from ftcore.events import EventsLost, FringeJump
from ftcore.testing import record
from ftcore_sim import ScriptedEvent
from tests.helpers.serving import WAYS, reached
from tests.helpers.support import dark, jump, jumps, states

QUIET = {"scenario": "quiet"}


@pytest.fixture(params=WAYS)
async def reach(request):
    """Like `lock_on`, but the tracker may be at the far end of a WebSocket or of the ring."""
    async with contextlib.AsyncExitStack() as stack:

        async def start(**settings):
            tracker = await stack.enter_async_context(reached(request.param, **settings))
            await tracker.start()
            await tracker.wait_for_lock(60)
            return tracker

        yield start


async def test_a_setpoint_is_acknowledged_at_the_frame_where_the_slew_reaches_it(reach):
    tracker = await reach(sim=QUIET)
    stream, before = tracker.telemetry(), tracker.status.frame
    assert await tracker.set_setpoint([0.5, 0, 0, 0]) == before + 1
    assert await tracker.set_setpoint([3, 0, 0, 0]) == before + 6
    seen = ftcore.Telemetry.join(stream.drain()).setpoint_um[:, 0]
    assert seen.tolist() == [0.5, 1, 1.5, 2, 2.5, 3]
    source = tracker.status.sources[getattr(tracker, "name", "host")]
    assert tracker.status.setpoint == source.setpoint == (3, 0, 0, 0)


async def test_the_status_is_frozen(reach):
    status = (await reach()).status
    with pytest.raises(dataclasses.FrozenInstanceError):
        status.frame = 0
    with pytest.raises(TypeError):
        status.sources["x"] = None


@pytest.mark.parametrize(
    "bad",
    [
        [1, 2, 3],
        [np.nan, 0, 0, 0],
        [50, 0, 0, 0],
        ftcore.Waveform(np.zeros((513, 4))),
        ftcore.Waveform(np.zeros((2, 4)), 0),
        ftcore.Waveform([[11, 0, 0, 0]]),
    ],
)
async def test_a_bad_setpoint_is_refused_and_the_old_one_stays(lock_on, bad):
    tracker = await lock_on(sim=QUIET)
    await tracker.set_setpoint([1, 0, 0, 0])
    with pytest.raises(ftcore.InputError):
        await tracker.set_setpoint(bad)
    await tracker.sleep(0.02)
    assert tracker.status.setpoint == (1, 0, 0, 0)


async def test_setpoint_and_dispersion_add_up_within_the_limit(reach):
    tracker = await reach(sim=QUIET)
    await tracker.set_setpoint([6, 0, 0, 0])
    await tracker.set_dispersion(ftcore.Dispersion(offset=[1, 0, 2, 0]))
    assert tracker.status.setpoint == (7, 0, 2, 0)
    with pytest.raises(ftcore.InputError, match="would reach 11 µm"):
        await tracker.set_dispersion(ftcore.Dispersion(offset=[5, 0, 0, 0]))


async def test_a_waveform_is_timed_in_frames(reach):
    tracker = await reach(sim=QUIET)
    await tracker.set_setpoint(ftcore.Waveform([[0, 0, 0, 0], [0.4, 0, 0, 0]], 8))
    frames = await record(tracker, 1)
    path_um = frames.true_path_um[:, 0] - frames.true_path_um[:, 1]
    assert path_um[frames.frame % 16 == 7] == pytest.approx(0, abs=0.04)
    assert path_um[frames.frame % 16 == 15] == pytest.approx(0.4, abs=0.04)


async def test_exposures_nest_and_each_is_frozen_throughout(reach):
    tracker = await reach(sim=QUIET)
    async with tracker.exposure() as outer:
        assert not tracker.status.mobility
        assert outer.start_frame == tracker.status.frame
        async with tracker.exposure() as inner:
            await tracker.sleep(0.11)
        assert not (await record(tracker, 0.11)).mobility.any()
    assert tracker.status.mobility
    assert (inner.frames, outer.frames) == (101, 203)
    assert outer.end_frame - outer.start_frame + 1 == outer.frames


async def test_an_error_in_an_exposure_releases_the_freeze(reach):
    tracker = await reach(sim=QUIET)
    with pytest.raises(ZeroDivisionError):
        async with tracker.exposure():
            1 / 0  # noqa: B018
    assert tracker.status.mobility


@pytest.mark.parametrize(
    ("law", "sky"),
    [
        ("adaptive", {"snr": 4}),
        ("gravity", {"events": [jump(2.5, [1], every_s=0.5)]}),
        ("adaptive", {"events": [dark(3, 0.5, [2])]}),
    ],
)
async def test_an_exposure_predicts_the_true_contrast(lock_on, law, sky):
    tracker = await lock_on(sim=sky | {"water_mol_per_m2": 0}, control={"law": law})
    await tracker.sleep(2)
    async with tracker.exposure() as exposure:
        frames = await record(tracker, 2.9)
    lit = frames.flux > 0.1 * frames.flux.mean()
    first, second = np.transpose(tracker.calibration.baselines)
    fringes = np.exp(2j * np.pi * frames.true_residual_um / 3.5) * lit[:, first] * lit[:, second]
    assert exposure.contrast(3.5) == pytest.approx(np.abs(fringes.mean(axis=0)), abs=0.035)
    assert exposure.fringe_jumps == jumps(frames)
    assert exposure.locked_share == pytest.approx(frames.locked.all(axis=1).mean(), abs=0.01)
    assert exposure.residual_nm == pytest.approx(
        1000 * np.sqrt(np.nanmean(frames.residual_um**2, axis=0)), rel=0.01
    )


async def test_a_hold_coasts_without_a_search_or_a_word_to_the_fit(lock_on):
    tracker = await lock_on(sim=QUIET)
    await tracker.sleep(2)
    async with tracker.hold():
        await tracker.sleep(0.05)
        rows = tracker._session.engine.history_count()
        tracker.backend.inject(ScriptedEvent(**jump(0, [2], 2)))
        assert states(await record(tracker, 3)) == {"holding"}
        assert tracker._session.engine.history_count() == rows
    await tracker.wait_for_lock(0.2)
    assert np.abs((await record(tracker, 0.1)).true_residual_um).max() < 0.2


@pytest.mark.parametrize("way", WAYS)
async def test_waiting_for_a_lock_times_out_on_the_trackers_clock(way):
    async with reached(way, sim={"flux_e_per_s": 0}) as tracker:
        await tracker.start()
        first = tracker.status.frame
        with pytest.raises(TimeoutError, match="no lock within 11 s; the loop is searching"):
            await tracker.wait_for_lock(11)
        assert tracker.status.frame == first + 10_000


async def test_stop_and_start_find_the_fringes_afresh(reach):
    tracker = await reach()
    await tracker.stop()
    await tracker.sleep(0.05)
    assert tracker.status.state == "idle"
    assert not any(tracker.status.actuator_um)
    await tracker.start()
    assert await tracker.wait_for_lock(5) > 0


async def test_a_slow_reader_loses_the_oldest_frames_and_is_told(reach):
    tracker = await reach()
    first = tracker.status.frame + 1
    stream = tracker.telemetry(max_frames=300)
    await tracker.sleep(2.2)
    block = await anext(stream)
    assert block.lost == stream.lost == block.frame[0] - first >= 1700
    assert ftcore.Telemetry.join([block, *stream.drain()]).frames == 2000 - block.lost


async def test_a_slow_reader_loses_the_oldest_events_and_is_told(reach):
    tracker = await reach(sim=QUIET | {"events": [jump(1, [1], every_s=0.1)]})
    stream = tracker.events(max_events=3)
    await tracker.sleep(2.05 - tracker.status.time_s)
    lost, *kept = stream.drain()
    assert isinstance(lost, EventsLost)
    assert lost.count == 8
    assert [(type(event), event.fringes) for event in kept] == [(FringeJump, (1, 0, 0, 0))] * 3


async def test_two_readers_share_a_stream_without_ending_it(reach):
    stream = (await reach()).telemetry()
    first, second = await asyncio.gather(anext(stream), anext(stream))
    assert second.frame[0] == first.frame[-1] + 1
