"""Under a command, a plugin's child is like that of a plain script."""

import json

from tests.helpers.support import python

NODE = """
import asyncio, multiprocessing, os, signal, socket, subprocess, sys, time
from ftcore.cli import run_node

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The suite may run under nohup,
signal.signal(signal.SIGINT, signal.default_int_handler)  # or as a script's background job.

class Node:
    figures = {}

    async def run(self):
        self.figures.update(await work())

%s
run_node(Node, None, True)
"""
SIGNALS = """
def ended_by(number):
    if not (child := os.fork()):
        time.sleep(600)
    os.kill(child, number)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

def handlers(pipe):
    print("from a child")
    pipe.send([
        signal.getsignal(signal.SIGINT) is signal.default_int_handler,
        signal.set_wakeup_fd(-1),
        len(signal.pthread_sigmask(signal.SIG_BLOCK, [])),
    ])

async def work():
    codes = [ended_by(number) for number in [signal.SIGTERM, signal.SIGHUP] * 5]
    ours, theirs = multiprocessing.Pipe()
    (child := multiprocessing.Process(target=handlers, args=[theirs])).start()
    child.join()
    await asyncio.sleep(0.05)  # If we had heard a child's signal, this would be cancelled.
    return {"codes": codes, "handlers": ours.recv()}
"""
PORT = """
import ftcore
from ftcore.server.hosting import listen

async def work():
    with listen(ftcore.Settings().server) as listener:
        address = listener.getsockname()
        client = subprocess.Popen([sys.executable, "-c", CLIENT % address[1]], stdout=-1)
        with listener.accept()[0]:
            started = multiprocessing.Event()
            sleep = lambda: started.set() or time.sleep(600)
            multiprocessing.Process(target=sleep, daemon=True).start()
            started.wait()
    socket.create_server(address).close()
    return {"client got": client.communicate()[0].decode()}

CLIENT = "import socket; print(socket.create_connection(('127.0.0.1', %d), 60).recv(1), end='')"
"""
RING = """
from ftcore_rmn.mapping import Ring
from ftcore_rmn.settings import RingSettings

def scribble(ring):
    ring.words[-1] = 1
    held = open("/proc/self/maps").read()
    held += " ".join(os.path.realpath(entry) for entry in os.scandir("/proc/self/fd"))
    sys.exit(str(ring.path) in held)

async def work():
    ring = Ring(RingSettings(path=os.environ["FTCORE_RMN__PATH"]))
    ring.words[-1] = 5
    (child := multiprocessing.Process(target=scribble, args=[ring])).start()
    child.join()
    return {"held": child.exitcode, "word": int(ring.words[-1])}
"""


def run(work):
    result = python("-c", NODE % work)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout), result.stderr


def test_a_signal_ends_a_child_even_as_it_is_born_and_is_not_ours():
    figures, log = run(SIGNALS)
    assert figures == {"codes": [-15, -1] * 5, "handlers": [True, -1, 0]}
    assert log == "from a child\n"


def test_a_child_holds_neither_the_port_nor_a_clients_connection():
    assert run(PORT)[0] == {"client got": "b''"}


def test_a_child_neither_holds_the_ring_nor_writes_to_it():
    assert run(RING)[0] == {"held": 0, "word": 5}
