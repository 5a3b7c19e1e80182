"""The backend `rmn`: whatever camera and actuators a bridge has put on the ring."""

import logging
import threading
import time
from typing import Any

import numpy as np

from ftcore import Calibration, InputError
from ftcore.nodes import calibration_from_json, unseal
from ftcore.realtime import Backend, Port
from ftcore_rmn import layout
from ftcore_rmn.access import Reader, Words, check_room
from ftcore_rmn.blocks import Block, write_paced
from ftcore_rmn.mapping import Ring
from ftcore_rmn.presence import BEAT_S, Post, Watch
from ftcore_rmn.roles.ports import COMMAND_VALUES, FRAME_VALUES, Driver, read_frame, write_command
from ftcore_rmn.roles.service import RingService

log = logging.getLogger("ftcore")

_LAST_COMMAND_REPEATS = 4


class RingBackend(Backend):
    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._functions = read_frame.address, write_command.address  # Compiled before `open`.
        self._post = Post(ring, layout.PRESENCE["driver"], "loop")
        self._bridge = Watch(ring, layout.PRESENCE["bridge"])
        self._descriptions = Reader(ring, layout.BRIDGE_DESCRIPTION)
        self._description: Words | None = None
        self._service = RingService(ring, has_bridge=True)
        self.plugins = [self._service]
        self._started_s, self._told = time.monotonic(), False
        self._refusal = ""
        self._closing = threading.Event()
        self._tender: threading.Thread | None = None

    def discover(self) -> bool:
        free = [self._post.is_free(), self._service.post.is_free()]
        if (description := self._living_description()) is None:
            self._wait_for_bridge()
            return False
        if not all(free):
            return False
        self._described_bridge = self._descriptions.owner
        self._head = _read_description(description)
        self.calibration = self._announced = calibration_from_json(self._head["calibration"])
        self.lockstep, self.extras = self._head["lockstep"], self._head["extras"]
        self.delay_line_range_um = self._head["delay_line_range_um"]
        self.delay_line_speed_um_per_s = self._head["delay_line_speed_um_per_s"]
        return True

    def open(self) -> tuple[Port, Port]:
        calibration, ring, post = self._announced, self._ring, self._post
        telescopes, pixels = calibration.telescopes, calibration.dark_adu.size
        frame_words = FRAME_VALUES + pixels + 2 * telescopes + sum(self.extras.values())
        check_room(ring, layout.FRAME, frame_words, "a frame")
        self._driver = Driver(
            lockstep=self.lockstep,
            shares_clock=ring.is_file,
            period_ns=round(calibration.frame_period * 1e9),
            telescopes=telescopes,
            pixels=pixels,
            bridge=[self._described_bridge],
            frames=Block(ring.view(layout.FRAME)),
            commands=Block(ring.view(layout.COMMAND), post.owner),
            frame=np.zeros(frame_words),
            command=np.zeros(COMMAND_VALUES + 2 * telescopes),
        )
        camera, actuators = (Port(one, self._driver.address) for one in self._functions)
        while not post.try_claim():
            time.sleep(BEAT_S / 2)
        self._closing.clear()
        self._tender = threading.Thread(target=self._tend, name="ftcore-rmn-driver", daemon=True)
        self._tender.start()
        return camera, actuators

    def close(self) -> None:
        self._closing.set()
        if self._tender is not None:
            self._tender.join()
            self._repeat_last_command()
        self._post.release()

    def describe_error(self, code: int) -> str:
        return self._refusal or super().describe_error(code)

    def _repeat_last_command(self) -> None:
        """It parks the actuators, and no later one will make up for its loss."""
        driver = self._driver
        if driver.commands.seen_sequence and driver.bridge[0] >= 0:
            for _ in range(_LAST_COMMAND_REPEATS):
                time.sleep(min(driver.period_ns / 1e9, BEAT_S))
                write_paced(driver.commands, driver.command)

    def _living_description(self) -> Words | None:
        """The description, if the bridge that wrote it is alive."""
        self._bridge.look()
        if (words := self._descriptions.read()) is not None:
            self._description = words
        living = self._bridge.alive and self._bridge.owner == self._descriptions.owner
        return self._description if living else None

    def _wait_for_bridge(self) -> None:
        waited_s, path = time.monotonic() - self._started_s, self._ring.path
        if waited_s > max(self._ring.settings.wait_s, 4 * BEAT_S):
            raise InputError(f"there is no bridge on the ring {path}; see `ftcore rmn bridge`")
        if waited_s > 10 * BEAT_S and not self._told:
            self._told = True
            log.info("waiting for `ftcore rmn bridge` on the ring %s", path)

    def _tend(self) -> None:
        """Beat, and trust a bridge that has started again if it is the same as before."""
        try:
            while not self._closing.wait(BEAT_S):
                self._post.damaged = self._driver.frames.damaged
                self._post.tend()
                words = self._living_description()
                if words is not None and self._descriptions.owner != self._driver.bridge[0]:
                    self._refuse_another_bridge(_read_description(words))
                    self._driver.bridge[0] = self._descriptions.owner
        except InputError as error:
            self._refusal = str(error)
            self._driver.bridge[0] = -1

    def _refuse_another_bridge(self, head: dict[str, Any]) -> None:
        old, new = _geometry(self._announced), _geometry(calibration_from_json(head["calibration"]))
        if old != new:
            raise InputError(f"wrong geometry: the new bridge has {new}, and the loop has {old}")
        ignored = set() if self.calibration is self._announced else {"calibration"}
        for name in self._head.keys() - ignored:
            if head[name] != self._head[name]:
                raise InputError(f"the new bridge differs in its {name}; start the loop again")


def _read_description(words: Words) -> dict[str, Any]:
    head, _ = unseal(words)
    kinds = {"calibration": dict, "extras": dict, "lockstep": bool, "delay_line_range_um": float}
    for name, kind in kinds.items():
        if not isinstance(head.get(name), (kind, int) if kind is float else kind):
            raise InputError(f"the bridge's description has no {name}")
    if not all(isinstance(width, int) and 0 < width < 2**16 for width in head["extras"].values()):
        raise InputError("the bridge's description has extras of impossible width")
    speed = head.get("delay_line_speed_um_per_s")  # Not every bridge states one.
    if not (speed is None or (isinstance(speed, int | float) and 0 <= speed < np.inf)):
        raise InputError("the bridge's description has delay lines of impossible speed")
    return {name: head[name] for name in kinds} | {"delay_line_speed_um_per_s": speed}


def _geometry(calibration: Calibration) -> str:
    channels, outputs = calibration.dark_adu.shape
    return (
        f"{calibration.telescopes} telescopes, {channels} × {outputs} pixels, "
        f"{1 / calibration.frame_period:.5g} Hz"
    )
