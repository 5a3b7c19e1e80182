"""The laws in closed loop, on the simulator."""

import numpy as np
import pytest

from tests.helpers.support import (
    PERIOD_S,
    between,
    dark,
    jump,
    jumps,
    measured_sky,
    measured_taps,
    rms_nm,
    simulate,
    states,
    tracking,
    true_nm,
    wrong_fringe_ms,
)

every_law = pytest.mark.parametrize("law", ["adaptive", "gravity", "integrator"])


@every_law
@pytest.mark.parametrize(
    ("sky", "limit_nm"),
    [({"scenario": "at", "snr": 2}, 180), ({"snr": 1000, "adu_per_electron": 0.02}, 450)],
)
def test_the_defaults_track_at_either_end_of_the_snr_range_before_any_fit(law, sky, limit_nm):
    frames = simulate(5, law, control={"fit_frames": 100_000, "fit_period_s": 1e3}, **sky)
    unfitted = frames.select((frames.model_serial == 0) & (frames.time_s > 0.8))
    assert tracking(between(frames, 0.8)).all()
    assert rms_nm(unfitted.true_residual_um) < limit_nm


def test_on_measured_vibration_each_law_beats_the_one_before(data):
    def residual_nm(law, **control):
        return true_nm(simulate(16, law, control=control, **measured_sky(data)), 6.5)

    integrator = min(residual_nm("integrator", integrator_gain=g) for g in (1.0, 1.1, 1.2, 1.3))
    assert (gravity := residual_nm("gravity")) <= min(35, integrator / 2)
    assert residual_nm("adaptive") <= 0.8 * gravity


def test_the_2016_combiner_works_once_given_taps(data):
    old = {"p2vm": data / "gravity/p2vm_2016.fits"}
    taps = measured_taps(data)["2024-12-14"]
    assert (
        true_nm(simulate(8, "gravity", **measured_sky(data) | old, actuator_response=taps), 3) < 35
    )


def test_every_measured_set_of_taps_works_when_calibrated(data):
    for taps in measured_taps(data).values():
        frames = simulate(6, actuator_response=taps, **measured_sky(data))
        assert true_nm(frames, 3) < 70
        assert not frames.fallen_back.any()


@pytest.mark.parametrize("sky", [{"snr": 8}, {"scenario": "at", "snr": 2}])
def test_adaptive_beats_the_published_law(sky):
    assert true_nm(simulate(22, **sky), 12) < 0.87 * true_nm(simulate(22, "gravity", **sky), 12)


@pytest.mark.parametrize("period_s", [3.3e-3, 1e-2])
def test_the_slow_modes_track(period_s):
    frames = simulate(40, scenario="at", frame_period_s=period_s)
    assert tracking(between(frames, 2)).all()
    assert true_nm(frames, 25) < 130


@pytest.mark.parametrize("sky", [{"scenario": "h6"}, {"scenario": "at", "telescopes": 12}])
def test_larger_arrays_track(sky):
    frames = simulate(4, **sky)
    assert frames.model_serial[-1] > 0
    assert tracking(between(frames, 1)).all()
    assert true_nm(frames, 2) < 80


@pytest.mark.parametrize("law", ["adaptive", "gravity"])
def test_a_binary_tracks_as_well_as_a_point_source_of_the_same_snr(law):
    binary, point = (simulate(12, law, scenario=name) for name in ("binary", "ut"))
    phase_um = binary.source_phase_um[0]
    assert 360 / 2.2 * (phase_um[0] + phase_um[3] - phase_um[1]) == pytest.approx(100, abs=2)
    assert true_nm(binary, 7) < 1.06 * true_nm(point, 7)


@pytest.mark.parametrize(
    ("law", "snr", "limit_ms"),
    [("gravity", 45, 100), ("integrator", 45, 100), ("adaptive", 45, 10), ("adaptive", 8, 50)],
)
def test_a_jump_on_one_or_two_telescopes_is_corrected_once(law, snr, limit_ms):
    script = [jump(3, [2]), jump(4, [1, 3], -1), jump(5, [4], -1), jump(6, [3, 4])]
    frames = simulate(7, law, freeze_at_s=2, scenario="quiet", snr=snr, events=script)
    assert jumps(frames) == len(script)
    assert frames.fringe_jump[frames.fringe_jump.any(axis=1)][0].tolist() == [0, 1, 0, 0]
    for event in script:
        assert 0 < wrong_fringe_ms(frames, event["at_s"]) <= limit_ms


@pytest.mark.parametrize("at_s", [0.15, 0.2, 0.25, 0.3])
def test_a_jump_just_after_the_lock_is_not_taken_for_drift(at_s):
    sky = {"scenario": "quiet", "snr": 3, "telescopes": 2, "atmosphere": False}
    frames = simulate(1.5, freeze_at_s=0.01, events=[jump(at_s, [2])], **sky)
    assert np.abs(frames.true_residual_um[-100:].mean()) < 0.2


def test_with_white_light_tracking_off_a_jump_stays():
    frames = simulate(2, control={"white_light": False}, scenario="quiet", events=[jump(1, [1])])
    assert frames.true_residual_um[-1] == pytest.approx([2.2, 2.2, 2.2, 0, 0, 0], abs=0.05)


