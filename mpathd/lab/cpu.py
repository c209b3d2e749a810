"""How busy the host is during a run."""

import os
from pathlib import Path

from mpathd.experiment.trace import HostTrace


def sample_cpu(host: HostTrace, now: float) -> None:
    """Busy is all time that is not idle, on the cores that the lab may use.

    The kernel times idleness exactly but only samples work on its tick, and so can miss work
    that runs on a timer of its own, as paced traffic does.
    """
    cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    idle = [int(row[4]) + int(row[5]) for row in rows if row and row[0] in cores]
    host.total.add(now, now * len(idle))
    host.busy.add(now, now * len(idle) - sum(idle) / os.sysconf("SC_CLK_TCK"))
