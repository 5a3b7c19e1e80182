import dataclasses
import json
import os
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits

import ftcore
from ftcore import Calibration, InputError
from ftcore.calibration import arguments_of
from ftcore.calibration.own_file import write_calibration
from tests.calibration.test_calibration import write_p2vm
from tests.helpers.scenes.plant import TAPS, WAVELENGTHS, calibration

V2PM = calibration().v2pm


def with_bad(*pixels, **more):
    bad = np.zeros((6, 24), bool)
    for pixel in pixels:
        bad[pixel] = True
    return Calibration(WAVELENGTHS, V2PM, TAPS, bad_pixels=bad, **more)


def arguments(calibration):
    names = [field.name for field in dataclasses.fields(calibration)]
    return {name: np.array(getattr(calibration, name)).tolist() for name in names}


FULL = with_bad(
    (2, 5),
    frame_period=1 / 909,
    stroke=30,
    bandwidths=[0.085] * 6,
    dark_adu=np.arange(144).reshape(6, 24) / 7,
    adu_per_electron=26.4,
    saturation_adu=65_535,
)


@pytest.mark.parametrize(("saved", "name"), [(FULL, "ü.fits"), (with_bad(), "bare.fits.gz")])
def test_a_saved_calibration_comes_back_to_the_bit(tmp_path, saved, name):
    saved.save(tmp_path / name)
    assert arguments(Calibration.load(tmp_path / name)) == arguments(saved)
    assert (tmp_path / name).read_bytes().startswith(b"SIMPLE") != name.endswith(".gz")
    assert os.listdir(tmp_path) == [name]


def test_its_fields_are_its_arguments_even_through_json():
    assert arguments(Calibration(**json.loads(json.dumps(arguments(FULL))))) == arguments(FULL)


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_the_file_is_valid_fits_whatever_its_history_says(tmp_path):
    write_calibration(
        arguments_of(FULL), tmp_path / "c.fits", False, ["bänch\n\x1b[2J" + "x" * 200]
    )
    verdict = subprocess.run(["fitsverify", tmp_path / "c.fits"], capture_output=True, text=True)
    assert "0 warning(s) and 0 error(s)" in verdict.stdout
    assert fits.getval(tmp_path / "c.fits", "BUNIT", "ACTUATOR_RESPONSE") == "um/V"


def test_a_gravity_product_loads_too(tmp_path):
    assert Calibration.load(write_p2vm(tmp_path / "p2vm.fits")).v2pm == pytest.approx(V2PM)


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_is_replaced_only_when_asked(tmp_path, monkeypatch, has_links):
    def no_links(*paths):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", no_links)
    FULL.save(path := tmp_path / "c.fits")
    with pytest.raises(InputError, match="exists"):
        with_bad().save(path)
    assert Calibration.load(path).stroke == 30
    with_bad().save(path, overwrite=True)
    assert Calibration.load(path).stroke is None


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    FULL.save(path := tmp_path / "c.fits")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        with_bad().save(path, overwrite=True)
    assert (os.listdir(tmp_path), Calibration.load(path).stroke) == (["c.fits"], 30)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data.replace(b"   1 / version", b"   2 / version"), "format version 2"),
        (lambda data: data.replace(b"ftcore calibration", b"ftcore recordings!"), "neither"),
        (lambda data: data[:-2880], "cut short"),
        (lambda data: data[:-5760], "cut short"),
        (lambda data: data[:20_000], "cut short"),
        (lambda data: data[:20_000] + b"\1" + data[20_001:], "checksum of its V2PM"),
    ],
)
def test_a_file_is_refused_by_its_fault(tmp_path, damage, message):
    FULL.save(path := tmp_path / "c.fits")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=rf"c\.fits.*{message}"):
        Calibration.load(path)


def test_a_bad_pixel_is_left_out_and_the_rest_still_give_the_fluxes():
    fluxes = np.random.default_rng(0).normal(size=16)
    pixels = V2PM[2] @ fluxes
    pixels[5] = 1e9
    assert FULL.p2vm[2] @ pixels == pytest.approx(fluxes)


def test_a_baseline_does_without_a_channel_in_which_it_has_lost_half_its_fringe():
    first_pair = np.flatnonzero(V2PM[0, :, 4] ** 2 + V2PM[0, :, 10] ** 2)
    opposite = first_pair[[0, np.argmin(V2PM[0, first_pair, 4])]]
    p2vm = with_bad((0, opposite)).p2vm
    assert np.diag(p2vm[0] @ V2PM[0])[4:] == pytest.approx([0, 1, 1, 1, 1, 1] * 2)
    with pytest.raises(InputError, match="baseline 1-2 3 of its 6 channels"):
        with_bad((slice(3), opposite))


@pytest.mark.parametrize("wrong", [np.zeros((6, 23), bool), np.full((6, 24), 2), "none"])
def test_bad_pixels_must_be_a_mask_of_the_frame(wrong):
    with pytest.raises(InputError, match="bad_pixels"):
        Calibration(WAVELENGTHS, V2PM, TAPS, bad_pixels=wrong)


def test_the_controller_ignores_a_bad_pixel_and_leaves_the_callers_frame_alone():
    frame = V2PM[:, :, :10].sum(axis=2) * 1000
    frame[2, 5] = np.nan
    for known, valid in ((FULL, True), (with_bad(), False)):
        controller = ftcore.Controller(known)
        controller.step(frame)
        assert controller.telemetry["valid"] == valid
    assert np.isnan(frame[2, 5])