@pytest.mark.parametrize(("law", "snr"), [("gravity", 45), ("adaptive", 3), ("adaptive", 45)])
def test_a_steady_star_gets_no_correction_in_50_s(law, snr):
    frames = simulate(50, law, freeze_at_s=2, scenario="quiet", snr=snr)
    assert jumps(frames) == 0
    assert tracking(between(frames, 1)).all()


def test_water_vapour_is_not_taken_for_a_jump_in_an_exposure():
    frames = simulate(100, freeze_at_s=1, scenario="at", water_mol_per_m2=1.5, seed=3)
    frozen = between(frames, 1.1)
    assert np.ptp(frozen.dispersion_um[np.isfinite(frozen.dispersion_um)]) > 2.2
    assert jumps(frames) == 0
    assert np.ptp(frozen.true_residual_um, axis=0).max() < 1


@pytest.mark.parametrize("law", ["adaptive", "gravity"])
def test_with_mobility_the_loop_follows_the_white_light_fringe_as_it_drifts(law):
    frames = simulate(8, law, scenario="quiet", air_path_m_per_s=[1.2, 0, 0, 0])
    assert np.nanmax(np.abs(frames.group_delay_um[frames.time_s > 1])) < 1.9
    assert frames.true_residual_um[-1, 0] == pytest.approx(-2 * 2.2, abs=0.05)


def test_a_drift_past_half_a_fringe_does_not_make_the_published_law_chatter():
    sky = {"scenario": "quiet", "snr": 15, "air_path_m_per_s": [0.3, 0, 0, 0]}
    assert jumps(simulate(14, "gravity", freeze_at_s=1, **sky)) == 1


@every_law
@pytest.mark.parametrize("snr", [3, 45])
@pytest.mark.parametrize("offset_um", [[35, 0, 0, 0], [0, 12, -22, 0], [26, -25, 3, -8]])
def test_it_locks_on_the_central_fringe_from_far_off(law, snr, offset_um):
    sky = {"scenario": "quiet", "snr": snr, "offset_um": offset_um, "delay_line_range_um": 0}
    frames = simulate(6, law, **sky)
    assert tracking(frames)[-1]
    assert np.abs(frames.true_residual_um[tracking(frames)]).max() < 1.1


@pytest.mark.parametrize("snr", [8, 45, 1000])
@pytest.mark.parametrize("offset_um", [[0, 0, 0, 180], [90, -85, 0, 10]])
def test_the_search_and_the_delay_lines_reach_past_the_stroke_and_every_side_lobe(snr, offset_um):
    frames = simulate(35, scenario="quiet", snr=snr, offset_um=offset_um, adu_per_electron=20 / snr)
    assert np.abs(frames.true_residual_um[-1]).max() < 0.2
    assert np.abs(frames.actuator_um).max() < 30.5


@every_law
def test_linked_telescopes_track_while_the_others_search(law):
    frames = simulate(8, law, scenario="quiet", offset_um=[0, 0, 0, 2000], delay_line_range_um=0)
    searching = between(frames, 2)
    assert states(searching) == {"searching"}
    assert np.ptp(searching.actuator_um[:, 3] - searching.actuator_um[:, 0]) > 40
    assert searching.locked[:, :3].all()
    assert not searching.saturated.any()
    assert rms_nm(searching.true_residual_um[:, [0, 1, 3]]) < 30


def test_losing_the_light_starts_no_search():
    frames = simulate(7, scenario="quiet", events=[dark(2, 4, [3])], atmosphere=False)
    in_the_dark = between(frames, 2.1, 6)
    assert states(in_the_dark) == {"holding"}
    assert np.ptp(in_the_dark.actuator_um, axis=0).max() < 0.5
    assert tracking(between(frames, 6.05)).all()


def test_a_telescope_that_was_dark_returns_without_disturbing_the_others():
    gaps = [dark(7 + n, count * PERIOD_S, [2]) for n, count in enumerate((50, 150, 400, 400, 400))]
    frames = simulate(12, freeze_at_s=3, scenario="at", snr=45, events=gaps)
    for gap in gaps:
        assert wrong_fringe_ms(frames, gap["at_s"] + gap["duration_s"]) <= 100
    others = [1, 2, 5]
    undisturbed = between(simulate(12, freeze_at_s=3, scenario="at", snr=45), 7)
    limit_nm = 1.1 * rms_nm(undisturbed.true_residual_um[:, others])
    assert rms_nm(between(frames, 7).true_residual_um[:, others]) < limit_nm


def test_the_delay_lines_take_over_a_lasting_offset():
    frames = simulate(12, scenario="quiet", atmosphere=False, offset_um=[20, 0, 0, 0])
    assert np.abs(frames.actuator_um[-1]).max() < 0.2
    assert frames.delay_line_um[-1] == pytest.approx([-15, 5, 5, 5], abs=0.2)
    assert true_nm(frames, 1) < 10


def test_the_published_law_gives_the_first_frame_of_a_drop_out_no_weight():
    """By its average over three frames, that one's noise had an S/N of 30."""
    frames = simulate(8, "gravity", seed=100, dropouts_per_s=3, dropout_s=5e-4, water_mol_per_m2=0)
    assert jumps(frames) == 0
    assert true_nm(frames, 3) < 170
