"""The monotonic clock for compiled code. It is the one behind `time.monotonic_ns` on Linux."""

import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ftcore.base.scheduling import FIFO_POLICY
from ftcore.compiled.jit import intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_TIMESPEC = ir.LiteralStructType([_INT64, _INT64])
_NS_PER_S = _INT64(10**9)


def _call_libc(builder: Any, name: str, *arguments: Any) -> Any:
    prototype = ir.FunctionType(_INT32, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _read_clock(builder: Any, clock: int) -> Any:
    timespec = cgutils.alloca_once(builder, _TIMESPEC)
    _call_libc(builder, "clock_gettime", _INT32(clock), timespec)
    seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
    return builder.add(builder.mul(seconds, _NS_PER_S), nanoseconds)


@intrinsic
def now_ns(typing_context: Any) -> Any:
    """now_ns(): CLOCK_MONOTONIC in nanoseconds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _read_clock(builder, time.CLOCK_MONOTONIC)

    return types.int64(), emit


@intrinsic
def other_threads_ns(typing_context: Any) -> Any:
    """other_threads_ns(): the processor time that the rest of this process has used."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = _read_clock(builder, time.CLOCK_THREAD_CPUTIME_ID)
        return builder.sub(_read_clock(builder, time.CLOCK_PROCESS_CPUTIME_ID), own)

    return types.int64(), emit


@intrinsic
def sleep_ns(typing_context: Any, duration: Any) -> Any:
    """sleep_ns(duration): sleep for about this long. A signal may end it early."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.sdiv(arguments[0], _NS_PER_S), builder.srem(arguments[0], _NS_PER_S)]
        timespec = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, parts))
        _call_libc(builder, "nanosleep", timespec, timespec.type(None))
        return context.get_dummy_value()

    return types.none(types.int64), emit


@intrinsic
def yield_cpu(typing_context: Any) -> Any:
    """yield_cpu(): in a spin under SCHED_FIFO, let a thread of the same priority run.

    Any other thread spins on: it is preempted anyway, and a yield would cost it milliseconds.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if FIFO_POLICY is not None:
            policy = _call_libc(builder, "sched_getscheduler", _INT32(0))
            with builder.if_then(builder.icmp_signed("==", policy, _INT32(FIFO_POLICY))):
                _call_libc(builder, "sched_yield")
        return context.get_dummy_value()

    return types.none(), emit
