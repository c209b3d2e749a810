"""What keeps traffic in after its daemon has gone. It is found in the kernel, by the UDP port."""

import errno
import socket
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from mpathd.config.errors import listed
from mpathd.daemon.host import firewall, netlink, sysctls
from mpathd.daemon.host.kernel import METRIC
from mpathd.daemon.host.netlink import MAIN_TABLE, PROTOCOL, UNREACHABLE, Route

ADVICE = "start the daemon again, or run `mpathd unblock` to give the host its own routing back"


@dataclass
class Leftovers:
    exit: bool = False  # it has the rules or the table of `exit_node`
    closed: bool = False  # and they drop traffic
    routes: list[Route] = field(default_factory=list)  # to learned prefixes

    def blocked(self) -> str:
        """What cannot leave the host, if anything."""
        if self.closed:
            return "all traffic beyond the LAN"
        prefixes = [str(route.network) for route in self.routes]
        return f"traffic for {listed(prefixes)}" if prefixes else ""


def exit_table(port: int) -> int:
    return PROTOCOL << 16 | port


async def find() -> dict[int, Leftovers]:
    """By port, those of running daemons too. It needs no privilege."""
    found = defaultdict[int, Leftovers](Leftovers)
    for route in await netlink.routes(lambda route: True, table=0):
        if route.table >> 16 == PROTOCOL:
            found[route.table & 0xFFFF].exit = True
            found[route.table & 0xFFFF].closed |= route.kind == UNREACHABLE
        elif route.table == MAIN_TABLE and route.kind == UNREACHABLE:
            found[(route.metric - METRIC) & 0xFFFF].routes.append(route)
    for rule in await _rules():
        if rule.table >> 16 == PROTOCOL:
            found[rule.table & 0xFFFF].exit = True
    return dict(found)


def runs(port: int) -> bool:
    """Whether a daemon holds the port."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        try:
            udp.bind(("", port))
        except OSError as error:
            return error.errno == errno.EADDRINUSE
    return False


async def explain() -> list[str]:
    """A sentence for each daemon that has gone and left traffic blocked."""
    return [
        f"{found.blocked()} is blocked, as the daemon on UDP port {port} ended without a stop; "
        + ADVICE
        for port, found in (await find()).items()
        if found.blocked() and not runs(port)
    ]


async def lift(port: int) -> None:
    await lift_exit(port)
    for route in (await find()).get(port, Leftovers()).routes:
        netlink.delete(route)


async def lift_exit(port: int, switched: Iterable[str] = ()) -> None:
    """One daemon has the host's exit. The rules and the firewall's table are its alone."""
    table, rules = exit_table(port), await _rules()
    routes = await netlink.routes(lambda route: True, table)
    tables = {rule.table for rule in rules} - {MAIN_TABLE}
    if tables == {table} or (not tables and (routes or switched)):
        names = {*switched, *await firewall.switched()}
        for rule in reversed(rules):
            netlink.delete(rule)
        if firewall.find("nft"):
            await firewall.remove()
        sysctls.switch_off(names)
    for route in routes:
        netlink.delete(route)


async def _rules() -> list[netlink.Rule]:
    found = [rule for version in netlink.FAMILIES for rule in await netlink.rules(version)]
    return [rule for rule in found if rule.protocol == PROTOCOL]
