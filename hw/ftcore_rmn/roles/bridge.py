"""The camera and actuator node: any backend, published on the ring."""

import asyncio
import logging
import threading
from typing import Any

import numpy as np

from ftcore import BackendError, Settings
from ftcore.nodes import calibration_to_json, request_scheduling, seal
from ftcore.realtime import Backend, Rig, SensorSource
from ftcore_rmn import layout
from ftcore_rmn.access import Reader, check_room
from ftcore_rmn.blocks import Block
from ftcore_rmn.mapping import Ring
from ftcore_rmn.presence import BEAT_S, Life, Post, Watch
from ftcore_rmn.roles.relay import LATENCY_BIN_NS, Relay, run_relay

log = logging.getLogger("ftcore")


class Bridge:
    """Making it compiles, and touches no hardware. `run` parks the actuators however it ends."""

    def __init__(self, ring: Ring, backend: Backend, settings: Settings) -> None:
        self._backend, self._realtime = backend, settings.realtime
        if isinstance(backend.sensor_source, SensorSource) or settings.sensor_sources:
            log.warning(
                "the ring does not carry vibration sensors, so these are not read. "
                "Name their source in sensor_sources where the loop runs."
            )
        self._post = Post(ring, layout.PRESENCE["bridge"], "bridge")
        self._describer = self._post.keep(layout.BRIDGE_DESCRIPTION, "the calibration")
        self._driver = Watch(ring, layout.PRESENCE["driver"])
        frames = Block(ring.view(layout.FRAME), self._post.owner)
        rig = Rig(backend, settings.control)
        self._relay = Relay(rig, frames, Block(ring.view(layout.COMMAND)))
        self._description = seal(
            {
                "calibration": calibration_to_json(backend.calibration),
                "extras": dict(backend.extras),
                "lockstep": backend.lockstep,
                "delay_line_range_um": backend.delay_line_range_um,
                "delay_line_speed_um_per_s": backend.delay_line_speed_um_per_s,
            }
        )
        check_room(ring, layout.FRAME, len(self._relay.frame), "a frame")
        check_room(ring, layout.BRIDGE_DESCRIPTION, len(self._description), "the calibration")
        self._failure: str | None = None
        self._relay.stop[0] = 1
        run_relay(self._relay)
        self._relay.stop[0] = 0

    @property
    def figures(self) -> dict[str, Any]:
        relay, latency_us = self._relay, None
        if total := relay.latencies.sum():
            bins = np.searchsorted(np.cumsum(relay.latencies), [0.5 * total, 0.99 * total])
            p50, p99 = np.minimum((bins + 0.5) * LATENCY_BIN_NS, relay.longest_ns).tolist()
            latency_us = {"p50": p50 / 1000, "p99": p99 / 1000, "max": relay.longest_ns / 1000}
        return {
            "frames": relay.rig.frames,
            "answered_frames": relay.answered_frames,
            "late_commands": relay.late_commands,
            "refused_commands": relay.refused_commands,
            "damaged_blocks": relay.commands.damaged,
            "latency_us": latency_us,
        }

    async def run(self) -> None:
        """Raises `BackendError` if the hardware fails."""
        post = self._post
        parked = post.watch.life != Life.RUNNING  # by the bridge before this one
        try:
            await post.claim()
            self._describer.write(self._description)
            if (last_frame := Reader(post.ring, layout.FRAME).read()) is not None:
                self._relay.resume(last_frame, parked)
            await self._relay_frames()
        finally:
            post.release(self._failure)
        if self._failure is not None:
            raise BackendError(self._failure)

    async def _relay_frames(self) -> None:
        thread = threading.Thread(target=self._drive_hardware, name="ftcore-bridge", daemon=True)
        thread.start()
        driven, told_refusals, answers = False, 0, 0
        try:
            while thread.is_alive():
                self._post.damaged = self._relay.commands.damaged
                # Only a loop that has the description answers. Any other may be waiting for it.
                before, answers = answers, self._relay.answered_frames
                self._describer.repeats = 1 if answers == before else 0
                self._post.tend()
                driven = self._note_loop(driven)
                if self._relay.refused_commands > 10 * told_refusals:
                    told_refusals = self._relay.refused_commands
                    log.warning("%d commands were a stranger's, or out of range", told_refusals)
                await asyncio.sleep(BEAT_S / 2)
        finally:
            self._relay.stop[0] = 1
            thread.join()

    def _note_loop(self, was_driven: bool) -> bool:
        driver = self._driver
        driver.look()
        if driver.life != Life.LEFT:  # One that has left may yet have its parking to be read.
            self._relay.driver[0] = driver.owner if driver.alive else -1
        if driver.alive and not was_driven:
            log.info("a loop has joined")
        elif was_driven and driver.life == Life.LEFT:
            log.info("the loop has left")
        elif was_driven and not driver.alive:
            log.warning("the loop is dead; the actuators hold their position")
        return driver.alive

    def _drive_hardware(self) -> None:
        rig, path = self._relay.rig, self._post.ring.path

        def relay() -> int:
            scheduling = "lockstep" if rig.lockstep else request_scheduling(self._realtime)
            log.info("the bridge is on the ring %s; scheduling: %s", path, scheduling)
            return run_relay(self._relay)

        self._failure = rig.drive(self._backend, relay)
