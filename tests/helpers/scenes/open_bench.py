"""Benches with no shutters: the simulator stripped of them, and images from xaosim's optics."""

import asyncio
import contextlib
import functools
import io
import tempfile

import numpy as np

import ftcore
from ftcore.base.baselines import across
from ftcore.realtime import ActuatorSpec, CameraSpec, Frame, PythonBackend
from ftcore.testing import record
from tests.helpers.streams import xaosim_bench
from tests.helpers.toy_bench import Offer

WAVELENGTHS_UM = np.array(xaosim_bench.WAVELENGTHS_UM)
UM_PER_VOLT = np.array([6.0, 5.6, -6.3, 6.1])


def unshuttered(simulator):
    """Its lamp is left on, and nothing can turn it off."""
    simulator.lamp.set(True)
    simulator.shutters, simulator.lamp = (), None
    return simulator


class Person:
    """Takes over a backend's shutters, and does as asked, unless `slips` has other beams."""

    def __init__(self, backend, slips=()):
        self.shutters, self.slips, self.heard = backend.shutters, dict(slips), []
        unshuttered(backend)

    def __call__(self, request):
        self.heard.append(request)
        request = request.splitlines()[-1]
        beams = range(1, len(self.shutters) + 1)
        if request.startswith("Close"):
            beams = []
        elif request.startswith("Open beam"):
            beams = [int(request.split()[2])]
        beams = self.slips.pop(len(self.heard), beams)
        for beam, shutter in enumerate(self.shutters, start=1):
            shutter.set(beam in beams)


@functools.cache
def xaosim_fields():
    """(channels, pixels, beams): each hole's field on the camera, with a power of 1 in all."""
    fields = []
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        for camera in xaosim_bench.cameras(folder):
            fields.append([camera.sft(hole).ravel() for hole in xaosim_bench.hole_masks()])
            camera.shm_cam.close()
    fields = np.swapaxes(fields, 1, 2)
    return fields / np.linalg.norm(fields, axis=1, keepdims=True)


class Images(PythonBackend):
    """Two images on a pedestal, at 200 Hz. Commands land a frame later than usual at random."""

    lockstep = True
    extras = {"true_path_um": 4}  # noqa: RUF012

    def __init__(self, electrons=5000.0, seed=0, late=0.2, sky=None, static_um=0.0, **spec):
        self.camera_spec = CameraSpec(
            4, spec.pop("wavelengths", WAVELENGTHS_UM), 1024, 5e-3, **spec
        )
        self.actuator_spec = ActuatorSpec(4, max_volts=0.4, max_step_volts=0.8)
        self.fields, self.late, self.sky = xaosim_fields() * np.sqrt(electrons), late, sky
        self.random, self.number = np.random.default_rng(seed), 0
        self.dark_adu, self.gain, self.read_noise = np.full((2, 1024), 1000.0), 2.0, 3.0
        self.static_um = static_um  # inside the bench, and not in the true paths
        self.volts = self.in_force = np.zeros(4)

    def write(self, volts, delay_line_um):
        self.volts = volts

    def read(self, timeout_s):
        self.number += 1
        volts = self.in_force if self.random.random() < self.late else self.volts
        self.in_force = self.volts
        path_um = UM_PER_VOLT * volts + (self.sky(self.number * 5e-3) if self.sky else 0)
        phasors = np.exp(2j * np.pi * (path_um + self.static_um) / WAVELENGTHS_UM[:, None])
        light = self.random.poisson(np.abs(self.fields @ phasors[:, :, None])[..., 0] ** 2)
        light = light + self.read_noise * self.random.standard_normal(light.shape)
        return Frame(np.rint(self.dark_adu + self.gain * light), self.number, extras=path_um)

    def true_calibration(self):
        fields = self.fields / np.linalg.norm(self.fields, axis=1, keepdims=True)
        first, second = np.triu_indices(4, 1)
        fringes = 2 * fields[..., first].conj() * fields[..., second]
        fluxes = np.repeat(np.mean(np.abs(fields) ** 2, axis=2, keepdims=True), 4, axis=2)
        return ftcore.Calibration(
            WAVELENGTHS_UM,
            np.concatenate([fluxes, fringes.real, fringes.imag], axis=2),
            np.outer(UM_PER_VOLT, [1 - self.late, self.late]),
            5e-3,
            self.read_noise,
            1.0,
            0.4 * np.abs(UM_PER_VOLT).min(),
            dark_adu=self.dark_adu,
            adu_per_electron=self.gain,
        )


def track_images(images, calibration, seconds):
    """(frames, baselines) true residuals in µm, with a calibration file."""

    async def run():
        async with Offer(images=images).tracker(calibration=calibration) as tracker:
            await tracker.start()
            return await record(tracker, seconds)

    return across(asyncio.run(run())["true_path_um"])
