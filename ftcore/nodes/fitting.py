"""The model fit as a question and an answer, so that another machine can do it."""

import secrets
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.sensors import sensor_telescopes
from ftcore.control.fitting.refusal import FitRefusedError, TooFewFramesError
from ftcore.control.settings import ControlSettings
from ftcore.local.session import LocalSession
from ftcore.nodes.words import (
    Packing,
    Words,
    calibration_from_json,
    calibration_to_json,
    columns_of,
    seal,
    unseal,
)

if TYPE_CHECKING:
    from ftcore.control.fitting.fitter import Fit, Fitter


class OutsideFitter:
    """The loop's side. It trusts nothing in an answer."""

    def __init__(self, session: LocalSession, ask: Callable[[Words], Awaitable[Words | None]]):
        self._ask, self._session = ask, session
        self._in_place_of: Fitter | None = None

    async def __call__(self, rows: NDArray[Any]) -> "Fit":
        if self._session.fitter is not self._in_place_of:
            self._introduce_loop()
        packing = Packing(columns_of(rows.dtype), 64)
        answer = await self._ask(
            seal(self._head | {"columns": packing.columns}, packing.pack(rows))
        )
        if answer is None:
            raise TooFewFramesError  # Not worth an event: the loop just asks again.
        try:
            return self._read(*unseal(answer))
        except FitRefusedError:
            raise
        except Exception as error:
            raise FitRefusedError(f"the fitter's answer is malformed: {error!r:.200}") from None

    def _introduce_loop(self) -> None:
        from ftcore.control.fitting.design import build_model

        self._in_place_of, setup = self._session.fitter, self._session.engine.setup
        self._model = build_model(setup.calibration, setup.control, sensors=setup.sensors)
        self._head = {
            "loop": secrets.token_hex(8),  # What a fitter has learnt holds for one law and mode.
            "calibration": calibration_to_json(setup.calibration),
            "control": setup.control.model_dump(mode="json"),
            "sensors": list(setup.sensors),
        }

    def _read(self, head: dict[str, Any], body: Words) -> "Fit":
        from ftcore.control.fitting.fitter import Fit, Recovery

        if "refusal" in head:
            raise FitRefusedError(str(head["refusal"])) if head["refusal"] else TooFewFramesError
        model = self._model
        if head["columns"] != columns_of(model.dtype):
            raise FitRefusedError("the fitter's model has another form; is it another release?")
        (values,) = Packing(head["columns"], 64).unpack(body)
        for name in model.dtype.names or ():
            if not np.isfinite(values[name]).all():
                raise FitRefusedError(f"the fitter's {name} is not finite")
            setattr(model, name, values[name])
        if head["recovery"] is None:
            return Fit(model, None)
        latencies, gains, miscalibrated = head["recovery"]
        floats = (tuple(map(float, latencies)), tuple(map(float, gains)))
        return Fit(model, Recovery(*floats, bool(miscalibrated)))


class FitServer:
    """The fitter's side. Making it imports the fit, so that the first answer is not late."""

    def __init__(self) -> None:
        from ftcore.control.fitting.fitter import Fitter

        self._make_fitter = Fitter
        self._fitters: dict[str, Fitter] = {}
        self.fits = 0

    def answer(self, question: Words) -> Words:
        """Fit a model. Whatever the question holds, the answer is a model or a refusal."""
        try:
            return self._fit(*unseal(question))
        except TooFewFramesError:
            return seal({"refusal": ""})
        except FitRefusedError as error:
            return seal({"refusal": str(error)})
        except Exception as error:
            return seal({"refusal": f"the fitter cannot use the loop's frames: {error!r:.200}"})

    def _fit(self, head: dict[str, Any], body: Words) -> Words:
        model, recovery = self._fitter(head).fit(Packing(head["columns"], 64).unpack(body))
        self.fits += 1
        packing = Packing(columns_of(model.dtype), 64)
        head = {"columns": packing.columns, "recovery": recovery}
        return seal(head, packing.pack(model.words.view(model.dtype)))

    def _fitter(self, head: dict[str, Any]) -> "Fitter":
        if head["loop"] not in self._fitters:
            calibration = calibration_from_json(head["calibration"])
            sensors = sensor_telescopes(head.get("sensors"), calibration.telescopes)
            fitter = self._make_fitter(calibration, ControlSettings(**head["control"]), sensors)
            self._fitters = {head["loop"]: fitter}
        return self._fitters[head["loop"]]
