"""Make the backend that the settings ask for. Every command gets its backend here."""

import logging
import shlex
import time
from collections.abc import Callable

import numba

from ftcore.base.errors import InputError, TrackerError
from ftcore.calibration.calibration import Calibration, with_modes
from ftcore.calibration.knowledge import Knowledge, image_spec_of
from ftcore.calibration.mode_facts import MEASURED
from ftcore.calibration.own_file import read_history
from ftcore.realtime.abi import Backend, SensorSource
from ftcore.realtime.delay_lines.driver import DelayLineDriver
from ftcore.runtime.plugins.registry import Registry
from ftcore.settings import Settings

_DISCOVERY_PERIOD_S = 0.05


def make_backend(
    settings: Settings, registry: Registry | None = None, give_up: Callable[[], bool] = bool
) -> Backend:
    """Return a backend that is not yet open. A wait for its hardware ends once `give_up()`."""
    if numba.config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, but the loop runs only compiled. Unset it.")
    backend, known = find_backend(settings, registry, give_up)
    if "v2pm" not in known.facts:
        raise InputError(
            f"backend {settings.backend!r} has no calibration. Measure one with "
            "`ftcore calibrate FILE.fits`, then give it as --calibration FILE.fits."
        )
    if known.mode is not None and _lacks_its_mode(known):
        raise uncalibrated_mode(known.mode, settings)
    if "actuator_response" not in known.facts:
        raise InputError(
            f"the taps of actuators {settings.actuators or settings.backend!r} are not known. "
            "Measure them with `ftcore calibrate --step taps FILE.fits`, then give that as "
            "--calibration FILE.fits."
        )
    if "dark_adu" not in known.facts:
        logging.getLogger("ftcore").warning(
            "%s gives no dark level or gain, so the pixels are taken to be dark-subtracted "
            "electrons",
            settings.calibration,
        )
    if settings.calibration or known.spec or not hasattr(backend, "calibration"):
        backend.calibration = known.calibration()
    elif known.offered or backend.calibration.modes:
        backend.calibration = with_modes(backend.calibration, known.camera_modes())
    return backend


def find_backend(
    settings: Settings,
    registry: Registry | None = None,
    give_up: Callable[[], bool] = bool,
    anew: str | None = None,
) -> tuple[Backend, Knowledge]:
    """Like `make_backend`, but for a bench, or a mode `anew`, that need not be calibrated yet."""
    registry = registry or Registry()
    backend, known = _discovered(settings.backend, settings, registry, give_up)
    if known.shape is None:
        raise InputError(
            f"backend {settings.backend!r} has no camera. Give it as --actuators, "
            "and a camera as --backend."
        )
    if settings.actuators not in (None, settings.backend):
        from ftcore.realtime.devices.pair import Pair

        name = str(settings.actuators)
        actuators, theirs = _discovered(name, settings, registry, give_up)
        _require_actuators(name, theirs)
        try:
            known = known.with_actuators(theirs)
        except InputError as error:
            raise InputError(f"{settings.backend!r} and {name!r} do not match: {error}") from None
        backend = Pair(backend, actuators, (settings.backend, name), known.telescopes)
    else:
        _require_actuators(settings.backend, known)
    if settings.calibration:
        known = known.with_file(settings.calibration, anew)
    for remark in known.remarks:
        logging.getLogger("ftcore").warning("%s", remark)
    if settings.delay_lines:
        backend = _with_delay_lines(backend, known, settings, registry)
    return backend, known


def make_sensor_sources(settings: Settings, registry: Registry) -> dict[str, SensorSource]:
    """Those that the settings name. They are not yet open."""
    sources = {}
    for name in dict.fromkeys(settings.sensor_sources):
        sources[name] = registry.create("sensor_source", name, registry.sections(settings)[name])
        if not isinstance(sources[name], SensorSource):
            raise InputError(f"sensor source {name!r} is not an ftcore.realtime.SensorSource")
    return sources


def uncalibrated_mode(name: str, settings: Settings) -> InputError:
    """The refusal, with the command that mends it. This reads the calibration's file."""
    words = ["ftcore", "calibrate", "--mode", name, "--backend", settings.backend]
    if settings.actuators:
        words += ["--actuators", settings.actuators]
    file, then = settings.calibration, "start again"
    if file and read_history(file) is not None:
        words += ["--overwrite", str(file)]
    else:  # A GRAVITY product must not be written over.
        words += [*(["--calibration", str(file)] if file else []), "modes.fits"]
        then += " with --calibration modes.fits"
    return InputError(
        f"mode {name!r} is not calibrated. Run `{shlex.join(words)}`, adding any --config and "
        f"--set that the backend needs, and {then}."
    )


def _lacks_its_mode(known: Knowledge) -> bool:
    """Whether it is only the mode that the camera starts in that nobody has measured."""
    if known.file is not None:
        return not known.facts.keys() >= set(MEASURED)
    return known.um_per_volt is None and known.any_um_per_volt is not None


def _discovered(
    name: str, settings: Settings, registry: Registry, give_up: Callable[[], bool]
) -> tuple[Backend, Knowledge]:
    backend = registry.create("backend", name, registry.sections(settings)[name])
    if not isinstance(backend, Backend):
        raise InputError(f"backend {name!r} is not an ftcore.realtime.Backend")
    if type(backend).take_calibration_file is not Backend.take_calibration_file and (
        filed := _filed(settings)
    ):
        backend.take_calibration_file(filed)
    while not backend.discover():
        if give_up():
            raise TrackerError(f"stopped while waiting for backend {name!r}")
        time.sleep(_DISCOVERY_PERIOD_S)
    spec = image_spec_of(backend) if name == settings.backend else None
    filed = _filed(settings) if spec else None
    try:
        if spec is not None:
            from ftcore.realtime.images.channels import Channels

            backend = Channels(backend, spec, settings.channels, filed)
        return backend, Knowledge.of(backend)
    except InputError as error:
        raise InputError(f"backend {name!r} cannot be used: {error}") from None


def _with_delay_lines(
    backend: Backend, known: Knowledge, settings: Settings, registry: Registry
) -> Backend:
    from ftcore.realtime.delay_lines.backend import WithDelayLines

    name = str(settings.delay_lines)
    driver = registry.create("delay_line", name, registry.sections(settings)[name])
    if not isinstance(driver, DelayLineDriver):
        raise InputError(f"delay lines {name!r} are not an ftcore.realtime.DelayLineDriver")
    return WithDelayLines(backend, known, driver, name)


def _filed(settings: Settings) -> Calibration | None:
    return Calibration.load(settings.calibration) if settings.calibration else None


def _require_actuators(name: str, known: Knowledge) -> None:
    if known.spec is None and known.um_per_volt is None:
        raise InputError(
            f"backend {name!r} has no actuators, or no actuator_spec for them. "
            "Name a backend that has, with --actuators."
        )
