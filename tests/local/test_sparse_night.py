"""A chain of four, through everything that a night touches."""

import numpy as np
import pytest

import ftcore
import ftcore_replay
from ftcore.report.page import make_report
from ftcore.sweep.grid import Run
from ftcore.sweep.measuring import measure
from ftcore.testing import check_backend, record, simulated_tracker
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.recordings import recorded
from tests.helpers.serving import http, served
from tests.helpers.support import dark

CHAIN = {"scenario": "quiet", "pairs": "chain"}
MEASURED = [True, False, False, True, False, True]


def known(values):
    return np.isfinite(np.array(values, float)).tolist()


async def test_telescopes_must_be_joined_to_be_chosen_but_not_to_be_waited_for():
    async with served(sim=CHAIN) as (tracker, url), http(url) as client:
        await tracker.start()
        await tracker.wait_for_lock(1, telescopes=[1, 4])
        with pytest.raises(ftcore.InputError, match=r"groups \[1, 2\] and \[4\]"):
            await tracker.set_telescopes([1, 2, 4])
        refused = await client.post("/api/telescopes", json={"telescopes": [1, 3]})
        assert (refused.status_code, "[1] and [3]" in refused.text) == (422, True)
        assert tracker.status.telescopes == (1, 2, 3, 4)
        await tracker.set_telescopes([2, 3, 4])
        await tracker.wait_for_lock(1)
    with pytest.raises(ftcore.InputError, match=r"\[1\] and \[4\]"):
        async with simulated_tracker(sim=CHAIN, control={"telescopes": [1, 4]}):
            pass


async def test_nothing_is_claimed_of_a_pair_that_is_not_measured():
    async with served(sim=CHAIN) as (tracker, url), http(url) as client:
        await tracker.start()
        await tracker.wait_for_lock(1)
        lease = (await client.post("/api/exposures")).json()["id"]
        async with tracker.exposure() as exposure:
            await tracker.sleep(2)
        told = (await client.delete(f"/api/leases/{lease}")).json()["exposure"]
        status = (await client.get("/api/status")).json()
        instrument = (await client.get("/api/instrument")).json()
        display = (await client.get("/api/display?view=fringes")).json()
    for values in (status["snr"], status["residual_nm"], told["contrast"], exposure.contrast(3.5)):
        assert known(values) == MEASURED
    assert status["best_mode"] is not None
    assert (instrument["measured"], instrument["separates_fluxes"]) == (MEASURED, False)
    assert (
        len(display["series"]["columns"]["snr"]) == len(display["fringes"]["rows"][0]["snr"]) == 3
    )
    header = exposure.header()
    assert (header["FT_L0104"], "FT_R0104" in header, "FT_R0102" in header) == (1, False, True)


async def test_the_warning_of_a_cut_chain_offers_telescopes_that_can_be_chosen():
    async with simulated_tracker(
        sim=CHAIN | {"telescopes": 6, "events": [dark(0.3, 9, [3])]}
    ) as one:
        events = one.events()
        await one.start()
        await one.sleep(2.6)
        (told,) = [event for event in events.drain() if event.kind == "partly_locked"]
        assert "[1, 2] and [4, 5, 6] are locked, but not to each other" in told.message
        assert "telescope 3 has no fringes" in told.message
        await one.set_telescopes(told.telescopes)
        await one.wait_for_lock(0.1)


async def test_a_recording_is_replayed_reported_and_played_as_a_disturbance(chain_night):
    folder, seen = chain_night
    settings = ftcore.Settings(backend="replay", replay={"path": folder, "lockstep": True})
    async with ftcore.FringeTracker(settings, [ftcore_replay]) as tracker:
        await tracker.start()
        again = await record(tracker, 0.5)
    np.testing.assert_allclose(again.phase_um, seen.phase_um[again.frame], atol=1e-9)

    night = ftcore.read_telemetry(folder)
    paths_um = night.disturbance_um()
    error_um = np.diff(paths_um - seen.true_disturbance_um[-len(paths_um) :], axis=1)
    assert error_um.std(axis=0).max() < 0.02
    page, figures = make_report(night)
    assert known(figures["residual_nm"]) == known(figures["tracked_share"]) == MEASURED
    assert ("<th>2–3</th>" in page, "<th>1–3</th>" in page) == (True, False)


@pytest.fixture
def chain_night(tmp_path):
    return tmp_path, recorded(tmp_path, 1.5, "adaptive", record={"pixels": True}, **CHAIN)


def test_a_sweep_averages_the_measured_baselines():
    outcome = measure(Run("", {}, 0, 0.5, {"sim": CHAIN | {"lockstep": True}}))
    assert outcome["snr"] == pytest.approx(45, rel=0.05)
    assert outcome["true_residual_nm"] == pytest.approx(outcome["residual_nm"], rel=0.3)


def test_a_star_passes_the_check_of_its_commands():
    star = SimSettings(scenario="quiet", pairs="star", lockstep=True)
    assert "commands" in check_backend(Simulator(star))


@pytest.mark.parametrize(
    ("sim", "words"),
    [
        ({"pairs": [[1, 2], [4, 3]]}, r"\[1, 2\] and \[3, 4\]"),
        ({"pairs": [[1, 5]]}, "not two of telescopes 1 to 4"),
        ({"pairs": "chain", "combiner": "all_in_one"}, "needs the abcd combiner"),
    ],
)
async def test_the_simulator_refuses_pairs_that_it_cannot_make(sim, words):
    with pytest.raises(ftcore.InputError, match=words):
        async with simulated_tracker(sim=sim):
            pass
