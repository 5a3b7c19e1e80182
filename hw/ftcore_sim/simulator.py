"""The simulator as a backend."""

from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError, Settings, Telemetry
from ftcore.air import Gas, band_delays, path_per_column
from ftcore.realtime import Backend, CameraMode, Port, Switch
from ftcore_sim.bench.holes import IMAGE_SHAPE
from ftcore_sim.bench.instrument import build_calibration, new_bench
from ftcore_sim.bench.star import STAR_SETTINGS, Star, flux_e_per_s
from ftcore_sim.light.accelerometers import sensor_channels
from ftcore_sim.light.sky import settle_sky
from ftcore_sim.ports import Camera, read_frame, truth_columns, write_command
from ftcore_sim.script import ScriptWriter
from ftcore_sim.sensor_port import SimulatedSensors
from ftcore_sim.settings import ScriptedEvent, SimSettings
from ftcore_sim.world import World

_SETTLING_S = 30.0
_DROPOUT_S = 0.5


class Simulator(Backend):
    """A sky, a combiner, a detector and mirrors. The controller sees only the pixels."""

    def __init__(self, settings: SimSettings) -> None:
        self.settings = settings
        # A calibration file replaces `calibration`, and must not change the world.
        self.true_calibration = calibration = build_calibration(settings)
        if settings.hidden:
            self.camera_spec, self.actuator_spec = new_bench(calibration, settings.stroke_um)
            self.modes = {
                name: CameraMode(mode.frame_period, exposure_s=mode.exposure_s)
                for name, mode in calibration.modes.items()
            }
        else:
            self.calibration, self.modes = calibration, calibration.modes
        self.mode = settings.mode
        self.image_shape = IMAGE_SHAPE if settings.makes_images else None
        self.delay_line_range_um = settings.delay_line_range_um
        self.delay_line_speed_um_per_s = settings.delay_line_speed_um_per_s
        self.lockstep = settings.lockstep
        self.extras = truth_columns(calibration.telescopes, len(calibration.baselines))
        self._world = self._first_world = World(settings, calibration)
        self._star = Star(settings, calibration)
        self._script = ScriptWriter(self._world.script, calibration, settings.events)
        self._camera = Camera(
            lockstep=settings.lockstep,
            period_ns=round(calibration.frame_period * 1e9),
            world=self._world.address,
        )
        if channels := sensor_channels(settings, calibration.telescopes):
            self.sensor_source = SimulatedSensors(channels, self._camera)
        self.lamp = Switch(
            lambda: self._world.lamp.on, lambda on: setattr(self._world.lamp, "on", on)
        )
        self.shutters = [
            Switch(partial(self._is_open, beam), partial(self._set_shutter, beam))
            for beam in range(calibration.telescopes)
        ]
        # Compiled here, since other hardware may be open by the time that `open` is called.
        settle_sky(self._world.sky, self._star.offset_um, 0)
        context = self._camera.address
        self._ports = Port(read_frame.address, context), Port(write_command.address, context)

    def open(self) -> tuple[Port, Port]:
        sky, settling_s = self._world.sky, max(_SETTLING_S, 3 * self.settings.water_time_s)
        settle_sky(sky, self._star.offset_um, int(settling_s / sky.step_s) + 1)
        self._script.post()
        return self._ports

    def set_mode(self, name: str) -> None:
        """The sky goes on from where it was."""
        world = World(self.settings, self.true_calibration.in_mode(name), self._first_world)
        world.continue_from(self._world)
        self._world, camera = world, self._camera
        camera.world, camera.period_ns = world.address, round(world.period_s * 1e9)
        camera.start_ns = camera.exposed = camera.delivered = 0

    def set_star(self, magnitude: float | None = None, **settings: Any) -> None:
        """Change the star from the next frame on. Keywords are settings, and the rest stay.

        A K `magnitude` sets the flux. `flux_e_per_s=0` is for the telescopes to look away.
        """
        for name in settings.keys() - set(STAR_SETTINGS):
            raise InputError(f"set_star takes magnitude, {', '.join(STAR_SETTINGS)}; not {name}")
        if magnitude is not None:
            if not -5 <= magnitude <= 30 or settings.keys() & {"flux_e_per_s", "snr"}:
                raise InputError("magnitude must be from -5 to 30, with no flux_e_per_s or snr")
            settings["flux_e_per_s"] = flux_e_per_s(magnitude, self.settings.aperture_m)
        if "snr" not in settings:
            settings = {"flux_e_per_s": self.flux_e_per_s} | settings
        kept = {name: one for name, one in self.settings if name not in ("flux_e_per_s", "snr")}
        # With no variable of the environment's to come between.
        given = Settings.model_construct(sim=kept | {"snr": None} | settings)
        changed = given.section("sim", SimSettings)
        self._star, self.settings = Star(changed, self.true_calibration), changed
        self._world.next_star.post(self._star)

    def inject(self, event: ScriptedEvent) -> None:
        """Make something happen, with its `at_s` counted from the next frame."""
        self._script.inject(event)

    def rehearse(self, kind: Literal["jump", "dropout"], telescope: int) -> None:
        """What the dashboard's buttons do to a telescope, counted from 1."""
        event: Literal["jump", "flux_loss"] = "jump" if kind == "jump" else "flux_loss"
        self.inject(ScriptedEvent(kind=event, telescopes=(telescope,), duration_s=_DROPOUT_S))

    @property
    def volts(self) -> NDArray[np.float64]:
        """The last command that the piezos received."""
        return self._world.mirrors.volts.copy()

    @property
    def flux_e_per_s(self) -> float:
        """The mean flux from each telescope, whether it was given or chosen for an S/N."""
        return self._star.electrons_per_s

    def science_path_um(self, telemetry: Telemetry, wavelength_um: float) -> NDArray[np.float64]:
        """(frames, telescopes): the true paths at another wavelength, dispersion included."""

        def beyond_tracker_um(gas: Gas) -> float:
            phase_um, _ = band_delays(gas, self.true_calibration.wavelengths)
            return float(path_per_column(gas, wavelength_um)) - phase_um

        water_um = self.settings.water_ratio_scale * beyond_tracker_um("water")
        return np.asarray(
            telemetry["true_path_um"]
            + telemetry["water_mol_per_m2"] * water_um
            + telemetry["dry_air_mol_per_m2"] * beyond_tracker_um("dry_air")
            + self._world.optics.centring_um
        )

    def _is_open(self, beam: int) -> bool:
        return bool(self._world.shutter_open[beam])

    def _set_shutter(self, beam: int, is_open: bool) -> None:
        self._world.shutter_open[beam] = is_open
