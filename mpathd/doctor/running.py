"""What a running daemon says of itself. It may have another user and network than this process."""

from collections.abc import Iterator
from ipaddress import ip_address, ip_interface, ip_network
from typing import Any

from mpathd.config.errors import shown
from mpathd.daemon.faults import describe_faults
from mpathd.doctor.findings import Finding, answered, host_warning, link_fault, link_mtu, offloads
from mpathd.doctor.overlay import encryption, exit_client, exit_firewall

Json = dict[str, Any]


def check_daemon(
    status: Json, links: list[Json], routes: list[Json], wants_offloads: bool
) -> Iterator[Finding]:
    running = f"{shown(status['name'])} runs mpathd {status['version']}"
    yield Finding("daemon", "ok", running)
    yield Finding("tun", "ok", f"{status['interface']} exists, with MTU {status['mtu']}")
    for text in status["warnings"]:
        yield host_warning(text)
    for failure in status["failures"]:
        fix = "correct the law and reload, or choose another with `mpathd set controller=NAME`"
        yield Finding("controller", "fault", failure, fix)
    for text in describe_faults(status):
        yield Finding("daemon", "warning", text, "report it, with the traceback")
    if wants_offloads:
        # Those of UDP belong to the links' sockets, of which there may be none.
        connected = any(link["state"] != "down" for link in links)
        granted = status["offloads"].items()
        yield offloads({name: on for name, on in granted if connected or name in ("tso", "uso")})
    elsewhere = [ends for ends in status["clear_links"] if status["name"] not in ends]
    yield from encryption({link["name"]: link["encrypted"] for link in links}, elsewhere)
    yield from _exit(status, routes)
    for link in links:
        yield from _link(link, status["mtu"])


def _exit(status: Json, routes: list[Json]) -> Iterator[Finding]:
    addresses = [ip_interface(text).ip for text in status["addresses"]]
    prefixes = list(map(ip_network, status["prefixes"]))
    if status["is_exit"]:
        clients = [ip_network(route["prefix"]) for route in routes if route["installed"]]
        yield from exit_firewall(status["interface"], addresses, prefixes, clients)
    if state := status["exit"]:
        if "tunnel" in state.values():
            ways = ", ".join(f"{kind}={way}" for kind, way in state.items())
            yield Finding("exit", "ok", f"{shown(status['exit_node'])}: {ways}")
        yield from exit_client(status["interface"], addresses, prefixes)


def _link(link: Json, inner: int) -> Iterator[Finding]:
    name, reason = link["name"], link["reason"]
    if link["cause"]:
        yield link_fault(name, link["cause"], reason)
        return
    if link["state"] == "degraded":
        fix = "look for loss or outages in the underlay; the link returns to use by itself"
        yield Finding(f"link {name}", "warning", reason, fix)
    elif reason:
        yield Finding(f"link {name}", "warning", reason, "run the same controller on both nodes")
    else:
        yield answered(name, link["peer"], link["rtt_s"])
    version, encrypted = ip_address(link["remote"]).version, link["encrypted"]
    yield link_mtu(name, "the link", link["mtu"], version, inner, encrypted)
