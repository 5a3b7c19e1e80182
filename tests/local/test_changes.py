"""What the loop keeps and forgets when it is given other settings, another star or another mode."""

import asyncio
import itertools
import subprocess
import threading
import time

import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import ftcore
from ftcore.testing import record, science_path_um, simulated_tracker
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.faulty_backend import Faulty
from tests.helpers.recordings import needs_fitsverify
from tests.helpers.scenes.changes import change_mode, change_settings, with_background
from tests.helpers.support import between, dark, jump, rms_nm

QUIET = {"scenario": "quiet"}
LAWS = ("adaptive", "gravity", "integrator")


@pytest.mark.parametrize(("old", "new"), list(itertools.permutations(LAWS, 2)))
def test_a_binary_stays_on_its_fringe_through_a_change_of_law(old, new):
    cost = change_settings({"law": old}, {"law": new}, 1.5, scenario="binary", seed=4)
    assert (cost.unlocked_frames, cost.missed_frames) == (0, 0)
    assert cost.jumps == 0 or new == "integrator"  # On this sky, it slips with no change too.
    assert cost.just_after_nm < (400 if "integrator" in (old, new) else 170)


def test_windows_that_are_still_filling_make_no_false_jump():
    assert (
        change_settings({"law": "integrator"}, {"law": "adaptive"}, scenario="at", seed=1).jumps
        == 0
    )


async def test_a_setting_that_does_not_bear_on_tracking_changes_no_bit_of_it():
    async def volts(*changes):
        async with simulated_tracker(control={"fit_period_s": 100}) as tracker:
            await tracker.start()
            await tracker.set_setpoint(ftcore.Waveform([[0, 0, 0, 0], [0.4, 0, 0, 0]], 8))
            await tracker.sleep(0.5)
            for change in changes:
                await tracker.configure(change)
            await tracker.sleep(0.6 - tracker.status.time_s)
            return (await record(tracker, 0.2)).volts

    changed = await volts({"search_range_um": 1 * units.mm}, {"max_visibility": 0.9})
    assert np.array_equal(changed, await volts())


async def test_a_modulation_can_be_turned_on_beside_a_sources_waveform(lock_on):
    tracker = await lock_on(sim=QUIET)
    await tracker.set_setpoint(ftcore.Waveform([[0, 0.3, 0, 0]]))
    await tracker.configure({"modulation_um": [[0.2, 0, 0, 0]]})
    await tracker.sleep(0.02)
    assert (await record(tracker, 0.01)).target_um[-1] == pytest.approx([0.2, 0.3, 0, 0])


async def test_a_new_star_has_nothing_of_the_last(lock_on):
    """After a bright, red binary, a faint blue point is tracked as well as if it had been first."""
    blue = {"spectrum": [5, 4, 3, 2, 1, 0.5], "companion_ratio": 0, "flux_e_per_s": 2e5}
    sky = {"scenario": "at", "water_mol_per_m2": 0}
    red = {"spectrum": [0.1, 1, 2, 3, 4, 5], "companion_ratio": 0.6, "companion_mas": (-0.5, 3.6)}
    residuals_nm = []
    for first in (
        sky | red | {"snr": 30, "adu_per_electron": 5},
        sky | blue | {"adu_per_electron": 5},
    ):
        tracker = await lock_on(sim=first)
        await tracker.sleep(3 - tracker.status.time_s)
        tracker.backend.set_star(**blue, offset_um=[40, 0, 0, 0])
        await tracker.set_target("blue")
        await tracker.wait_for_lock(2)
        await tracker.sleep(5 - tracker.status.time_s)
        residuals_nm.append(rms_nm((await record(tracker, 1)).true_residual_um))
    assert residuals_nm[0] < 1.25 * residuals_nm[1]


@pytest.mark.parametrize(
    ("scenario", "old", "new"),
    [("at", "normal", "slowest"), ("at", "slowest", "fast"), ("binary", "fast", "slow")],
)
def test_a_change_of_mode_is_soon_back_in_lock(scenario, old, new):
    seconds, false = change_mode(old, new, scenario=scenario, snr=15, adu_per_electron=2, seed=4)
    assert seconds < 2
    assert false == 0


