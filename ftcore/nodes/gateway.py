"""The loop's end of a link: it admits instruments, and tells them what the loop does."""

import operator
from collections.abc import Awaitable, Callable
from typing import Any, Literal

from ftcore.events import Event, EventsLost
from ftcore.local.session import LocalSession
from ftcore.local.tracker import local_session
from ftcore.nodes.fitting import OutsideFitter
from ftcore.nodes.guest import Guest
from ftcore.nodes.messages import PROTOCOL_VERSION
from ftcore.nodes.words import Packing, Words, calibration_to_json, columns_of, seal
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

    @property
    def description(self) -> Words:
        """What the other end must know in order to read the messages."""
        session = self._session
        return seal(
            {
                "version": PROTOCOL_VERSION,
                "calibration": calibration_to_json(session.calibration),
                "control": session.settings.control.model_dump(mode="json"),
                "lockstep": session.engine.backend.lockstep,
                "extras": dict(session.engine.backend.extras),
                "float_bits": self._float_bits,
                "columns": self._packing.columns,
            }
        )

    async def wait(self) -> None:
        """Return once there are new rows. Raises `FtcoreError` when the tracker has ended."""
        await self._blocks._wait()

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
        facts = (status.sources, status.snr, session.closed)
        events = self._events.drain()
        if greet or events or not self._told or any(map(operator.is_not, facts, self._told)):
            head = {"status": as_plain(status), "closed": session.closed}
            self._told = facts
        if events:
            self._event_count += sum(e.count if isinstance(e, EventsLost) else 1 for e in events)
            head["events"] = as_plain([e for e in events if not isinstance(e, EventsLost)])
        return head | {"event_count": self._event_count} if head else head
