"""From a backend's images to channels."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import ftcore
from ftcore.calibration.channel_settings import ChannelSettings
from ftcore.local.hardware import find_backend
from ftcore.local.tracker import local_session
from ftcore.realtime import ActuatorSpec, Frame, ImageSpec, PythonBackend
from ftcore.realtime.devices.driver import Driver
from ftcore.realtime.images.layout import lay_out
from ftcore.runtime.plugins.registry import Registry
from ftcore.server.pixels import pixel_view
from ftcore.testing import record
from tests.helpers.support import rms_nm

IMAGE = np.arange(48.0).reshape(6, 8)


class Camera(PythonBackend):
    """It gives these frames, each a list of images."""

    lockstep = True

    def __init__(self, frames, numbers=None):
        self.image_spec = ImageSpec(2, [np.shape(image) for image in frames[0]], 1e-3)
        self.actuator_spec = ActuatorSpec(2, 10, 10)
        self.frames = zip(frames, numbers or range(1, len(frames) + 1), strict=True)

    def read(self, timeout_s):
        return Frame(*next(self.frames))

    def write(self, volts, delay_line_um):
        self.volts = volts

    @ftcore.hookimpl
    def ftcore_backends(self):
        return [ftcore.Factory("camera", lambda: self)]


def channels_of(frames, count=1, numbers=None, **channels):
    channels["wavelengths_um"] = np.linspace(2, 2.4, count).tolist()
    settings = ftcore.Settings(backend="camera", channels=channels)
    backend, known = find_backend(settings, Registry([Camera(frames, numbers)]))
    with Driver(backend, 2, known.shape) as driver:
        made = [(driver.read(1), driver.pixels.copy(), driver.number)[1:] for _ in frames]
    return np.array([pixels for pixels, _ in made]), [number for _, number in made], known


def test_regions_of_images_of_any_size_become_channels_row_by_row():
    regions = [{"x": 1, "y": 2, "width": 3, "height": 2}, {"image": 2, "x": 1}]
    small = -IMAGE[:2, :4]
    (frame,), *_ = channels_of([[IMAGE, small]], 2, regions=regions)
    assert frame.tolist() == [IMAGE[2:4, 1:4].ravel().tolist(), small[:, 1:].ravel().tolist()]


def test_each_spectrum_is_an_output_and_each_bin_along_it_a_channel():
    spectra = [{"y": y, "height": 2} for y in (0, 2, 4)]
    (frame,), *_ = channels_of([[IMAGE]], 4, regions=spectra, bin_x=2, bin_y=2, dispersion="x")
    assert frame.tolist() == IMAGE.reshape(3, 2, 4, 2).sum(axis=(1, 3)).T.tolist()
    (frame,), *_ = channels_of([[IMAGE]], 6)
    assert frame.tolist() == IMAGE.tolist()


@given(st.integers(1, 3), st.integers(1, 3), st.integers(0, 3), st.sampled_from(["none", "x", "y"]))
def test_a_layout_has_each_pixel_of_its_regions_once(bin_x, bin_y, x, dispersion):
    regions = [{"image": image, "x": x, "y": 1, "width": 6, "height": 6} for image in (2, 1)]
    settings = ChannelSettings(regions=regions, bin_x=bin_x, bin_y=bin_y, dispersion=dispersion)
    channels = {"none": 2, "x": 6 // bin_x, "y": 6 // bin_y}[dispersion]
    layout = lay_out(settings, [(7, 9), (7, 9)], channels)
    wanted = np.arange(126).reshape(2, 7, 9)[:, 1:, x : x + 6]
    assert sorted(layout.sources.ravel()) == wanted.ravel().tolist()
    assert layout.sources.shape == (channels, 72 // channels // bin_x // bin_y, bin_x * bin_y)


def test_masked_pixels_and_counters_carry_no_light_and_a_counter_numbers_the_frames(tmp_path):
    mask, image = np.ones((6, 8), np.uint8), IMAGE.copy()
    mask[:2, 2:4] = mask[5, 7] = 0
    image[0, 2], image[0, 1] = np.nan, 77
    fits.writeto(tmp_path / "mask.fits.gz", mask)
    layout = {"mask": tmp_path / "mask.fits.gz", "bin_x": 2, "bin_y": 2, "dark_adu": 10}
    (frame,), numbers, known = channels_of(
        [[image]], counter_pixels=[[1, 0]], counter="frames", **layout
    )
    mask[0, 1] = 0
    assert frame[0].tolist() == (IMAGE * mask).reshape(3, 2, 4, 2).sum(axis=(1, 3)).ravel().tolist()
    assert numbers == [77]
    assert np.flatnonzero(known.facts["bad_pixels"]).tolist() == [1]
    assert known.stated["dark_adu"][0, :3].tolist() == [30, 0, 40]


def ramps(reads, first_count):
    """Ramps of five reads, with noise at each reset. Return the reads and each one's light."""
    random = np.random.default_rng(1)
    light = random.poisson(30, (reads, 6, 8)).astype(float)
    images = np.concatenate(
        [
            random.normal(5000, 20, (6, 8)) + ramp.cumsum(axis=0)
            for ramp in np.split(light, reads // 5)
        ]
    )
    images[:, 0, 0], light[:, 0, 0] = first_count + np.arange(reads) % 5, 0
    return images[:, None], light.reshape(reads, 1, -1)


@pytest.mark.parametrize(("counter", "first_count"), [(None, 0), ("reads", 0), ("reads", 1)])
def test_non_destructive_reads_are_differenced_and_a_reset_spoils_some(counter, first_count):
    images, light = ramps(15, first_count)
    settings = {"counter_pixels": [[0, 0]], "counter": counter, "spoilt_reads": 1}
    frames, *_ = channels_of(images, difference_reads=True, **settings)
    usable = np.arange(15) % 5 >= 2
    assert not np.isfinite(frames[~usable]).any()
    assert frames[usable] == pytest.approx(light[usable])


def test_no_difference_is_taken_across_a_missed_read_or_of_full_pixels():
    images, kept = ramps(5, 0)[0], [0, 1, 3, 4]
    settings = {"difference_reads": True, "counter_pixels": [[0, 0]]}
    frames, *_ = channels_of(images[kept], numbers=kept, **settings)
    assert np.isfinite(frames).all(axis=(1, 2)).tolist() == [False, True, False, True]
    frames, *_ = channels_of(images, saturation_adu=np.median(images[4]), **settings)
    assert np.isfinite(frames[[1, 4]]).all(axis=(1, 2)).tolist() == [True, False]


def test_reads_that_the_camera_has_differenced_are_only_skipped():
    images = ramps(10, 0)[0]
    frames, *_ = channels_of(images, counter_pixels=[[0, 0]], counter="reads", spoilt_reads=2)
    assert np.isfinite(frames).all(axis=(1, 2)).tolist() == [False, False, True, True, True] * 2
    assert frames[2, 0, 1:].tolist() == images[2].ravel()[1:].tolist()


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        ({"regions": [{"x": 5, "width": 4}]}, "region 1 goes outside an image of 8 columns and 6"),
        ({"regions": [{"image": 2}]}, "is of image 2, and there are 1"),
        ({"bin_x": 3}, "bins of 3 × 1 do not fill a region of 8 × 6"),
        ({"count": 5}, "5 wavelengths, .* but 1 regions, 8 columns in a region, 6 rows"),
        ({"count": 2, "regions": [{"width": 4}, {"width": 3}]}, "the same width and height"),
        ({"counter_pixels": [[8, 0]]}, r"counter at \[8, 0\] is outside"),
        ({"mask": "absent.fits"}, "cannot read absent.fits"),
        ({"count": 0}, "needs channels.wavelengths_um"),
    ],
)
def test_a_layout_that_does_not_fit_is_named(channels, cause):
    with pytest.raises(ftcore.InputError, match=cause):
        channels_of([[IMAGE]], **channels)