async def test_a_search_goes_on_about_the_same_centre_through_a_change_of_mode():
    async with simulated_tracker(sim=QUIET | {"snr": 8, "offset_um": [0, 0, 0, 380]}) as tracker:
        await tracker.start()
        while abs(tracker.status.delay_line_um[3]) < 60:
            await tracker.sleep(0.01)
        await tracker.set_mode("slow")
        await tracker.wait_for_lock(15)
        assert not (await record(tracker, 0.01)).search_laps.any()


async def test_the_simulated_sky_goes_on_smoothly_through_its_modes():
    events = [jump(0.7, [1], 10)]
    async with simulated_tracker(sim=QUIET | {"events": events}) as tracker:
        blocks = tracker.telemetry()
        for mode in ("slowest", "fast", "slow", "normal"):
            await tracker.sleep(0.2)
            await tracker.set_mode(mode)
        frames = ftcore.Telemetry.join(blocks.drain())
    speeds = np.diff(frames.true_disturbance_um, axis=0) / np.diff(frames.time_s)[:, None]
    (leap,) = np.flatnonzero(np.abs(speeds).max(axis=1) > 400)
    assert frames.time_s[leap] == pytest.approx(0.7, abs=0.012)


class Moody(Faulty):
    """A camera that is slow to change its mode, or will not."""

    hang = None

    def __init__(self, lockstep, refuses=(), **sim):
        super().__init__(lockstep, **sim)
        self.modes, self.mode, self.refuses = self.simulator.modes, "normal", refuses

    def set_mode(self, name):
        if name == "fast" and self.hang is not None:
            self.hang.wait()
        time.sleep(0.3 * (not self.lockstep))
        if name in self.refuses:
            raise OSError("the controller timed out")
        self.simulator.set_mode(name)


async def test_a_camera_that_refuses_a_mode_goes_on_in_the_old_one():
    async with Moody(True, ["slow"]).tracker() as tracker:
        await tracker.start()
        with pytest.raises(ftcore.TrackerError, match=r"timed out; it is in 'normal' again"):
            await tracker.set_mode("slow")
        await tracker.wait_for_lock(1)
        assert (tracker.status.mode, tracker.calibration.frame_period) == ("normal", 1.1e-3)
        await tracker.set_mode("fast")
        await tracker.wait_for_lock(1)


async def test_a_camera_that_is_left_in_no_known_mode_ends_the_run_parked():
    async def run():
        async with backend.tracker() as tracker:
            await tracker.start()
            await tracker.wait_for_lock(1)
            await tracker.set_mode("slow")

    backend = Moody(True, ["slow", "normal"])
    with pytest.raises(ftcore.BackendError, match="nor did it go back"):
        await run()
    assert not backend.simulator.volts.any()


async def test_a_camera_that_hangs_in_a_change_of_mode_is_left_behind_and_parked(monkeypatch):
    async def run():
        async with backend.tracker() as tracker:
            await tracker.start()
            await tracker.wait_for_lock(30)
            await tracker.set_mode("fast")

    monkeypatch.setattr("ftcore.realtime.engine.MAX_MODE_CHANGE_S", 0.05)
    backend = Moody(False)
    backend.hang = threading.Event()
    with pytest.raises(ftcore.BackendError, match=r"took over 0\.05 s"):
        await run()
    assert not backend.simulator.volts.any()
    backend.hang.set()
    for thread in threading.enumerate():
        if thread.name == "ftcore-mode":
            thread.join()


@pytest.mark.parametrize("after_s", [0.9, 1.7, 2.4])
async def test_a_nudge_in_mid_search_moves_its_centre_and_not_the_end_of_its_swing(after_s):
    async with simulated_tracker(sim=QUIET | {"offset_um": [0, 0, 0, -1500]}) as tracker:
        await tracker.start()
        await tracker.sleep(after_s)
        await tracker.move_delay_lines([0, 0, 0, 1150])
        await tracker.wait_for_lock(8)
        assert rms_nm((await record(tracker, 0.1)).true_residual_um) < 50


