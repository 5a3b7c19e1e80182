import os
from types import SimpleNamespace

import numpy as np
import pytest

import ftcore
from ftcore.base.scheduling import RealtimeSettings
from ftcore.commissioning import bench
from ftcore.commissioning.bench import MeasurementError, StoppedError
from ftcore.commissioning.summary import warnings_of
from ftcore.realtime import ActuatorSpec, Frame, Switch
from tests.helpers.scenes.new_bench import (
    FRAME_FAULTS,
    calibrate,
    hidden,
    one_in_300,
    tap_error,
    track,
)
from tests.helpers.support import measured_sky, simulate, tracking, true_nm
from tests.helpers.toy_bench import ABCD, TAPS, Toy, fails, true_calibration

FEW = {"frames": 300}
BAD_PIXELS = {"hot": (1, 2), "dead": (2, 5), "nan": (3, 9), "stuck": (4, 13), "saturated": (5, 20)}
FAULTY = {
    "scenario": "quiet",
    "dark_spread_adu": 50,
    "bad_pixels": [{"kind": k, "channel": c, "output": o} for k, (c, o) in BAD_PIXELS.items()],
}


@pytest.fixture(scope="module")
def faulty():
    """A simulator with every kind of bad pixel and bad frame, and what `calibrate` makes of it."""
    rays = {"kind": "cosmic_ray", "every_s": 0.1}
    backend = hidden(**FAULTY, events=[*one_in_300(FRAME_FAULTS), rays])
    return backend.true_calibration, calibrate(backend)


def assert_left_as_found(toy):
    assert toy.switches == {"lamp": False, 0: True, 1: False}
    assert not toy.commands[-1].any()
    assert (toy.connected, toy.closed) == (1, 1)


def test_from_no_knowledge_it_tracks_as_with_the_measured_combiner_and_piezos(data, tmp_path):
    sky = measured_sky(data) | {"seed": 1}
    backend = hidden(**sky)
    assert not hasattr(backend, "calibration")
    found = calibrate(backend).calibration
    true_taps = ftcore.Calibration.from_gravity(sky["p2vm"]).actuator_response
    assert tap_error(found.actuator_response, true_taps) < 0.02
    found.save(path := tmp_path / "c.fits")
    assert true_nm(track(16, path, **sky), 12) < 1.05 * true_nm(simulate(16, **sky), 12)


def test_the_detector_is_recovered(faulty):
    true, result = faulty
    found, good = result.calibration, ~true.bad_pixels
    assert found.dark_adu[good] == pytest.approx(true.dark_adu[good], abs=2.5)
    assert found.read_noise * found.adu_per_electron == pytest.approx(0.57 * 26.4, rel=0.02)
    assert found.excess_noise * found.adu_per_electron == pytest.approx(1.47 * 26.4, rel=0.03)
    assert {why: (np.argwhere(mask) + 1).tolist() for why, mask in result.faults.items()} == {
        "hot or noisy": [[1, 2]],
        "dead or unlit": [[2, 5]],
        "not finite": [[3, 9]],
        "stuck": [[4, 13]],
        "saturated": [[5, 20]],
    }


def test_the_p2vm_reads_the_true_combiners_phases_and_the_taps_are_its_piezos(faulty):
    true, result = faulty
    angles = np.random.default_rng(0).uniform(-3, 3, (50, 6))
    fluxes = np.c_[np.ones((50, 4)), np.cos(angles), np.sin(angles)]
    read = np.einsum("cuo,cov,fv->fcu", result.calibration.p2vm, true.v2pm, fluxes)
    first, second = np.transpose(true.baselines)
    visibility = (read[..., 4:10] + 1j * read[..., 10:]) / np.sqrt(
        read[..., first] * read[..., second]
    )
    assert np.sqrt(np.mean(np.abs(visibility - np.exp(1j * angles[:, None])) ** 2)) < 0.02
    assert tap_error(result.calibration.actuator_response, true.actuator_response) < 0.02


