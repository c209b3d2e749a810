"""The nftables table that goes with `exit_node`: what may go round the exit, and DNS."""

import asyncio
import os
import re
import shutil
import socket
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpathd.config.errors import RunError
from mpathd.config.network import IPAddress, IPNetwork
from mpathd.daemon.host import netlink
from mpathd.wire.constants import DNS_PORT

TABLE = "mpathd_exit"
MARK = 0x6D706174  # of packets that take the host's own routes

_EPHEMERAL = 32768  # the first port that Linux gives to a client
_IP = {4: "ip", 6: "ip6"}
_LOCAL = "fib daddr type local"
_NETLINK_NETFILTER, _GROUP = 12, 1 << 6
_NEW_TABLE, *_DELETIONS = (10 << 8 | kind for kind in (0, 2, 5, 8))  # of a table, chain or rule
_REMOVE = f"add table inet {TABLE}\ndelete table inet {TABLE}\n"


class Policy(NamedTuple):
    interface: str
    addresses: Sequence[IPAddress]  # the TUN's
    prefixes: Sequence[IPNetwork]  # the networks behind this node
    resolvers: Sequence[IPAddress] | None  # the exit's addresses; None leaves DNS alone
    dialled: Sequence[tuple[int, int]]  # from `udp_clients`
    switched: Sequence[str]  # the sysctls that were turned on