async def test_stop_ends_a_background_and_the_old_one_stays():
    async with simulated_tracker(sim={"flux_e_per_s": 0, "background_e_per_s": 1e6}) as tracker:
        taking = asyncio.create_task(tracker.take_background(60))
        await tracker.sleep(0.2)
        await tracker.stop()
        with pytest.raises(ftcore.TrackerError, match="stopped"):
            await taking
        assert tracker.status.time_s < 1
        assert (await record(tracker, 0.1)).flux.mean() == pytest.approx(850, rel=0.02)


async def test_on_the_wall_clock_the_time_that_a_camera_takes_to_change_is_counted():
    backend = Moody(False, snr=8, mode="slow")
    backend.mode = "slow"
    async with backend.tracker() as tracker:
        await tracker.sleep(0.05)
        blocks = tracker.telemetry()
        await tracker.sleep(0.05)
        frame = await tracker.set_mode("slowest")
        await tracker.sleep(0.05)
        frames = ftcore.Telemetry.join(blocks.drain())
    across = slice(np.argmax(frames.frame == frame) - 1, np.argmax(frames.frame == frame) + 1)
    assert np.diff(frames.time_s[across]) > 0.3
    assert np.diff(frames.utc_ns[across]) > 0.3e9
    assert abs(frames.utc_ns[-1] / 1e9 - time.time()) < 60


async def test_an_exposure_does_not_count_a_failed_change_of_mode_as_locked():
    backend = Moody(False, ["slowest"], snr=8, mode="slow", atmosphere=False)
    backend.mode = "slow"
    async with backend.tracker() as tracker:
        await tracker.start()
        await tracker.wait_for_lock(30)
        async with tracker.exposure() as exposure:
            with pytest.raises(ftcore.TrackerError):
                await tracker.set_mode("slowest")
            await tracker.sleep(0.05)
    assert exposure.seconds * (1 - exposure.locked_share) > 0.59


async def test_a_backend_with_no_modes_and_no_delay_lines_says_so():
    backend = Faulty()
    backend.modes, backend.mode = ["cds", "ndr"], "cds"  # The vendor's, of another meaning.
    async with backend.tracker() as tracker:
        assert (tracker.modes, tracker.status.mode) == ((), None)
        with pytest.raises(ftcore.InputError, match="no camera modes"):
            await tracker.set_mode("slow")
        with pytest.raises(ftcore.InputError, match="no delay lines"):
            await tracker.move_delay_lines([1, 0, 0, 0])


async def test_delay_lines_that_all_move_far_leave_the_piezos_their_stroke():
    async with simulated_tracker(sim=QUIET) as tracker:
        await tracker.move_delay_lines([1, 1, 1, 1] * units.mm)
        assert tracker.status.delay_line_um == pytest.approx([1000] * 4, abs=1)
        await tracker.start()
        await tracker.wait_for_lock(1)
        assert abs(np.mean(tracker.status.actuator_um)) < 1


def test_a_background_that_is_taken_is_as_good_as_a_perfect_dark(tmp_path):
    sim = {"scenario": "at", "flux_e_per_s": 2e5, "background_e_per_s": 2e5}
    rays = [{"kind": "cosmic_ray", "at_s": 0.3, "electrons": 2000}]
    taken, perfect = (
        between(with_background(way, tmp_path, 5, events=rays, **sim), 5)
        for way in ("taken", "perfect")
    )
    assert rms_nm(taken.true_residual_um) < 1.1 * rms_nm(perfect.true_residual_um)
    assert taken.flux.mean(axis=0) == pytest.approx(perfect.flux.mean(axis=0), rel=0.02)


def test_an_empty_sky_is_neither_locked_on_nor_searched():
    frames = with_background("taken", None, 3, flux_e_per_s=0, background_e_per_s=1e7)
    assert not frames.locked.any()
    assert not frames.volts.any()


async def test_the_background_follows_the_exposure_into_another_mode():
    sim = {"flux_e_per_s": 0, "background_e_per_s": 1e6}
    async with simulated_tracker(sim=sim) as tracker:
        await tracker.take_background(1)
        await tracker.set_mode("slowest")
        assert abs((await record(tracker, 1)).flux.mean()) < 0.01 * 1e6 * 0.01


async def test_a_star_is_not_taken_for_the_sky_with_the_loop_open():
    async with simulated_tracker() as tracker:
        with pytest.raises(ftcore.BusyError, match="move the star away"):
            await tracker.take_background(0.2)
        assert not (await record(tracker, 0.01)).hold[-1]


