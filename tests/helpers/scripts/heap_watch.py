"""The `ftcore` command, with a line in its log every 10 s on what its heaps hold. Needs glibc."""

import ctypes
import runpy
import sys
import threading
import time

FIELDS = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


class MallInfo(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in FIELDS.split()]


def watch():
    mallinfo2 = ctypes.CDLL(None).mallinfo2
    mallinfo2.restype = MallInfo
    while True:
        time.sleep(10)
        heap = mallinfo2()
        used_mb, free_mb = (heap.uordblks + heap.hblkhd) / 2**20, heap.fordblks / 2**20
        print(f"heap {used_mb:.1f} {free_mb:.1f} {sys.getallocatedblocks()}", file=sys.stderr)


if __name__ == "__main__":
    threading.Thread(target=watch, daemon=True).start()
    runpy.run_module("ftcore", run_name="__main__")
