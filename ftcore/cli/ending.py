"""End the program, whatever threads and processes its plugins have left at work."""

import asyncio
import concurrent.futures
import os
import signal
import sys
import threading
import time
from collections.abc import Coroutine
from typing import Any, NoReturn, TypeVar

from ftcore.base.forks import in_children
from ftcore.cli.output import settle_output

Result = TypeVar("Result")

_GRACE_S = 1.5


class _Threads(concurrent.futures.ThreadPoolExecutor):
    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(wait=False, cancel_futures=True)


def run_to_end(main: Coroutine[Any, Any, Result]) -> Result:
    """`asyncio.run`, except that the summary does not wait for a plugin's `to_thread`."""
    on_ctrl_c = signal.getsignal(signal.SIGINT)  # asyncio puts its own there.
    with in_children(lambda: signal.signal(signal.SIGINT, on_ctrl_c)), asyncio.Runner() as runner:
        runner.get_loop().set_default_executor(_Threads(thread_name_prefix="asyncio"))
        return runner.run(main)


def limit_exit(code: int) -> None:
    """When Python comes to wait for threads and processes, it does not do so for long."""

    def watch() -> None:
        time.sleep(_GRACE_S)
        while not (_threads_at_work() or _children()):  # Other tidying up may take its time.
            time.sleep(_GRACE_S / 10)
        print("warning: ending a plugin's threads and processes by force", file=sys.stderr)
        end_at_once(code)

    watcher = threading.Thread(target=watch, name="ftcore-exit", daemon=True)
    # `atexit` would be too late, since it follows that wait.
    threading._register_atexit(watcher.start)  # type: ignore[attr-defined]


def end_at_once(code: int) -> NoReturn:
    try:
        settle_output()
        for child in _children():  # A pool's workers would wait for work for ever.
            child.kill()
    finally:
        os._exit(code)


def _threads_at_work() -> bool:
    return any(not one.daemon for one in threading.enumerate() if one != threading.main_thread())


def _children() -> list[Any]:
    multiprocessing = sys.modules.get("multiprocessing")
    return multiprocessing.active_children() if multiprocessing else []
