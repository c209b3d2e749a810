"""Sets up the kernel's MPTCP in the caller's namespace, as `ip mptcp` would."""

from collections.abc import Sequence
from pathlib import Path

from pyroute2 import NetlinkError
from pyroute2.netlink.generic.mptcp import MPTCP

from mpathd.config.errors import RunError

_SWITCH = Path("/proc/sys/net/mptcp/enabled")
_MOST_SUBFLOWS = 8  # the kernel's limit
_SIGNAL = 1
# The defaults guard against middleboxes, and so take a link's outage for one.
_SETTINGS = {
    "add_addr_timeout": 1,  # or a lost announcement leaves a path unused for two minutes
    "blackhole_timeout": 0,  # or lost SYNs turn MPTCP off for an hour
    "syn_retrans_before_tcp_fallback": 128,  # the most; or the third repeat of a SYN is plain TCP's
}


def require() -> None:
    if not _SWITCH.exists():
        raise RunError(
            "mptcp: this kernel has no MPTCP; it needs Linux 5.6 or later, with CONFIG_MPTCP"
        )


def set_up(announced: Sequence[str] = ()) -> None:
    """Allow a subflow to every address that the other end announces, and announce these.

    They stay announced while their paths are down: a subflow that waits comes back by itself, but
    a connection that has lost its last one never does.
    """
    _SWITCH.write_text("1")
    for name, value in _SETTINGS.items():
        if (setting := _SWITCH.with_name(name)).exists():  # each came with the guard that it sets
            setting.write_text(str(value))
    try:
        with MPTCP() as manager:
            manager.limits("set", subflows=_MOST_SUBFLOWS, add_addr_accepted=_MOST_SUBFLOWS)
            for number, address in enumerate(announced, 1):
                manager.endpoint("add", id=number, addr=address, flags=_SIGNAL)
    except NetlinkError as error:
        raise RunError(f"mptcp: the kernel refused to set up subflows: {error}") from None


def fallbacks() -> int:
    """How many connections have become plain TCP."""
    lines = Path("/proc/thread-self/net/netstat").read_text().splitlines()
    names, counts = (line.split() for line in lines if line.startswith("MPTcpExt:"))
    return sum(
        int(count)
        for name, count in zip(names, counts, strict=True)
        if "Fallback" in name or name in ("MPCapableSYNTXDrop", "MPCapableSYNTXDisabled")
    )