class Ramping(Camera):
    """An ABCD on one row of a detector that is reset at every twentieth read."""

    def __init__(self):
        super().__init__([[IMAGE]])
        self.random, self.volts = np.random.default_rng(2), np.zeros(2)
        self.reads, self.paths_um = 0, []

    def read(self, timeout_s):
        self.reads += 1
        if self.reads % 20 == 1:
            self.image = self.random.normal(1000, 30, (6, 8))
        self.paths_um.append(0.5 * np.sin(self.reads / 60) + self.volts[0] - self.volts[1])
        phases = 2 * np.pi * self.paths_um[-1] / 2.2 + np.arange(4) * np.pi / 2
        self.image[3, 2:6] += self.random.poisson(500 * (1 + np.cos(phases)))
        return Frame([self.image], self.reads)


async def test_the_loop_tracks_through_resets_and_the_dashboard_has_the_region(tmp_path, caplog):
    abcd = [[1, 1, 2, 0], [1, 1, 0, -2], [1, 1, -2, 0], [1, 1, 0, 2]]
    ftcore.Calibration([2.2], [abcd], [[1.0], [1.0]], 1e-3).save(tmp_path / "bench.fits")
    region = {"x": 2, "y": 3, "width": 4, "height": 1}
    channels = {"regions": [region], "difference_reads": True, "spoilt_reads": 1}
    settings = ftcore.Settings(
        backend="camera", calibration=tmp_path / "bench.fits", channels=channels
    )
    async with ftcore.FringeTracker(settings, [camera := Ramping()]) as tracker:
        await tracker.start()
        await tracker.wait_for_lock(2)
        frames = await record(tracker, 1)
        (image,) = pixel_view(local_session(tracker))["images"]
    assert frames.locked.all()
    assert frames.valid.mean() == pytest.approx(0.9, abs=0.01)
    assert rms_nm(camera.paths_um[-1000:]) < 30
    assert not caplog.records  # A reset is no fault.
    assert image["regions"] == [{"number": 1} | region]
    assert np.array(image["adu"]) == pytest.approx(camera.image, abs=0.01)
