"""Mirrors of ±2.4 µm, whose delay lines must carry every move."""

import dataclasses

import numpy as np
import pytest

import ftcore
from ftcore.testing import record, simulated_tracker
from ftcore_sim import ScriptedEvent, SimSettings
from ftcore_sim.bench.instrument import build_calibration
from tests.helpers.scenes.short_stroke import (
    FEW_PIXELS,
    HEIMDALLR,
    LAGGING,
    SMALL_TELESCOPES,
    arrive,
    judge,
    on_white_light,
)
from tests.helpers.scenes.starts import acquire
from tests.helpers.support import between, jump, simulate, tracking

SLOW_FRAMES = {"frame_period_s": 4e-3, "vibration": [], "snr": 20}
NO_LINES = HEIMDALLR | SLOW_FRAMES | {"delay_line_range_um": 0, "atmosphere": False}


@pytest.mark.parametrize("lines", [{}, LAGGING, LAGGING | {"delay_line_speed_um_per_s": 50}])
def test_the_lines_carry_the_search_whatever_they_report(lines):
    visit = judge(arrive(20, 1, offset_um=[60, -60, 20, -35], **FEW_PIXELS | lines))
    assert visit.lock_s < 15
    assert visit.locked_share > 0.99
    assert visit.false_frames == 0


def test_slow_lines_look_as_far_on_both_sides_before_they_go_further():
    frames = simulate(9, offset_um=[0, 0, 0, 3000], **FEW_PIXELS | SLOW_FRAMES | LAGGING)
    away_um = frames.delay_line_um[:, 3] - frames.delay_line_um[:, 0]
    legs_um = np.split(away_um, np.flatnonzero(np.diff(away_um > 20) | np.diff(away_um < -20)))
    reaches_um = [reach for leg in legs_um if (reach := np.abs(leg).max()) > 50]
    assert reaches_um[1] == pytest.approx(reaches_um[0], rel=0.2)
    assert reaches_um[2] > 1.5 * reaches_um[0]


def test_images_that_wander_are_found_through_lagging_lines():
    sim = HEIMDALLR | SLOW_FRAMES | LAGGING | {"tip_tilt_rms": 0.25, "offset_um": [0, 0, 0, 40]}
    visit = judge(arrive(15, 1, **sim))
    assert visit.locked_share > 0.99
    assert visit.false_frames == 0


@pytest.mark.parametrize(
    ("star", "max_visibility"),
    [
        ({"compact_share": 0.75, "injection_rms": 0.1}, 1),
        # These fringes are believed only now and then, and so may be on the way home.
        ({"snr": 15, "injection_rms": 0, "dropouts_per_s": 0, "seed": 2}, 0.89),
    ],
)
def test_where_every_alias_is_as_bright_the_look_comes_back_to_the_start(
    star, max_visibility, tmp_path
):
    lamp = {"bandwidth_um": 0.001, "tau0_ms": 30, "offset_um": [2.5, -2.5, 0, 0.75]}
    sim = HEIMDALLR | SLOW_FRAMES | lamp | star
    unknown_widths = dataclasses.replace(build_calibration(SimSettings(**sim)), bandwidths=None)
    unknown_widths.save(path := tmp_path / "bench.fits")
    outcome = acquire(15, {"max_visibility": max_visibility}, 0.3, path, **sim)
    assert outcome.lock_s < 15
    assert outcome.last_um < 0.5


def test_the_offload_suits_the_stroke_unless_it_is_set():
    def saturated_share(**control):
        frames = simulate(15, control=control, **FEW_PIXELS | SMALL_TELESCOPES | LAGGING)
        return between(frames, 3).saturated.mean()

    assert saturated_share() < 0.01
    assert saturated_share(offload_time_s=2) > 0.05


def test_a_long_stroke_may_be_told_that_its_lines_lag():
    sim = LAGGING | {"offset_um": [0, 0, 0, 300], "snr": 8}
    visit = judge(arrive(15, 1, {"delay_line_lag_s": 0.2}, **sim))
    assert visit.locked_share > 0.99


async def test_setpoints_and_corrections_beyond_the_stroke_are_carried_by_the_lines():
    async with simulated_tracker(sim=FEW_PIXELS | LAGGING) as tracker:
        await tracker.start()
        await tracker.wait_for_lock(timeout=5)
        await tracker.sleep(1)
        async with tracker.telemetry() as stream:
            await tracker.set_setpoint([8, 0, -8, 0])
            frames = ftcore.Telemetry.join(stream.drain())
        assert (tracking(frames) & on_white_light(frames)).all()
        assert frames.true_path_um[-1] @ [1, 0, -1, 0] == pytest.approx(16, abs=1)
        await tracker.set_setpoint([0, 0, 0, 0])
        await tracker.sleep(1)
        tracker.backend.inject(ScriptedEvent(**jump(0, [2], fringes=3)))
        await tracker.sleep(1)
        frames = await record(tracker, 0.5)
        assert (tracking(frames) & on_white_light(frames)).all()


async def test_lines_that_hang_are_not_wound_up():
    async with simulated_tracker(sim=FEW_PIXELS | {"tau0_ms": 10}) as tracker:
        await tracker.start()
        await tracker.wait_for_lock(timeout=5)
        mirrors = tracker.backend._world.mirrors
        speed_um, mirrors.delay_line_speed_um = mirrors.delay_line_speed_um, 0
        assert tracking(await record(tracker, 5)).all()
        assert np.abs(mirrors.delay_line_command_um - mirrors.delay_line_um).max() < 2.4

        tracker.backend.inject(ScriptedEvent(**jump(0, [2], fringes=20)))
        for _ in range(16):
            await tracker.sleep(0.5)
            assert np.abs(mirrors.delay_line_command_um - mirrors.delay_line_um).max() < 65
        mirrors.delay_line_speed_um = speed_um
        await tracker.wait_for_lock(timeout=15)
        assert on_white_light(await record(tracker, 0.2)).all()


def test_with_no_lines_a_fringe_within_the_stroke_is_held():
    frames = between(simulate(1.5, offset_um=[0, 0, 0, 4], **NO_LINES), 1)
    assert (tracking(frames) & on_white_light(frames)).all()


@pytest.mark.parametrize("offset_um", [6, 30])
def test_with_no_lines_a_fringe_beyond_the_stroke_is_said_to_be(offset_um):
    events = []
    frames = simulate(2, offset_um=[0, 0, 0, offset_um], events_to=events, **NO_LINES)
    assert not frames.locked[:, 3].any()
    told = [event.message for event in events if event.kind == "stroke_exhausted"]
    assert "need a move of the delay lines" in told[0]


def test_a_slip_to_the_alias_is_noticed_with_only_the_sum_of_the_fluxes():
    sim = HEIMDALLR | SLOW_FRAMES | {"events": [jump(1, [2], fringes=11)]}
    frames = simulate(2, **sim)
    assert tracking(between(frames, 0.8, 1)).all()
    assert not between(frames, 1.5).locked[:, 1].any()
