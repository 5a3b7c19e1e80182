"""The simulator, with every command written to a file that survives kill -9."""

import os

import numpy as np

import ftcore
from ftcore.compiled import Struct, array_at, c_function, call_c, struct_at
from ftcore.realtime import WRITE_COMMAND, Port
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator

CAPACITY = 500_000


class Ledger(Struct):
    function: int
    context: int
    page: int  # a count, then four volts a command


ledger_at = struct_at(Ledger)


@c_function(WRITE_COMMAND)
def write_down(context, frame, volts, delay_line_um):
    ledger = ledger_at(context)
    page = array_at(ledger.page, 1 + 4 * CAPACITY, np.float64)
    if page[0] >= CAPACITY:
        return -1
    for telescope in range(4):
        page[1 + 4 * int(page[0]) + telescope] = array_at(volts, 4, np.float64)[telescope]
    page[0] += 1
    return call_c(ledger.function, (ledger.context, frame, volts, delay_line_um))


class Witness(Simulator):
    def open(self):
        camera, (function, context) = super().open()
        path = f"{os.environ['LEDGERS']}/{os.getpid()}.volts"
        self._page = np.memmap(path, np.float64, "w+", shape=1 + 4 * CAPACITY)
        self._ledger = Ledger(function=function, context=context, page=self._page.ctypes.data)
        return camera, Port(write_down.address, self._ledger.address)


@ftcore.hookimpl
def ftcore_backends():
    return [ftcore.Factory("witness", Witness, SimSettings)]
