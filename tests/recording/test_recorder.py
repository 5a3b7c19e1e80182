import errno
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from datetime import datetime

import numpy as np
import pytest
from astropy.io import fits

import ftcore
from ftcore import events
from ftcore.recording.recorder import Recorder
from ftcore.recording.settings import RecordSettings
from ftcore.recording.writer import Writer
from ftcore.testing import simulated_tracker
from ftcore_sim import SimSettings
from ftcore_sim.bench.instrument import build_calibration
from tests.helpers.recordings import (
    accounted_frames,
    column,
    complaints,
    needs_fitsverify,
    recorded,
    setup_of,
)
from tests.helpers.support import jump

AWKWARD = "l'étoile <b>\\n\n\x1b★ "


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    return recorded(tmp_path_factory.mktemp("frames"), 1)


@pytest.fixture(scope="module")
def calibration():
    return build_calibration(SimSettings())


def recorder_for(folder, calibration, lockstep=False, in_force=None):
    return Recorder(
        RecordSettings(directory=folder), in_force or {}, setup_of(calibration), lockstep
    )


def files(folder):
    return sorted(folder.iterdir())


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


class Spectrograph:
    name = AWKWARD

    @ftcore.hookimpl
    async def ftcore_run(self, tracker):
        await tracker.sleep(0.8)
        async with tracker.exposure() as self.exposure:
            await tracker.sleep(0.5)


def test_all_that_a_host_saw_comes_back_from_rotated_files(tmp_path, calibration):
    told, plugin, before_ns = [], Spectrograph(), time.time_ns()
    options = {"record": {"file_s": 1, "pixels": True}, "events_to": told, "plugins": [plugin]}
    seen = recorded(tmp_path, 2.5, events=[jump(1, [2])], scenario="quiet", seed=7, **options)
    recording = ftcore.read_telemetry(tmp_path)
    assert len(recording.files) == 3
    assert set(recording) == {*seen, "utc_ns"}
    for name in seen:
        np.testing.assert_array_equal(
            recording[name], seen[name], name, strict=name != "pixels_adu"
        )
    assert before_ns < recording.utc_ns[0] < time.time_ns()
    assert np.diff(recording.utc_ns) == pytest.approx(1.1e6, abs=1)
    electrons = (recording.pixels_adu - calibration.dark_adu) / calibration.adu_per_electron
    flux = np.einsum("cuo,nco->nu", calibration.p2vm[:, :4], electrons)
    np.testing.assert_allclose(flux, recording.flux)
    assert recording.settings["sim"]["seed"] == 7
    for name, value in (vars(calibration) | {"modes": {}}).items():
        np.testing.assert_array_equal(getattr(recording.calibration, name), value, name)
    stored = [(one["frame"], one["kind"], one["message"]) for one in recording.events]
    assert stored == [(one.frame, one.kind, one.message) for one in told]
    assert [one["fringes"] for one in recording.events if "fringes" in one] == [[0, 1, 0, 0]]
    assert recording.exposures == (
        {
            "source": AWKWARD,
            "start_frame": plugin.exposure.start_frame,
            "end_frame": plugin.exposure.end_frame,
            "locked_share": 1.0,
            "fringe_jumps": 1,
            "residual_nm": plugin.exposure.residual_nm.tolist(),
        },
    )
    with fits.open(recording.files[1]) as hdus:
        table = hdus[1]
        assert (table.columns["residual_um"].unit, table.columns["volts"].unit) == ("um", "V")
        np.testing.assert_array_equal(table.data["pixels_adu"], seen.pixels_adu[909:1818])
        np.testing.assert_array_equal(table.data["usable"], seen.usable[909:1818])
        start = datetime.fromisoformat(hdus[0].header["DATE-OBS"] + "Z")
        assert start.timestamp() == pytest.approx(table.data["utc_ns"][0] / 1e9, abs=1e-5)
        assert json.loads("".join(hdus["SETTINGS"].data["json"])) == recording.settings
    if shutil.which("fitsverify"):
        assert complaints(recording.files) == []


