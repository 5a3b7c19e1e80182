"""Real-time priority and CPU affinity.

Every call that only Linux has is here, in `loop_memory` or, for files, in `ftcore.files.nameless`.
"""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import Field

from ftcore.base.section import Section

FIFO_POLICY = os.SCHED_FIFO if hasattr(os, "sched_getscheduler") else None
_KERNEL_SETTINGS = Path("/proc/sys/kernel")


class RealtimeSettings(Section):
    """The `realtime` section: what the loop's thread asks of the operating system."""

    priority: int | None = Field(
        default=None,
        ge=0,
        le=99,
        description="SCHED_FIFO priority; 0 for none. Unset, `ftcore serve` tries for 50.",
    )
    cpu: int | None = Field(default=None, ge=0, le=4095, description="The CPU to pin the loop to.")


@dataclass(frozen=True)
class Scheduling:
    """What the loop's thread was really given, as read back from the system."""

    policy: str = "normal"
    priority: int = 0
    cpus: tuple[int, ...] = ()
    refused: tuple[str, ...] = ()

    def __str__(self) -> str:
        text = f"{self.policy} priority {self.priority}" if self.priority else self.policy
        if len(self.cpus) == 1:
            text += f" on CPU {self.cpus[0]}"
        return "; ".join([text, *self.refused])


def usable_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def throttling() -> dict[str, int] | None:
    """Real-time threads may run for `runtime_us` in each `period_us`. None for no known limit."""
    try:
        limit = {
            name: int((_KERNEL_SETTINGS / f"sched_rt_{name}").read_text())
            for name in ("runtime_us", "period_us")
        }
    except (OSError, ValueError):
        return None
    return limit if 0 <= limit["runtime_us"] < limit["period_us"] else None


def request_scheduling(settings: RealtimeSettings) -> Scheduling:
    """Ask on behalf of the calling thread alone, and carry on without whatever is refused."""
    if not hasattr(os, "sched_setaffinity"):
        asked = settings.priority or settings.cpu is not None
        return Scheduling(refused=("this system has no real-time scheduling",) if asked else ())
    refused = []
    if settings.cpu is not None:
        try:
            os.sched_setaffinity(0, {settings.cpu})
        except OSError as error:
            refused.append(f"CPU {settings.cpu} was refused ({error.strerror})")
    if settings.priority:
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(settings.priority))
        except OSError as error:
            refused.append(f"SCHED_FIFO was refused ({error.strerror})")
    policies = {os.SCHED_FIFO: "SCHED_FIFO", os.SCHED_RR: "SCHED_RR"}
    return Scheduling(
        policy=policies.get(os.sched_getscheduler(0), "normal"),
        priority=os.sched_getparam(0).sched_priority,
        cpus=tuple(sorted(os.sched_getaffinity(0))),
        refused=tuple(refused),
    )


@contextlib.contextmanager
def borrowed_scheduling(settings: RealtimeSettings) -> Iterator[Scheduling]:
    """`request_scheduling`, for a thread that has slower work to go back to."""
    with contextlib.ExitStack() as undo:
        if hasattr(os, "sched_setaffinity"):
            before = os.sched_getscheduler(0), os.sched_getparam(0)
            if settings.cpu is not None:
                undo.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
            if settings.priority:
                undo.callback(_try_to_restore, *before)
        yield request_scheduling(settings)


def _try_to_restore(policy: int, parameters: "os.sched_param") -> None:
    with contextlib.suppress(OSError):  # Then the request was refused too.
        os.sched_setscheduler(0, policy, parameters)
