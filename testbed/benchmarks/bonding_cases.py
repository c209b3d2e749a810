"""The links and loads of bonding.py. Each link is a scenario's `underlay` table."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from rig import Json

MPATHD, FIRST_LINK, PLAIN, MPTCP = "mpathd", "mpathd-first", "plain", "mptcp"
CONTENDERS = MPATHD, FIRST_LINK, PLAIN, MPTCP


class Case(NamedTuple):
    links: tuple[Json, ...]  # the best one first
    seconds: int = 7  # measured, after the warm-up
    load: Literal["stream", "rival", "fetches"] = "stream"
    streams: int = 1
    congestion: str = "cubic"
    sticky: bool = False
    # Who runs at once: "all", so that they meet the same noise; or, where the CPU would not
    # suffice for that, only the "kernel" contenders, or "none".
    together: Literal["all", "kernel", "none"] = "all"
    tbf: float | None = None  # bit/s; if set, veth pairs at this rate stand in for the emulator

    @property
    def contenders(self) -> tuple[str, ...]:
        """The last is the peer, which the others are set against."""
        if self.load == "fetches":
            return MPATHD, PLAIN, MPTCP, FIRST_LINK
        return (MPATHD, PLAIN, MPTCP) if len(self.links) > 1 else (MPATHD, PLAIN)

    def rounds(self, chosen: Sequence[str]) -> list[list[str]]:
        names = [name for name in self.contenders if name in chosen]
        shared = {"all": names, "kernel": [PLAIN, MPTCP], "none": []}[self.together]
        found = [[name] for name in names if name not in shared]
        return list(filter(None, [*found, [name for name in names if name in shared]]))


def _link(mbit: float, ms: float, **keys: object) -> Json:
    """Its buffer holds a round trip, and at least 100 ms."""
    return {"rate": f"{mbit}Mbit", "delay": f"{ms}ms", "buffer": f"{max(100, 2 * ms)}ms"} | keys


def _radio(trace: str, ms: float) -> Json:
    return {"trace": trace, "delay": f"{ms}ms", "buffer": "300kB", "reverse": {"rate": "10Mbit"}}


def trace_case(files: Sequence[str]) -> Case:
    return Case(tuple(_radio(file, 20 + 5 * n) for n, file in enumerate(files)), seconds=30)


_UNEQUAL = _link(100, 5), _link(50, 20)
CASES = {
    "steady": Case((_link(20, 20),)),
    "jitter": Case((_link(20, 15, jitter="30ms"),)),
    "wander": Case((_link(20, 15, jitter="30ms", jitter_period="200ms"),)),
    "swing": Case((_radio("swing", 20),), seconds=12),
    "stalls": Case((_link(20, 5, stall="300ms", stall_every="3s", buffer="1MB"),), seconds=9),
    "two-swings": Case((_radio("swing", 20), _radio("sway", 25)), seconds=12),
    "unequal": Case(_UNEQUAL, seconds=5, together="kernel"),
    "wide-near": Case((_link(100, 5), _link(20, 25)), seconds=5, together="kernel"),
    "wide-far": Case((_link(100, 25), _link(20, 5)), seconds=5, together="kernel"),
    "lossy": Case((_link(50, 5, loss=0.01), _link(50, 50, loss=0.01))),
    "satellite": Case((_link(20, 10), _link(30, 300)), load="fetches"),
    "rival": Case((_link(50, 5, buffer="40ms"),), seconds=10, load="rival"),
    "sticky": Case(_UNEQUAL, seconds=4, streams=16, sticky=True, together="kernel"),
    "bbr": Case(_UNEQUAL, seconds=5, congestion="bbr", together="kernel"),
    "bbr-wide-near": Case((_link(100, 5), _link(20, 25)), 5, congestion="bbr", together="kernel"),
    "gigabit": Case(({}, {}), seconds=3, together="none", tbf=1e9),
}