@needs_fitsverify
def test_the_files_are_valid_after_every_write_and_within_it(
    tmp_path, frames, calibration, monkeypatch
):
    """A kill falls between two system calls, or between two pages of one."""
    night, copies, pwrite, ftruncate = tmp_path / "night", [], os.pwrite, os.ftruncate
    writer = Writer(night, 0.05, {}, setup_of(calibration), lockstep=True)

    def copy_newest(result):
        for path in files(night)[-1:]:
            copies.append(shutil.copy(path, tmp_path / f"{len(copies)}.fits"))
        return result

    def partial_write(descriptor, content, at):
        return copy_newest(pwrite(descriptor, content[: 16_384 - at % 16_384], at))

    monkeypatch.setattr("ftcore.recording.growing._TAIL_GROWTH_BYTES", 8000)
    monkeypatch.setattr("ftcore.recording.growing._ALLOCATED_GROWTH_BYTES", 0)
    monkeypatch.setattr(os, "pwrite", partial_write)
    monkeypatch.setattr(os, "ftruncate", lambda *given: copy_newest(ftruncate(*given)))
    for start in (0, 30):
        writer.note([events.FitRefused(start + 1, "why")])
        writer.write(frames.select(slice(start, start + 30)))
    writer.close(59, 0)
    assert len(copies) > 30
    assert complaints(copies) == []
    for copy in copies:
        with fits.open(copy) as hdus:
            numbers, snr = hdus["FRAMES"].data["frame"], hdus["FRAMES"].data["snr"]
            np.testing.assert_array_equal(snr, frames.snr[numbers])
            assert list(hdus["EVENTS"].data["frame"]) == [n for n in (1, 31) if n in numbers]
    assert list(column(files(night), "FRAMES", "frame")) == list(range(60))


@needs_fitsverify
def test_kill_9_leaves_a_file_that_opens_and_says_that_it_was_not_closed(tmp_path):
    arguments = ["simulate", "--duration=1e6", "--set=control.law=integrator", "--record", tmp_path]
    with subprocess.Popen([sys.executable, "-m", "ftcore", *arguments]) as process:
        try:
            wait_until(lambda: files(tmp_path) and ftcore.read_telemetry(tmp_path).frames > 2000)
        finally:
            process.kill()
    assert complaints(files(tmp_path)) == []
    recording = ftcore.read_telemetry(tmp_path)
    assert list(accounted_frames(files(tmp_path))) == list(range(recording.frames))
    assert recording.events[1]["new"] == "tracking"
    assert "killed" in recording._contents.remarks[0]


def test_a_live_recorder_writes_without_being_closed_and_counts_gaps(tmp_path, frames, calibration):
    rows = frames._rows[np.r_[0:100, 103:200, 250:300]]
    rows["missed_frames"][100:] = 3
    recorder = recorder_for(tmp_path, calibration, in_force={"server": {"token": "sesame"}})
    recorder.add_rows(ftcore.Telemetry(rows, frames.frame_period, frames._extras))
    wait_until(lambda: files(tmp_path) and ftcore.read_telemetry(tmp_path).frames)
    recorder.add_event(events.CameraSilent(299, "silent"))
    wait_until(lambda: ftcore.read_telemetry(tmp_path).events)
    recorder.close()
    recording = ftcore.read_telemetry(tmp_path)
    assert recording.gaps == (
        {"first_frame": 100, "frames": 3, "unrecorded": 0},
        {"first_frame": 200, "frames": 50, "unrecorded": 50},
    )
    offset_ns = time.time_ns() - time.monotonic_ns()
    assert recording.utc_ns - rows["ready_ns"] == pytest.approx(offset_ns, abs=1e9)
    assert b"sesame" not in files(tmp_path)[0].read_bytes()


