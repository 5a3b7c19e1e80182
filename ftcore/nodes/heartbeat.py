"""Notice that the other end of a connection has fallen silent."""

import asyncio

BEATS_PER_LEASE = 4
_LOOKS_PER_LEASE = 10


class Silence:
    """Time is counted in looks, so that a stall of our own is not held against the other end."""

    def __init__(self, lease_s: float) -> None:
        self._lease_s = lease_s
        self._looks = 0

    def heard(self) -> None:
        self._looks = 0

    async def wait(self) -> None:
        """Return once nothing has been heard for most of a lease, and so within one."""
        while self._looks < _LOOKS_PER_LEASE - 1:
            await asyncio.sleep(self._lease_s / _LOOKS_PER_LEASE)
            self._looks += 1
