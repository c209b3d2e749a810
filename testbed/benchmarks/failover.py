"""How long silent failures and restarts interrupt traffic, and what a lossy path costs.

Every trial has fresh daemons, so that no link remembers an earlier failure. The exit status is 1
if a figure misses its limit.
"""

import argparse
import re
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from faults import ADDRESS, MIDDLES, Field
from rig import Rig, run_benchmark, wait_for

from mpathd.config.errors import RunError

CAPACITY = 20e6
LONGEST_GAP, LONGEST_RESUME, MOST_LOSS = 0.3, 2.0, 0.02
MEDIAN_BUSY_GAP = 0.08
LOSS_GRACE, LOSS_WINDOW = 5.0, 3.0
CUTS = [("ab",), ("ba",), ("ab", "ba"), ("bz",), ("zb",), ("bz", "zb")]


class Figure(NamedTuple):
    case: str
    value: float
    limit: float
    unit: str  # "ms" or "%"
    note: str = ""

    def __str__(self) -> str:
        scale = 1e3 if self.unit == "ms" else 1e2
        verdict = "within" if self.value <= self.limit else "MISSES"
        return (
            f"{self.case:36} {self.value * scale:7.1f} {self.unit}"
            f"  {verdict} {self.limit * scale:g}  {self.note}"
        )


def renew(field: Field) -> None:
    field.kill()
    field.start()
    field.wait_until_whole()


def start_ping(field: Field) -> subprocess.Popen[str]:
    return field.a.start("ping", "-nD", "-i0.01", ADDRESS["z"])


def replies(ping: subprocess.Popen[str]) -> dict[int, float]:
    """End the ping; return each reply's time on the wall clock, by its number."""
    ping.send_signal(signal.SIGINT)
    found = re.findall(r"\[([\d.]+)\] \d+ bytes from .* icmp_seq=(\d+)", ping.communicate()[0])
    return {int(number): float(at) for at, number in found}


def silent(field: Field, busy: bool) -> Iterator[Figure]:
    for hops in CUTS:
        renew(field)
        with ExitStack() as stack:
            if busy:
                stack.enter_context(field.bulk())
            ping = start_ping(field)
            time.sleep(1.0 if busy else 0.4)
            start = time.time()
            with field.dropping(*hops):
                time.sleep(1.0)
                end, times = time.time(), replies(ping)
        before = [at for at in times.values() if at <= start]
        if not before:
            raise RunError("the ping got no reply before the failure")
        marks = sorted([max(before), *(at for at in times.values() if start < at < end), end])
        lost = max(times) - min(times) + 1 - len(times)
        # ping sleeps in whole ticks of the kernel, so it may be slower than it was asked to be.
        interval = (times[max(times)] - times[min(times)]) / max(max(times) - min(times), 1)
        yield Figure(
            f"silent {' and '.join(map('>'.join, hops))}, {'beside TCP' if busy else 'idle'}",
            max(b - a for a, b in pairwise(marks)),
            LONGEST_GAP,
            "ms",
            f"{lost} pings lost, sent {interval * 1e3:.0f} ms apart",
        )


def busy(field: Field) -> Iterator[Figure]:
    gaps = []
    for figure in silent(field, busy=True):
        gaps.append(figure.value)
        yield figure
    yield Figure("silent, beside TCP: the median", median(gaps), MEDIAN_BUSY_GAP, "ms")


def restarts(field: Field) -> Iterator[Figure]:
    for role, name in ("ingress", "a"), ("transit", "b"), ("egress", "z"):
        renew(field)
        field.kill("cd")  # or traffic would go round the transit node
        wait_for(lambda: field.a.ping(ADDRESS["z"], "-W0.1"), "a reply")
        field.kill(name)
        killed = time.monotonic()
        field.start(name)
        field.nodes[name].wait_for_daemon()
        ready = time.monotonic()
        wait_for(lambda: field.a.ping(ADDRESS["z"], "-W0.03"), "traffic to resume")
        note = f"ready {(ready - killed) * 1e3:.0f} ms after SIGKILL"
        yield Figure(f"restart of the {role}", time.monotonic() - ready, LONGEST_RESUME, "ms", note)


def lossy(field: Field) -> Iterator[Figure]:
    rate, seconds = CAPACITY * len(MIDDLES) / 2, LOSS_GRACE + LOSS_WINDOW
    for hops in ("bz",), ("ab", "ba"):
        renew(field)
        with field.dropping(*hops, percent=50):
            report = field.datagrams("a", "z", "--rate", rate, "--seconds", seconds)
        first = round(report["sent"] * LOSS_GRACE / seconds)
        early = len({number for number in report["intact"] if number < first})
        late = len(set(report["intact"])) - early
        yield Figure(
            f"50% loss {' and '.join(map('>'.join, hops))}, after {LOSS_GRACE:g} s",
            1 - late / (report["sent"] - first),
            MOST_LOSS,
            "%",
            f"{1 - early / first:.1%} before that",
        )


CASES = {
    "idle": lambda field: silent(field, busy=False),
    "busy": busy,
    "restart": restarts,
    "lossy": lossy,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    missed = 0
    with Rig() as rig:
        field = Field(rig, (CAPACITY, CAPACITY, CAPACITY))
        for case in options.cases:
            for figure in CASES[case](field):
                print(figure, flush=True)
                missed += figure.value > figure.limit
    if missed:
        raise RunError(f"{missed} of the figures missed their limits")


if __name__ == "__main__":
    run_benchmark(main)
