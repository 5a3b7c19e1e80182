"""Every change of fringe reaches instruments, as an event and as a count."""

import dataclasses

import numpy as np
import pytest
from numpy.lib.recfunctions import drop_fields

import ftcore
from ftcore.events import FringeChanged, FringeJump
from ftcore.telemetry.json_values import as_plain, status_from_plain
from ftcore.telemetry.monitor import Monitor, row_facts
from ftcore.testing import record, simulated_tracker
from tests.helpers.serving import WAYS, http, reached, served
from tests.helpers.support import jump

WET = {"scenario": "quiet", "water_mol_per_m2": 1.5, "water_time_s": 2, "seed": 4}


def told_count(events):
    changes = [one.fringes for one in events if isinstance(one, FringeChanged | FringeJump)]
    return tuple(np.sum(changes, axis=0).tolist())


async def test_each_step_of_the_l_band_path_between_exposures_is_in_the_count():
    stepped = 0
    async with simulated_tracker(sim=WET) as tracker:
        events, fringe_um = tracker.events(1000), tracker.calibration.central_wavelength
        await tracker.start()
        await tracker.wait_for_lock(5)
        await tracker.set_mobility(False)
        for _ in range(20):
            async with tracker.exposure():
                last = (await record(tracker, 1)).select(slice(-1, None))
            before = tracker.status.fringe_count
            await tracker.set_mobility(True)
            await tracker.sleep(0.02)
            await tracker.set_mobility(False)
            first = (await record(tracker, 0.02)).select(slice(-1, None))
            paths_um = [tracker.backend.science_path_um(one, 3.5)[0] for one in (last, first)]
            change = np.subtract(tracker.status.fringe_count, before)
            assert np.ptp(paths_um[1] - paths_um[0] + change * fringe_um) < 0.15 * fringe_um
            stepped += change.any()
    assert stepped >= 4
    assert tracker.status.fringe_jumps == 0
    assert told_count(events.drain()) == tracker.status.fringe_count


@pytest.mark.parametrize("way", WAYS)
async def test_clients_get_the_count_and_the_events(way):
    async with reached(way, sim=WET | {"events": [jump(1, [2])]}) as tracker:
        events = tracker.events()
        await tracker.start()
        await tracker.sleep(3)
        told = events.drain()
        assert {FringeChanged, FringeJump} <= set(map(type, told))
        assert told_count(told) == tracker.status.fringe_count


async def test_http_gives_the_count():
    sim = {"scenario": "quiet", "events": [jump(0.8, [2])]}
    async with served(sim=sim) as (tracker, url), http(f"{url}/api") as client:
        await tracker.start()
        await tracker.sleep(1.2)
        assert (await client.get("/status")).json()["fringe_count"] == [0, 1, 0, 0]


@pytest.fixture
async def night(tmp_path):
    sim = WET | {"events": [jump(3, [2])]}
    async with simulated_tracker(sim=sim, record={"directory": tmp_path}) as tracker:
        events = tracker.events(1000)
        await tracker.start()
        frames = await record(tracker, 8)
    return tracker, frames, events.drain()


async def test_jumps_and_moves_are_told_apart_and_recorded(night, tmp_path):
    tracker, _, events = night
    assert [one.fringes for one in events if isinstance(one, FringeJump)] == [(0, 1, 0, 0)]
    assert tracker.status.fringe_jumps == 1
    assert told_count(events) == tracker.status.fringe_count
    moves = [one for one in events if isinstance(one, FringeChanged)]
    telescope = int(np.flatnonzero(moves[0].fringes)[0])
    way = {1: "shorter (+1)", -1: "longer (-1)"}[moves[0].fringes[telescope]]
    size_um = tracker.calibration.central_wavelength
    assert f"telescope {telescope + 1}'s path is {size_um:.2f} µm {way}" in moves[0].message
    recording = ftcore.read_telemetry(tmp_path)
    assert tuple(recording["fringe_count"][-1]) == tracker.status.fringe_count
    recorded = [one["fringes"] for one in recording.events if one["kind"] == "fringe_changed"]
    assert recorded == [list(one.fringes) for one in moves]


async def test_no_change_is_lost_with_the_rows_that_held_it(night):
    tracker, frames, _ = night
    monitor, last = Monitor(tracker.calibration), frames.select(slice(-10, None))
    last.lost = frames.frames - 10
    events = monitor.watch(last)
    assert told_count(events) == tracker.status.fringe_count
    assert any("while telemetry was lost" in one.message for one in events)


async def test_a_loop_that_keeps_no_count_can_still_be_followed(night):
    tracker, frames, _ = night
    values = as_plain(tracker.status)
    del values["fringe_count"]
    facts = row_facts(drop_fields(frames._rows[-1:], "fringe_count")[0], frames.frame_period)
    assert dataclasses.replace(status_from_plain(values), **facts).fringe_count == ()
