"""Arrays that combine only some pairs."""

import numpy as np
import pytest

from tests.helpers.scenes.plant import Plant, calibration, shaking
from tests.helpers.scenes.sparse import CHAIN, STAR, beside_two_telescopes, cut_chain, each_nm
from tests.helpers.scenes.starts import acquire, false_frames
from tests.helpers.support import between, jump, simulate, states, tracking

LAWS = ["adaptive", "gravity", "integrator"]
RING = [(0, 1), (1, 2), (2, 3), (0, 3)]
LADDER = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
LINE = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("telescopes", "only"), [(4, RING), (6, LADDER)], ids=["ring", "ladder"])
def test_closures_round_circuits_with_no_triangle_stay_out_of_the_residual(law, telescopes, only):
    plant = Plant(calibration(telescopes, only=only), law=law)
    plant.visibility = np.exp(1j * np.arange(len(plant.first)) ** 3)
    plant.run(500)
    row, measured = plant.controller.telemetry, plant.calibration.measured
    assert plant.controller.state == "tracking"
    assert np.abs(row["residual_um"][measured]).max() < 0.05
    assert (np.abs(row["phase_um"][measured]) < 0.05).sum() == telescopes - 1
    for name in ("snr", "phase_um", "residual_um", "group_delay_um", "open_loop_um"):
        assert np.isnan(row[name]).tolist() == (~measured).tolist(), name


def test_the_reference_moves_so_that_its_tree_does_without_a_lost_baseline():
    plant = Plant(calibration(only=RING))
    plant.visibility[5] = np.exp(1.5j)
    plant.run(300)
    plant.visibility[0] = 0
    plant.run(300)
    row = plant.controller.telemetry
    assert plant.controller.state == "tracking"
    assert np.abs(row["phase_um"][[2, 3, 5]]).max() < 0.05
    assert not row["fringe_count"].any()


def test_a_jump_in_a_chain_moves_no_baseline_that_is_only_a_little_off():
    plant = Plant(calibration(6, only=LINE), law="gravity")
    measured = plant.calibration.measured
    slope = 2 * np.pi * (1 / plant.calibration.wavelengths[:, None] - 1 / 2.2)
    plant.visibility = np.exp(1j * slope * 0.9)  # A group delay of 0.4 fringe on every baseline.
    plant.run(400)
    plant.disturbance_um[3:] -= 2.2
    plant.run(300)
    assert np.abs(plant.opd_um[measured]).max() < 0.1
    assert np.diff(plant.controller.telemetry["fringe_count"]).tolist() == [0, 0, -1, 0, 0]


@pytest.mark.parametrize("law", LAWS[:2])
def test_each_half_of_a_cut_chain_gets_a_model(law):
    plant, paths_um = Plant(calibration(6, only=LINE), law=law), shaking(2000, 6)
    plant.flux[2] = 0
    before = plant.run(1500, paths_um)[-300:].std(axis=0)
    assert plant.controller.refit()
    after = plant.run(500, paths_um[1500:])[-300:].std(axis=0)
    assert (after < 0.6 * before)[[0, 12, 14]].all()


def test_each_baseline_does_as_well_as_two_telescopes_alone():
    in_array_nm, alone_nm = beside_two_telescopes(5, 3.5, "adaptive", scenario="at", **CHAIN)
    assert (in_array_nm < 1.3 * alone_nm).all()


@pytest.mark.parametrize("array", [CHAIN, STAR], ids=["chain", "star"])
def test_fringes_are_found_from_far_off_with_no_false_lock(array):
    offset_um = np.random.default_rng(4).uniform(-150, 150, array["telescopes"]).tolist()
    outcome = acquire(10, stay_s=0.3, scenario="at", offset_um=offset_um, **array)
    assert outcome.lock_s < 6
    assert outcome.false_frames == 0
    assert outcome.last_um < 0.5


@pytest.mark.parametrize("law", LAWS)
def test_a_chain_cut_by_darkness_tracks_in_halves_and_joins_on_the_right_fringe(law):
    before, cut, after = cut_chain(law, 2, lit_s=1, after_s=1, freeze=True, scenario="at")
    assert states(cut) == {"holding"}  # A search would only shake the halves.
    assert cut.locked.mean(axis=0) == pytest.approx([1, 1, 0, 1, 1, 1], abs=0.01)
    assert (each_nm(cut, 0) < 1.3 * each_nm(before, 0.5))[[0, 12, 14]].all()
    assert tracking(between(after, 3.5)).all()
    assert each_nm(after, 3.5).max() < 400
    assert false_frames(after, 2.2) == 0


def test_a_half_that_is_cut_off_searches_for_its_own_lost_fringes():
    events = [{"kind": "flux_loss", "at_s": 1, "duration_s": 9, "telescopes": [3]}]
    frames = simulate(5, scenario="quiet", events=[*events, jump(1.5, [1], 40)], **CHAIN)
    assert not between(frames, 2, 2.4).locked[:, 0].any()
    assert frames.locked[-1].tolist() == [True, True, False, True, True, True]
    assert abs(frames.true_residual_um[-1, 0]) < 0.5
