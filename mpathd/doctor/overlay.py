"""What an overlay across other people's networks needs: encryption, and a way through its exit.

The firewall and the routes are those of the network namespace that this process is in.
"""

import asyncio
import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from ipaddress import ip_address

from mpathd.config.errors import listed, shown
from mpathd.config.network import IPAddress, IPNetwork, covers, default_routes
from mpathd.daemon.host import firewall, leftovers, netlink, sysctls
from mpathd.doctor import rulesets
from mpathd.doctor.findings import Finding, advised
from mpathd.doctor.rulesets import Packet
from mpathd.wire.constants import DNS_PORT

_WORLD = {4: ip_address("198.51.100.77"), 6: ip_address("2001:db8:77::77")}  # nothing is sent there
_HTTPS = 443
_GUIDE = "docs/guides/overlay.md"


def encryption(
    encrypted: Mapping[str, bool], elsewhere: Sequence[Sequence[str]] | None = None
) -> Iterator[Finding]:
    """`encrypted` goes by this node's links. `elsewhere` has the ends of the others' clear ones."""
    clear = [name for name, is_encrypted in encrypted.items() if not is_encrypted]
    clear += [f"between {shown(one)} and {shown(other)}" for one, other in elsewhere or ()]
    if clear:
        message = f"in the clear, so anyone on the way can read and inject: {listed(clear, 20)}"
        fix = "unless the underlay is trusted, take out encrypt = false at both ends"
        yield Finding("encryption", "warning", message, fix)
    elif encrypted:
        whose = "this node" if elsewhere is None else "the mesh"
        yield Finding("encryption", "ok", f"every link of {whose} is encrypted")


def blocks() -> Iterator[Finding]:
    for text in asyncio.run(leftovers.explain()):
        yield advised("blocked", "fault", text, leftovers.ADVICE)


def exit_firewall(
    tun: str,
    addresses: Sequence[IPAddress],
    prefixes: Iterable[IPNetwork],
    clients: Sequence[IPNetwork],
) -> Iterator[Finding]:
    """Whether an exit's firewall lets what comes from `clients` out to the world, and back."""
    tables = rulesets.read()
    if tables is None:
        message = "this node is an exit, and its firewall cannot be read without root and nft"
        yield Finding("masquerade", "warning", message, "run this as root")
        return
    dropped: dict[str, Finding] = {}
    untranslated: list[IPNetwork] = []
    for version in sorted({prefix.version for prefix in default_routes(prefixes)}):
        route = netlink.route_to(_WORLD[version])
        if route is None:
            message = f"this node offers an exit for IPv{version}, and has no default route"
            yield Finding(
                "exit", "warning", message, "add one, or take the offer out of `prefixes`"
            )
            continue
        uplink = socket.if_indextoname(route.interface) if route.interface else ""
        own = next((address for address in addresses if address.version == version), None)
        for client in (client for client in clients if client.version == version):
            source = client[min(client.num_addresses - 1, 2)]
            out = Packet(tun, uplink, source, _WORLD[version], "tcp", _HTTPS, "new")
            if not rulesets.may_translate(tables, out):
                untranslated.append(client)
            trials = [
                ("forward", out, "what clients send"),
                ("forward", out.reply(), "replies to clients"),
            ]
            if own:
                query = Packet(tun, "", source, own, "udp", DNS_PORT, "new")
                trials.append(("input", query, f"clients' DNS queries, to port {DNS_PORT}"))
            for hook, packet, what in trials:
                if chain := rulesets.dropper(tables, hook, packet):
                    dropped.setdefault(hook, _dropped(chain, what, tun))
    yield from dropped.values()
    if untranslated:
        message = f"the firewall has no rule for source NAT that covers {listed(untranslated)}"
        fix = f"add the one in {_GUIDE}, unless the network beyond has a route back to them"
        yield Finding("masquerade", "warning", message, fix)
    elif clients:
        yield Finding("masquerade", "ok", f"source NAT covers {listed(clients)}")


def _dropped(chain: rulesets.Chain, what: str, tun: str) -> Finding:
    message = f"{chain.name} drops {what}"
    if any((rule.jump or "").startswith("DOCKER") for rule in chain.rules):
        fix = f"run `iptables -I DOCKER-USER -i {tun} -j ACCEPT`, and the same with -o for -i"
        return Finding(str(chain.hook), "fault", f"{message}, under Docker's policy", fix)
    fix = f"accept there what comes in on {tun}, and the replies; no other table can overrule it"
    return Finding(str(chain.hook), "fault", message, fix)


def exit_client(
    tun: str, addresses: Sequence[IPAddress], prefixes: Sequence[IPNetwork]
) -> Iterator[Finding]:
    """A gateway's LANs enter the tunnel, and their replies find the way only to `prefixes`."""
    if firewall.find("nft") is None:
        yield Finding("exit", "fault", "`exit_node` needs the program nft", "install nftables")
        return
    routes = asyncio.run(netlink.routes(lambda route: route.is_lan or not route.prefix[1]))
    uplinks = {route.interface for route in routes if not route.is_lan}
    versions = sysctls.forwarded() & {address.version for address in addresses}
    tables = rulesets.read() or []
    for route in routes:
        lan = route.network
        if route.interface in uplinks or lan.version not in versions or lan.is_link_local:
            continue
        device = socket.if_indextoname(route.interface)
        out = Packet(device, tun, lan[-1], _WORLD[lan.version], "tcp", _HTTPS, "new")
        announced = any(covers(prefix, lan) for prefix in prefixes)
        if device != tun and not announced and not rulesets.may_translate(tables, out):
            message = f"the exit has no way back to {lan} on {device}, so its hosts are cut off"
            yield Finding("lan", "warning", message, f'add "{lan}" to `prefixes`')
