"""Keeps the memory of a long-running daemon flat, and to itself."""

import ctypes
import gc
import time

_TRIM_INTERVAL = 5.0
_PR_SET_DUMPABLE = 4


def forbid_dumps() -> None:
    """A core dump would hold the keys, and RLIMIT_CORE does not stop one that goes to a pipe."""
    ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0))


def settle() -> None:
    """Call once, when start-up is over."""
    # What start-up loaded stays for good, and a collection that walked it would delay a tick.
    gc.freeze()
    # Netlink messages and closed connections are cycles. By default, megabytes of them would
    # gather between full collections.
    gc.set_threshold(700, 1, 1)
    # Socket reads take large buffers and shrink them, which leaves holes all over glibc's heap.
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    due = 0.0

    def after_collection(phase: str, info: dict[str, int]) -> None:
        nonlocal due
        if trim and phase == "stop" and time.monotonic() >= due:
            due = time.monotonic() + _TRIM_INTERVAL
            trim(ctypes.c_size_t(0))

    gc.callbacks.append(after_collection)
