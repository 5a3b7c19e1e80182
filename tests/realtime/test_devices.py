import numpy as np
import pytest

import ftcore
from ftcore.realtime import ActuatorSpec, CameraSpec, Frame, PythonBackend
from ftcore.testing import check_backend, record, simulated_tracker
from ftcore_sim.simulator import Simulator
from tests.calibration.test_calibration import write_p2vm
from tests.helpers.scenes.new_bench import hidden
from tests.helpers.support import tracking
from tests.helpers.toy_bench import ACTUATORS, TAPS, Offer, Toy, fails, true_calibration


def lit(sky_um=0.3, **options):
    toy = Toy(**{"calibrated": True} | options)
    toy.switches[1], toy.sky_um = True, sky_um
    return toy


class Piezos(PythonBackend):
    """Actuators with no camera, which move a toy's beams."""

    lockstep, actuator_spec = True, ACTUATORS

    def __init__(self, toy):
        self.toy = toy

    def write(self, volts, delay_line_um):
        Toy.write(self.toy, volts, delay_line_um)


async def test_a_file_replaces_the_calibration_but_not_the_simulators_world(tmp_path):
    true = hidden().true_calibration
    ftcore.Calibration(true.wavelengths, true.v2pm, [[3.0]] * 4, stroke=99).save(tmp_path / "c")
    async with simulated_tracker(calibration=tmp_path / "c") as tracker:
        assert isinstance(tracker.backend, Simulator)
        assert tracker.calibration.actuator_response.tolist() == [[3.0]] * 4
        assert tracker.backend.true_calibration.actuator_response.shape == (4, 5)
        most_volts = 30 / true.actuator_response.sum(axis=1).max()
        assert tracker.calibration.stroke == pytest.approx(3.0 * most_volts)


async def test_the_backend_supplies_what_a_gravity_product_lacks(tmp_path):
    path = write_p2vm(tmp_path / "p2vm.fits", taps=False)
    async with simulated_tracker(calibration=path, sim={"frame_period_s": 0.0033}) as tracker:
        assert (tracker.calibration.adu_per_electron, tracker.calibration.dark_adu[0, 0]) == (
            26.4,
            1000,
        )
        assert tracker.calibration.stroke == pytest.approx(30)


async def test_a_file_for_another_geometry_is_refused_by_name(tmp_path):
    true_calibration().save(path := tmp_path / "toy.fits")
    differences = "2 telescopes, not 4; 3 channels, not 6; 4 outputs, not 24; a frame period of"
    with pytest.raises(ftcore.InputError, match=f"toy.fits is not for .*{differences}"):
        await simulated_tracker(calibration=path).__aenter__()


async def test_a_new_bench_is_not_served_without_a_calibration():
    with pytest.raises(ftcore.InputError, match=r"'toy' has no calibration.*ftcore calibrate"):
        await Offer(toy=(toy := Toy())).tracker().__aenter__()
    assert toy.connected == 0


async def test_no_calibration_takes_a_command_beyond_the_backends_limits(tmp_path):
    true_calibration(stroke=1000).save(path := tmp_path / "c.fits")
    toy = lit(calibrated=False, sky_um=0)
    toy.actuator_spec = ActuatorSpec(2, max_volts=1.0, max_step_volts=0.05)
    async with Offer(toy=toy).tracker(calibration=path) as tracker:
        await tracker.start()
        await tracker.wait_for_lock(1)
        await tracker.set_setpoint([6, 0])
        await tracker.sleep(0.2)
    assert 0.99 < np.abs(toy.commands).max() <= 1.0
    assert 0.049 < np.abs(np.diff(toy.commands, axis=0)).max() <= 0.05 + 1e-12


async def test_a_camera_and_actuators_from_two_plugins_track_together(tmp_path):
    class Camera(Toy):
        write = fails("these actuators are not in use")

        def read(self, timeout_s):
            return super().read(timeout_s)._replace(volts=[0, 0])  # of its own idle actuators

    camera = Camera(calibrated=True, taps=-TAPS)
    camera.switches[1] = True
    offer = Offer(camera=camera, piezos=Piezos(camera))
    with pytest.raises(ftcore.InputError, match=r"taps of actuators 'piezos'.*--step taps"):
        await offer.tracker().__aenter__()
    true_calibration(-TAPS).save(path := tmp_path / "c.fits")
    async with offer.tracker(calibration=path) as tracker:
        await tracker.start()
        frames = await record(tracker, 0.6)
        assert tracking(frames)[-100:].all()
        assert 0.3 - 2 * np.subtract(*camera.volts) == pytest.approx(0, abs=0.03)
    assert "commands" in check_backend(tracker.backend)


