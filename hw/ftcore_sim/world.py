"""One frame of the simulated world, from the sky to the detector's pixels."""

import math

import numpy as np

from ftcore import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Mailbox, Struct, kernel, receive
from ftcore_sim.bench.detector import Detector, read_out, strike
from ftcore_sim.bench.image_plane import ImagePlane, add_images
from ftcore_sim.bench.instrument import NATIVE_PERIOD_S, exposure_s, real_taps
from ftcore_sim.bench.mirrors import Mirrors, advance_mirrors
from ftcore_sim.bench.optics import Beams, Dispersion, Optics, illuminate, interfere
from ftcore_sim.bench.star import Star
from ftcore_sim.light.lamp import Lamp
from ftcore_sim.light.shaped_noise import advance_noise
from ftcore_sim.light.sky import Sky, advance_sky
from ftcore_sim.script import Script, advance_script
from ftcore_sim.settings import SimSettings


class World(Struct):
    """With the camera in one mode. `first` is the world that the run began with."""

    frames: int  # exposed so far
    parts: int  # A slow frame is made of several steps of the sky, so that vibration blurs it.
    exposed_share: float
    exposure_s: float
    span: float  # of a frame, in frames of the first mode
    period_s: float
    star: Star
    next_star: Mailbox
    sky: Sky
    lamp: Lamp
    script: Script
    mirrors: Mirrors
    beams: Beams
    optics: Optics
    image_plane: ImagePlane
    detector: Detector
    shutter_open: Bools1  # (telescopes,)
    smooth_path_um: Floats1  # (telescopes,) in the last part, without the scripted jumps

    pixels: Floats2  # (channels, outputs) ADU
    true_path_um: Floats1  # (telescopes,) averaged over the frame
    disturbance_um: Floats1

    def __init__(
        self, settings: SimSettings, calibration: Calibration, first: "World | None" = None
    ) -> None:
        telescopes, period_s = calibration.telescopes, calibration.frame_period
        fringe_um = calibration.central_wavelength
        parts = max(math.ceil(period_s / NATIVE_PERIOD_S - 0.1), 1)
        first_step_s = first.sky.step_s if first else None
        sky = Sky(settings, telescopes, period_s / parts, first_step_s)
        star = first.star if first else Star(settings, calibration)
        water = Dispersion("water", calibration, settings.water_mol_per_m2 > 0)
        has_air = any(settings.air_path_m + settings.air_path_m_per_s)
        dry_air = Dispersion("dry_air", calibration, has_air)
        centring_um = -fringe_um * np.round(sky.dry_air_start * dry_air.group_um / fringe_um)
        soft_edges = settings.channel_shape == "gaussian"
        super().__init__(
            telescopes,
            parts=parts,
            exposed_share=exposure_s(period_s) / period_s,
            exposure_s=exposure_s(period_s),
            span=period_s / first.period_s if first else 1.0,
            period_s=period_s,
            star=star,
            next_star=first.next_star if first else Mailbox(star),
            sky=sky,
            lamp=Lamp(settings, calibration, star.flux_per_electron, period_s / parts),
            script=first.script if first else Script(telescopes),
            mirrors=Mirrors(real_taps(settings, calibration), settings, period_s),
            beams=Beams(telescopes),
            optics=Optics(calibration, soft_edges, water, dry_air, centring_um),
            image_plane=ImagePlane(settings, calibration, period_s / parts, first_step_s),
            detector=Detector(settings, calibration),
            shutter_open=np.ones(telescopes),
            pixels=np.zeros_like(calibration.dark_adu),
        )

    def continue_from(self, old: "World") -> None:
        self.sky.continue_from(old.sky)
        self.detector.random.words[:] = old.detector.random.words
        self.lamp.on, self.shutter_open = old.lamp.on, old.shutter_open
        self.image_plane.tip_tilt.continue_from(old.image_plane.tip_tilt)
        self.mirrors.continue_from(old.mirrors)


@kernel
def expose(world: World) -> None:
    """Make the next frame, under the last commands received."""
    receive(world.next_star, world.star.words)
    advance_script(world.script, world.span)
    advance_mirrors(world.mirrors)
    world.beams.from_lamp = world.lamp.on
    for telescope in range(len(world.true_path_um)):
        world.true_path_um[telescope] = world.disturbance_um[telescope] = 0.0
    for channel in range(len(world.pixels)):
        for output in range(world.pixels.shape[1]):
            world.pixels[channel, output] = 0.0
    for _ in range(world.parts):
        advance_sky(world.sky, world.star.offset_um)
        if world.beams.from_lamp:
            advance_noise(world.lamp.jitter)
        for telescope in range(len(world.true_path_um)):
            _form_beam(world, telescope)
        if world.image_plane.in_use:
            add_images(world.image_plane, world.optics, world.beams, world.star, world.pixels)
        else:
            interfere(world.optics, world.beams, world.star)
    if not world.image_plane.in_use:
        illuminate(world.optics, world.pixels)
    if world.script.ray_electrons > 0:
        strike(world.detector, world.pixels, world.script.ray_electrons)
    read_out(world.detector, world.pixels, world.script.frame_fault)
    world.frames += 1


@kernel
def _form_beam(world: World, telescope: int) -> None:
    sky, script, mirrors, beams = world.sky, world.script, world.mirrors, world.beams
    actuator_um = mirrors.piezo_um[telescope] + mirrors.delay_line_um[telescope]
    smooth_um = sky.path_um[telescope] + actuator_um
    electrons = world.star.electrons_per_s * world.exposure_s
    transmission, sees_sky = (
        sky.transmission[telescope],
        world.shutter_open[telescope] and not beams.from_lamp,
    )
    if beams.from_lamp:
        smooth_um = world.lamp.jitter.value[telescope] + actuator_um
        electrons, transmission = world.lamp.electrons, 1.0
    motion_um = smooth_um - world.smooth_path_um[telescope] if world.frames else 0.0
    world.smooth_path_um[telescope] = smooth_um
    beams.path_um[telescope] = smooth_um + script.jumped_um[telescope]
    beams.motion_um[telescope] = motion_um * world.exposed_share
    transmission *= script.transmission[telescope] * world.shutter_open[telescope]
    beams.electrons[telescope] = electrons * transmission / world.parts
    beams.open_s[telescope] = sees_sky * world.exposure_s / world.parts
    beams.water[telescope] = sky.water.value[telescope]
    beams.dry_air[telescope] = sky.dry_air[telescope]
    world.true_path_um[telescope] += beams.path_um[telescope] / world.parts
    world.disturbance_um[telescope] += (beams.path_um[telescope] - actuator_um) / world.parts
