"""The advice on the camera's mode."""

import asyncio
import dataclasses

import numpy as np
import pytest

import ftcore
from ftcore.calibration.calibration import with_modes
from ftcore.control.advising.adviser import Adviser
from ftcore.control.advising.disturbance import Disturbance
from ftcore.control.advising.residual import Rejection
from ftcore.control.settings import ControlSettings
from ftcore.local import tracker as local_tracker
from ftcore.local.tracker import local_session
from ftcore.testing import record, simulated_tracker
from ftcore_sim.bench.instrument import abcd_combiner
from tests.helpers.support import dark, rms_nm

PROMPT = ftcore.Calibration([2.2], [abcd_combiner(2, np.array([True]))], [[1.0], [1.0]])


def on_star(magnitude, scenario="at", control=None, **sim):
    flux = 1e7 * 10 ** (-0.4 * (magnitude - {"at": 2.74, "ut": 5.24}[scenario]))
    sim = {"scenario": scenario, "flux_e_per_s": flux, "seed": 100} | sim
    return simulated_tracker(sim=sim, control=control or {})


async def advice_after(tracker, seconds):
    await tracker.sleep(seconds)
    return tracker.status.best_mode


def look(tracker, adviser, frames):
    session = local_session(tracker)
    rows, raw = session.engine.telemetry.latest(frames), session.engine.recent_frames.latest(256)
    return adviser.advise(session.setup, rows, raw)


def outlooks(tracker, adviser=None):
    adviser = adviser or Adviser(tracker.calibration)
    look(tracker, adviser, 1800)
    return adviser.outlooks


@pytest.mark.parametrize("gain", [0.2, 0.5, 1.0])
def test_an_integrator_on_a_random_walk_leaves_the_closed_form(gain):
    step_um2, noise_um2 = 0.01, 0.04
    rejection = Rejection(PROMPT, ControlSettings(law="integrator", integrator_gain=gain))
    expected_um2 = (step_um2 + gain**2 * noise_um2) / (gain * (2 - gain))
    assert rejection.residual_um2(np.full(129, step_um2), noise_um2) == pytest.approx(expected_um2)


@pytest.mark.parametrize("law", ["gravity", "adaptive"])
def test_a_predictor_on_a_random_walk_leaves_what_the_riccati_equation_says(law):
    step_um2, noise_um2 = 0.01, 0.04
    expected_um2 = (step_um2 + np.sqrt(step_um2**2 + 4 * step_um2 * noise_um2)) / 2
    rejection = Rejection(PROMPT, ControlSettings(law=law))
    residual_um2 = rejection.residual_um2(np.full(129, step_um2), noise_um2)
    assert residual_um2 == pytest.approx(expected_um2, rel=1e-3)


def test_a_line_is_learnt_through_gaps_and_jumps_and_a_slow_frame_blurs_it():
    random, hz, period_s = np.random.default_rng(0), 100, 1e-3
    path_um = 0.2 * np.sin(2 * np.pi * hz * period_s * np.arange(4000))[:, None]
    path_um += random.normal(0, 0.01, path_um.shape)
    path_um[2000:] += 2.2
    path_um[random.random(4000) < 0.1] = np.nan
    disturbance = Disturbance()
    disturbance.learn(np.diff(path_um, axis=0), 0.01**2, period_s)
    for other_s in (2e-3, 4e-3):
        steps_um2 = 0.02 * (2 * np.sin(np.pi * hz * other_s) * np.sinc(hz * other_s)) ** 2
        assert disturbance.as_sampled(other_s).mean() == pytest.approx(steps_um2, rel=0.25)


@pytest.mark.parametrize("law", ["adaptive", "integrator"])
async def test_the_present_modes_residual_is_predicted(law):
    async with on_star(8, "ut", {"law": law}) as tracker:
        await tracker.start()
        await tracker.sleep(3)
        frames = await record(tracker, 2)
        outlook = outlooks(tracker)["normal"]
    assert 1000 * outlook.residual_um == pytest.approx(rms_nm(frames.true_residual_um), rel=0.2)


@pytest.mark.parametrize(
    ("magnitude", "scenario", "mode", "best"),
    [(3, "ut", "slowest", "fast"), (11, "at", "normal", "slowest"), (7, "at", "slow", "normal")],
    ids=["dazzled", "too faint to lock", "neither"],
)
async def test_the_flux_is_enough_for_advice_and_nothing_changes(magnitude, scenario, mode, best):
    async with on_star(magnitude, scenario, mode=mode) as tracker:
        assert tracker.status.best_mode is None
        assert await advice_after(tracker, 1) == best
        assert tracker.status.mode == mode