def test_bad_pixels_spoil_no_frame_of_the_tracker(faulty, tmp_path):
    faulty[1].calibration.save(path := tmp_path / "c.fits")
    frames = track(1, path, **FAULTY)
    assert frames.valid.all()
    assert tracking(frames)[-300:].all()
    assert true_nm(frames, 0.7) < 15


def test_latency_and_a_reversed_actuator_are_found_within_the_limits():
    taps = [[0] * 14 + [0.5, 1.5, 0], [0] * 15 + [-1.0, -2.0]]
    toy = Toy(taps=taps)
    found = calibrate(toy, slew_um=0.4, **FEW).calibration
    assert tap_error(found.actuator_response, taps) < 0.02
    assert found.v2pm / found.v2pm[0, 0, 0] == pytest.approx(np.array([ABCD] * 3), abs=0.08)
    assert np.linalg.norm(found.p2vm[:, 2:], axis=2).max() < 1.1 * np.sqrt(2)  # An ideal ABCD's
    assert found.stroke == pytest.approx(4.0 * 2, rel=0.02)
    steps = np.abs(np.diff(toy.commands, axis=0))
    assert np.abs(toy.commands).max() <= 4.0
    assert steps.max() <= 0.5
    assert (steps[-900:] * [2, 3]).max() <= 0.4
    assert_left_as_found(toy)


def test_the_sign_is_the_one_that_the_backend_declares():
    toy = Toy(taps=-TAPS)
    toy.actuator_spec = ActuatorSpec(2, 4.0, 0.5, inverted=True)
    assert tap_error(calibrate(toy, **FEW).calibration.actuator_response, -TAPS) < 0.02


@pytest.mark.parametrize("reports", [True, False])
def test_missed_frames_and_late_commands_do_not_bias_the_taps(reports):
    class Late(Toy):
        def write(self, volts, delay_line_um):
            self.due = volts
            if self.random.random() > 0.03:
                self.volts = volts

        def read(self, timeout_s):
            while self.random.random() < 0.08:
                self.expose()
            frame = Frame(self.expose(), self.number, volts=self.volts if reports else None)
            self.volts = getattr(self, "due", self.volts)
            return frame

    result = calibrate(Late(calibrated=True), steps=("taps",), **FEW)
    assert result.missed_frames > 0.05 * result.frames
    assert tap_error(result.calibration.actuator_response, TAPS) < 0.02


def test_actuators_found_away_from_zero_are_brought_back_gently():
    toy = Toy(calibrated=True)
    toy.write(np.array([3.0, -2.0]), None)
    toy.read = lambda _: Frame(toy.expose(), volts=toy.volts)
    calibrate(toy, steps=("dark",), **FEW)
    assert np.abs(np.diff(toy.commands[1:], axis=0)).max() <= 0.5
    assert_left_as_found(toy)


@pytest.mark.parametrize("lockstep", [False, True])
def test_a_live_camera_is_read_at_real_time_priority_which_is_then_given_back(lockstep):
    def scheduling():
        return os.sched_getparam(0).sched_priority, os.sched_getaffinity(0)

    toy, before, seen = Toy(calibrated=True), scheduling(), []
    toy.lockstep, toy.read = lockstep, lambda _: seen.append(scheduling()) or Frame(toy.expose())
    realtime = RealtimeSettings(priority=7, cpu=min(before[1]))
    result = calibrate(toy, steps=("dark",), realtime=realtime, **FEW)
    priority = 7 if "SCHED_FIFO priority 7" in result.scheduling else before[0]
    assert ("SCHED_FIFO" in result.scheduling) != lockstep  # Granted, or else refused.
    assert seen[-1] == (before if lockstep else (priority, {realtime.cpu}))
    assert scheduling() == before


