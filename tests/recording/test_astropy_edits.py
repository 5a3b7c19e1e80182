"""People open a night's files in astropy, and write them back."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

import ftcore
from ftcore import events
from ftcore.recording.writer import Writer
from ftcore_sim import SimSettings
from ftcore_sim.bench.instrument import build_calibration
from tests.helpers.recordings import complaints, setup_of
from tests.helpers.support import simulate

ROWS = {"one write": 20, "two writes": 40, "full": 50, "closed": 50}


@pytest.fixture(scope="module")
def frames():
    return simulate(0.1, "integrator")


@pytest.fixture(scope="module")
def files(tmp_path_factory, frames):
    """What a kill leaves at several moments. Each event moves the tail to the other slot."""
    folder = tmp_path_factory.mktemp("killed")
    writer = Writer(
        folder / "night", 0.055, {}, setup_of(build_calibration(SimSettings())), lockstep=True
    )
    names = iter(ROWS)

    def keep():
        shutil.copy(next((folder / "night").iterdir()), folder / f"{next(names)}.fits")

    for start in (0, 20, 40):
        writer.note([events.FitRefused(start, "why")])
        writer.write(frames.select(slice(start, min(start + 20, 50))))
        keep()
    writer.close(49, 0)
    keep()
    return folder


def copied(path):
    with fits.open(path, memmap=False) as hdus:
        hdus["FRAMES"].data["snr"]
        hdus.writeto(path.with_name("copy.fits"), checksum=True)
    return path.with_name("copy.fits")


def updated(path):
    with fits.open(path, mode="update") as hdus:
        hdus["FRAMES"].data["flux"][:] = 0
        hdus["FRAMES"].header.add_history("a note that needs another block " * 90)
    return path


def trimmed(path):
    with fits.open(path, memmap=False) as hdus:
        hdus["FRAMES"].data = hdus["FRAMES"].data[5:]
        hdus.writeto(path.with_name("copy.fits"))
    return path.with_name("copy.fits")


@pytest.mark.parametrize(
    ("moment", "edit"),
    [*((moment, copied) for moment in ROWS), ("one write", updated), ("two writes", trimmed)],
)
def test_what_astropy_writes_back_is_whole(files, frames, tmp_path, moment, edit):
    before = ftcore.read_telemetry(files / f"{moment}.fits")
    path = edit(shutil.copy(before.files[0], tmp_path / "edited.fits"))
    after = ftcore.read_telemetry(path)
    np.testing.assert_array_equal(after.snr, frames.snr[5 * (edit is trimmed) : ROWS[moment]])
    assert [event["frame"] for event in after.events] == list(range(0, ROWS[moment], 20))
    assert after._contents.remarks == before._contents.remarks
    with fits.open(path, checksum=True) as hdus:
        assert len(hdus) == (8 if moment == "closed" else 9)
    if shutil.which("fitsverify"):
        assert complaints([before.files[0], path]) == []
