"""Sources that speak plain HTTP. A setpoint stays until it is withdrawn; a freeze is a lease."""

import asyncio
import contextlib
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ftcore.base.errors import BusyError, InputError, TrackerError
from ftcore.events import NodeLost
from ftcore.local.session import LocalSession
from ftcore.nodes.guest import Guest
from ftcore.runtime.arbiter import Source
from ftcore.runtime.commands import Command
from ftcore.runtime.exposure import Exposure
from ftcore.runtime.session import Receipt

Kind = Literal["freeze", "hold", "exposure"]

_MAX_LEASES = 64


@dataclass
class Lease:
    client: str
    kind: Kind
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    receipt: Receipt = field(default_factory=Receipt)
    exposure: Exposure | None = None
    timer: asyncio.TimerHandle | None = None


class Clients:
    def __init__(self, session: LocalSession, lease_s: float) -> None:
        self.session = session
        self.leases: dict[str, Lease] = {}
        self._lease_s = lease_s
        self._guests: dict[str, Guest] = {}

    def change(self, client: str, changes: dict[str, Any]) -> Receipt:
        """Pass on a client's checked changes."""
        with self._admitted(client):
            return self.session.change(Source(client), **changes)

    async def steer(self, client: str, command: Command) -> int:
        with self._admitted(client):  # It refuses a name that is another source's.
            pass
        try:
            return await self.session.steer(command, client)
        except TrackerError as error:
            if self.session.timeline.ended is None:
                raise BusyError(str(error)) from None
            raise

    def freeze_of(self, client: str) -> Lease | None:
        freezes = (one for one in self.leases.values() if one.kind == "freeze")
        return next((lease for lease in freezes if lease.client == client), None)

    def take(self, client: str, kind: Kind, telescopes: Sequence[int] | None = None) -> Lease:
        if len(self.leases) >= _MAX_LEASES:
            raise InputError(f"there are {_MAX_LEASES} leases already, which is the limit")
        lease = Lease(client, kind)
        with self._admitted(client):
            self.leases[lease.id] = lease
            lease.receipt = self._count_leases(client)
        if kind == "exposure":
            lease.exposure = self.session.begin_exposure(client, lease.receipt, telescopes)
        self.renew(lease)
        return lease

    def renew(self, lease: Lease) -> None:
        if lease.timer is not None:
            lease.timer.cancel()
        lease.timer = asyncio.get_running_loop().call_later(self._lease_s, self._expire, lease)

    def release(self, lease: Lease) -> Receipt:
        if lease.timer is not None:
            lease.timer.cancel()
        if lease.exposure is not None:
            self.session.collect()
            self.session.end_exposure(lease.exposure)
        with self._admitted(lease.client):
            del self.leases[lease.id]
            return self._count_leases(lease.client)

    def _expire(self, lease: Lease) -> None:
        if self.session.timeline.ended is None:
            message = f"the {lease.kind} of {lease.client} was not renewed, and has ended"
            self.session.publish(NodeLost(self.session.frame, message, lease.client))
            self.release(lease)

    def _count_leases(self, client: str) -> Receipt:
        kinds = [lease.kind for lease in self.leases.values() if lease.client == client]
        return self.session.change(
            Source(client),
            mobility="freeze" not in kinds,
            exposures=kinds.count("exposure"),
            holds=kinds.count("hold"),
        )

    @contextlib.contextmanager
    def _admitted(self, client: str) -> Iterator[None]:
        """A client is a source only while it asks for something."""
        if client not in self._guests:
            self._guests[client] = Guest(client, self.session, announced=False)
        try:
            yield
        finally:
            if self.session.arbiter.asks_nothing(Source(client)):
                self._guests.pop(client).leave()
