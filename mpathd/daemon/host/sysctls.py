"""The host's settings that would drop this node's traffic without a word."""

import socket
from contextlib import suppress
from pathlib import Path

from mpathd.config.node import LinkConfig, NodeConfig

_SYSCTLS = Path("/proc/sys/net")


def warnings(interface: str, config: NodeConfig) -> dict[str, str]:
    """Each warning, with the setting that it is about: "forwarding" or "rp_filter"."""
    found = {}
    versions = {prefix.version for prefix in config.prefixes}
    for version, name in (4, "ipv4/ip_forward"), (6, "ipv6/conf/all/forwarding"):
        if version in versions and _sysctl(name) == 0:
            text = (
                f"IPv{version} forwarding is off, so hosts in `prefixes` are cut off; "
                f"run `sysctl -w net.{name.replace('/', '.')}=1`"
            )
            found[text] = "forwarding"
    if _filter(interface) == 1:
        text = (
            "strict reverse-path filtering drops packets whose source is not routed through "
            f"{interface}; run `sysctl -w net.ipv4.conf.all.rp_filter=2`"
        )
        found[text] = "rp_filter"
    for name, link in config.named_links().items():
        if link.device and _filter(link.device) == 1:
            text = (
                f"link {name}: strict reverse-path filtering drops what comes in on {link.device} "
                "while the best route leaves by another interface; "
                "run `sysctl -w net.ipv4.conf.all.rp_filter=2`"
            )
            found[text] = "rp_filter"
        elif (
            not config.exit_node
            and _off_route(link)
            and any(_filter(other) == 1 for _, other in socket.if_nameindex())
        ):
            text = (
                f"link {name}: the route to {link.remote} does not start at {link.local}, so "
                "strict reverse-path filtering may drop what the neighbour sends; "
                "run `sysctl -w net.ipv4.conf.all.rp_filter=2`"
            )
            found[text] = "rp_filter"
    return found


def loosen_filter(interface: str) -> None:
    # The larger of "all" and the interface's value applies. Where both are 0, 2 would tighten.
    if _filter(interface) == 1:
        with suppress(OSError):
            (_SYSCTLS / "ipv4/conf" / interface / "rp_filter").write_text("2")


def _sysctl(name: str) -> int | None:
    try:
        return int((_SYSCTLS / name).read_text())
    except (OSError, ValueError):
        return None


def _filter(interface: str) -> int:
    """The reverse-path filter in force: 0 none, 1 strict, 2 loose."""
    return max(_sysctl(f"ipv4/conf/{name}/rp_filter") or 0 for name in ("all", interface))


def _off_route(link: LinkConfig) -> bool:
    """Whether the host would reach an IPv4 neighbour from another address than `local`."""
    if link.local is None or link.local.version != 4 or link.address is None:
        return False
    # Connecting a datagram socket looks the route up and sends nothing.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        if probe.connect_ex((str(link.remote), 9)) != 0:
            return False
        return bool(probe.getsockname()[0] != str(link.local))
