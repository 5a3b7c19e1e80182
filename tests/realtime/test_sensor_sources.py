import ctypes
import os
import re
import subprocess
import threading
import time

import numpy as np
import pytest

import ftcore
from ftcore.compiled import Floats1
from ftcore.compiled.jit import quick_entry
from ftcore.realtime import INCLUDE_DIR, Port, PythonSensorSource, SensorSource
from ftcore.realtime.sensors.intake import Feed, Intake, take_readings
from ftcore.testing import check_backend, record, simulated_tracker
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.support import tracking
from tests.helpers.toy_bench import Offer, Toy

PERIOD_NS = 10**9  # so that the test's own time is nothing beside it
C_SOURCE = """
#include <unistd.h>
#include "ftcore_backend.h"
ftcore_read_sensors count;
int32_t count(void *context, double *readings, int64_t timeout_ns) {
    int64_t *state = context;  /* calls, and how many microseconds each takes */
    if (state[1]) usleep(state[1]);
    readings[0] = ++state[0];
    return FTCORE_OK;
}
"""


class Scripted(PythonSensorSource):
    telescopes, names = (1, 2), ("M1", "M2")

    def __init__(self, answer=lambda: [1.0, 2.0]):
        self.answer, self.threads, self.closed = answer, set(), 0

    def read(self, timeout_s):
        self.threads.add(threading.current_thread().name)
        return self.answer()

    def close(self):
        self.closed += 1


class Counter(SensorSource):
    telescopes, never_waits = (2,), True

    def __init__(self, library, pause_us=0):
        self.library, self.state = library, np.array([0, pause_us])

    def open(self):
        return Port(ctypes.cast(self.library.count, ctypes.c_void_p).value, self.state.ctypes.data)


class Sources:
    def __init__(self, **sources):
        self.sources = sources

    @ftcore.hookimpl
    def ftcore_sensor_sources(self):
        return [ftcore.Factory(name, lambda one=one: one) for name, one in self.sources.items()]

    def tracker(self, lockstep=True, **sim):
        sim = {"scenario": "quiet", "lockstep": lockstep} | sim
        return simulated_tracker(self, sensor_sources=list(self.sources), sim=sim)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = tmp_path_factory.mktemp("c") / "count.so"
    flags = ["-shared", "-fPIC", "-Werror", f"-I{INCLUDE_DIR}", "-xc", "-", "-o", path]
    subprocess.run(["cc", *flags], input=C_SOURCE, text=True, check=True)
    return ctypes.CDLL(str(path))


def fail():
    raise OSError("the cable is out")


async def until_event(tracker, events, kind):
    for _ in range(100):
        await tracker.sleep(0.1)
        if found := [event for event in events.drain() if event.kind == kind]:
            return found[0]
    pytest.fail(f"no {kind}")


async def test_channels_come_end_to_end_each_with_its_own_frame(library):
    offer = Sources(in_c=Counter(library), plain=(plain := Scripted()))
    async with offer.tracker(scenario="at", accelerometers=[{"telescopes": [3]}]) as tracker:
        frames = await record(tracker, 0.05)
        channels = [(one.name, one.telescope) for one in tracker.status.sensors.channels]
    assert channels == [("T3 accelerometer 1", 3), ("T2 channel 2", 2), ("M1", 1), ("M2", 2)]
    assert frames.sensor_readings[:, 0].std() > 0
    assert (frames.sensor_readings[:, 1] == frames.frame + 1).all()
    assert (frames.sensor_readings[:, 2:] == [1, 2]).all()
    assert plain.closed == 1


async def test_with_no_sensors_there_is_no_trace_of_them():
    backend = Toy(calibrated=True)
    backend.sensor_source = "something else, in a backend of an earlier release"
    async with Offer(toy=backend).tracker() as tracker:
        assert not [name for name in await record(tracker, 0.01) if "sensor" in name]
        assert tracker.status.sensors is None


async def test_the_actuators_of_a_pair_bring_their_sensors():
    mirrors = Toy(calibrated=True)
    mirrors.sensor_source = Scripted()
    async with Offer(camera=Toy(calibrated=True), mirrors=mirrors).tracker() as tracker:
        assert ((await record(tracker, 0.01)).sensor_readings == [1, 2]).all()


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (fail, "it failed: .*the cable is out"),
        (lambda: None, "it has nothing new"),
        (lambda: [1.0], r"shape \(1,\), for 2 channels"),
        (lambda: ["a", "b"], "must hold real numbers"),
    ],
)
async def test_a_source_that_stops_is_named_once_and_taken_back(answer, words):
    source = Scripted()
    async with Sources(rack=source).tracker() as tracker:
        await tracker.start()
        await tracker.wait_for_lock(timeout=5)
        events, sound, source.answer = tracker.events(), source.answer, answer
        frames = await record(tracker, 2)
        assert tracker.status.sensors.silent_sources == ("rack",)
        source.answer = sound
        await tracker.sleep(1)
        silent, resumed = [event for event in events.drain() if "source" in event.kind]
    assert tracking(frames).all()
    assert np.isnan(frames.sensor_readings[2:]).all()
    assert (silent.source, resumed.kind) == ("rack", "sensor_source_resumed")
    assert re.search(words, silent.message)


