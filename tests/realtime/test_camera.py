"""The camera's checks on a made-up clock, then what the loop does about each fault."""

import asyncio
import hashlib
import itertools
import threading
import time

import numpy as np
import pytest

import ftcore
from ftcore.base import camera_faults
from ftcore.compiled import entry
from ftcore.realtime import Frame, PythonBackend
from ftcore.realtime.camera.checks import FRESH, Camera, check_frame
from ftcore.testing import record
from tests.helpers.faulty_backend import Faulty
from tests.helpers.support import tracking
from tests.helpers.toy_bench import ABCD, SHIFTS, WAVELENGTHS_UM, Offer

PERIOD_NS = 1_000_000
START_NS = 10**12
LAWS = ["adaptive", "gravity", "integrator"]


@entry
def judge(camera, pixels, stamp, idle_ns, read_ns):
    return check_frame(camera, pixels, stamp, idle_ns, read_ns)


def play(numbers, read_frames, ready_frames=None, busy_frames=0.02):
    """Times are in periods. Return the camera, and the tracker's count after each frame."""
    camera, random = (
        Camera(PERIOD_NS / 1e9, np.zeros((3, 4), bool), 2, False),
        np.random.default_rng(0),
    )
    read_ns, ready_ns = (
        np.zeros(len(numbers), int)
        if one is None
        else START_NS + np.rint(one * PERIOD_NS).astype(int)
        for one in (read_frames, ready_frames)
    )
    ticks, idle_ns = [], 0
    for number, ready, read in zip(numbers, ready_ns, read_ns, strict=True):
        verdict = judge(
            camera, random.normal(1000, 30, 12), np.array([number, ready]), idle_ns, read
        )
        ticks.append(camera.ticks * (verdict == FRESH))
        idle_ns = read + round(busy_frames * PERIOD_NS)
    return camera, np.cumsum(ticks) - 1


SEEN = np.delete(np.arange(600), range(298, 303))  # Five are missed just where things go wrong.
AFTER = SEEN >= 300
COUNTERS = {
    "8 bits": ((SEEN - 300) % 2**8, camera_faults.COUNTER_WRAPPED),
    "16 bits": ((SEEN - 300) % 2**16, camera_faults.COUNTER_WRAPPED),
    "32 bits": ((SEEN - 300) % 2**32, camera_faults.COUNTER_WRAPPED),
    "signed": ((SEEN - 300 + 2**31).astype(np.int32), camera_faults.COUNTER_WRAPPED),
    "stuck": (SEEN.clip(max=200), camera_faults.COUNTER_STUCK),
    "stuck for a while": (np.where(abs(SEEN - 300) < 50, 250, SEEN), camera_faults.COUNTER_STUCK),
    "short leap": (SEEN + 12 * AFTER, camera_faults.COUNTER_LEAPT),
    "long leap": (SEEN + 2**62 * AFTER, camera_faults.COUNTER_LEAPT),
    "restart": (np.where(AFTER, SEEN - 303, SEEN + 5000), camera_faults.COUNTER_RESTARTED),
}


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(("numbers", "fault"), COUNTERS.values(), ids=COUNTERS)
def test_a_wrong_number_is_named_and_no_count_is_lost(numbers, fault, timed):
    camera, count = play(numbers, SEEN + 0.1, SEEN if timed else None)
    assert camera.faults == fault
    assert count.tolist() == SEEN.tolist()