async def test_a_resolved_star_counts_as_fainter():
    async with on_star(5, compact_share=0.15) as tracker:
        assert await advice_after(tracker, 0.7) == "fast"
        await tracker.configure(control={"max_visibility": 0.15})
        assert await advice_after(tracker, 0.7) in ("normal", "slow")
        await tracker.configure(control={"max_visibility": 0.3})
        await tracker.start()
        await tracker.wait_for_lock(30)
        frames = await record(tracker, 2)
        assert outlooks(tracker)["normal"].snr == pytest.approx(frames.snr.mean(), rel=0.25)


async def test_an_empty_sky_gets_no_advice_and_its_noise_calls_for_a_slower_mode():
    async with on_star(30, background_e_per_s=5e6) as tracker:
        await tracker.take_background(0.3)
        assert await advice_after(tracker, 0.7) is None
        tracker.backend.set_star(magnitude=7)
        await tracker.set_target("star")
        assert await advice_after(tracker, 0.7) == "slow"
        await tracker.set_target("another")
        assert tracker.status.best_mode is None


async def test_a_faint_telescope_counts_only_while_it_is_in_use():
    async with on_star(4, events=[dark(0, 100, [2], transmission=0.004)]) as tracker:
        assert await advice_after(tracker, 0.7) in ("slow", "slowest")
        await tracker.set_telescopes([1, 3, 4])
        assert await advice_after(tracker, 0.7) == "fast"


async def test_a_dark_telescope_is_not_taken_for_a_faint_one():
    async with on_star(5, "ut", mode="fast", events=[dark(0, 100, [2])]) as tracker:
        adviser = Adviser(tracker.calibration)
        for _ in range(20):
            await tracker.sleep(0.1)
            assert look(tracker, adviser, 180) == "fast"


async def test_frames_that_are_held_do_not_count():
    async with on_star(4, mode="slowest") as tracker:
        assert await advice_after(tracker, 0.7) == "fast"
        with local_session(tracker).holding():
            local_session(tracker).post()
            tracker.backend.set_star(flux_e_per_s=0)
            assert await advice_after(tracker, 6) == "fast"
        assert await advice_after(tracker, 12) is None


async def test_the_advice_does_not_flap_between_modes_that_are_as_good():
    async with on_star(6) as tracker:
        await tracker.start()
        await tracker.sleep(2)
        adviser, best, advice = Adviser(tracker.calibration), set(), set()
        for number in range(8):
            tracker.backend.set_star(magnitude=(5.9, 6.6)[number % 2])
            await tracker.sleep(0.4)
            advice.add(look(tracker, adviser, 350))
            best.add(min(adviser.outlooks.items(), key=lambda one: one[1].residual_um)[0])
    assert (best, len(advice)) == ({"fast", "normal"}, 1)


async def test_a_mode_with_no_taps_is_not_considered():
    async with on_star(4) as tracker:
        await tracker.sleep(0.3)
        modes = dict(tracker.calibration.modes)
        modes["fast"] = dataclasses.replace(modes["fast"], actuator_response=None)
        adviser = Adviser(with_modes(tracker.calibration, modes))
        assert set(outlooks(tracker, adviser)) == {"normal", "slow", "slowest"}


async def test_advice_leaves_a_lockstep_run_as_it_was(monkeypatch):
    async def run():
        async with on_star(7) as tracker:
            await tracker.sleep(0.45)
            await tracker.start()
            await tracker.wait_for_lock(30)
            frames = await record(tracker, 1.5)
            frame = tracker.status.frame
            await asyncio.sleep(0.05)
            assert tracker.status.frame == frame
            return frames

    advised = await run()
    monkeypatch.setattr(local_tracker, "keep_advising", lambda *_: asyncio.sleep(0))
    plain = await run()
    for column in ("frame", "volts", "model_serial"):
        np.testing.assert_array_equal(advised[column], plain[column])


async def test_a_fault_in_the_advice_does_not_stop_the_tracker(monkeypatch, caplog):
    monkeypatch.setattr(Adviser, "advise", lambda *_: 1 / 0)
    async with on_star(4) as tracker:
        assert await advice_after(tracker, 1) is None
    assert "no more advice" in caplog.text
