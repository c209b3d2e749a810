"""Sets up the kernel's MPTCP in the caller's namespace, as `ip mptcp` would."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyroute2 import NetlinkError
from pyroute2.netlink.generic.mptcp import MPTCP

from mpathd.config.errors import RunError

_SWITCH = Path("/proc/sys/net/mptcp/enabled")
_MOST_SUBFLOWS = 8  # the kernel's limit
_SIGNAL = 1


def require() -> None:
    if not _SWITCH.exists():
        raise RunError(
            "mptcp: this kernel has no MPTCP; it needs Linux 5.6 or later, with CONFIG_MPTCP"
        )


def enable() -> None:
    """Allow a subflow to every address that the other end announces."""
    _SWITCH.write_text("1")
    with _path_manager() as manager:
        manager.limits("set", subflows=_MOST_SUBFLOWS, add_addr_accepted=_MOST_SUBFLOWS)


def announce(number: int, address: str, usable: bool) -> None:
    """Offer an address or withdraw it, as a network manager does when its link comes and goes."""
    with _path_manager() as manager:
        if usable:
            manager.endpoint("add", id=number, addr=address, flags=_SIGNAL)
        else:
            manager.endpoint("del", id=number)


@contextmanager
def _path_manager() -> Iterator[Any]:
    try:
        with MPTCP() as manager:
            yield manager
    except NetlinkError as error:
        raise RunError(f"mptcp: the kernel refused to set up subflows: {error}") from None
