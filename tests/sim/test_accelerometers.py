import numpy as np
import pytest

from ftcore import InputError
from ftcore.realtime import OK
from ftcore.realtime.devices.driver import Driver
from ftcore.realtime.sensors.python_source import READ
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.support import PERIOD_S, measured_sensors

LINES = [
    {"frequency_hz": 40, "rms_nm": 100, "damping": 0.2},
    {"frequency_hz": 120, "rms_nm": 30, "damping": 0.2},
]


def run(frames, **sim):
    """Each frame's (telescopes,) disturbance in µm and (channels,) readings, with no loop."""
    given = {"scenario": "quiet", "atmosphere": False, "lockstep": True, "telescopes": 2} | sim
    backend = Simulator(SimSettings(**given))
    source, telescopes = backend.sensor_source, given["telescopes"]
    paths_um = np.zeros((frames, telescopes))
    readings = np.full((frames, len(source.telescopes) if source else 0), np.nan)
    with Driver(backend, telescopes, backend.calibration.dark_adu.shape) as driver:
        function, context = source.open() if source else (0, 0)
        for frame in range(frames):
            driver.read(0)
            paths_um[frame] = driver.feedback[3 * telescopes : 4 * telescopes]
            if source and READ(function)(context, readings[frame].ctypes.data, 0) != OK:
                readings[frame] = -99
    return paths_um, readings


def acceleration(paths_um):
    return 1e-6 * np.diff(paths_um, 2, axis=0) / PERIOD_S**2


def test_a_sensor_reads_the_acceleration_with_its_gain_and_its_latency():
    late = {"noise": 0, "gain": -3, "latency_s": 2 * PERIOD_S, "telescopes": [2]}
    paths_um, readings = run(50, vibration=LINES, accelerometers=[{"noise": 0}, late])
    assert readings[1:-1, :2] == pytest.approx(acceleration(paths_um))
    assert readings[2:, 2] == pytest.approx(-3 * readings[:-2, 1])


def test_sensors_leave_the_sky_as_it_was():
    sky = {"scenario": "ut", "atmosphere": True}
    with_them, _ = run(50, **sky, accelerometers=[{"share": 0.5}])
    assert (with_them == run(50, **sky)[0]).all()


def test_a_sensor_sees_its_share_of_the_lines_in_its_band_and_has_its_noise():
    sensors = [{"noise": 0, "share": 0.8}, {"noise": 0, "band_hz": [100, 200]}, {"noise": 0.3}]
    paths_um, readings = run(20_000, vibration=LINES, accelerometers=sensors)
    whole, (part, upper, noisy) = acceleration(paths_um), np.split(readings[1:-1], 3, axis=1)
    assert part.var() / whole.var() == pytest.approx(0.8, abs=0.02)
    assert (whole - part).var() / whole.var() == pytest.approx(0.2, abs=0.02)
    assert (noisy - whole).std() / whole.std() == pytest.approx(0.3, abs=0.01)
    alone = acceleration(run(20_000, vibration=LINES[1:])[0])
    assert upper.std() == pytest.approx(alone.std(), rel=0.03)


def test_faults_strike_their_channels_at_their_times():
    kinds = ("dead", "stuck", "lost", "reversed", "noise", "glitch")
    when = {"at_s": 9.5 * PERIOD_S, "duration_s": 10 * PERIOD_S}
    faults = [{"kind": kind, "channels": [n], **when} for n, kind in enumerate(kinds, start=1)]
    faults.append({"kind": "stop", "at_s": 29.5 * PERIOD_S})
    sim = {"vibration": LINES, "accelerometers": [{}] * 4}
    sound, struck = run(40, **sim)[1], run(40, **sim, sensor_faults=faults)[1]
    dead, stuck, lost, reverse, noise, glitch, *_ = struck[10:20].T
    assert (dead == 0).all()
    assert (stuck == sound[9, 1]).all()
    assert np.isnan(lost).all()
    assert (reverse == -sound[10:20, 3]).all()
    assert (noise != sound[10:20, 4]).all()
    assert glitch[0] > 1e4 * sound[:, 5].std() > 1e3 * np.abs(glitch[1:]).max()
    assert (struck[20:30] == sound[20:30]).all()
    assert (struck[:30, 6:] == sound[:30, 6:]).all()
    assert (struck[30:] == -99).all()


@pytest.fixture
def tone(tmp_path):
    """Two sensors on each telescope, of which only the first makes path."""
    raw = np.zeros((1100, 2, 2))
    raw[:, 0, 0] = 5 * np.sin(2 * np.pi * 50e-3 * np.arange(1100))
    raw[400, 0, 0] = 1e6
    np.savez(tmp_path / "raw.npz", night=raw, other=raw[:3])
    given = {"file": tmp_path / "raw.npz", "array": "night", "weights": [0.01, 0]}
    return given | {"period_s": 1e-3, "noise": 0}


def test_a_record_gives_its_path_and_is_read_at_the_end_of_the_frame(tone):
    paths_um, readings = run(1200, sensor_record=tone)
    omega, middle_s = 2 * np.pi * 50, np.arange(1200) * PERIOD_S
    assert paths_um[:, 0] == pytest.approx(-5e4 / omega**2 * np.sin(omega * middle_s), abs=2e-3)
    glitches = np.abs(readings[:, 0] - 5 * np.sin(omega * (middle_s + PERIOD_S / 2))) > 0.01
    (glitch,) = np.flatnonzero(glitches)
    assert readings[glitch, 0] == pytest.approx(1e6, abs=10)
    assert 0.4 <= middle_s[glitch] + PERIOD_S / 2 < 0.401


def test_a_record_can_hide_a_sensor_and_the_gains(tone):
    plain = run(20, sensor_record=tone)
    paths_um, readings = run(20, sensor_record=tone | {"unsensed": [2], "gain_spread": 100})
    assert (paths_um == plain[0]).all()
    assert readings.shape[1] == 2
    gains = readings[:, 0] / plain[1][:, 0]
    assert gains == pytest.approx(gains[0])
    assert abs(gains[0]) != pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"array": None}, "holds night, other"),
        ({"array": "other"}, "at least 16 samples"),
        ({"weights": [1, 2, 3]}, "3 sensors"),
        ({"weights": [1e6, 0]}, "Are the weights"),
        ({"unsensed": [3]}, "there are 2 sensors"),
        ({"file": __file__}, "not a whole .npy"),
    ],
)
def test_a_record_that_does_not_fit_is_refused(tone, change, words):
    with pytest.raises(InputError, match=words):
        run(0, sensor_record=tone | change)


@pytest.mark.parametrize(
    ("sim", "words"),
    [
        ({"accelerometers": [{"band_hz": [1, 2]}]}, "no vibration line from 1 to 2 Hz"),
        ({"accelerometers": [{}] * 33}, "66 sensor channels"),
        ({"accelerometers": [{}], "sensor_faults": [{"kind": "dead", "channels": [3]}]}, "only 2"),
    ],
)
def test_sensors_that_cannot_be_are_refused(sim, words):
    with pytest.raises(InputError, match=words):
        run(0, vibration=LINES, **sim)


def test_the_measured_record_gives_the_path_that_was_computed_from_it_elsewhere(data):
    record = measured_sensors(data, "T1759")
    table = data / "vibration/ut_2023-01-13T1759_m1-m7.csv"
    ours, _ = run(2000, telescopes=4, sensor_record=record)
    assert ours == pytest.approx(run(2000, telescopes=4, disturbance=table)[0], abs=1e-3)
