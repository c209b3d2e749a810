"""Starts the emulator's process, and talks to it."""

import os
import pickle
import subprocess
import sys
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from hashlib import sha256
from itertools import chain
from typing import Any, NamedTuple

from mpathd.config.errors import RunError
from mpathd.config.underlay import Conditions
from mpathd.lab.syscalls import die_with_parent


class Cable(NamedTuple):
    """A two-way link between two TUN devices."""

    ends: tuple[int, int]  # their descriptors
    ways: tuple[Conditions, Conditions]  # from the first end, and back
    seed: str


class Counters(NamedTuple):
    """Of one direction. Lost packets count as sent."""

    sent_bytes: int
    sent: int
    overflowed: int
    lost: int
    too_big: int
    waited: float  # seconds from arrival until sent, summed over the packets


def way_arguments(way: Conditions, seed: str) -> dict[str, Any]:
    """What the C module's `Way` takes."""
    times = "delay", "jitter", "jitter_period", "stall", "stall_every"
    steps = zip(way.trace.ends, way.trace.rates, way.trace.delays, strict=True) if way.trace else ()
    return {
        "rate": way.rate,
        "steps": array("d", chain.from_iterable(steps)).tobytes(),
        **{key: round(getattr(way, key) * 1e9) for key in times},
        "loss": way.loss,
        "buffer": way.buffer,
        "mtu": way.mtu,
        "seed": int.from_bytes(sha256(seed.encode()).digest()[:8]),
    }


class Emulator:
    """Each link keeps to its mean rate, and does not stall, until `begin`."""

    def __init__(self, cables: Sequence[Cable]) -> None:
        """Takes over the descriptors, so the devices last as long as the process."""
        descriptors = [end for cable in cables for end in cable.ends]
        self._ways = range(len(descriptors))
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "mpathd.lab.emulator"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=descriptors,
                process_group=0,  # out of the reach of Ctrl-C at the lab's prompt
                preexec_fn=partial(die_with_parent, os.getpid()),
            )
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        self._ask(
            [
                (way_arguments(ways[side], f"{seed} {side}"), ends[side], ends[1 - side])
                for ends, ways, seed in cables
                for side in (0, 1)
            ]
        )

    def begin(self) -> None:
        """Play every trace, and the stalls, from the start."""
        self._call("begin", self._ways)

    def set_rate(self, cable: int, rate: float) -> None:
        self._call("set_rate", (2 * cable, 2 * cable + 1), rate)

    def counters(self) -> list[Counters]:
        """Each cable's first direction, and then its second."""
        return [Counters(*row) for row in self._call("counters", self._ways)]

    def check(self) -> None:
        if self.process.poll() is not None:
            raise self._ended()

    def close(self) -> None:
        self.process.kill()
        with suppress(BrokenPipeError), self.process:
            pass

    def _call(self, method: str, ways: Iterable[int], *arguments: float) -> Any:
        return self._ask((method, ways, arguments))

    def _ask(self, request: object) -> Any:
        assert self.process.stdin and self.process.stdout
        try:
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            raise self._ended() from None

    def _ended(self) -> RunError:
        return RunError(f"the underlay's emulator ended with status {self.process.wait()}")
