import ctypes
import itertools
import threading
import time

import numpy as np
import pytest

import ftcore
from ftcore.realtime import CameraMode, Frame, Port, Switch
from ftcore.realtime.devices.driver import READ, WRITE
from ftcore.testing import check_backend, conformance
from tests.helpers.faulty_backend import doubles
from tests.helpers.scenes.new_bench import hidden
from tests.helpers.toy_bench import MODES, TAPS, Toy, ToyWithModes, fails, true_mode

LIVE_ONLY = {"pace", "timeout", "newest"}
SLOW = ["commands", "switches"]


class Live(Toy):
    """On the wall clock."""

    lockstep, period_s, waits_too_long, queues = False, 1e-3, False, False

    def connect(self):
        self.start_s = time.monotonic()

    def read(self, timeout_s):
        wait_s = self.start_s + (self.number + 1) * self.period_s - time.monotonic()
        wait_s = wait_s if self.waits_too_long else min(wait_s, timeout_s)
        if wait_s > 0:  # On a busy machine, even a sleep of zero outlasts a frame.
            time.sleep(wait_s)
        newest = int((time.monotonic() - self.start_s) / self.period_s)
        if newest <= self.number and not self.waits_too_long:
            return None
        self.number = self.number if self.queues else max(newest - 1, self.number)
        return super().read(timeout_s)


def changed(toy, **changes):
    vars(toy).update(changes)
    return toy


def with_frames(**fields):
    toy = Toy()
    return changed(toy, read=lambda _: Frame(toy.expose(), toy.number)._replace(**fields))


def renumbered(number_of):
    toy = Toy()
    return changed(toy, read=lambda _: Frame(toy.expose(), number_of(toy.number)))


def hanging():
    toy, seen = Toy(), []

    def read(timeout_s):
        seen.append(toy.expose())
        return Frame(seen[:80][-1], toy.number)

    return changed(toy, read=read)


def scribbling(on_read=lambda pixels, feedback: None, on_write=lambda volts: None):
    """A toy behind C functions that also do these things with the buffers' addresses."""
    toy = Toy()

    def open_():
        camera, actuators = Toy.open(toy)

        def read(context, pixels, stamp, feedback, timeout_ns):
            before = doubles(pixels, 12).copy()
            status = READ(camera.function)(context, pixels, stamp, feedback, timeout_ns)
            if on_read(pixels, feedback) == "skip the last":
                doubles(pixels, 12)[-1] = before[-1]
            return status

        def write(context, frame, volts, lines):
            status = WRITE(actuators.function)(context, frame, volts, lines)
            on_write(volts)
            return status

        toy.kept = READ(read), WRITE(write)
        return tuple(Port(ctypes.cast(one, ctypes.c_void_p).value) for one in toy.kept)

    return changed(toy, open=open_)


def with_shutter(make):
    toy = Toy()
    toy.shutters[1] = make(toy.shutters[1])
    return toy


def with_modes(**modes):
    toy = ToyWithModes(calibrated=True)
    return changed(toy, modes={name: true_mode(name) for name in MODES} | modes)


def stuck_at_one_rate():
    modes = {"full": CameraMode(1e-3), "half": CameraMode(2e-3)}
    return changed(Live(), modes=modes, mode="full", set_mode=lambda name: None)


BROKEN = [
    ("description: it needs", lambda: changed(Toy(), actuator_spec=None)),
    ("description: extras", lambda: changed(Toy(), extras={"kelvin": 0})),
    ("open: .*unplugged", lambda: changed(Toy(), connect=fails("unplugged"))),
    ("open: .*no camera", lambda: changed(Toy(), open=lambda: (Port(0), Port(0)))),
    ("frames: .*E12", lambda: changed(Toy(), read=fails("E12"))),
    ("frames: .*actuators failed", lambda: changed(Toy(), write=fails("E34"))),
    ("pixels: 1 of the 12", lambda: scribbling(lambda *_: "skip the last")),
    ("pixels: most", lambda: with_frames(pixels=np.full((3, 4), np.nan))),
    ("buffers: .*outside feedback", lambda: scribbling(lambda _, at: doubles(at, 5).put(4, 0))),
    ("buffers: .*changed", lambda: scribbling(on_write=lambda at: doubles(at, 2).fill(0))),
    ("numbers", lambda: with_frames(number=7)),
    ("numbers: .*leapt", lambda: renumbered(lambda number: number + 10**6 * (number > 60))),
    ("numbers: .*went back", lambda: renumbered(lambda number: number % 70)),
    ("pixels: .*repeated", hanging),
    ("times", lambda: with_frames(ready_ns=time.time_ns())),
    ("times: .*no later", lambda: with_frames(ready_ns=time.monotonic_ns())),
    ("pace: .*for 1000 Hz", lambda: changed(Live(), period_s=0.8e-3)),
    ("pace", lambda: changed(Live(), period_s=2e-3)),
    ("timeout", lambda: changed(Live(), waits_too_long=True)),
    ("newest", lambda: changed(Live(), queues=True)),
    ("feedback: .*never sent", lambda: with_frames(volts=[3, 3])),
    ("feedback: .*delay line", lambda: with_frames(delay_line_um=[3, 3])),
    ("commands: .*actuator 2", lambda: Toy(taps=TAPS * [[1], [0]])),
    ("commands: actuator 2 .* -", lambda: Toy(True, TAPS * [[1], [-1]])),
    ("commands: actuator 1", lambda: Toy(True, np.pad(TAPS, ((0, 0), (2, 0))))),
    ("switches: shutter 2 does not", lambda: with_shutter(lambda real: Switch(bool, real.set))),
    ("switches: the lamp does not", lambda: changed(Toy(), lamp=Switch(bool, bool))),
    ("description: its mode must", lambda: changed(with_modes(), mode=None)),
    ("description: .*for mode 'low'", lambda: with_modes(low=CameraMode(2e-3))),
    ("description: mode 'slow': dark_adu", lambda: with_modes(slow=CameraMode(2e-3, dark_adu=[1]))),
    ("modes: in mode 'high', .*E56", lambda: changed(with_modes(), set_mode=fails("E56"))),
    ("modes: in mode 'half', .*for 500 Hz", stuck_at_one_rate),
    ("close: .*busy", lambda: changed(Toy(), close=fails("busy"))),
]


