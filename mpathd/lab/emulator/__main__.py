"""The emulator's process. It answers the pickled requests of `Emulator`, until its input ends."""

import os
import pickle
import sys
import time
from contextlib import suppress

from mpathd.lab.emulator._emulator import Way, pump

_NICENESS = -10  # as that of the daemons' packet threads


def main() -> None:
    with suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, 0, _NICENESS)
    requests = sys.stdin.buffer
    routes = [(Way(**keys), source, sink) for keys, source, sink in pickle.load(requests)]
    reply: object = None
    while True:
        pickle.dump(reply, sys.stdout.buffer)
        sys.stdout.flush()
        pump(routes, requests.fileno())
        method, numbers, arguments = pickle.load(requests)
        now = time.monotonic_ns()
        reply = [getattr(routes[number][0], method)(now, *arguments) for number in numbers]


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        main()
