import ctypes
import itertools
import os
import time

import numpy as np
import pytest

import ftcore
from ftcore.events import CameraResumed, CameraSilent, InvalidFrames
from ftcore.realtime import TIMED_OUT, Port
from ftcore.realtime.engine import Engine
from ftcore.testing import record
from tests.helpers.faulty_backend import READ, WRITE, Faulty, doubles
from tests.helpers.support import rms_nm, tracking


async def locked(tracker):
    await tracker.start()
    await tracker.wait_for_lock(30)


async def test_the_loop_goes_on_while_the_main_thread_holds_the_gil():
    async with ftcore.FringeTracker(ftcore.Settings(sim={"scenario": "quiet"})) as tracker:
        await locked(tracker)
        ring = tracker._session.engine.telemetry
        holding_the_gil = ctypes.PyDLL(None)

        def rows_during(microseconds):
            before = ring.count()
            holding_the_gil.usleep(microseconds)
            return ring.count() - before

        # A loop that needed the GIL could fit in a frame or two at each end, not a hundred.
        assert rows_during(500_000) > 100 or rows_during(4_000_000) > 100


async def test_missed_frames_are_counted_and_predicted_through():
    backend = Faulty()
    async with backend.tracker() as tracker:
        await locked(tracker)
        await tracker.sleep(2)
        before = tracker.status.frame
        backend.skip = 5
        frames = await record(tracker, 0.2)
        assert frames.frame[0] == before + 6
        assert tracker.status.missed_frames == 5
        assert tracking(frames).all()
        assert rms_nm(frames.true_residual_um[5:]) < 10


async def test_on_the_wall_clock_a_late_loop_misses_frames():
    backend, delays_s = Faulty(lockstep=False), iter([0.022])
    async with backend.tracker() as tracker:
        await tracker.sleep(0.01)
        before = tracker.status.missed_frames
        backend.spoil = lambda pixels: time.sleep(next(delays_s, 0))
        await tracker.sleep(0.2)
        assert tracker.status.missed_frames - before >= 18


@pytest.mark.parametrize("value", [np.nan, np.inf, 65_535])
async def test_bad_pixels_cost_no_lock_and_are_reported(value):
    backend, count = Faulty(), itertools.count(1)
    async with backend.tracker() as tracker:
        await locked(tracker)
        events = tracker.events()
        backend.spoil = lambda pixels: pixels.put(7, value) if next(count) % 100 == 0 else None
        frames = await record(tracker, 1.1)
    assert tracking(frames).all()
    assert tracker.status.invalid_frames == 10
    assert any(isinstance(event, InvalidFrames) for event in events.drain())
    assert np.isfinite(backend.commands).all()


async def test_a_silent_camera_means_a_hold_and_orders_still_work():
    backend = Faulty()
    async with backend.tracker() as tracker:
        await locked(tracker)
        events = tracker.events()
        backend.read_status = TIMED_OUT
        await tracker.set_mobility(False)
        assert tracker.status.state == "holding"
        backend.read_status = 0
        await tracker.wait_for_lock(5)
    camera = [type(event) for event in events.drain() if "camera" in event.kind]
    assert camera == [CameraSilent, CameraResumed]


async def test_parking_ramps_to_zero_within_the_slew_limit():
    backend = Faulty(offset_um=[30, 0, 0, 0])
    async with backend.tracker(control={"command_slew_um": 2.0}) as tracker:
        await locked(tracker)
    commands_um = np.array(backend.commands) * backend.calibration.actuator_response.sum(axis=1)
    assert np.abs(commands_um).max() > 15
    assert np.abs(np.diff(commands_um, axis=0)).max() <= 2 + 1e-9
    assert not commands_um[-1].any()


async def test_scheduling_is_read_back_and_touches_no_other_thread():
    cpus = os.sched_getaffinity(0)
    settings = ftcore.Settings(realtime={"cpu": max(cpus)})
    async with ftcore.FringeTracker(settings) as tracker:
        assert tracker.status.scheduling.cpus == (max(cpus),)
        assert os.sched_getaffinity(0) == cpus


async def test_refused_scheduling_is_reported_and_tracking_goes_on(monkeypatch):
    def refuse(*arguments):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    async with ftcore.FringeTracker(
        ftcore.Settings(realtime={"priority": 9, "cpu": 999})
    ) as tracker:
        await locked(tracker)
        told = str(tracker.status.scheduling)
    assert told.startswith("normal")
    assert "SCHED_FIFO was refused" in told
    assert "CPU 999 was refused" in told


def commands_um(reported_um, frames, silent_rows=0, **control):
    """What is written, parking included, to piezos and to delay lines that were left at 3000."""
    backend, written = Faulty(), []
    backend.delay_line_range_um = 10_000
    um_per_volt = backend.calibration.actuator_response.sum(axis=1)

    def read(context, pixels, stamp, feedback, wait_ns):
        doubles(feedback, 8)[:] = np.r_[next(reported_um) / um_per_volt, [3000] * 4]
        return backend.read_status

    def write(context, frame, volts, delay_lines):
        written.append(np.r_[doubles(volts, 4) * um_per_volt, doubles(delay_lines, 4)])
        return 0

    callbacks = READ(read), WRITE(write)
    backend.open = lambda: [Port(ctypes.cast(one, ctypes.c_void_p).value) for one in callbacks]
    engine = Engine(backend, ftcore.ControlSettings(**control))
    engine._loop.silence_ns = 0
    engine.open(ftcore.Settings().realtime)
    for status in [TIMED_OUT] * silent_rows + [0] * frames:
        backend.read_status = status
        engine.advance(1)
    engine.close()
    return np.array(written)


def test_nothing_is_written_if_no_frame_ever_comes():
    assert not commands_um(itertools.repeat(0), frames=0, silent_rows=2).size


@pytest.mark.parametrize("control", [{}, {"offload_speed_um_per_s": 0}])
def test_delay_lines_stay_where_they_were_left(control):
    written = commands_um(itertools.repeat(0), frames=3, silent_rows=2, **control)
    assert written[:, 4:].tolist() == [[3000] * 4] * 4


def test_the_slew_limit_holds_from_the_first_position_whatever_is_reported_later():
    written = commands_um(iter([20, 18, -25, 25, 0]), frames=5, command_slew_um=2)[:, 0]
    assert written[:5] == pytest.approx([18, 16, 14, 16, 14])
    assert np.abs(np.diff(written)).max() == pytest.approx(2)
    assert written[-1] == 0