def find(program: str) -> str | None:
    return shutil.which(program, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")


def udp_clients() -> list[tuple[int, int]]:
    """The remote and local ports of the UDP flows that this host has opened so far."""
    found = set()
    for name in "udp", "udp6":
        with suppress(OSError):
            text = Path("/proc/net", name).read_text()
            for local, remote in re.findall(r": \w+:(\w{4}) \w+:(\w{4}) 01 ", text):
                found.add((int(remote, 16), int(local, 16)))
    return sorted(ports for ports in found if ports[1] >= _EPHEMERAL)


def script(policy: Policy) -> str:
    """Replaces the table in one transaction."""
    tun = f'"{policy.interface}"'
    outside = [
        f'iifname {{ "lo", {tun} }} return',
        *(f"{_IP[address.version]} daddr {address} return" for address in policy.addresses),
        f"{_in_lan('saddr', tun)} return",
    ]
    mark = f"meta mark 0 meta mark set {MARK}"
    reply = f"ct direction reply ct mark {MARK} {mark} accept"
    chains = {
        # A reverse-path check must look for the way back among the host's own routes.
        "early": ["type filter hook prerouting priority -310", *outside, f"{_LOCAL} {mark}"],
        # Only after destination NAT is it known where a packet goes.
        "late": [
            "type filter hook prerouting priority -90",
            f"meta mark {MARK} meta mark set 0",
            reply,
            *outside,
            f"{_LOCAL} {mark} goto inbound",
            f"{_in_lan('daddr', tun)} {mark} goto inbound",
        ],
        "forwarded": [
            "type filter hook forward priority -140",
            f"meta nfproto ipv6 iifname != {tun} oifname != {tun} goto inbound",
        ],
        # Conntrack may meet a connection that this host opened earlier at one of its answers.
        "inbound": [
            f"tcp dport >= {_EPHEMERAL} tcp flags & (syn | ack) != syn return",
            f"udp dport >= {_EPHEMERAL} udp sport < 1024 return",
            *(f"udp sport {far} udp dport {near} return" for far, near in policy.dialled),
            "icmp type echo-reply return",
            "icmpv6 type echo-reply return",
            f"ct direction original ct mark 0 ct mark set {MARK}",
        ],
        "replies": ["type route hook output priority -140", reply],
    }
    if policy.resolvers is not None:
        chains |= _dns(tun, policy.prefixes, policy.resolvers)
    # The kernel keeps this note for whoever clears up after a crash.
    chains |= {f"switched/{name}": [] for name in policy.switched}
    body = "".join(
        f"chain {name} {{\n" + "".join(f"{rule};\n" for rule in rules) + "}\n"
        for name, rules in chains.items()
    )
    return f"{_REMOVE}table inet {TABLE} {{\n{body}}}\n"


def _in_lan(end: str, tun: str) -> str:
    """Not for IPv6, where `fib` may skip `suppress_prefixlength` and so find the default route."""
    return f"meta nfproto ipv4 fib {end} oif exists fib {end} oifname != {tun}"


def _dns(
    tun: str, prefixes: Iterable[IPNetwork], resolvers: Iterable[IPAddress]
) -> dict[str, list[str]]:
    """Queries that would not enter the tunnel go to the exit's relay, or else are refused."""
    port = "meta l4proto { tcp, udp } th dport"
    lans = [prefix for prefix in prefixes if prefix.version == 6]
    passing = f"{port} 53 iifname != {tun} fib daddr type unicast"
    direct = f'oifname != {{ "lo", {tun} }}'
    own = f"{direct} meta mark != {MARK}"
    # 853 is DNS over TLS, which cannot be redirected. Other NAT is the administrator's choice.
    refuse = f"{port} {{ 53, 853 }} ct status & dnat == 0 ct direction original reject"
    relays = [(_IP[x.version], x, f"[{x}]" if x.version == 6 else x) for x in resolvers]
    relayed = [f"{ip} daddr {address} {port} {DNS_PORT}" for ip, address, _ in relays]
    return {
        "relay": [
            f"meta l4proto {{ tcp, udp }} dnat {ip} to {to}:{DNS_PORT}" for ip, _, to in relays
        ],
        "own_queries": ["type nat hook output priority -110", f"{port} 53 {own} goto relay"],
        "lan_queries": [
            "type nat hook prerouting priority -110",
            f"{passing} {_in_lan('saddr', tun)} {_in_lan('daddr', tun)} goto relay",
            *(f"{passing} ip6 saddr {lan} fib daddr oifname != {tun} goto relay" for lan in lans),
        ],
        "query_sources": [
            "type nat hook postrouting priority 90",
            *(f"{match} oifname {tun} masquerade" for match in relayed),
            # A resolver may take its source address from the uplink whose server it asks.
            f"{port} 53 oifname {tun} fib saddr type local masquerade",
        ],
        "own_strays": ["type filter hook output priority -90", f"{own} {refuse}"],
        "lan_strays": [
            "type filter hook forward priority -90",
            *(f"ip6 daddr {lan} return" for lan in lans),
            f"iifname != {tun} {own} {refuse}",
        ],
        "relay_strays": [
            "type filter hook postrouting priority 0",
            *(f"{match} {direct} drop" for match in relayed),
        ],
    }


async def nft(text: str, *options: str) -> str:
    """Run a script, and return its output."""
    program = find("nft")
    if program is None:
        raise RunError("exit_node: needs the program nft; install the package nftables")
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(
        program, *options, "-f", "-", stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.STDOUT
    )
    try:
        said = (await child.communicate(text.encode()))[0].decode(errors="replace")
    except asyncio.CancelledError:
        with suppress(ProcessLookupError):
            child.kill()  # or it might put the table back after a stop has removed it
        await child.wait()
        raise
    if child.returncode:
        raise RunError(f"exit_node: nft refused the table {TABLE}: {said.partition(chr(10))[0]}")
    return said


async def switched() -> list[str]:
    """The sysctls that the table in place names."""
    with suppress(RunError):  # there is none
        return re.findall(r"chain switched/(\S+)", await nft(f"list table inet {TABLE}"))
    return []


async def remove() -> None:
    await nft(_REMOVE)


class Watch:
    """Tells when someone else has taken from the table, as a firewall's restart does."""

    def __init__(self, on_damage: Callable[[], None]) -> None:
        self._damaged = True
        self._on_damage = on_damage
        self._events: socket.socket = netlink.open_socket(_GROUP, _NETLINK_NETFILTER)
        asyncio.get_running_loop().add_reader(self._events, self.damaged)

    def damaged(self) -> bool:
        before = self._damaged
        for event in netlink.events(self._events):
            if event is None:
                self._damaged = True
            elif TABLE.encode() + b"\0" in event[1] and event[0] in (_NEW_TABLE, *_DELETIONS):
                self._damaged = event[0] != _NEW_TABLE
        if self._damaged and not before:
            self._on_damage()
        return self._damaged

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()
