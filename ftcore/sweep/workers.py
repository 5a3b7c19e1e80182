"""Share runs out among local processes, or over a Dask cluster."""

import contextlib
import functools
import importlib.util
import logging
import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from ftcore.base.errors import FtcoreError, InputError
from ftcore.base.scheduling import usable_cpus
from ftcore.sweep.grid import Run
from ftcore.sweep.measuring import Outcome, measure

Batches = Iterator[list[tuple[Run, Outcome]]]
Runner = Callable[[Sequence[Run]], Batches]

_MAX_WORKERS = 256
_CONNECT_S = 10.0


def choose_runner(workers: int | None, address: str | None) -> Runner:
    """The runner yields runs as they end, those that failed included."""
    if address is not None:
        if workers is not None:
            raise InputError("--workers is for local processes; a Dask cluster has its own")
        if importlib.util.find_spec("distributed") is None:
            raise InputError('--dask needs the extra of that name: pip install "ftcore[dask]"')
        return functools.partial(_on_cluster, address)
    if workers is not None and not 1 <= workers <= _MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {_MAX_WORKERS}, not {workers}")
    return functools.partial(_on_processes, workers or usable_cpus())


class _Worker:
    """A pool from the standard library fails all its work when one process dies."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()

    def give(self, run: Run) -> None:
        self.run = run
        with contextlib.suppress(OSError):  # `take` will find that it has died.
            self.pipe.send(run)

    def take(self) -> Outcome:
        try:
            return dict(self.pipe.recv())
        except (EOFError, OSError):
            self.end()
            return {"error": f"its process died, with exit code {self._process.exitcode}"}

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The sweep ends its workers itself.
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A plugin's print must not spoil the JSON.
    logging.getLogger("ftcore").setLevel(logging.CRITICAL)
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(measure(pipe.recv()))


def _on_processes(count: int, runs: Sequence[Run]) -> Batches:
    waiting = deque(runs)
    idle: list[_Worker] = []
    busy: dict[Any, _Worker] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = idle.pop() if idle else _Worker()
                busy[worker.pipe] = worker
                worker.give(waiting.popleft())
            done = [busy.pop(pipe) for pipe in wait(list(busy))]
            outcomes = [(worker.run, worker.take()) for worker in done]
            idle += [worker for worker in done if not worker.pipe.closed]
            yield outcomes
    finally:
        for worker in (*idle, *busy.values()):
            worker.end()


def _on_cluster(address: str, runs: Sequence[Run]) -> Batches:
    import distributed

    # It logs pages of tracebacks on losing its scheduler, which is told in one line below.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            logging.getLogger("ftcore").warning("waiting for the cluster to get workers")
        sent = {client.submit(measure, run, pure=False): run for run in runs}
        for batch in distributed.as_completed(sent, loop=client.loop).batches():
            if ended := [future for future in batch if future.status in ("finished", "error")]:
                yield [(sent[future], _outcome(future)) for future in ended]
            if any(future.cancelled() for future in batch):
                raise FtcoreError(
                    f"lost the Dask cluster at {address}. The finished runs are kept."
                )


def _outcome(future: Any) -> Outcome:
    try:
        return dict(future.result())
    except Exception as error:
        return {"error": f"the cluster could not run it: {error!r}"}