@pytest.mark.parametrize(
    ("ready", "fault"),
    [
        (SEEN + 1e12, camera_faults.WRONG_CLOCK),
        (SEEN - 5000.0, camera_faults.WRONG_CLOCK),
        (SEEN + 50.0 * AFTER, camera_faults.WRONG_CLOCK),
        (SEEN - 400.0 * AFTER, camera_faults.TIME_BACKWARDS),
        (SEEN.clip(max=300), camera_faults.TIME_BACKWARDS),
    ],
)
def test_wrong_ready_times_are_named_and_not_used(ready, fault):
    camera, count = play(SEEN, SEEN + 0.1, ready)
    assert camera.faults == fault
    assert count.tolist() == SEEN.tolist()
    assert camera.ready_ns == camera.read_ns


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("good_frames", [0, 700])
@pytest.mark.parametrize("ratio", [0.2, 0.8, 1.3, 5, 40])
def test_a_wrong_rate_is_measured_and_the_count_follows_the_clock(ratio, good_frames, timed):
    times = np.cumsum(np.r_[np.ones(good_frames), np.full(round(1500 / ratio), ratio)])
    camera, count = play(np.arange(len(times)), times + 0.1, times if timed else None)
    assert camera.pace.wrong_period_ns == pytest.approx(ratio * PERIOD_NS, rel=0.01)
    assert camera.pace.unusable == (ratio < 0.6 or (timed and ratio > 1.5))
    assert np.abs(count - (times - times[0])).max() < 50
    assert not camera.faults


def test_a_rate_that_comes_right_is_believed_again():
    times = np.cumsum(np.r_[np.full(300, 5), np.ones(600)])
    camera, _ = play(np.arange(len(times)), times + 0.1, times)
    assert (camera.pace.wrong_period_ns, camera.pace.unusable) == (0, False)


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("stamps", ["true", "when read", "none"])
@pytest.mark.parametrize("host", ["stalls", "is slow"])
def test_a_host_that_is_late_raises_no_alarm_and_loses_no_time(host, stamps, numbered):
    """The delays fall on either side of the moment at which the newest frame is fetched."""
    random, now, rows = np.random.default_rng(1), 0.0, []
    busy = 4.0 if host == "is slow" else 0.02
    for _ in range(2000):
        before, after = random.choice([0.02, 4, 40, 1500], 2, p=[0.878, 0.1, 0.02, 0.002])
        fetched = max(now + busy + before, int(now) + 1 if not rows else rows[-1][0] + 1)
        now = fetched + after
        rows.append((int(fetched), now))
    made, read = np.transpose(rows)
    ready = {"true": made, "when read": read - 0.01, "none": None}[stamps]
    camera, count = play(made.astype(int) if numbered else np.arange(2000), read, ready, busy)
    assert (camera.faults, camera.pace.wrong_period_ns) == (0, 0)
    assert count[-1] == pytest.approx(made[-1] - made[0], rel=0.01)
    if numbered and stamps == "true":
        assert count.tolist() == (made - made[0]).tolist()


def camera_events(stream):
    kinds = ("camera_fault", "counter_wrapped")
    return [getattr(one, "fault", one.kind) for one in stream.drain() if one.kind in kinds]


async def settle(tracker):
    await tracker.start()
    await tracker.wait_for_lock(30)
    await tracker.sleep(0.5)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("fault", ["repeated_frame", "repeated_pixels"])
async def test_a_hung_camera_moves_no_mirror_and_spoils_the_exposure(fault, law):
    backend, kept = Faulty(), {}
    backend.spoil = lambda pixels: kept.update(pixels=pixels.copy())
    backend.restamp = lambda stamp: kept.update(stamp=stamp.copy())
    async with backend.tracker(control={"law": law}) as tracker:
        await settle(tracker)
        events, before = tracker.events(), tracker.status
        backend.spoil = lambda pixels: np.copyto(pixels, kept["pixels"])
        same_number = fault == "repeated_frame"
        backend.restamp = lambda stamp: same_number and np.copyto(stamp, kept["stamp"])
        async with tracker.exposure() as exposure:
            frames = await record(tracker, 1.1)
        backend.spoil = backend.restamp = None
        await tracker.wait_for_lock(1)
    assert camera_events(events) == [fault]
    assert not frames.valid.any()
    assert np.abs(frames.actuator_um - before.actuator_um).max() < 0.3
    assert exposure.frames == pytest.approx(1000, abs=2)
    assert exposure.locked_share < 0.03
    assert tracker.status.missed_frames == 0


