"""All that makes the three laws differ. The rest of `control` asks for a trait, not for a name."""

from ftcore.compiled import Struct
from ftcore.control.settings import ControlSettings


class Law(Struct):
    """The integrator has none of these, `gravity` the first, and `adaptive` all."""

    predicts: bool  # with a Kalman filter and a fitted model
    fits_jointly: bool  # one model of all modes, less the sensor's noise; not one for each baseline
    plans_ahead: bool  # The command allows for each actuator's taps, not just for their delay.
    is_guarded: bool  # against gusts, and against a loop that amplifies
    weighs_channels: bool
    rejects_outliers: bool
    leans_on_prediction: bool  # to linearise a faint phase, and to unwrap a far one
    adapts_windows: bool  # The group delay's follows the S/N, and the closures' is long.
    follows_drift: bool  # Dispersion is not taken for a jump.
    uses_sensors: bool  # of vibration

    def __init__(self, settings: ControlSettings) -> None:
        traits = list(Law.__annotations__)
        held = {"integrator": [], "gravity": ["predicts"], "adaptive": traits}[settings.law]
        super().__init__(**dict.fromkeys(held, True))
