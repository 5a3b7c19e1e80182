"""Finding the white-light fringe from far off, and claiming no other."""

import numpy as np
import pytest

import ftcore
from ftcore.control.finding.lobes import describe_lobes
from ftcore.events import SearchFailed
from ftcore.realtime.engine import Engine
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.faulty_backend import Faulty
from tests.helpers.scenes.plant import calibration
from tests.helpers.scenes.starts import TWO_CHANNELS, acquire, false_frames, unsaturated
from tests.helpers.support import PERIOD_S, between, dark, jump, rms_nm, simulate, states, tracking

both_shapes = pytest.mark.parametrize("channel_shape", ["boxcar", "gaussian"])
TWO = TWO_CHANNELS | {"adu_per_electron": 8}


def assert_found(outcome, within_s):
    assert outcome.false_frames == 0
    assert outcome.lock_s < within_s
    assert outcome.last_um < 1.1


@pytest.mark.parametrize("snr", [45, 300])
@pytest.mark.parametrize("offset_um", [[130, 0, 0, 0], [0, 0, 0, 400], [0, 353, 0, -57]])
def test_a_bright_stars_side_lobes_are_passed_by(snr, offset_um):
    assert_found(acquire(15, offset_um=offset_um, **unsaturated(snr)), 15)


def test_a_side_lobe_is_not_claimed_even_when_nothing_better_is_in_reach():
    for offset_um in (194, 353, 410, 505):
        sky = {"offset_um": [0, offset_um], "telescopes": 2, "delay_line_range_um": 0}
        events = []
        assert not simulate(8, events_to=events, **sky, **unsaturated(300)).locked.any()
        (failure,) = [event.message for event in events if isinstance(event, SearchFailed)]
        assert "no lock on telescope 1, 2; it saw faint fringes on 1-2" in failure


@both_shapes
@pytest.mark.parametrize("offset_um", [13, -24, 35, -46])
def test_two_channels_are_not_fooled_by_an_alias(channel_shape, offset_um):
    outcome = acquire(5, offset_um=[0, offset_um, 0, 0], channel_shape=channel_shape, **TWO)
    assert_found(outcome, 1)


@both_shapes
@pytest.mark.parametrize("channels", [{}, TWO_CHANNELS], ids=["six", "two"])
def test_fringes_that_are_truly_faint_are_locked_after_a_look(channel_shape, channels):
    sky = unsaturated(8, 0.05) | channels | {"channel_shape": channel_shape}
    assert_found(acquire(10, offset_um=[24, 0, -50, 0], **sky | {"adu_per_electron": 0.2}), 5)


@pytest.mark.parametrize("channels", [{}, TWO_CHANNELS], ids=["six", "two"])
def test_a_baseline_at_a_null_does_not_place_its_telescope(channels):
    sky = {"star_diameter_mas": 4.25, "snr": 45, "adu_per_electron": 0.3} | channels
    assert_found(acquire(10, offset_um=[0, 30, -20, 55], **sky), 6)


def test_nor_does_it_in_the_first_frames_after_a_move():
    sky = {"scenario": "at", "seed": 93367, "snr": 300, "adu_per_electron": 0.003}
    sky |= TWO_CHANNELS | {"bandwidth_um": 0.14677, "star_diameter_mas": 4.2112}
    assert_found(acquire(10, offset_um=[13.326, -40.869, 22.576, 0], **sky), 6)


def test_knowing_the_visibility_spares_the_look():
    sky = unsaturated(45, 0.1) | {"stroke_um": 8, "delay_line_range_um": 0, "atmosphere": False}
    assert acquire(3, **sky).lock_s == np.inf
    assert_found(acquire(3, {"max_visibility": 0.1}, **sky), 0.1)


def test_faint_fringes_come_back_after_a_chop_with_no_second_look():
    frames = simulate(5, events=[dark(3, 1)], **unsaturated(45, 0.05))
    assert states(between(frames, 2.5)) == {"tracking", "holding"}
    assert tracking(between(frames, 4.05)).all()


