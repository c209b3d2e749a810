"""The host's settings that would drop this node's traffic without a word."""

import socket
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from mpathd.config.node import LinkConfig, NodeConfig
from mpathd.daemon.host import netlink

_SYSCTLS = Path("/proc/sys/net")
_FORWARDING = {4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding"}
# The first is for rp_filter. With the others the host answers callers while the exit is down.
_MARK_SWITCHES = (
    *("ipv4/conf/all/src_valid_mark", "ipv4/tcp_fwmark_accept"),
    *("ipv4/fwmark_reflect", "ipv6/fwmark_reflect"),
)
_RP_FILTER, _SRC_VALID_MARK = 8, 24


def warnings(interface: str, config: NodeConfig) -> list[str]:
    """Each starts with the setting that it is about: "forwarding" or "rp_filter"."""
    found = []
    versions = {prefix.version for prefix in config.prefixes}
    for version in sorted(versions - forwarded()):
        found.append(
            f"forwarding: it is off for IPv{version}, so hosts in `prefixes` are cut off; "
            f"run `sysctl -w net.{_FORWARDING[version].replace('/', '.')}=1`"
        )
    strict = []
    if _filter(interface) == 1:
        strict.append(f"drops packets whose source is not routed through {interface}")
    for name, link in config.named_links().items():
        if link.device and _filter(link.device) == 1:
            strict.append(
                f"drops what link {name} receives on {link.device} "
                "while the best route leaves by another interface"
            )
        elif _off_route(link, config) and any(_filter(x) == 1 for _, x in socket.if_nameindex()):
            strict.append(
                f"may drop what link {name} receives, "
                f"as the route to {link.remote} does not start at {link.local}"
            )
    advice = "run `sysctl -w net.ipv4.conf.all.rp_filter=2`"
    return found + [f"rp_filter: strict reverse-path filtering {x}; {advice}" for x in strict]


def forwarded() -> set[int]:
    """The IP versions for which forwarding is not off."""
    return {version for version, name in _FORWARDING.items() if _sysctl(name) != 0}


def has_ipv6() -> bool:
    return (_SYSCTLS / "ipv6").exists()


def loosen_filter(interface: str) -> None:
    # The larger of "all" and the interface's value applies. Where both are 0, 2 would tighten.
    if _filter(interface) == 1:
        netlink.set_ipv4_conf(socket.if_nametoindex(interface), _RP_FILTER, 2)


def heed_marks() -> list[str]:
    """Make a packet's mark count for the way back to its sender. Returns what was turned on."""
    switched = [name for name in _MARK_SWITCHES if _sysctl(name) == 0 and _write(name, 1)]
    if _sysctl(_MARK_SWITCHES[0]) == 0:  # a container's /proc/sys is read-only
        for index, interface in socket.if_nameindex():
            if _sysctl(f"ipv4/conf/{interface}/src_valid_mark") == 0:
                with suppress(OSError):  # it has gone meanwhile
                    netlink.set_ipv4_conf(index, _SRC_VALID_MARK, 1)
    return switched


def switch_off(names: Iterable[str]) -> None:
    for name in set(names).intersection(_MARK_SWITCHES):
        _write(name, 0)


def _write(name: str, value: int) -> bool:
    try:
        (_SYSCTLS / name).write_text(str(value))
    except OSError:
        return False
    return True


def _sysctl(name: str) -> int | None:
    try:
        return int((_SYSCTLS / name).read_text())
    except (OSError, ValueError):
        return None


def _filter(interface: str) -> int:
    """The reverse-path filter in force: 0 none, 1 strict, 2 loose."""
    return max(_sysctl(f"ipv4/conf/{name}/rp_filter") or 0 for name in ("all", interface))


def _off_route(link: LinkConfig, config: NodeConfig) -> bool:
    """Whether the host would reach an IPv4 neighbour from another address than `local`."""
    if config.exit_node or not (link.local and link.local.version == 4 and link.address):
        return False
    # Connecting a datagram socket looks the route up and sends nothing.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        if probe.connect_ex((str(link.remote), 9)) != 0:
            return False
        return bool(probe.getsockname()[0] != str(link.local))
