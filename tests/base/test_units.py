"""A number keeps its meaning on the way in, or is refused."""

import datetime
import types

import astropy.units as u
import numpy as np
import pydantic
import pytest
from astropy.table import Column, MaskedColumn
from astropy.time import TimeDelta
from astropy.utils.masked import Masked

import ftcore
from ftcore import air
from ftcore.base.units import in_unit, unit_in_name
from ftcore.realtime import ActuatorSpec, CameraSpec, Frame
from ftcore.testing import record, simulated_tracker
from ftcore_gra4mat import Gra4mat, Gra4matSettings
from ftcore_sim import SimSettings
from tests.helpers.support import python
from tests.helpers.toy_bench import ABCD, TAPS, WAVELENGTHS_UM, Offer, Toy, true_calibration


@pytest.mark.parametrize(
    "value",
    [
        [500, 10_000] * u.nm,
        np.float32([500, 10_000]) * u.nm,
        [5e-4, 0.01] * u.mm,
        (500 * u.nm, 10),
        Column([500, 10_000], unit="nm"),
        Column([0.5, 10]),
        MaskedColumn([500, 10_000], unit="nm"),
        Masked([500, 10_000] * u.nm),
    ],
)
def test_each_kind_of_quantity_is_converted_exactly(value):
    assert np.asarray(in_unit("path", value, "um")).tolist() == [0.5, 10]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1, 2] * u.s, "path is in s, which cannot be converted to um"),
        ([[1 * u.um, 2 * u.V]], "is in V"),
        ([1, 2] * u.one, "is dimensionless"),
        ([1, 2] * u.dex(u.um), "is in dex"),
        (Column([1, 2], unit="fringes"), "is in fringes"),
        (types.SimpleNamespace(magnitude=[1, 2], units="nanometer"), "is in nanometer"),
        (datetime.timedelta(1), "is in s"),
        (MaskedColumn([1, 2], unit="um", mask=[0, 1]), "masked"),
        (Masked([1, 2] * u.um, mask=[0, 1]), "masked"),
        ([np.ma.array([1, 2], mask=[0, 1])], "masked"),
        ([1, np.ma.masked], "masked"),
    ],
)
def test_a_wrong_dimension_or_a_missing_value_is_refused(value, message):
    with pytest.raises(ftcore.InputError, match=message):
        in_unit("path", value, "um")


def test_those_who_use_no_astropy_never_import_it():
    code = (
        "import sys, numpy, ftcore; from ftcore.base.checks import real_array\n"
        "ftcore.Settings(control={'modulation_um': numpy.ma.ones((2, 2))})\n"
        "real_array('x', [numpy.ma.ones(2)], 'um'); sys.exit('astropy' in sys.modules)"
    )
    assert python("-c", code).returncode == 0


async def test_a_tracker_converts_paths_phases_and_times():
    class Hooks:
        @ftcore.hookimpl
        async def ftcore_setpoint(self):
            return Column([0, 8, 0, 0], unit="nm")

    async with simulated_tracker(Hooks(), sim={"scenario": "quiet"}) as tracker:
        with pytest.raises(TimeoutError, match=r"within 0\.011 s"):
            await tracker.wait_for_lock(datetime.timedelta(milliseconds=11))
        await tracker.start()
        await tracker.wait_for_lock(1 * u.min)
        for span in (11 * u.ms, TimeDelta(11 * u.ms), np.timedelta64(11, "ms")):
            before = tracker.status.frame
            await tracker.sleep(span)
            assert tracker.status.frame - before == 10
        await tracker.set_dispersion(ftcore.Dispersion([180, 0, 0, 0] * u.deg, [0, 0, 5, 0] * u.nm))
        assert tracker.status.sources["host"].curvature == pytest.approx((np.pi, 0, 0, 0))
        await tracker.set_setpoint([1e-7, 0, 0, 0] * u.m)
        with pytest.raises(ftcore.InputError, match="masked"):
            await tracker.set_setpoint(np.ma.masked_equal([9, 0, 0, 0], 9))
        assert tracker.status.setpoint == pytest.approx((0.1, 0.008, 0.005, 0))
        await tracker.set_setpoint(ftcore.Waveform([[0, 0, 0, 4] * u.nm] * 2))
        async with tracker.exposure() as exposure:
            frames = await record(tracker, 55 * u.ms)
    assert (frames.frames, frames.target_um[-1, 3]) == (50, pytest.approx(0.004))
    assert exposure.contrast(3500 * u.nm).tolist() == exposure.contrast(3.5).tolist()


