"""All that happens to each telescope's light before it reaches the actuators."""

import math

import numpy as np

from ftcore.air import DRY_AIR_MOL_PER_M3
from ftcore.compiled import Floats1, Floats2, Ints1, Struct, entry, kernel
from ftcore_sim.light.accelerometers import Accelerometers, advance_accelerometers
from ftcore_sim.light.disturbance import load_disturbance
from ftcore_sim.light.sensor_record import Record
from ftcore_sim.light.shaped_noise import ShapedNoise, advance_noise
from ftcore_sim.light.vibration import Vibration, add_vibration
from ftcore_sim.randomness import Random, uniform
from ftcore_sim.selection import per_telescope
from ftcore_sim.settings import SimSettings


class Sky(Struct):
    step: int
    step_s: float
    atmosphere: ShapedNoise  # µm
    water: ShapedNoise  # mol/m²
    injection: ShapedNoise  # the logarithm of the flux
    injection_bias: float  # keeps the mean flux at 1
    vibration: Vibration
    accelerometers: Accelerometers
    table_um: Floats2  # (steps, telescopes), played in a loop
    dry_air_start: Floats1  # (telescopes,) mol/m²
    dry_air_per_step: Floats1
    dropout_chance: float  # per step
    dropout_steps: float
    dark_steps: Ints1  # (telescopes,) left of the present drop-out
    random: Random

    path_um: Floats1  # (telescopes,) the phase path in the tracker's band
    transmission: Floats1
    dry_air: Floats1

    def __init__(
        self,
        settings: SimSettings,
        telescopes: int,
        step_s: float,
        first_step_s: float | None = None,
    ) -> None:
        def shaped(stream: str, knees: list[tuple[float, float]]) -> ShapedNoise:
            return ShapedNoise(
                telescopes, knees, step_s, Random(settings.seed, stream), first_step_s
            )

        def air(name: str) -> Floats1:
            return per_telescope(name, getattr(settings, name), telescopes) * DRY_AIR_MOL_PER_M3

        outer_hz = settings.wind_m_per_s / settings.outer_scale_m
        aperture = (0.3 * settings.wind_m_per_s / settings.aperture_m, 3.0)
        atmosphere = shaped("atmosphere", [(outer_hz, 8 / 3), aperture])
        if settings.atmosphere:
            plateau = piston_spectrum_at_1_hz(settings.tau0_ms / 1000) * outer_hz ** (-8 / 3)
            atmosphere.drive = math.sqrt(plateau / (2 * step_s))
        water = shaped("water", [(1 / (math.tau * settings.water_time_s), 8 / 3), aperture])
        water.set_rms(settings.water_mol_per_m2 / math.sqrt(2))
        injection = shaped("injection", [(1 / (math.tau * settings.injection_time_s), 2.0)])
        injection.set_rms(settings.injection_rms)
        lines = Vibration(
            settings.vibration, telescopes, step_s, Random(settings.seed, "vibration")
        )
        record = (
            Record(settings.sensor_record, telescopes, step_s) if settings.sensor_record else None
        )
        super().__init__(
            telescopes,
            step_s=step_s,
            atmosphere=atmosphere,
            water=water,
            injection=injection,
            injection_bias=-(settings.injection_rms**2) / 2,
            vibration=lines,
            accelerometers=Accelerometers(settings, lines, record, step_s),
            table_um=record.path_um() if record else load_disturbance(settings, telescopes, step_s),
            dry_air_start=air("air_path_m"),
            dry_air_per_step=air("air_path_m_per_s") * step_s,
            dropout_chance=settings.dropouts_per_s * step_s,
            dropout_steps=settings.dropout_s / step_s,
            random=Random(settings.seed, "dropouts"),
        )

    def continue_from(self, old: "Sky") -> None:
        """Take over from the same sky at another step."""
        ratio = self.step_s / old.step_s
        self.step = round(old.step / ratio)
        if len(old.table_um) > 1:  # Each table's length is rounded, so go by the share played.
            laps = old.step / len(old.table_um)
            self.step = round(laps * len(self.table_um))
        self.dark_steps = np.ceil(old.dark_steps / ratio)
        self.random.words[:] = old.random.words
        self.vibration.continue_from(old.vibration, ratio)
        self.accelerometers.continue_from(old.accelerometers, ratio)
        for name in ("atmosphere", "water", "injection"):
            getattr(self, name).continue_from(getattr(old, name))


def piston_spectrum_at_1_hz(tau0_s: float) -> float:
    """One telescope's one-sided spectrum in µm²/Hz, on the f^(−8/3) line."""
    return float(0.0112 * (0.5 / math.tau) ** 2 * tau0_s ** (-5 / 3))


@kernel
def advance_sky(sky: Sky, offset_um: Floats1) -> None:
    advance_noise(sky.atmosphere)
    advance_noise(sky.water)
    advance_noise(sky.injection)
    row = sky.step % len(sky.table_um)
    for telescope in range(len(sky.path_um)):
        sky.path_um[telescope] = (
            sky.atmosphere.value[telescope] + sky.table_um[row, telescope] + offset_um[telescope]
        )
        sky.dry_air[telescope] = (
            sky.dry_air_start[telescope] + sky.step * sky.dry_air_per_step[telescope]
        )
        sky.dark_steps[telescope] = max(sky.dark_steps[telescope] - 1, 0)
        if uniform(sky.random) < sky.dropout_chance:
            sky.dark_steps[telescope] = math.ceil(
                -sky.dropout_steps * math.log(uniform(sky.random))
            )
        coupling = math.exp(sky.injection.value[telescope] + sky.injection_bias)
        sky.transmission[telescope] = 0.0 if sky.dark_steps[telescope] else coupling
    add_vibration(sky.vibration, sky.path_um)
    advance_accelerometers(sky.accelerometers, sky.vibration, sky.step)
    sky.step += 1


@entry
def settle_sky(sky: Sky, offset_um: Floats1, steps: int) -> None:
    """Run the filters until they have forgotten that they started from rest."""
    for _ in range(steps):
        sky.step = -1
        advance_sky(sky, offset_um)
