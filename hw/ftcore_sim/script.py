"""Scripted and injected events: fringe jumps, losses of light and spoilt frames."""

import numpy as np

from ftcore import Calibration
from ftcore.compiled import Floats1, Floats2, Ints1, Mailbox, Struct, kernel, receive
from ftcore_sim.bench.detector import FRAME_FAULTS, SOUND
from ftcore_sim.selection import chosen_telescopes
from ftcore_sim.settings import MAX_SCRIPTED_EVENTS, ScriptedEvent

_SLOTS = MAX_SCRIPTED_EVENTS + 32


class EventTable(Struct):
    """An event in each slot, timed in the first mode's frames from when it is first seen."""

    used_slots: int
    serial: Ints1  # (slots,) changes when the slot is given a new event
    start: Floats1
    period: Floats1  # zero for once
    duration: Floats1
    ray_electrons: Floats1
    frame_fault: Ints1
    jump_um: Floats2  # (slots, telescopes)
    transmission: Floats2

    def __init__(self, telescopes: int) -> None:
        super().__init__(
            _SLOTS,
            jump_um=np.zeros((_SLOTS, telescopes)),
            transmission=np.ones((_SLOTS, telescopes)),
        )


class Script(Struct):
    now: float
    ray_electrons: float  # in this frame
    frame_fault: int
    mailbox: Mailbox
    table: EventTable
    seen_serial: Ints1  # (slots,)
    origin: Floats1  # (slots,) when each event arrived
    jumped_um: Floats1  # (telescopes,) all jumps so far
    transmission: Floats1  # (telescopes,) in this frame

    def __init__(self, telescopes: int) -> None:
        table = EventTable(telescopes)
        super().__init__(
            mailbox=Mailbox(table),
            table=table,
            seen_serial=np.zeros(_SLOTS),
            origin=np.zeros(_SLOTS),
            jumped_um=np.zeros(telescopes),
            transmission=np.ones(telescopes),
        )


class ScriptWriter:
    """Python's side of a script. Injected events take turns in the slots after the scripted."""

    def __init__(
        self, script: Script, calibration: Calibration, scripted: tuple[ScriptedEvent, ...]
    ) -> None:
        self._mailbox = script.mailbox
        self._calibration = calibration
        self._table = EventTable(calibration.telescopes)
        self._scripted = len(scripted)
        self._injected = 0
        for slot, event in enumerate(scripted):
            self._write(slot, event)

    def inject(self, event: ScriptedEvent) -> None:
        self._write(self._scripted + self._injected % (_SLOTS - self._scripted), event)
        self._injected += 1
        self.post()

    def post(self) -> None:
        self._mailbox.post(self._table)

    def _write(self, slot: int, event: ScriptedEvent) -> None:
        table, calibration = self._table, self._calibration
        chosen = chosen_telescopes(event.telescopes, calibration.telescopes)
        start, period, duration = (
            seconds / calibration.frame_period
            for seconds in (event.at_s, event.every_s, event.duration_s)
        )
        table.serial[slot] += 1
        table.used_slots = max(table.used_slots, slot + 1)
        table.start[slot], table.period[slot], table.duration[slot] = start, period, duration
        table.ray_electrons[slot] = event.electrons * (event.kind == "cosmic_ray")
        table.frame_fault[slot] = FRAME_FAULTS.get(event.kind, SOUND)
        jumps = chosen & (event.kind == "jump")
        darkens = chosen & (event.kind == "flux_loss")
        table.jump_um[slot] = jumps * event.fringes * calibration.central_wavelength
        table.transmission[slot] = np.where(darkens, event.transmission, 1.0)


@kernel
def advance_script(script: Script, span: float) -> None:
    """Through a frame that lasts as long as `span` of the first mode's."""
    table = script.table
    receive(script.mailbox, table.words)
    script.ray_electrons = 0.0
    script.frame_fault = SOUND
    for telescope in range(len(script.transmission)):
        script.transmission[telescope] = 1.0
    for slot in range(table.used_slots):
        if script.seen_serial[slot] != table.serial[slot]:
            script.seen_serial[slot] = table.serial[slot]
            script.origin[slot] = script.now
        elapsed = script.now - script.origin[slot] - table.start[slot]
        if elapsed >= 0 and table.period[slot] > 0:
            elapsed %= table.period[slot]
        if 0 <= elapsed < span:
            script.ray_electrons += table.ray_electrons[slot]
            script.frame_fault = max(script.frame_fault, table.frame_fault[slot])
        for telescope in range(len(script.transmission)):
            if 0 <= elapsed < span:
                script.jumped_um[telescope] += table.jump_um[slot, telescope]
            if 0 <= elapsed < table.duration[slot]:
                script.transmission[telescope] *= table.transmission[slot, telescope]
    script.now += span
