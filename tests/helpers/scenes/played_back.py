"""Time the loop's step on frames from a closed loop, with no simulator to empty the caches."""

import numpy as np

import ftcore
from ftcore.compiled import Floats2, Struct, array_at, c_function, struct_at
from ftcore.local.hardware import make_backend
from ftcore.realtime import OK, READ_FRAME, WRITE_COMMAND, Backend, Port
from ftcore.realtime.engine import Engine


class Reel(Struct):
    next: int
    pixels: Floats2
    feedback: Floats2


_reel_at = struct_at(Reel)


@c_function(READ_FRAME)
def _read(context, pixels, stamp, feedback, timeout_ns):
    reel = _reel_at(context)
    for rows, address in ((reel.pixels, pixels), (reel.feedback, feedback)):
        row, buffer = rows[reel.next], array_at(address, rows.shape[1], np.float64)
        for index in range(len(row)):
            buffer[index] = row[index]
    reel.next += 1
    return OK


@c_function(WRITE_COMMAND)
def _write(context, frame, volts, delay_line_um):
    return OK


class Projector(Backend):
    lockstep = True

    def __init__(self, simulator, rows):
        self.calibration = simulator.calibration
        self.delay_line_range_um = simulator.delay_line_range_um
        self.delay_line_speed_um_per_s = simulator.delay_line_speed_um_per_s
        feedback = np.c_[np.full_like(rows["volts"], np.nan), rows["delay_line_um"]]
        self.reel = Reel(pixels=rows["pixels_adu"].reshape(len(rows), -1), feedback=feedback)

    def open(self):
        return Port(_read.address, self.reel.address), Port(_write.address, self.reel.address)


def closed_loop(backend, settings, **options):
    engine = Engine(backend, settings.control, **options)
    engine.warm_up()
    engine.open(settings.realtime)
    orders = engine.blank_orders()
    orders.serial, orders.acquisition, orders.closed, orders.mobility = 1, 1, True, True
    engine.post_orders(orders)
    return engine


def played_back(law, sim, frames):
    """An engine that does again just what a simulated loop did in this many frames."""
    settings = ftcore.Settings(sim=sim | {"lockstep": True}, control={"law": law})
    simulator = make_backend(settings)
    filmed = closed_loop(simulator, settings, pixels=True)
    filmed.advance(frames)
    return closed_loop(Projector(simulator, filmed.telemetry.latest(frames)), settings)
