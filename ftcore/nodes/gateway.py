"""The loop's end of a link: it admits instruments, and tells them what the loop does."""

import operator
from collections.abc import Awaitable, Callable
from typing import Any, Literal

from ftcore.events import Event, EventsLost
from ftcore.local.session import LocalSession
from ftcore.local.tracker import local_session
from ftcore.nodes.fitting import OutsideFitter
from ftcore.nodes.guest import Guest, has_news
from ftcore.nodes.messages import PROTOCOL_VERSION
from ftcore.nodes.words import Packing, Words, calibration_to_json, columns_of, seal
from ftcore.runtime.commands import COMMANDS
from ftcore.runtime.tracker import Tracker
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.json_values import as_plain


class Gateway:
    """Takes the tracker that `ftcore_run` is given, or a host's."""

    def __init__(self, tracker: Tracker) -> None:
        self._session = local_session(tracker)

    def admit(self, name: str) -> Guest:
        """Raises `InputError` if the name is taken, or there is no room."""
        self._session.timeline.raise_if_ended()
        return Guest(name, self._session)

    def feed(self, float_bits: Literal[32, 64]) -> "Feed":
        return Feed(self._session, float_bits)

    def publish(self, event: Event) -> None:
        self._session.publish(event)

    def open_loop(self) -> None:
        """Like `Tracker.stop`, without waiting for a camera that may be silent."""
        self._session.set_closed(False)

    def delegate_fits(self, ask: Callable[[Words], Awaitable[Words | None]]) -> None:
        """From now on, `ask` takes each fit to a `FitServer`. None means that it got no answer."""
        self._session.outside_fitter = OutsideFitter(self._session, ask)


class Feed:
    """Every row and event from now on, and the status whenever more than its row has changed."""

    def __init__(self, session: LocalSession, float_bits: int) -> None:
        self._session = session
        self._float_bits = float_bits
        columns = columns_of(session.engine.telemetry.latest(0).dtype)
        self._packing = Packing([one for one in columns if one[0] != "pixels_adu"], float_bits)
        self._blocks, self._events = session.watch_telemetry(), session.watch_events()
        self.newest: Telemetry | None = None
        """The rows that were taken last."""
        self._rows = self._event_count = 0
        self._told: tuple[Any, ...] = ()
        self._outcomes, self._control = session.outcomes, session.control

    @property
    def description(self) -> Words:
        """What the other end must know in order to read the messages."""
        session = self._session
        return seal(
            {
                "version": PROTOCOL_VERSION,
                "calibration": calibration_to_json(session.calibration),
                "control": session.control.model_dump(mode="json"),
                "commands": list(COMMANDS),
                "lockstep": session.engine.backend.lockstep,
                "extras": dict(session.engine.backend.extras),
                "float_bits": self._float_bits,
                "columns": self._packing.columns,
            }
        )

    async def wait(self) -> None:
        """Return on new rows or outcomes. Raises `FtcoreError` when the tracker has ended."""
        if not self._blocks._queue and self._outcomes is self._session.outcomes:
            await self._session.timeline.wait(has_news, drives_time=False)

    def take(self, greet: bool = False) -> Words | None:
        """Return all that is new, if anything is. `greet` repeats the status and the last row."""
        head = self._news(greet)
        if not (blocks := self._blocks.drain()):
            if not greet or self.newest is None:
                return seal(head) if head else None
            return seal(head | {"rows": self._rows}, self._packing.pack(self.newest._rows[-1:]))
        self.newest = block = Telemetry.join(blocks)
        self._rows += block.lost + block.frames
        return seal(head | {"rows": self._rows}, self._packing.pack(block._rows))

    def _news(self, greet: bool) -> dict[str, Any]:
        session, head = self._session, dict[str, Any]()
        status = session.status
        # These are made anew only when they change, and NaN equals nothing, so ask `is`.
        self._outcomes = session.outcomes
        facts: tuple[Any, ...] = (
            status.sources,
            status.snr,
            session.closed,
            session.setup,
            session.outcomes,
        )
        facts += (status.best_mode, status.recording)
        events = self._events.drain()
        if greet or events or not self._told or any(map(operator.is_not, facts, self._told)):
            head = {"status": as_plain(status), "closed": session.closed}
            head["outcomes"], self._told = as_plain(session.outcomes), facts
            if greet or session.outcomes or self._control is not session.control:
                head["control"] = session.control.model_dump(mode="json")
                self._control = session.control
        if events:
            self._event_count += sum(e.count if isinstance(e, EventsLost) else 1 for e in events)
            head["events"] = as_plain([e for e in events if not isinstance(e, EventsLost)])
        return head | {"event_count": self._event_count} if head else head
