import numpy as np
import pytest

import ftcore
import ftcore_replay
from ftcore.testing import check_backend, record
from tests.helpers.nights import shared_night
from tests.helpers.recordings import recorded
from tests.helpers.support import jump

PERIOD_S = 1.1e-3


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    options = {"record": {"pixels": True, "file_s": 1}, "events": [jump(1.2, [1])]}
    return folder, recorded(folder, 2, "adaptive", **options)


def replaying(path, law="integrator", **replay):
    replay = {"path": path, "lockstep": True} | replay
    settings = ftcore.Settings(backend="replay", replay=replay, control={"law": law})
    return ftcore.FringeTracker(settings, [ftcore_replay])


async def test_replaying_a_lockstep_run_gives_its_phases_and_its_commands(night):
    folder, seen = night
    async with replaying(folder, "adaptive") as tracker:
        blocks = tracker.telemetry()
        await tracker.start()
        await tracker.sleep(2)
    again = ftcore.Telemetry.join(blocks.drain())
    for name in ("frame", "phase_um", "open_loop_um", "volts", "fringe_jump"):
        np.testing.assert_allclose(again[name], seen[name], atol=1e-9, err_msg=name)


async def test_another_law_is_told_where_the_mirrors_really_were(night):
    folder, seen = night
    async with replaying(folder) as tracker:
        await tracker.start()
        again = await record(tracker, 1)
    assert np.abs(again.volts - seen.volts[again.frame]).max() > 0.01
    np.testing.assert_allclose(again.actuator_um, seen.actuator_um[again.frame], atol=1e-9)


@pytest.fixture(scope="module")
def steered(tmp_path_factory):
    return shared_night(tmp_path_factory.getbasetemp())


async def test_a_stretch_is_played_in_its_mode_and_without_its_background(steered):
    for stretch, several in [(None, "camera modes"), ("11-12", "backgrounds")]:
        with pytest.raises(ftcore.InputError, match=rf"several {several}.*replay\.stretch"):
            async with replaying(steered.folder, stretch=stretch):
                pytest.fail("it started")
    then = ftcore.read_telemetry(steered.folder, stretch=12)
    async with replaying(steered.folder, stretch=12) as tracker:
        await tracker.start()
        again = await record(tracker, 0.5)
    assert (again.frame_period, then.background_e.any()) == (3.3e-3, True)
    np.testing.assert_allclose(again.flux, then.flux[again.frame], rtol=1e-6, atol=1e-3)
    assert again.snr.mean() == pytest.approx(then.snr[again.frame].mean(), rel=0.1)


async def test_a_part_can_be_repeated(night):
    folder, seen = night
    part = {"start_s": 999.5 * PERIOD_S, "duration_s": 99.5 * PERIOD_S, "repeat": True}
    async with replaying(folder, **part) as tracker:
        again = await record(tracker, 0.3)
    assert tracker.status.missed_frames == 0
    np.testing.assert_allclose(again.flux, seen.flux[1000 + again.frame % 100], rtol=1e-9)


async def test_live_frames_come_at_their_own_times_and_then_the_camera_is_silent(night):
    folder, seen = night
    async with replaying(folder, lockstep=False, duration_s=0.3) as tracker:
        blocks = tracker.telemetry()
        async for event in tracker.events():
            if event.kind == "camera_silent":
                break
    again = ftcore.Telemetry.join(blocks.drain())
    again = again.select(~again.silent)
    np.testing.assert_allclose(again.flux[-1], seen.flux[272], rtol=1e-9)
    assert np.diff(again.ready_ns).tolist() == (np.diff(again.frame) * 1_100_000).tolist()


async def test_what_cannot_be_played_is_refused(night, tmp_path, monkeypatch):
    monkeypatch.setattr("ftcore_replay.camera._MAX_BYTES", 2**20)
    for path, options, message in [
        (None, {}, "replay.path must be set"),
        (night[0], {"start_s": 5}, "no frames from 5 s on"),
        (night[0], {}, "over the limit.*replay.duration_s to 1 or less"),
    ]:
        with pytest.raises(ftcore.InputError, match=message):
            async with replaying(path, **options):
                pytest.fail("it started")


@pytest.mark.parametrize("lockstep", [True, False])
def test_it_conforms_except_that_it_ignores_commands(night, lockstep):
    (factory,) = ftcore_replay.ftcore_backends()
    settings = ftcore_replay.ReplaySettings(path=night[0], lockstep=lockstep, repeat=True)
    assert "frames" in check_backend(factory.create(settings), skip=["commands", "feedback"])


def test_a_recording_with_no_pixels_is_refused(tmp_path):
    recorded(tmp_path, 0.01)
    (factory,) = ftcore_replay.ftcore_backends()
    with pytest.raises(ftcore.InputError, match=r"record\.pixels=true"):
        factory.create(ftcore_replay.ReplaySettings(path=tmp_path))
