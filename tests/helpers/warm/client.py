"""`client.py SOCKET ARGUMENTS` stands in for `python ARGUMENTS`, which `server.py` runs for it.

Streams, variables, signals and the exit code pass through. SIGUSR2 is passed on as SIGKILL.
"""

import contextlib
import json
import os
import signal
import socket
import sys

PASSED_ON = {
    signal.SIGHUP: signal.SIGHUP,
    signal.SIGINT: signal.SIGINT,
    signal.SIGTERM: signal.SIGTERM,
    signal.SIGUSR2: signal.SIGKILL,
}


def pass_on(number, frame):
    with contextlib.suppress(OSError):  # It has just ended.
        server.send(b"%d" % PASSED_ON[number])


server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
server.connect(sys.argv[1])
request = {"arguments": sys.argv[2:], "folder": os.getcwd(), "variables": dict(os.environ)}
socket.send_fds(server, [json.dumps(request).encode()], [0, 1, 2])
for number in PASSED_ON:
    signal.signal(number, pass_on)
code = int(server.recv(16))
if code < 0:  # A signal ended it.
    with contextlib.suppress(OSError):  # SIGKILL has no handler to remove.
        signal.signal(-code, signal.SIG_DFL)
    signal.raise_signal(-code)
os._exit(code)
