"""Load ftcore and its libraries once, and fork a ready Python for each `client.py` that asks.

A new Python spends seconds on imports and on loading the compiled loop, and a fork spends none.
When its standard input closes, it ends with every process that it has started.
"""

import asyncio
import contextlib
import functools
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import sys
import tempfile
import threading

import ftcore

SLOW_IMPORTS = (
    "ftcore.cli",
    "ftcore.control.fitting.by_baseline",
    "ftcore.report.page",
    "ftcore.server",
    "ftcore.testing",
    "ftcore_rmn.roles.bridge",
    "astropy.io.fits",
)
READ_AT_START = ("HOME", "LANG", "LC_ALL", "MPL", "NUMBA_", "OPENBLAS_", "PYTHON", "XDG_")


async def run_the_loop():
    async with ftcore.FringeTracker(ftcore.Settings(sim={"lockstep": True})) as tracker:
        await tracker.start()
        await tracker.sleep(0.01)


@functools.cache
def load_the_rest():
    """Only once somebody asks, since a run of a few tests may need none of it."""
    for name in SLOW_IMPORTS:
        importlib.import_module(name)
    gc.collect()
    gc.freeze()


def reap(*_):
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def await_client(listener):
    """Return only in a fork, which has that client to itself."""
    signal.signal(signal.SIGCHLD, reap)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        load_the_rest()
        client, _ = listener.accept()
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            listener.close()
            return client
        client.close()
    return os.killpg(os.getpid(), signal.SIGKILL)


def fork_for(client):
    """Return only in the child, with the request and its streams. The parent minds the child."""
    request, streams, *_ = socket.recv_fds(client, 2**20, 3)
    if request and (child := os.fork()) == 0:
        client.close()
        return json.loads(request), streams

    def pass_on_signals():
        with contextlib.suppress(OSError):
            while number := client.recv(16):
                os.kill(child, int(number))
            os.kill(child, signal.SIGKILL)  # The client was killed.

    try:
        if request:
            for stream in streams:
                os.close(stream)
            threading.Thread(target=pass_on_signals).start()
            client.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    finally:
        os._exit(0)


def read_at_start(variables):
    names = (name for name in variables if name.startswith(READ_AT_START))
    return {name: variables[name] for name in names if name != "PYTHONPATH"}


def become(request, streams):
    """Do as `python ARGUMENTS` would have, in the client's place."""
    arguments, variables = request["arguments"], request["variables"]
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(request["folder"])
    if read_at_start(variables) != read_at_start(os.environ):
        os.execve(sys.executable, [sys.executable, *arguments], variables)
    sys.stdout = sys.__stdout__ = os.fdopen(1, "w", closefd=False)
    sys.stderr = sys.__stderr__ = os.fdopen(2, "w", 1, errors="backslashreplace", closefd=False)
    os.environ.clear()
    os.environ.update(variables)
    tempfile.tempdir = None
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.enable()
    sys.path[:1] = filter(None, variables.get("PYTHONPATH", "").split(os.pathsep))
    importlib.invalidate_caches()
    if arguments[0] == "-m":
        sys.argv, sys.path[:0] = arguments[1:], [os.getcwd()]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv, sys.path[:0] = arguments, [os.path.dirname(os.path.abspath(arguments[0]))]
        runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    gc.disable()  # Collections would only slow the compiler.
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(sys.argv[1])
    listener.listen(64)
    asyncio.run(run_the_loop())
    print("ready", flush=True)
    become(*fork_for(await_client(listener)))
