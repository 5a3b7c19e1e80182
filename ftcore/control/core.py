"""Everything that the step reads and writes, in one struct, and the moves that span its parts."""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.calibration.calibration import joined_telescopes
from ftcore.compiled import Floats1, Floats2, Struct, kernel
from ftcore.control.algebra import mean
from ftcore.control.columns import Report, SensorReport
from ftcore.control.driving.actuators import Actuators
from ftcore.control.driving.delay_lines import DelayLines
from ftcore.control.driving.orders import Orders, Setpoint
from ftcore.control.driving.response import Response
from ftcore.control.estimating.feedforward import Feedforward
from ftcore.control.estimating.history import History
from ftcore.control.estimating.integrator import Integrator, reset_integrator, shift_integrator
from ftcore.control.estimating.kalman import Kalman, reset_kalman, shift_disturbance
from ftcore.control.estimating.model import Model
from ftcore.control.estimating.rivals import Rivals
from ftcore.control.estimating.watchdog import Watchdog
from ftcore.control.finding.delay_scan import Scan, clear_scan
from ftcore.control.finding.envelope import Envelope
from ftcore.control.finding.links import Links, set_link
from ftcore.control.finding.lobes import describe_lobes
from ftcore.control.finding.route import Search
from ftcore.control.finding.visibility import Visibility
from ftcore.control.finding.white_light import WhiteLight
from ftcore.control.fitting.design import build_model, model_order
from ftcore.control.geometry import Geometry, across
from ftcore.control.laws import Law
from ftcore.control.sensing.closure import Closures
from ftcore.control.sensing.group_delay import GroupDelay, clear_group_delay
from ftcore.control.sensing.readings import Readings
from ftcore.control.sensing.sensor import Sensor
from ftcore.control.settings import ControlSettings


class Core(Struct):
    frame: int  # the next one to be taken
    closed: bool
    acquisition: int
    has_locked: bool  # since the loop was closed
    saturated_frames: int
    frame_period_s: float
    corrects_jumps: bool
    reference: int  # the telescope whose baselines carry no closure

    law: Law
    orders: Orders
    model: Model
    offered_model: Model
    report: Report
    sensor_report: SensorReport
    history: History

    geometry: Geometry
    sensor: Sensor
    phase_closures: Closures
    group_closures: Closures
    group_delay: GroupDelay
    white_light: WhiteLight
    links: Links
    scan: Scan
    visibility: Visibility
    envelope: Envelope
    search: Search
    kalman: Kalman
    integrator: Integrator
    watchdog: Watchdog
    screened: Readings
    feedforward: Feedforward
    rivals: Rivals
    offsets: Response  # the part of each recent command that was not to cancel the disturbance
    setpoint: Setpoint
    actuators: Actuators
    delay_lines: DelayLines

    readings: Floats1  # (sensors,) for the next `act`, which leaves NaN in their place
    actuator_um: Floats1  # (telescopes,) x in this frame: piezo plus delay line
    target_um: Floats1  # (telescopes,) where the setpoint puts the paths in this frame
    expected_um: Floats1  # (telescopes,) l̂ + x
    shift_um: Floats1  # (telescopes,) scratch
    offset_um: Floats1  # (telescopes,) scratch
    innovation_um: Floats1  # (baselines,) zero where not usable
    weights: Floats1  # (baselines,) W⁻¹; zero where not usable

    def __init__(
        self,
        calibration: Calibration,
        settings: ControlSettings,
        delay_line_range_um: float = 0.0,
        delay_line_speed_um_per_s: float | None = None,
        background_e: Floats2 | float = 0.0,
        history: History | None = None,
        sensors: tuple[int, ...] = (),
    ) -> None:
        """`sensors` has the telescope of each vibration sensor's channel, counted from 1."""
        telescopes, baselines = calibration.telescopes, len(calibration.baselines)
        in_use = joined_telescopes(settings.telescopes, calibration)
        lobes = describe_lobes(calibration)
        lines = DelayLines(calibration, settings, delay_line_range_um, delay_line_speed_um_per_s)
        kalman = Kalman(telescopes, model_order(settings, telescopes) + 1)
        super().__init__(
            telescopes,
            law=Law(settings),
            frame_period_s=calibration.frame_period,
            corrects_jumps=settings.white_light,
            orders=Orders(telescopes, settings),
            model=build_model(calibration, settings, sensors=sensors),
            offered_model=build_model(calibration, settings, sensors=sensors),
            report=Report(telescopes, baselines),
            sensor_report=SensorReport(len(sensors)),
            history=history or History(telescopes, baselines, settings.fit_frames, len(sensors)),
            geometry=Geometry(calibration),
            sensor=Sensor(calibration, settings, background_e),
            phase_closures=Closures(calibration, settings),
            group_closures=Closures(calibration, settings),
            group_delay=GroupDelay(calibration, settings),
            white_light=WhiteLight(calibration),
            links=Links(telescopes, baselines, in_use),
            scan=Scan(calibration, lobes),
            visibility=Visibility(calibration, settings, lobes),
            envelope=Envelope(baselines, lobes),
            search=Search(calibration, settings, lobes, lines.top_speed_um),
            kalman=kalman,
            integrator=Integrator(calibration, settings),
            watchdog=Watchdog(calibration),
            screened=Readings(len(sensors)),
            feedforward=Feedforward(sensors, kalman, calibration.central_wavelength),
            rivals=Rivals(kalman, calibration.central_wavelength),
            offsets=Response(calibration),
            setpoint=Setpoint(calibration, settings),
            actuators=Actuators(calibration, settings),
            delay_lines=lines,
            readings=np.full(len(sensors), np.nan),
            innovation_um=np.zeros(baselines),
            weights=np.zeros(baselines),
        )


@kernel
def shift_estimate(core: Core, shift_um: Floats1) -> None:
    """Take each telescope's disturbance to be, and always to have been, this much greater.

    The command follows, so this is also how a search or a fringe correction moves the mirrors.
    """
    shift_disturbance(core.kalman, shift_um)
    shift_integrator(core.integrator, shift_um)
    common_um = mean(shift_um)
    for telescope in range(len(shift_um)):
        core.expected_um[telescope] += shift_um[telescope] - common_um
    for baseline in range(core.geometry.baselines):
        change_um = across(core.geometry, shift_um, baseline)
        if change_um != 0 and core.links.linked[baseline]:
            core.history.open_loop_um[baseline] += change_um
            # Older frames would pull the average back, and undo a correction.
            clear_group_delay(core.group_delay, baseline)
            clear_scan(core.scan, baseline)


@kernel
def rest_on_mirrors(core: Core, setpoint_share: float) -> None:
    """Start the estimate again: the mirrors cancel it, and have made this share of the setpoint."""
    reset_kalman(core.kalman)
    reset_integrator(core.integrator)
    lines = core.delay_lines
    for telescope in range(core.geometry.telescopes):
        piezo_um = core.actuators.response.recent_um[telescope, 0]
        core.actuators.wanted_um[telescope] = piezo_um
        piezo_um *= core.model.actuator_gain[telescope]
        lines.followed_um[telescope] = lines.position_um[telescope]
        core.shift_um[telescope] = -piezo_um - lines.position_um[telescope]
        core.shift_um[telescope] += setpoint_share * core.setpoint.commanded_um[telescope]
    shift_estimate(core, core.shift_um)


@kernel
def unlink(core: Core, baseline: int) -> None:
    set_link(core.links, core.geometry, baseline, 0.0)
    clear_group_delay(core.group_delay, baseline)
    clear_scan(core.scan, baseline)
    core.history.open_loop_um[baseline] = np.nan
