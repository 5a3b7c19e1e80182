"""The image-plane combiner against a Fourier transform of the pupil, and what reads its pixels."""

import numpy as np
import pytest

import ftcore
from ftcore.testing import record, simulated_tracker
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.scenes.short_stroke import HEIMDALLR

HOLES = np.array([(-0.00792, 0.019), (-0.0085, -0.01484), (0, 0), (0.0213, -0.00015)])
STILL = HEIMDALLR | {"atmosphere": False, "vibration": [], "injection_rms": 0}
STILL |= {"water_mol_per_m2": 0, "dropouts_per_s": 0}
NOISELESS = STILL | {"flux_e_per_s": 1e13, "adu_per_electron": 1e-5}


def transformed_pupil(wavelength_um, paths_um, shifts_pixels):
    """Summed over points in the holes, wavelengths in the filter and points in each pixel."""
    grid = np.linspace(-1, 1, 24) * 0.0045 * 23 / 24
    x, y = np.meshgrid(grid, grid)
    fine = (np.arange(32 * 4) - 1.5) / 4 - 16
    image = 0
    for sigma in 1 / wavelength_um + np.linspace(-0.45, 0.45, 10) * 0.16 / wavelength_um**2:
        field = 0
        for hole, path_um, shift in zip(HOLES, paths_um, shifts_pixels, strict=True):
            across, down = (
                np.exp(48j * np.pi * sigma * (np.outer(fine - by, grid) + fine[:, None] * centre))
                for centre, by in zip(hole, shift, strict=True)
            )
            field += (
                np.exp(2j * np.pi * sigma * path_um) * down @ (np.hypot(x, y) < 0.0045) @ across.T
            )
        image += np.abs(field) ** 2
    return image.reshape(32, 4, 32, 4).sum(axis=(1, 3)).ravel()


@pytest.mark.parametrize("tip_tilt_rms", [0, 0.3])
async def test_the_images_are_the_transform_of_the_pupil(tip_tilt_rms):
    paths_um = [0.3, -9.0, 4.1, 1.0]
    sim = NOISELESS | {"offset_um": paths_um, "tip_tilt_rms": tip_tilt_rms, "tip_tilt_time_s": 1e-3}
    async with simulated_tracker(sim=sim) as tracker:
        await tracker.sleep(0.02)
        world = tracker.backend._world
        images, shifts = world.pixels - 1000, world.image_plane.tip_tilt.value.reshape(4, 2)
        assert shifts.std() == pytest.approx(tip_tilt_rms * 2.2 / (24 * 0.009), rel=0.5)
        for image, wavelength_um in zip(images, (2.1, 2.3), strict=True):
            expected = transformed_pupil(wavelength_um, paths_um, shifts)
            assert np.corrcoef(image, expected)[0, 1] > 0.998


async def test_the_calibration_reads_the_paths_from_the_images():
    async with simulated_tracker(sim=NOISELESS | {"offset_um": [0.3, 0, -0.2, 0.1]}) as tracker:
        frames = await record(tracker, 0.01)
    assert frames.phase_um[-1] == pytest.approx([0.3, 0.5, 0.2, 0.2, -0.1, -0.3], abs=0.003)


async def test_delay_lines_move_after_their_latency_and_may_keep_it_to_themselves():
    sim = {"delay_line_latency_s": 0.11, "delay_line_time_s": 1e-4, "delay_lines_report": False}
    async with simulated_tracker(sim=sim) as tracker, tracker.telemetry() as stream:
        await tracker.move_delay_lines([0, 0, 0, 0.5])
        await tracker.sleep(0.2)
        frames = ftcore.Telemetry.join(stream.drain())
    true_um = (frames.true_path_um - frames.true_disturbance_um)[:, 3]
    assert (true_um > 0.4).argmax() - (frames.delay_line_um[:, 3] > 0.4).argmax() == 100


def test_what_the_combiner_cannot_do_is_refused():
    with pytest.raises(ValueError, match="needs the image_plane combiner"):
        SimSettings(tip_tilt_rms=0.1)
    with pytest.raises(ftcore.InputError, match="only 4 holes"):
        Simulator(SimSettings(telescopes=5, **HEIMDALLR))


async def test_a_star_in_few_of_the_pixels_is_not_taken_for_background():
    async with simulated_tracker(sim=HEIMDALLR | {"snr": 10}) as tracker:
        with pytest.raises(ftcore.BusyError, match="move the star away"):
            await tracker.take_background(0.3)
        tracker.backend.set_star(flux_e_per_s=0)
        await tracker.take_background(0.3)


@pytest.mark.parametrize("snr", [150, 300])
async def test_the_gain_that_is_advised_stops_an_image_clipping(snr):
    async def told(adu_per_electron):
        sim = STILL | {"snr": snr, "adu_per_electron": adu_per_electron}
        async with simulated_tracker(sim=sim) as tracker:
            events = tracker.events()
            await tracker.start()
            await tracker.sleep(0.6)
            return [one.excess for one in events.drain() if one.kind == "pixels_saturated"]

    (excess,) = await told(26.4)
    assert not await told(26.4 / excess)
    assert await told(26.4 * 6 / excess)