@pytest.mark.parametrize("sim", [{"hidden": True}, {"hidden": False}, {"lockstep": False}])
def test_the_simulator_conforms(sim):
    # On the wall clock, the slow modes would take many seconds.
    ran = set(check_backend(hidden(**{"hidden": False} | sim), ["modes"] * ("lockstep" in sim)))
    assert ("modes" in ran) != ("lockstep" in sim)
    assert {"commands", "switches", "close"} < ran
    assert (ran > LIVE_ONLY) == ("lockstep" in sim)


def test_commands_are_seen_through_a_rough_sky_with_no_lamp():
    assert "commands" in check_backend(changed(hidden(hidden=False), lamp=None, shutters=()))


def test_the_toys_that_are_broken_below_conform_until_then():
    for toy, skip in ((Toy(), []), (Toy(True), []), (scribbling(), []), (Live(), SLOW)):
        assert "buffers" in check_backend(toy, skip)
        assert toy.switches == {"lamp": False, 0: True, 1: False}
        assert not toy.commands[-1].any()


@pytest.mark.parametrize(("message", "make"), BROKEN, ids=[message for message, _ in BROKEN])
def test_each_check_fails_on_a_backend_that_breaks_it(message, make):
    with pytest.raises(AssertionError, match=f"\n{message}"):
        check_backend(make(), [name for name in SLOW if name not in message])


def test_each_mode_is_tried_with_its_own_taps_and_the_first_is_put_back():
    assert "modes" in check_backend(toy := with_modes())
    assert toy.entered == ["low", "high", "slow", "low"]
    assert "modes" not in check_backend(Toy(), SLOW)
    toy = with_modes(slow=true_mode("slow", actuator_response=[[0, 0, 2.0]] * 2))
    with pytest.raises(AssertionError, match=r"conform\.\nmodes: in mode 'slow', actuator 1[^;]*$"):
        check_backend(toy)
    assert toy.entered[-1] == "low"


def test_a_counter_may_wrap():
    assert "numbers" in check_backend(renumbered(lambda number: (number - 60) % 2**16), SLOW)


def test_a_queue_is_found_even_if_the_machine_stalls_meanwhile():
    toy, polls = changed(Live(), queues=True), itertools.count()

    def read(timeout_s):
        if timeout_s == 0 and next(polls) == 3:
            time.sleep(0.25)  # More frames than the check will ever read.
        return Live.read(toy, timeout_s)

    with pytest.raises(AssertionError, match="\nnewest"):
        check_backend(changed(toy, read=read), [*SLOW, "timeout"])


def test_a_shutter_that_is_stuck_shut_is_found():
    toy, told = Toy(), {}
    toy.shutters[1] = Switch(lambda: told.get("open"), lambda on: told.update(open=on))
    with pytest.raises(AssertionError, match="switches: opening shutter 2"):
        check_backend(toy, "commands")


def test_a_thread_left_running_is_found(monkeypatch):
    monkeypatch.setattr(conformance, "_THREAD_EXIT_S", 0)
    done = threading.Event()
    thread = threading.Thread(target=done.wait, name="grabber")
    try:
        with pytest.raises(AssertionError, match=r"close: .*grabber"):
            check_backend(changed(Toy(), connect=thread.start), SLOW)
    finally:
        done.set()


def test_a_backend_that_ignores_commands_can_skip_those_checks():
    replay = changed(with_frames(volts=[3, 3]), write=lambda *command: None)
    assert not {"commands", "feedback"} & set(check_backend(replay, ["commands", "feedback"]))
    with pytest.raises(ftcore.InputError, match="Did you mean 'commands'"):
        check_backend(replay, ["command"])
