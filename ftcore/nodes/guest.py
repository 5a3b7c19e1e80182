"""An instrument in another process, as one source of the loop's arbiter."""

import asyncio
import functools
from typing import Any

from ftcore.base.checks import MAX_NAME_LETTERS
from ftcore.base.errors import InputError
from ftcore.base.setpoints import Dispersion, Waveform
from ftcore.control.settings import MAX_WAVEFORMS
from ftcore.events import NodeJoined, NodeLeft, NodeLost
from ftcore.local.session import LocalSession
from ftcore.nodes.messages import Reply, Request
from ftcore.runtime.arbiter import Source
from ftcore.runtime.commands import MAX_WAITING_COMMANDS, Outcome, command_from_text
from ftcore.runtime.exposure import Exposure
from ftcore.telemetry.block import Telemetry

_MAX_GUESTS = 32
_MAX_EXPOSURES = 16
_MAX_REASON_LETTERS = 240
_LOST_GUESTS_SHOWN = 8
_MAX_ID_LETTERS = 32


def has_news(block: Telemetry) -> int:
    """What a `Feed` waits for. An outcome wakes it too."""
    return 0


class Guest:
    """Made by `Gateway.admit`. Once it has gone, its freezes end at once, and its setpoint goes
    as soon as nobody has mobility frozen."""

    def __init__(self, name: str, session: LocalSession, announced: bool = True) -> None:
        guests = session.guests
        if not 0 < len(name) <= MAX_NAME_LETTERS or not name.isprintable():
            raise InputError(f"a name must be 1 to {MAX_NAME_LETTERS} printable characters")
        if name == "host" or guests.get(name, session.arbiter.has(name)):
            raise InputError(f"the loop has a source called {name!r} already")
        # Those that have gone count too, while their paths wait for a freeze to end.
        lingering = {one for one in guests if not session.arbiter.asks_nothing(Source(one))}
        if name in lingering and not announced:
            raise InputError(f"the last client called {name!r} has a setpoint still in force")
        if sum(guests[one] or one in lingering - {name} for one in guests) >= _MAX_GUESTS:
            raise InputError(f"the loop has its limit of {_MAX_GUESTS} clients already")
        self.name = name
        self._session = session
        self._source = Source(name)
        self._exposures: list[Exposure] = []
        self._commands: dict[str, asyncio.Future[Outcome]] = {}
        self._present = guests[name] = True
        session.arbiter.take_back(name)
        session.change(self._source)
        self._announced = announced
        if announced:
            session.publish(NodeJoined(session.frame, f"{name} has joined", name))

    def apply(self, request: Request) -> Reply:
        """Check a request and pass it to the loop."""
        session, refusal = self._session, None
        try:
            session.change(self._source, **self._checked_paths(request))
        except InputError as error:
            refusal = str(error)
        exposures = min(max(request.exposures, 0), _MAX_EXPOSURES)
        receipt = session.change(
            self._source, mobility=request.mobility, exposures=exposures, holds=request.holds > 0
        )
        self._end_exposures(exposures)
        while len(self._exposures) < exposures:
            exposed = set(request.exposed) & set(range(1, session.calibration.telescopes + 1))
            self._exposures.append(session.begin_exposure(self.name, receipt, sorted(exposed)))
        self._keep_commands(dict(request.commands[:MAX_WAITING_COMMANDS]))
        if request.closed is not None:
            receipt = session.set_closed(request.closed)
        session.timeline.demand(self, request.wanted_frame, session.frame)
        return Reply(request.ticket, receipt.serial, refusal)

    def leave(self, error: str | None = None) -> None:
        """Go. With an error, the status goes on showing it. Does nothing the second time."""
        session, name = self._session, self.name
        if not self._present:
            return
        self._present = False
        self._end_exposures(0)
        self._keep_commands({})
        session.timeline.demand(self, 0, 0)
        del session.guests[name]
        session.guests[name] = False  # Now the newest of those that have gone.
        if error is None or session.timeline.ended:
            session.arbiter.forget(name)
            if self._announced and not session.timeline.ended:
                session.publish(NodeLeft(session.frame, f"{name} has left", name))
        else:
            error = error[:_MAX_REASON_LETTERS]
            session.arbiter.set_aside(name, error)
            session.publish(NodeLost(session.frame, f"{name} is set aside: {error}", name))
        self._forget_old_guests()
        session.post()

    def _checked_paths(self, request: Request) -> dict[str, Any]:
        arbiter = self._session.arbiter
        if len(request.waveforms) > MAX_WAVEFORMS:
            raise InputError(f"at most {MAX_WAVEFORMS} waveforms can play at once")
        waveforms = (arbiter.check_setpoint(Waveform(*one)) for one in request.waveforms)
        return (
            arbiter.check_setpoint(request.setpoint)
            | arbiter.check_dispersion(Dispersion(request.curvature, request.offset))
            | {"waveforms": tuple(changes["waveforms"][0] for changes in waveforms)}
        )

    def _keep_commands(self, texts: dict[str, str]) -> None:
        """Begin those that are new, and forget those that are no longer asked for."""
        session = self._session
        if gone := self._commands.keys() - texts.keys():
            session.outcomes = {
                key: one for key, one in session.outcomes.items() if key not in gone
            }
            for key in gone:
                self._commands.pop(key).cancel()
        for key, text in texts.items():
            if key not in self._commands and len(key) <= _MAX_ID_LETTERS:
                try:
                    future = session.submit(command_from_text(text), self.name)
                except InputError as error:
                    (future := session.event_loop.create_future()).set_result(Outcome.of(error))
                self._commands[key] = future
                future.add_done_callback(functools.partial(self._tell_outcome, key))

    def _tell_outcome(self, key: str, future: asyncio.Future[Outcome]) -> None:
        if self._commands.get(key) is future and not future.cancelled():
            self._session.outcomes = self._session.outcomes | {key: future.result()}
            self._session.timeline.wake(has_news)

    def _end_exposures(self, remaining: int) -> None:
        while len(self._exposures) > remaining:
            self._session.collect()
            self._session.end_exposure(self._exposures.pop())

    def _forget_old_guests(self) -> None:
        guests, arbiter = self._session.guests, self._session.arbiter
        for name in [name for name, present in guests.items() if not present][::-1]:
            if not arbiter.has(name):
                del guests[name]
        for name in [name for name, present in guests.items() if not present][:-_LOST_GUESTS_SHOWN]:
            arbiter.forget(name)