@pytest.mark.parametrize(("period_s", "warns"), [(1.02e-3, False), (0.8e-3, True)])
def test_a_camera_that_runs_at_another_rate_than_is_filed_is_warned_of(
    period_s, warns, monkeypatch
):
    toy = Toy(calibrated=True)
    toy.lockstep = False
    clock = SimpleNamespace(monotonic=lambda: toy.number * period_s, sleep=bool)
    monkeypatch.setattr(bench, "time", clock)
    warnings = warnings_of(calibrate(toy, steps=("dark",), **FEW))
    assert any("came at 1250 Hz, but the file says 1000 Hz" in one for one in warnings) == warns
    assert len(warnings) == warns


def test_the_taps_alone_can_be_redone_with_no_shutters(tmp_path):
    earlier = true_calibration(taps=[[1.0], [1.0]], dark_adu=101)
    earlier.save(path := tmp_path / "old.fits")
    toy = Toy()
    toy.shutters, toy.switches[1] = (), True
    found = calibrate(toy, path, steps=("taps",), **FEW).calibration
    assert tap_error(found.actuator_response, TAPS) < 0.02
    assert (found.v2pm == earlier.v2pm).all()
    assert (found.dark_adu == 101).all()


@pytest.mark.parametrize(
    ("lacks", "options", "message"),
    [
        ({"shutters": [Switch(bool, bool)]}, {}, "1 shutters for 2 telescopes"),
        ({}, {"steps": ("taps",)}, "nothing is known of the P2VM"),
        ({}, {"steps": ("p2vm", "taps")}, "nothing is known of the dark level"),
        ({}, {"frames": 10**7}, "--frames is 10000000"),
    ],
)
def test_a_plan_that_cannot_work_is_refused_before_the_backend_opens(lacks, options, message):
    toy = Toy()
    vars(toy).update(lacks)
    with pytest.raises(ftcore.InputError, match=message):
        calibrate(toy, **options)
    assert toy.connected == 0


@pytest.mark.parametrize(
    ("sim", "message"),
    [
        ({"lamp_level": 3}, "saturated. Dim the lamp"),
        ({"lamp_level": 0}, "beam 1 brings no light"),
        ({"real_actuator_response": [[6.0], [0.0]]}, "actuator 2 .* no steady run of fringes"),
        ({"stroke_um": 0.4}, "actuator 1 .* no steady run of fringes"),
    ],
)
def test_a_bench_that_cannot_be_measured_is_told_why(sim, message):
    with pytest.raises(MeasurementError, match=f"step p2vm failed: .*{message}"):
        calibrate(hidden(telescopes=2, **sim), **FEW)


@pytest.mark.parametrize("cause", ["stop", "interrupt", "camera", "silence"])
def test_however_it_ends_the_bench_is_left_as_it_was_found(cause, monkeypatch):
    class Failing(Toy):
        def read(self, timeout_s):
            if far_out() and cause == "camera":
                raise OSError("link down")
            return None if far_out() and cause == "silence" else super().read(timeout_s)

    def far_out():
        return np.abs(toy.volts).max() > 0.9

    def should_stop():
        if far_out() and cause == "interrupt":
            raise KeyboardInterrupt
        return far_out() and cause == "stop"

    monkeypatch.setattr(bench, "_SILENCE_S", 0.01)
    kind, message = {
        "stop": (StoppedError, "nothing was saved"),
        "interrupt": (KeyboardInterrupt, None),
        "camera": (ftcore.BackendError, "the camera failed: OSError: link down"),
        "silence": (ftcore.BackendError, "the camera sent no frame"),
    }[cause]
    toy = Failing()
    with pytest.raises(kind, match=message):
        calibrate(toy, should_stop=should_stop, **FEW)
    assert np.abs(np.diff(toy.commands, axis=0)).max() <= 0.5
    assert_left_as_found(toy)


def test_a_switch_that_fails_is_named_and_the_others_are_put_back():
    toy = Toy()
    toy.lamp = Switch(bool, fails("fuse"))
    with pytest.raises(ftcore.BackendError, match=r"lamp failed.*fuse; the lamp could not be put"):
        calibrate(toy, **FEW)
    assert_left_as_found(toy)
