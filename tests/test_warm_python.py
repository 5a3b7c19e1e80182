"""The ready Pythons that other tests rely on behave as new ones would."""

import os
import signal
import socket
from urllib.parse import urlsplit

import pytest

from tests.helpers.processes import Process
from tests.helpers.support import python

SCRIPT = """
import atexit, os, signal, sys
atexit.register(print, "ftcore" in sys.modules, os.environ["WORD"], sys.argv[1], os.getcwd())
print(input(), file=sys.stderr)
sys.exit(3) if sys.argv[1] == "exit" else signal.raise_signal(signal.SIGTERM)
"""


@pytest.mark.parametrize(("variables", "is_warm"), [({}, True), ({"NUMBA_OPT": "1"}, False)])
def test_all_passes_through_and_a_variable_read_at_the_start_gets_a_new_python(
    variables, is_warm, tmp_path
):
    (tmp_path / "script.py").write_text(SCRIPT)
    given = {"cwd": tmp_path, "env": os.environ | variables | {"WORD": "µ"}, "input": "typed\n"}
    result = python("script.py", "exit", warm=True, **given)
    assert (result.returncode, result.stderr) == (3, "typed\n")
    assert result.stdout == f"{is_warm} µ exit {tmp_path}\n"
    assert python("script.py", "die", warm=True, **given).returncode == -signal.SIGTERM


def test_once_it_is_killed_the_fork_is_gone_too():
    with Process("serve") as loop:
        address = urlsplit(loop.url).hostname, urlsplit(loop.url).port
        socket.create_connection(address).close()
    assert loop.process.returncode == -signal.SIGKILL
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)