@pytest.mark.parametrize(
    ("sky", "fringes"),
    [(TWO | {"snr": 45}, 11), (TWO | {"snr": 3}, 9), (unsaturated(300), 186)],
    ids=["alias", "faint-alias", "side-lobe"],
)
def test_a_leap_to_another_lobe_is_noticed_and_undone(sky, fringes):
    frames = simulate(10, freeze_at_s=1, scenario="at", events=[jump(2, [2], fringes)], **sky)
    assert false_frames(frames, 2.2) * PERIOD_S < (0.05 if sky["snr"] > 3 else 0.4)
    assert tracking(frames)[-1]
    assert np.abs(frames.true_residual_um[-1]).max() < 1.1


def test_a_setpoint_down_the_envelope_is_not_taken_for_a_leap():
    steps = {"modulation_um": [[0, 0, 0, 0], [6, -6, 0, 0]], "modulation_frames": 1000}
    frames = simulate(4, control=steps, scenario="quiet", **TWO)
    assert tracking(between(frames, 0.5)).all()


@pytest.mark.parametrize(("snr", "offset_um"), [(45, -1000), (8, 1000)])
def test_a_millimetre_is_searched_within_20_s(snr, offset_um):
    outcome = acquire(20, {"search_range_um": 3000}, snr=snr, offset_um=[offset_um, 0, 0, 0])
    assert_found(outcome, 20)


@pytest.mark.parametrize(("stated", "allowed"), [(30, 30), (200, 200), (None, 50)])
def test_delay_lines_go_as_fast_as_the_backend_allows_and_no_faster(stated, allowed):
    simulator = Simulator(SimSettings(lockstep=True, offset_um=[0, 0, 0, 5000]))
    simulator.delay_line_speed_um_per_s = stated
    engine = Engine(simulator, ftcore.ControlSettings())
    orders = engine.blank_orders()
    orders.closed = True
    engine.post_orders(orders)
    engine.open(ftcore.Settings().realtime)
    commands_um = []
    for _ in range(2000):
        engine.advance(1)
        commands_um.append(simulator._world.mirrors.delay_line_command_um.copy())
    engine.close()
    fastest = np.abs(np.diff(commands_um, axis=0)).max() / PERIOD_S
    assert 0.7 * allowed < fastest <= allowed * (1 + 1e-9)


@pytest.mark.parametrize("speed", [np.nan, -1, "fast"])
async def test_a_speed_that_makes_no_sense_is_refused(speed):
    backend = Faulty()
    backend.delay_line_speed_um_per_s = speed
    with pytest.raises(ftcore.InputError, match="delay_line_speed_um_per_s"):
        await backend.tracker().__aenter__()


def test_locked_telescopes_track_on_while_another_is_searched_at_full_speed():
    frames = between(simulate(6, scenario="quiet", offset_um=[0, 0, 0, 5000]), 1)
    assert np.abs(np.diff(frames.true_path_um @ [1, 0, 0, -1])).max() > 400 * PERIOD_S
    assert frames.locked[:, :3].all()
    assert rms_nm(frames.true_residual_um[:, [0, 1, 3]]) < 30


def test_the_others_find_each_other_when_the_first_telescope_is_out_of_range():
    frames = simulate(12, scenario="quiet", offset_um=[5000, -90, 0, 120])
    assert frames.locked[-1].tolist() == [False, True, True, True]


def test_a_shower_of_cosmic_rays_does_not_restart_the_search():
    rays = [{"kind": "cosmic_ray", "every_s": 0.05, "electrons": 2000}]
    assert_found(acquire(15, snr=3, offset_um=[0, 190, 0, 0], events=rays), 10)


@pytest.mark.parametrize("width_um", [0.12, 0.16, 0.2])
def test_fringes_are_sure_only_if_brighter_than_the_first_alias(width_um):
    wavelengths_um = np.array([2.1, 2.3])
    lobes = describe_lobes(calibration(wavelengths=wavelengths_um, bandwidths=[width_um] * 2))
    assert lobes.repeat_um == pytest.approx(2.1 * 2.3 / 0.2)
    alias = np.sinc(lobes.repeat_um * width_um / wavelengths_um**2).mean()
    assert max(1.4 * alias, 0.22) < lobes.sure_share < 0.9