RESTAMPS = {
    "counter_stuck": lambda number, since: (number - since, 0),
    "counter_leapt": lambda number, since: (number + 10**6, 0),
    "counter_restarted": lambda number, since: (since, 0),
    "wrong_clock": lambda number, since: (number, time.time_ns()),
    "time_backwards": lambda number, since: (number, time.monotonic_ns() - since * 10**6 % 10**8),
}


@pytest.mark.parametrize("fault", RESTAMPS)
async def test_a_wrong_stamp_is_told_once_and_costs_no_frame(fault):
    backend, since = Faulty(), itertools.count()
    async with backend.tracker() as tracker:
        await settle(tracker)
        events = tracker.events()
        backend.restamp = lambda stamp: np.copyto(stamp, RESTAMPS[fault](stamp[0], next(since)))
        frames = await record(tracker, 0.55)
    assert camera_events(events) == [fault]
    assert (frames.frames, tracker.status.missed_frames) == (500, 0)
    assert tracking(frames).all()


async def test_frames_missed_across_a_wrap_are_counted():
    backend = Faulty()
    backend.restamp = lambda stamp: stamp.put(0, (stamp[0] - 102) % 2**16)
    async with backend.tracker() as tracker:
        events = tracker.events()
        await tracker.sleep(0.11)
        backend.skip = 5
        frames = await record(tracker, 0.1)
    assert camera_events(events) == ["counter_wrapped"]
    assert (frames.frame[0], frames.camera_number[0], frames.missed_frames[0]) == (106, 4, 5)


class Still(PythonBackend):
    """A sky that stands still, and a camera with no noise."""

    lockstep, hung = True, False

    def __init__(self, period_s=1e-3, digitise=np.asarray):
        self.calibration = ftcore.Calibration(
            WAVELENGTHS_UM, [ABCD] * 3, [[1.0], [1.0]], period_s, stroke=30
        )
        self.volts, self.digitise = np.zeros(2), digitise

    def read(self, timeout_s):
        if not self.hung:
            phase = 2 * np.pi * (0.4 + self.volts @ [1, -1]) / WAVELENGTHS_UM[:, None]
            self.pixels = self.digitise(1000 * (1 + np.cos(phase + SHIFTS)))
        return Frame(self.pixels)

    def write(self, volts, delay_line_um):
        self.volts = volts


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("digitise", [np.asarray, np.round])
async def test_a_noiseless_camera_may_repeat_itself_until_it_ignores_the_mirrors(law, digitise):
    backend = Still(digitise=digitise)
    async with Offer(still=backend).tracker(control={"law": law}) as tracker:
        events = tracker.events()
        await tracker.sleep(0.1)
        await settle(tracker)
        await tracker.set_setpoint([0.5, 0])
        assert tracking(await record(tracker, 1)).all()
        assert (camera_events(events), tracker.status.invalid_frames) == ([], 0)
        backend.hung = True
        await tracker.set_setpoint([0.6, 0])
        frames = await record(tracker, 1)
    assert camera_events(events) == ["repeated_pixels"]
    assert not tracking(frames)[100:].any()
    assert np.ptp(frames.actuator_um @ [1, -1]) < 3


async def test_the_prediction_does_not_carry_the_mirrors_off_while_the_camera_hangs():
    backend, kept = Faulty(scenario="at", seed=1), np.zeros(144)
    backend.spoil = lambda pixels: np.copyto(kept, pixels)
    async with backend.tracker(control={"law": "gravity"}) as tracker:
        await settle(tracker)
        await tracker.sleep(3)
        assert tracker.status.model_fits
        backend.spoil = lambda pixels: np.copyto(pixels, kept)
        frames = await record(tracker, 1)
    assert np.ptp((frames.actuator_um + frames.delay_line_um)[50:], axis=0).max() < 0.05


