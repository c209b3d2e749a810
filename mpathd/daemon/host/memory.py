"""Keeps the resident memory of a long-running daemon flat."""

import ctypes
import gc
import time

_TRIM_INTERVAL = 5.0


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
