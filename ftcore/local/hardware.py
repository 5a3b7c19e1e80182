"""Make the backend that the settings ask for. Every command gets its backend here."""

import logging
import time
from collections.abc import Callable

import numba

from ftcore.base.errors import InputError, TrackerError
from ftcore.calibration.calibration import with_modes
from ftcore.calibration.knowledge import Knowledge
from ftcore.realtime.abi import Backend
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
    elif backend.modes or backend.calibration.modes:
        backend.calibration = with_modes(backend.calibration, known.facts.get("modes", {}))
    return backend


def find_backend(
    settings: Settings, registry: Registry | None = None, give_up: Callable[[], bool] = bool
) -> tuple[Backend, Knowledge]:
    """Like `make_backend`, but for a bench that need not be calibrated yet."""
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
    return backend, known.with_file(settings.calibration) if settings.calibration else known


def _discovered(
    name: str, settings: Settings, registry: Registry, give_up: Callable[[], bool]
) -> tuple[Backend, Knowledge]:
    backend = registry.create("backend", name, registry.sections(settings)[name])
    if not isinstance(backend, Backend):
        raise InputError(f"backend {name!r} is not an ftcore.realtime.Backend")
    while not backend.discover():
        if give_up():
            raise TrackerError(f"stopped while waiting for backend {name!r}")
        time.sleep(_DISCOVERY_PERIOD_S)
    try:
        return backend, Knowledge.of(backend)
    except InputError as error:
        raise InputError(f"backend {name!r} cannot be used: {error}") from None


def _require_actuators(name: str, known: Knowledge) -> None:
    if known.spec is None and known.um_per_volt is None:
        raise InputError(
            f"backend {name!r} has no actuators, or no actuator_spec for them. "
            "Name a backend that has, with --actuators."
        )