class Paced(Still):
    """It makes a frame every `true_period_s`, and its calibration says 4 ms."""

    lockstep = repeats = False

    def __init__(self, true_period_s, timed):
        super().__init__(4e-3, np.random.default_rng(0).poisson)
        self.period_ns, self.timed, self.number = round(true_period_s * 1e9), timed, 0

    def read(self, timeout_s):
        if self.repeats:
            return self.frame
        time.sleep(max((self.number + 1) * self.period_ns - time.monotonic_ns(), 0) / 1e9)
        self.number = time.monotonic_ns() // self.period_ns
        ready_ns = self.timed * self.number * self.period_ns
        self.frame = Frame(super().read(timeout_s).pixels, self.number, ready_ns)
        return self.frame


async def timed_exposure(tracker, seconds):
    """The exposure, and how far the tracker's clock strayed from the real one during it."""
    async with tracker.exposure() as exposure:
        frames = await record(tracker, seconds)
    return exposure, np.ptp(frames.time_s - frames.ready_ns / 1e9)


@pytest.mark.parametrize(("true_period_s", "timed"), [(0.02, True), (0.02, False), (1e-3, True)])
async def test_on_the_wall_clock_a_wrong_rate_is_told_and_time_stays_right(true_period_s, timed):
    async with Offer(paced=Paced(true_period_s, timed)).tracker() as tracker:
        events = tracker.events()
        await tracker.start()
        async with asyncio.timeout(30):
            event = await anext(one async for one in events if "Hz" in one.message)
        assert event.fault == "wrong_rate"
        assert float(event.message.split()[5]) == pytest.approx(1 / true_period_s, rel=0.3)
        exposure, strayed_s = await timed_exposure(tracker, 0.8)
    assert strayed_s < 0.2
    assert ("holds" in event.message) == timed
    assert exposure.locked_share < 0.2 if timed else exposure.locked_share > 0.5


async def test_on_the_wall_clock_time_goes_on_while_the_camera_hangs():
    backend = Paced(4e-3, True)
    async with Offer(paced=backend).tracker() as tracker:
        await tracker.sleep(0.1)
        events, backend.repeats = tracker.events(), True
        _, strayed_s = await timed_exposure(tracker, 0.5)
    assert strayed_s < 0.1
    assert camera_events(events) == ["repeated_frame"]


@pytest.fixture
def most_of_a_cpu():
    """The loop knows a busy host by its processor time. A crowded machine shares that by thread."""
    start_s, used_s, done = time.monotonic(), time.thread_time(), threading.Event()
    while time.thread_time() < used_s + 0.03:
        pass
    crowding = (time.monotonic() - start_s) / 0.03

    def work_without_the_gil():
        while not done.is_set():
            hashlib.pbkdf2_hmac("sha256", b"", b"", 200_000)

    threads = [threading.Thread(target=work_without_the_gil) for _ in range(int(crowding / 2))]
    for thread in threads:
        thread.start()
    yield
    done.set()
    for thread in threads:
        thread.join()


async def test_a_backend_that_waits_for_the_gil_is_not_taken_for_a_slow_camera(most_of_a_cpu):
    backend, read = Still(), Still.read
    backend.lockstep = False
    backend.read = lambda _: time.sleep(8e-4) or read(backend, 0)
    async with Offer(still=backend).tracker() as tracker:
        blocks = tracker.telemetry()
        end_s = time.monotonic() + 1
        while time.monotonic() < end_s:
            sum(range(1000))
        await tracker.sleep(0.01)
    frames = ftcore.Telemetry.join(blocks.drain())
    assert frames.missed_frames[-1] > 300
    assert not frames.wrong_period_ns.any()


async def test_a_pause_that_the_numbers_hide_is_not_claimed_as_locked():
    backend, pauses_s = Still(), []
    backend.lockstep, read = False, backend.read
    backend.read = lambda _: time.sleep(pauses_s.pop() if pauses_s else 1e-3) or read(0)
    async with Offer(still=backend).tracker() as tracker:
        await tracker.start()
        await tracker.wait_for_lock(10)
        async with tracker.exposure() as exposure:
            pauses_s.append(0.15)
            await tracker.sleep(0.3)
    assert exposure.frames * (1 - exposure.locked_share) > 100
