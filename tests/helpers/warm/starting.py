"""Start Pythons that have ftcore loaded already, for tests of what they do once they are up.

Tests of start-up, imports, the cache, signals, forks and exits must start a new Python instead.
"""

import contextlib
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

_HERE = Path(__file__).parent
_VARIABLE = "WARM_PYTHON_FOLDER"


def python_command(warm):
    """What to run for `python`. Outside pytest, that is always a new one."""
    if not warm or _VARIABLE not in os.environ:
        return [sys.executable]
    return [sys.executable, "-IS", str(_HERE / "client.py"), f"{os.environ[_VARIABLE]}/socket"]


def search_path():
    """A PATH with a warm `ftcore` on it."""
    folders = [os.path.dirname(sys.executable), os.environ["PATH"]]
    if _VARIABLE in os.environ:
        folders.insert(0, os.environ[_VARIABLE])
    return os.pathsep.join(folders)


@contextlib.contextmanager
def warm_server():
    """It has compiled the loop, if need be, by the time that this is entered."""
    variables = {name: one for name, one in os.environ.items() if not name.startswith("FTCORE_")}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, _HERE / "server.py", f"{folder}/socket"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=variables, start_new_session=True, **pipes) as server:
            if server.stdout.readline():  # If the loop does not compile, the tests will say why.
                os.environ[_VARIABLE] = folder
                program = Path(folder, "ftcore")
                program.write_text(
                    f'#!/bin/sh\nexec {shlex.join(python_command(True))} -m ftcore "$@"\n'
                )
                program.chmod(0o700)
            yield