async def test_a_python_source_that_hangs_is_on_another_thread_and_is_left_behind(caplog):
    source, released = Scripted(), threading.Event()
    source.never_waits = True  # which a Python source is not believed in
    async with Sources(rack=source).tracker(lockstep=False) as tracker:
        events = tracker.events()
        while not np.isfinite((await record(tracker, 0.05)).sensor_readings).any():
            pass
        source.answer = lambda: released.wait(60) and None
        event = await until_event(tracker, events, "sensor_source_silent")
        assert (await record(tracker, 0.05)).valid.any()
    (thread,) = (one for one in threading.enumerate() if one.name == "ftcore-sensors")
    released.set()
    thread.join()
    assert source.threads == {"ftcore-sensors"}
    assert "its read has not returned" in event.message
    assert "'rack' did not close" in caplog.text
    assert not source.closed


async def test_a_compiled_sources_thread_asks_for_just_under_the_loops_priority(
    library, monkeypatch
):
    asked, source = [], Counter(library)
    source.never_waits = False

    def note(pid, policy, parameter):
        asked.append((threading.current_thread().name, parameter.sched_priority))

    monkeypatch.setattr(os, "sched_setscheduler", note)
    given = {"sensor_sources": ["in_c", "plain"], "realtime": {"priority": 30}}
    offer = Sources(in_c=source, plain=Scripted())
    async with simulated_tracker(offer, sim={"lockstep": False}, **given):
        pass
    assert sorted(asked) == [("ftcore-loop", 30), ("ftcore-sensors", 29)]


async def test_a_source_that_holds_up_the_loop_is_read_no_more(library):
    source = Counter(library, pause_us=2000)
    async with Sources(rack=source).tracker(lockstep=False) as tracker:
        event = await until_event(tracker, tracker.events(), "sensor_source_silent")
    assert "never_waits = False" in event.message
    assert source.state[0] == 8


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"telescopes": (1, 5)}, "'rack' cannot be used: a sensor's telescope must be .* 1 to 4"),
        ({"telescopes": ()}, "it has no channels"),
        ({"names": ("one",)}, "must list that many"),
        ({"names": ("one", "t\x1bwo")}, "printable"),
        ({"telescopes": (1,) * 63, "names": ()}, "65 sensor channels"),
        ({"connect": fail}, "'rack' did not open: .*the cable is out"),
    ],
)
async def test_a_source_that_cannot_be_used_is_refused_at_the_start(members, words):
    first, source = Scripted(), Scripted()
    vars(source).update(members)
    with pytest.raises(ftcore.FtcoreError, match=words):
        async with Sources(first=first, rack=source).tracker():
            pass
    assert first.closed == ("connect" in members)


@quick_entry
def take(intake: Intake, readings: Floats1, late_frames: int) -> None:
    take_readings(intake, readings, PERIOD_NS, late_frames)


class ByHand:
    """One channel, whose samples are put where its thread would put them."""

    def __init__(self):
        self.feed = Feed(1, on_loop=False)
        self.intake = Intake([self.feed], paced=True)

    def put(self, value, age_frames=0.0):
        feed = self.feed
        feed.sample.values = [value]
        feed.sample.time_ns = time.monotonic_ns() - round(age_frames * PERIOD_NS)
        feed.samples.rows[feed.samples.written[0] % len(feed.samples.rows)] = feed.sample.words
        feed.samples.written[0] += 1

    def take(self, late_frames=0):
        take(self.intake, readings := np.zeros(1), late_frames)
        return readings[0]


def test_samples_that_lack_a_channel_are_left_out_of_its_mean():
    source = ByHand()
    for value in (1, np.nan, 4, np.nan):
        source.put(value)
    assert source.take() == pytest.approx(2.5)
    source.put(np.nan)
    assert np.isnan(source.take())


def test_a_fast_source_gives_each_frame_the_mean_of_its_own_samples():
    source = ByHand()
    source.take()  # to compile it
    for value, age_frames in enumerate([3.5, 1.9, 1.5, 1.1, 0.8, 0.4, 0.0]):
        source.put(value, age_frames)
    assert [source.take(late_frames=1), source.take()] == pytest.approx([2, 5])


def test_a_slow_source_keeps_its_reading_only_until_the_next_is_overdue():
    source = ByHand()
    for value in range(100):
        source.put(value)
        readings = [source.take() for _ in range(4)]
    assert readings == [99] * 4
    assert np.isnan([source.take() for _ in range(2)][-1])


def test_check_backend_tries_a_backends_own_sensors(library):
    assert "sensors" in check_backend(
        Simulator(SimSettings(lockstep=True, accelerometers=[{}])), skip=["modes", "commands"]
    )
    for source, words in [
        (Scripted(fail), "sensors: read_sensors failed: .*the cable is out"),
        (Counter(library, pause_us=1000), "sensors: never_waits is set, but a read takes"),
    ]:
        backend = Toy(calibrated=True)
        backend.sensor_source = source
        with pytest.raises(AssertionError, match=words):
            check_backend(backend, skip="commands")
