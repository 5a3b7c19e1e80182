"""A backend that never waits must not make its reader spin. A stall only lengthens a rest."""

import itertools
import time

import numpy as np
import pytest

from ftcore.base import scheduling
from ftcore.calibration.knowledge import Knowledge
from ftcore.cli.views import print_verdict
from ftcore.commissioning.bench import Bench
from ftcore.local.timing import _verdict
from tests.helpers.toy_bench import Offer, Toy

REST_NS = 62_500  # A sixteenth of the toy's frame.


class Polled(Toy):
    """It has a frame at every twentieth call, and notes when each of the others came."""

    lockstep = False

    def __init__(self):
        super().__init__(calibrated=True)
        self.calls = []

    def read(self, timeout_s):
        frame = None if (len(self.calls) + 1) % 20 else super().read(timeout_s)
        self.calls.append((time.monotonic_ns(), frame is None))
        return frame

    def rests_ns(self):
        pairs = itertools.pairwise(self.calls)
        return [after - before for (before, was_empty), (after, _) in pairs if was_empty]


async def test_the_loop_rests_between_polls():
    async with Offer(toy=(toy := Polled())).tracker() as tracker:
        while toy.number < 10:
            await tracker.sleep(0.01)
    assert min(toy.rests_ns()) >= REST_NS


async def test_the_loop_rests_when_a_backend_always_has_a_frame():
    toy, times_ns = Toy(calibrated=True), []
    frames = itertools.cycle([toy.read(0)._replace(number=None) for _ in range(7)])
    toy.lockstep, toy.read = False, lambda _: times_ns.append(time.monotonic_ns()) or next(frames)
    async with Offer(toy=toy).tracker() as tracker:
        rows = tracker._session.engine.telemetry
        while len(times_ns) - rows.count() < 100:
            await tracker.sleep(0.01)
    passed_over = len(times_ns) - rows.count()
    assert (np.diff(times_ns) >= REST_NS).sum() >= passed_over - 1


def test_calibrate_and_check_backend_rest_too():
    toy = Polled()
    measuring = Bench(toy, Knowledge.of(toy), 4.0, bool)
    with measuring.opened():
        measuring.hold(5)
    assert min(toy.rests_ns()) >= REST_NS


@pytest.mark.parametrize(("runtime_us", "limited"), [(100_000, True), (-1, False), (None, False)])
def test_bench_tells_of_throttling(runtime_us, limited, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(scheduling, "_KERNEL_SETTINGS", tmp_path)
    if runtime_us:
        (tmp_path / "sched_rt_runtime_us").write_text(f"{runtime_us}\n")
        (tmp_path / "sched_rt_period_us").write_text("1000000\n")
    loop = {"frames": 100, "missed_frames": 9, "latency_us": {"p50": 1, "p99": 2, "max": 3}}
    figures = loop | {
        "law": "adaptive",
        "frame_period_us": 1000,
        "step_us": {"to_command": 50, "whole": 150},
        "empty_loop": loop,
        "scheduling": {"policy": "SCHED_FIFO", "priority": 50},
        "throttling": scheduling.throttling(),
    }
    print_verdict(figures | {"verdict": _verdict(figures)[1]})
    said = capsys.readouterr().out
    assert ("loses 900 ms in 1000" in said, "may be throttling" in said) == (limited, limited)