async def test_each_of_a_pair_gives_its_own_part_of_the_calibration():
    camera, actuators = lit(), lit()
    actuators.calibration = true_calibration([[3.0], [4.0]], stroke=7, dark_adu=0)
    actuators.delay_line_range_um = 50
    async with Offer(camera=camera, dac=actuators).tracker() as tracker:
        assert tracker.calibration.actuator_response.tolist() == [[3.0], [4.0]]
        assert (tracker.calibration.stroke, tracker.calibration.dark_adu[0, 0]) == (7, 100)
        assert tracker.backend.delay_line_range_um == 50
    assert (camera.closed, actuators.closed) == (1, 1)


@pytest.mark.parametrize("broken", [["camera"], ["dac"], ["camera", "dac"]])
async def test_one_error_names_each_device_that_did_not_open_and_the_other_is_closed(broken):
    devices = {"camera": lit(), "dac": lit()}
    for name in broken:
        devices[name].connect = fails(f"{name} unplugged")
    with pytest.raises(ftcore.BackendError) as told:
        await Offer(**devices).tracker().__aenter__()
    for name, device in devices.items():
        words = f"{name!r} did not open: could not connect: OSError: {name} unplugged"
        assert (words in str(told.value)) == (name in broken)
        assert device.closed == (name not in broken)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lockstep": False}, "faster than their slew limit"),
        ({"calibration": true_calibration(frame_period=2e-3)}, "taps are for 0.002 s"),
        ({"calibration": None, "actuator_spec": None}, "'dac' has no actuators"),
        ({"actuator_spec": ActuatorSpec(3, 1, 1)}, "3 actuators for 2 telescopes"),
    ],
)
async def test_actuators_that_do_not_suit_the_camera_are_refused(change, message):
    actuators = lit()
    vars(actuators).update(change)
    with pytest.raises(ftcore.InputError, match=message):
        await Offer(camera=lit(), dac=actuators).tracker().__aenter__()


@pytest.mark.parametrize(
    ("device", "method", "fault", "message"),
    [
        ("camera", "read", fails("E12"), r"the camera failed: OSError: E12 \(backend 'camera'\)"),
        ("dac", "write", fails("E34"), r"the actuators failed: OSError: E34 \(backend 'dac'\)"),
        ("camera", "read", lambda _: Frame(np.ones(4)), r"pixels has shape \(4,\), but .*\(3, 4\)"),
        ("camera", "read", lambda _: np.ones((3, 4)), "must return a Frame or None, not ndarray"),
    ],
)
async def test_a_python_backends_exception_reaches_the_host(device, method, fault, message):
    devices = {"camera": lit(), "dac": lit()}
    setattr(devices[device], method, fault)
    with pytest.raises(ftcore.BackendError, match=message):
        async with Offer(**devices).tracker() as tracker:
            await tracker.sleep(1)
    assert [one.closed for one in devices.values()] == [1, 1]


async def test_all_that_a_python_frame_holds_reaches_the_telemetry():
    toy = lit()
    toy.extras, toy.delay_line_range_um = {"kelvin": 2}, 10
    toy.read = lambda _: Frame(toy.expose(), 3 * toy.number, 0, [0, 0], [1.5, -2], [77, 4])
    async with Offer(toy=toy).tracker() as tracker:
        frames = await record(tracker, 0.03)
    assert (np.diff(frames.frame) == 3).all()
    assert frames["kelvin"][-1].tolist() == [77, 4]
    assert frames.delay_line_um[-1].tolist() == [1.5, -2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CameraSpec(2, [2.2], 4.5, 1e-3), "outputs must be a whole number.*4.5"),
        (lambda: CameraSpec(2, [2200], 4, 1e-3), "wavelengths"),
        (lambda: ActuatorSpec(2, float("nan"), 1), "max_volts"),
        (lambda: ActuatorSpec(2, 10, 0), "max_step_volts"),
    ],
)
def test_a_bad_spec_is_refused_by_its_fault(make, message):
    with pytest.raises(ftcore.InputError, match=message):
        make()