async def test_a_telescope_that_an_exposure_does_not_use_may_go_or_move(lock_on):
    class Pair:
        @ftcore.hookimpl
        async def ftcore_run(self, tracker):
            await tracker.wait_for_lock()
            async with tracker.exposure(telescopes=[1, 2]) as self.exposure:
                await tracker.sleep(100)

    tracker = await lock_on(pair := Pair(), sim=QUIET)
    await tracker.sleep(0.05)
    await tracker.move_delay_lines([0, 0, 30, 0])
    await tracker.set_telescopes([1, 2, 3])
    with pytest.raises(ftcore.BusyError, match="exposure of Pair"):
        await tracker.set_telescopes([1, 3])
    await tracker.wait_for_lock(3)
    assert pair.exposure.locked_share == 1


async def test_only_so_many_commands_may_wait_and_one_that_is_cancelled_is_not_done(lock_on):
    tracker = await lock_on(sim=QUIET)
    calls = [asyncio.create_task(tracker.set_target(str(number))) for number in range(20)]
    await asyncio.sleep(0)
    for call in calls[2:16]:
        call.cancel()
    await asyncio.wait(calls[2:16])
    assert await tracker.set_target("1")  # There is room again.
    results = await asyncio.gather(*calls, return_exceptions=True)
    assert all(isinstance(result, ftcore.BusyError) for result in results[16:])
    assert (await record(tracker, 0)).setup[-1] == 3


@needs_fitsverify
@pytest.mark.parametrize("name", ['<b>β Pic\'s "x"</b> &', "β" * 48, "'" * 48])
async def test_an_exposures_header_is_valid_fits_with_a_baseline_dark(name, tmp_path):
    async with simulated_tracker(sim=QUIET | {"events": [dark(0, 9, [4])]}) as tracker:
        await tracker.start()
        await tracker.set_target(name)
        await tracker.wait_for_lock(1, telescopes=[1, 2, 3])
        async with tracker.exposure(telescopes=[1, 2]) as exposure:
            await tracker.sleep(0.11)
    (hdu := fits.PrimaryHDU()).header.extend(exposure.header())
    hdu.writeto(path := tmp_path / "science.fits")
    checked = await asyncio.to_thread(
        subprocess.run, ["fitsverify", "-q", path], capture_output=True
    )
    assert b"verification OK" in checked.stdout
    header = fits.getheader(path)
    assert header["FT_TARG"].encode().decode("unicode_escape") == name
    assert (header["FT_LOCK"], header["FT_L0102"], header["FT_L0104"]) == (1, 1, 0)
    assert header["FT_R0102"] == pytest.approx(exposure.residual_nm[0], abs=0.05)
    assert "FT_R0104" not in header
    assert (header["FT_TIME"], header["FT_CNT01"]) == (pytest.approx(0.1111), 0)
    assert header["FT_START"] == exposure.start_utc.isoformat(timespec="microseconds")[:-6]


async def test_a_plugin_under_test_learns_the_true_path_in_its_own_band(lock_on):
    class Curious:
        @ftcore.hookimpl
        async def ftcore_run(self, tracker):
            self.frames = await record(tracker, 0.05)
            self.paths_um = science_path_um(tracker, self.frames, 10.5 * units.um)

    tracker = await lock_on(plugin := Curious(), sim={"water_mol_per_m2": 1})
    await tracker.sleep(0.1)
    assert np.array_equal(plugin.paths_um, tracker.backend.science_path_um(plugin.frames, 10.5))
    assert np.abs(plugin.paths_um - plugin.frames.true_path_um).max() > 0.1


def test_the_simulator_refuses_a_star_that_it_cannot_show():
    simulator = Simulator(SimSettings())
    flux_e_per_s = simulator.flux_e_per_s
    for bad in ({"seed": 1}, {"magnitude": 5, "snr": 3}, {"spectrum": [1]}, {"snr": -1}):
        with pytest.raises(ftcore.InputError):
            simulator.set_star(**bad)
    simulator.set_star(compact_share=0.5)
    assert simulator.flux_e_per_s == flux_e_per_s
    simulator.set_star(magnitude=7.74)
    assert simulator.flux_e_per_s == pytest.approx(1e6)
