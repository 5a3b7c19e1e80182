"""A simulator whose delay lines obey only a driver, and a stand-in for the VLTI's server."""

import json
import threading

import numpy as np
import zmq

import ftcore
from ftcore.compiled import Floats1, Struct, address_of, c_function, call_c, struct_at
from ftcore.realtime import WRITE_COMMAND, DelayLineDriver, Port
from ftcore.realtime.devices.wrapper import Wrapper
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator


class Rails(Struct):
    write_function: int
    write_context: int
    command_um: Floats1


rails_at = struct_at(Rails)


@c_function(WRITE_COMMAND)
def write_command(context, frame, volts, delay_line_um):
    rails = rails_at(context)
    arguments = (rails.write_context, frame, volts, address_of(rails.command_um))
    return call_c(rails.write_function, arguments)


class Tunnel(Wrapper):
    """The simulated lines go to `rails.command_um`, whatever the loop says."""

    def __init__(self, **sim):
        super().__init__(Simulator(SimSettings(**{"scenario": "at", "lockstep": True} | sim)))
        self.rails = Rails(4)
        self._port = Port(write_command.address, self.rails.address)

    def open(self):
        camera, (self.rails.write_function, self.rails.write_context) = self.inner.open()
        return camera, self._port

    @property
    def lines_um(self):
        return self.inner._world.mirrors.delay_line_um.copy()


class Lines(DelayLineDriver):
    """Set `trouble` to a function, which then stands in for `send`."""

    range_um, speed_um_per_s, lockstep, timeout_s = 5000.0, 500.0, True, 10.0

    def __init__(self, tunnel, reports=False, **members):
        self.tunnel, self.reports, self.trouble = tunnel, reports, None
        self.sent, self.locked, self.threads, self.closed = [], [], set(), False
        vars(self).update(members)

    def connect(self):
        return self.tunnel.lines_um if self.reports else None

    def send(self, position_um, locked):
        self.threads.add(threading.current_thread().name)
        if trouble := self.trouble:
            return trouble()
        self.sent.append(position_um)
        self.locked.append(locked)
        self.tunnel.rails.command_um = position_um
        return self.connect()

    def close(self):
        self.closed = True


class Offer:
    def __init__(self, tunnel, lines=None):
        self.tunnel, self.lines = tunnel, lines

    @ftcore.hookimpl
    def ftcore_backends(self):
        return [ftcore.Factory("tunnel", lambda: self.tunnel)]

    @ftcore.hookimpl
    def ftcore_delay_lines(self):
        return [ftcore.Factory("remote", lambda: self.lines)]

    def tracker(self, **settings):
        settings = {"backend": "tunnel", "delay_lines": "remote"} | settings
        return ftcore.FringeTracker(ftcore.Settings(**settings), [self])


class VltiServer:
    """On loopback. `replies` are used up first, and None among them is a reply that is lost."""

    OK = b'{"reply": {"time": "2025-09-07T12:00:00", "content": "OK"}}\0'

    def __init__(self, tunnel=None, address="tcp://127.0.0.1:*"):
        self.tunnel, self.requests, self.replies = tunnel, [], []
        self._context, self._done = zmq.Context(), threading.Event()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.bind(address)
        self.address = self._socket.last_endpoint.decode()
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._done.set()
        self._thread.join()
        self._context.destroy(linger=0)

    def values(self, name):
        """(requests, 4)"""
        lists = [request["command"]["parameter"] for request in self.requests]
        return np.array([one["value"] for each in lists for one in each if one["name"] == name])

    def _serve(self):
        while not self._done.is_set():
            if self._socket.poll(10):
                *envelope, request = self._socket.recv_multipart()
                self.requests.append(json.loads(request))
                if self.tunnel is not None:
                    offsets = self.requests[-1]["command"]["parameter"][0]["value"]
                    self.tunnel.rails.command_um = np.negative(offsets)
                if (reply := self.replies.pop(0) if self.replies else self.OK) is not None:
                    self._socket.send_multipart([*envelope, reply])
