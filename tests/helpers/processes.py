"""ftcore commands as processes that a test can watch and kill."""

import contextlib
import json
import re
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import httpx

from tests.helpers.support import ROOT
from tests.helpers.warm.starting import python_command

PATIENCE_S = 100


def until(condition, what):
    """Return the condition's first true value."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


class Process(contextlib.AbstractContextManager):
    """If it is `warm`, then `process` is only a client, which passes on the usual signals."""

    def __init__(self, *arguments, warm=True, module="ftcore", **options):
        self._folder = tempfile.TemporaryDirectory()
        self._log, self._output = (Path(self._folder.name) / name for name in ("log", "output"))
        python = python_command(warm)
        self._kill_signal = signal.SIGKILL if len(python) == 1 else signal.SIGUSR2
        command = [*python, "-m", module, *map(str, arguments), "--json"]
        with self._log.open("w") as log, self._output.open("w") as output:
            self.process = subprocess.Popen(command, stdout=output, stderr=log, cwd=ROOT, **options)
        self._client = None

    def __exit__(self, kind, *rest):
        self.kill()
        if kind is not None:
            print(self.process.args, self.log, sep="\n")
        if self._client is not None:
            self._client.close()
        self._folder.cleanup()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def url(self):
        return self.says(r"API at (\S+)")[1]

    def says(self, pattern):
        def found():
            ended, match = self.process.poll() is not None, re.search(pattern, self.log)
            assert match or not ended, self.log
            return match

        return until(found, pattern)

    def api(self, path, body=None):
        self._client = self._client or httpx.Client(trust_env=False, verify=False, timeout=60)
        method = "GET" if body is None else "POST"
        response = self._client.request(method, f"{self.url}/api/{path}", json=body)
        return response.raise_for_status().json()

    def kill(self):
        self.process.send_signal(self._kill_signal)
        self.process.wait()

    def figures(self, interrupt=False):
        if interrupt:
            self.process.send_signal(signal.SIGINT)
        assert self.process.wait() == 0, self.log
        return json.loads(self._output.read_text())