def test_a_calibration_and_the_air_convert_theirs():
    made = ftcore.Calibration(
        Column(1000 * WAVELENGTHS_UM, unit="nm"),
        [ABCD] * 3,
        TAPS * u.nm / u.mV,
        2 * u.ms,
        3 * u.electron,
        stroke=0.02 * u.mm,
        bandwidths=[90] * 3 * u.nm,
        dark_adu=100 * u.adu,
        adu_per_electron=4 * u.adu / u.electron,
        saturation_adu=4095 * u.adu,
    )
    assert made.wavelengths == pytest.approx(WAVELENGTHS_UM)
    assert (made.actuator_response == TAPS).all()
    assert (made.frame_period, made.read_noise, made.stroke) == (0.002, 3, 20)
    assert (made.bandwidths[0], made.dark_adu[2, 3], made.adu_per_electron) == (0.09, 100, 4)
    for wrong in (
        {"adu_per_electron": 4 * u.electron / u.adu},
        {"read_noise": 2 * u.adu},
        {"bad_pixels": np.ma.masked_all((3, 4), bool)},
    ):
        with pytest.raises(ftcore.InputError, match=next(iter(wrong))):
            true_calibration(**wrong)
    assert air.band_delays("water", [2000, 2400] * u.nm) == air.band_delays("water", [2, 2.4])
    assert air.path_per_column("water", 3500 * u.nm) == air.path_per_column("water", 3.5)


def test_a_controller_takes_electrons_and_skips_a_masked_frame():
    controller, frame = ftcore.Controller(true_calibration()), Toy().expose()
    controller.setpoint, controller.curvature = [8, 0] * u.nm, [500, 0] * u.mrad
    assert (controller.setpoint[0], controller.curvature[0]) == (0.008, 0.5)
    for given, valid in (
        (frame * u.electron, True),
        (np.ma.array(frame, mask=np.eye(3, 4)), False),
    ):
        controller.step(given)
        assert controller.telemetry["valid"] == valid
    with pytest.raises(ftcore.InputError, match="frame is in adu"):
        controller.step(frame * u.adu)


async def test_a_backend_may_speak_in_quantities():
    toy = Toy(calibrated=True)
    toy.actuator_spec = ActuatorSpec(2, 500 * u.mV, 50 * u.mV)
    toy.delay_line_range_um, toy.delay_line_speed_um_per_s = 1 * u.mm, 6 * u.mm / u.min

    def read(timeout_s):
        pixels = Masked(toy.expose() * u.adu, mask=toy.number % 10 == 0)
        return Frame(pixels, toy.number, delay_line_um=[0.5, 0] * u.mm)

    toy.read = read
    async with Offer(toy=toy).tracker() as tracker:
        frames = await record(tracker, 0.03)
        assert tracker.calibration.stroke == pytest.approx(1)
    assert (toy.delay_line_range_um, toy.delay_line_speed_um_per_s) == (1000, 100)
    assert frames.delay_line_um[-1].tolist() == [500, 0]
    assert frames.camera_number[~frames.valid].tolist() == [10, 20, 30]
    camera = CameraSpec(2, [2200] * u.nm, 4, 2 * u.ms)
    assert (camera.wavelengths[0], camera.frame_period) == (pytest.approx(2.2), 0.002)


def test_a_setting_is_converted_to_the_unit_in_its_name():
    class Mine(pydantic.BaseModel):
        arms_mm: dict[str, list[float]]

    settings = ftcore.Settings(
        control={"fit_period_s": 1 * u.min, "modulation_um": [[8, 0]] * u.nm},
        hooks={"poll_hz": 0.2 * u.kHz},
        sim={"offset_um": Column([8, 0], unit="nm"), "tau0_ms": 0.01 * u.s},
        mine={"arms_mm": {"north": Column([2], unit="m")}},
    )
    assert (settings.control.fit_period_s, settings.control.modulation_um) == (60, ((0.008, 0),))
    sim = settings.section("sim", SimSettings)
    assert (settings.hooks.poll_hz, sim.offset_um, sim.tau0_ms) == (200, (0.008, 0), 10)
    assert settings.section("mine", Mine).arms_mm == {"north": [2000]}
    with pytest.raises(ftcore.InputError, match="snr_frames is in s"):
        ftcore.Settings.load(control={"snr_frames": 3 * u.s})
    names = ["dropouts_per_s", "water_mol_per_m2", "fringes_per_frame", "real_actuator_response"]
    assert list(map(unit_in_name, names)) == ["1 / s", "mol / m2", "", "um / V"]


async def test_gra4mat_converts_the_air_path_of_a_subclass():
    class InMillimetres(Gra4mat):
        name = "mine"

        def air_path_m(self, time_s):
            return Column([20_000, 0, 0, 0], unit="mm")

    plain = Gra4mat(Gra4matSettings(air_path_m=(20, 0, 0, 0)))
    async with simulated_tracker(InMillimetres(), plain) as tracker:
        await tracker.sleep(0.05)
        sources = tracker.status.sources
    assert sources["mine"].curvature == sources["gra4mat"].curvature != (0, 0, 0, 0)