@pytest.mark.parametrize("fault", ["full", "broken", "deleted", "full to the end"])
async def test_a_failing_disk_is_told_of_and_tracking_goes_on(tmp_path, monkeypatch, fault):
    pwrite, folder, allocated, is_failing = os.pwrite, tmp_path / "night", set(), False

    def disk(descriptor, content, at):
        """When full, it still takes a write to pages that it has already."""
        inode = os.fstat(descriptor).st_ino
        pages = {(inode, page) for page in range(at // 4096, (at + len(content) + 4095) // 4096)}
        if is_failing and (fault == "broken" or not pages <= allocated):
            code = errno.EIO if fault == "broken" else errno.ENOSPC
            raise OSError(code, os.strerror(code))
        allocated.update(pages)
        return pwrite(descriptor, content, at)

    monkeypatch.setattr(os, "pwrite", disk)
    settings = {"control": {"law": "integrator"}, "record": {"directory": folder}}
    async with simulated_tracker(**settings) as tracker:
        stream = tracker.events()
        await tracker.start()
        await tracker.sleep(1)
        if fault == "deleted":
            shutil.rmtree(folder)
        is_failing = fault != "deleted"
        await tracker.sleep(1.5)
        if fault != "full to the end":
            is_failing = False
            await tracker.sleep(1.5)
    assert tracker.status.state == "tracking"
    told = [one for one in stream.drain() if one.kind.startswith("recording")]
    expected = ["recording_failed", "recording_resumed"][: 1 + (fault != "full to the end")]
    assert [one.kind for one in told] == expected
    assert {"broken": "output error", "deleted": "deleted"}.get(fault, "No space") in told[
        0
    ].message
    assert [kind for kind in column(files(folder), "EVENTS", "kind") if "rec" in kind] == expected
    accounted = list(accounted_frames(files(folder)))
    assert accounted == list(range(told[0].frame * (fault == "deleted"), tracker.status.frame + 1))
    assert ftcore.read_telemetry(folder).gaps[0]["first_frame"] == told[0].frame
    if shutil.which("fitsverify"):
        assert complaints(files(folder)) == []


def test_a_stalled_disk_never_stalls_the_tracker(tmp_path, frames, calibration, monkeypatch):
    pwrite, stalled, free = os.pwrite, threading.Event(), threading.Event()
    monkeypatch.setattr("ftcore.recording.recorder._MAX_QUEUED_S", 0.11)
    monkeypatch.setattr("ftcore.recording.recorder._FLUSH_S", 0.01)
    monkeypatch.setattr(
        os, "pwrite", lambda *given: stalled.set() or (free.wait() and pwrite(*given))
    )
    recorder = recorder_for(tmp_path, calibration)
    recorder.add_rows(frames.select(slice(50)))
    stalled.wait()
    for start in range(50, 500, 50):
        recorder.add_rows(frames.select(slice(start, start + 50)))
    (failure,) = recorder.take_events()
    free.set()
    wait_until(lambda: files(tmp_path) and ftcore.read_telemetry(tmp_path).frames == 150)
    recorder.add_rows(frames.select(slice(500, 550)))
    recorder.close()
    assert (failure.frame, "not keeping up" in failure.message) == (150, True)
    assert [(one.kind, one.frame) for one in recorder.take_events()] == [("recording_resumed", 500)]
    gaps = ftcore.read_telemetry(tmp_path).gaps
    assert gaps == ({"first_frame": 150, "frames": 350, "unrecorded": 350},)


@pytest.mark.parametrize("nameless_files", [True, False])
def test_no_file_is_overwritten_even_if_its_name_comes_up_again(
    tmp_path, frames, calibration, monkeypatch, nameless_files
):
    if not nameless_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    writers = [Writer(tmp_path, 10, {}, setup_of(calibration), True) for _ in range(3)]
    writers[2]._run = writers[0]._run
    for rows, writer in enumerate(writers[:2], start=5):
        writer.write(frames.select(slice(rows)))
        writer.close(rows - 1, 0)
    with pytest.raises(FileExistsError):
        writers[2].write(frames)
    assert sorted(fits.getval(path, "NAXIS2", 1) for path in files(tmp_path)) == [5, 6]


def test_a_flood_of_events_goes_on_into_another_file(tmp_path, frames, calibration):
    writer = Writer(tmp_path, 10, {}, setup_of(calibration), True)
    for start in range(3):
        writer.note([events.FitRefused(start, "x" * 1000)] * 700)
        writer.write(frames.select(slice(start, start + 1)))
    writer.close(2, 0)
    recording = ftcore.read_telemetry(tmp_path)
    assert (len(recording.files), recording.frames, len(recording.events)) == (2, 3, 2100)


async def test_a_folder_that_cannot_be_written_is_refused_before_the_start(tmp_path):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(ftcore.InputError, match="cannot record to"):
            async with simulated_tracker(record={"directory": folder}):
                pytest.fail("it started")
