"""The plugin that opens a loop to the ring's fitter and instruments, whatever its backend."""

import asyncio
import time

import numpy as np

from ftcore import FtcoreError, InputError, Telemetry, Tracker, hookimpl
from ftcore.events import NodeJoined, NodeLeft, NodeLost
from ftcore.nodes import Feed, Gateway
from ftcore_rmn import layout
from ftcore_rmn.access import Words, Writer, integer_words
from ftcore_rmn.feed import FeedWriter
from ftcore_rmn.mapping import Ring
from ftcore_rmn.presence import BEAT_S, Life, Post, Watch
from ftcore_rmn.roles.desk import Desk
from ftcore_rmn.roles.fitter import FitClient

_BUSY_POLL_S, _IDLE_POLL_S = 0.002, 0.02
_REMINDER_S = 0.5
_CONSEQUENCES = {
    "bridge": "the loop holds until frames return",
    "fitter": "the last model stays in use",
}


class RingService:
    """Serves the ring's fitter and instruments."""

    name = "rmn"

    def __init__(self, ring: Ring, has_bridge: bool) -> None:
        self._ring = ring
        self.post = Post(ring, layout.PRESENCE["loop"], "loop")
        roles = ["fitter", "bridge"] if has_bridge else ["fitter"]
        self._watches = {role: Watch(ring, layout.PRESENCE[role]) for role in roles}
        self._greeted_s = 0.0
        self._present = dict.fromkeys(roles, 0)

    def refuse_a_second_loop(self) -> None:
        """Raise before anything moves, if another loop is alive."""
        while not self.post.is_free():
            time.sleep(BEAT_S / 2)

    @hookimpl
    async def ftcore_run(self, tracker: Tracker) -> None:
        post, gateway = self.post, Gateway(tracker)
        telescopes = tracker.calibration.telescopes
        desks = [Desk(post, slot, gateway, telescopes) for slot in layout.INSTRUMENTS]
        self._feed_writer = FeedWriter(self._ring, post.owner)
        self._measurement = Writer(self._ring, layout.MEASUREMENT, post.owner)
        self._fits = FitClient(post, self._watches["fitter"])
        relay, failure = None, None
        try:
            await post.claim()
            feed = gateway.feed(32)
            describer = post.keep(layout.LOOP_DESCRIPTION, "the calibration")
            describer.write(feed.description)
            relay = asyncio.create_task(self._relay(feed))
            while not relay.done():
                describer.repeats = 1 if any(desk.has_stranger for desk in desks) else 0
                post.tend()
                self._note_nodes(gateway, tracker)
                self._attend(desks, feed)
                await asyncio.sleep(_BUSY_POLL_S if any(d.guest for d in desks) else _IDLE_POLL_S)
            relay.result()
        except InputError as error:
            failure = str(error)
            raise
        finally:
            if relay is not None:
                relay.cancel()
            self._fits.close()
            for desk in desks:
                desk.dismiss(None)
            post.release(failure)

    def _attend(self, desks: list[Desk], feed: Feed) -> None:
        newcomers = sum(desk.attend() for desk in desks)
        # The status is told only when it changes, and that message may have been lost.
        if newcomers or time.monotonic() > self._greeted_s + _REMINDER_S:
            self._greeted_s = time.monotonic()
            self._publish(feed, greet=True)
        self.post.damaged = sum(desk.damaged for desk in desks) + self._fits.damaged

    async def _relay(self, feed: Feed) -> None:
        while True:
            try:
                await feed.wait()
            except FtcoreError:
                return
            self._publish(feed)

    def _publish(self, feed: Feed, greet: bool = False) -> None:
        if (message := feed.take(greet)) is not None:
            self._feed_writer.post(message)
        if feed.newest is not None:
            self._measurement.write(_measurement_words(feed.newest))

    def _note_nodes(self, gateway: Gateway, tracker: Tracker) -> None:
        for role, watch in self._watches.items():
            watch.look()
            owner = watch.owner if watch.alive else 0
            if owner == self._present[role]:
                continue
            self._present[role], frame = owner, tracker.status.frame
            if owner:
                gateway.publish(NodeJoined(frame, f"the {role} has joined", role))
                if role == "fitter":
                    gateway.delegate_fits(self._fits.ask)
            elif watch.life == Life.LEFT:
                message = f"the {role} has left; {_CONSEQUENCES[role]}"
                gateway.publish(NodeLeft(frame, message, role))
            elif watch.life == Life.FAILED and role == "bridge":
                gateway.open_loop()
                gateway.publish(NodeLost(frame, f"the loop is opened: {watch.message}", role))
            else:
                gateway.publish(NodeLost(frame, f"the {role} is dead; {_CONSEQUENCES[role]}", role))


def _measurement_words(block: Telemetry) -> Words:
    columns = ("phase_um", "group_delay_um", "open_loop_um", "snr")
    values = np.array([block[name][-1] for name in columns]).clip(-1e30, 1e30).astype("<f4")
    label = np.array([block["state"][-1], block["flux"].shape[1]], np.uint32)
    return np.concatenate([integer_words(block["frame"][-1]), label, values.ravel().view("<u4")])
