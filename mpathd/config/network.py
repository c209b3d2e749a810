"""Addresses, prefixes, ports and protocols as they are written in a node file."""

import ipaddress
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Annotated, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
)

from mpathd.config.errors import shown, suggest

IPAddress = ipaddress.IPv4Address | ipaddress.IPv6Address
IPInterface = ipaddress.IPv4Interface | ipaddress.IPv6Interface
IPNetwork = ipaddress.IPv4Network | ipaddress.IPv6Network
T = TypeVar("T")

_LONGEST_HOST_NAME = 254
_LARGEST_SITE = {4: 1 << 24, 6: 1 << 112}  # a /8 and a /16
_PRIVATE = [
    ipaddress.ip_network(text)
    for text in (
        *("10.0.0.0/8", "100.64.0.0/10", "172.16.0.0/12", "192.168.0.0/16", "224.0.0.0/3"),
        *("fc00::/7", "ff00::/8"),
    )
]

PROTOCOLS = {
    "icmp": 1,
    "tcp": 6,
    "udp": 17,
    "dccp": 33,
    "gre": 47,
    "esp": 50,
    "ah": 51,
    "icmpv6": 58,
    "sctp": 132,
}


def _parse(value: object, parser: Callable[[str], T], example: str) -> T:
    text = str(value).strip()
    if "%" in text:
        raise ValueError(f"{shown(value)} has a zone; use a global or unique local address")
    try:
        return parser(text)
    except ValueError:
        raise ValueError(f"{shown(value)} is not {example}") from None


def _check_unicast(address: IPAddress) -> None:
    if address.is_multicast or address.is_unspecified or str(address) == "255.255.255.255":
        raise ValueError(f"{address} is not the address of one host")
    if isinstance(address, ipaddress.IPv6Address):
        if address.ipv4_mapped:
            raise ValueError(f'{address} is an IPv4 address; write "{address.ipv4_mapped}"')
        if address.is_link_local:
            raise ValueError(f"{address} is link-local; use a global or unique local address")


def _address(value: object) -> IPAddress:
    example = 'an IP address such as "10.0.1.2", without a host name, port or prefix length'
    address = _parse(value, ipaddress.ip_address, example)
    _check_unicast(address)
    return address


def _remote(value: object) -> IPAddress | str:
    text = str(value).strip()
    # No top-level domain is a number, so "10.0.1" is a mistyped address and no name.
    if not isinstance(value, str) or re.search(r"[:/%]|(^|\.)[0-9]*\.?$", text.removesuffix(".")):
        example = 'an IP address such as "10.0.1.2" or a host name, with no port or prefix length'
        _check_unicast(address := _parse(value, ipaddress.ip_address, example))
        return address
    with suppress(UnicodeError):
        name = text.encode("idna").decode().lower() if len(text) <= _LONGEST_HOST_NAME else ""
        if re.fullmatch(r"(?:(?!-)[a-z0-9_-]{1,63}(?<!-)(?:\.|$))+", name):
            return name
    raise ValueError(f'{shown(value)} is not an IP address or a host name such as "example.org"')


def _interface(value: object) -> IPInterface:
    interface = _parse(value, ipaddress.ip_interface, 'an address such as "10.200.0.1/32"')
    _check_unicast(interface.ip)
    if interface.ip.is_loopback:
        raise ValueError(f"{interface.ip} is a loopback address, which other nodes cannot reach")
    return interface


def _prefix(value: object) -> IPNetwork:
    interface = _parse(value, ipaddress.ip_interface, 'a prefix such as "192.0.2.0/24"')
    if interface.ip != interface.network.network_address:
        raise ValueError(f'{shown(value)} has host bits set; did you mean "{interface.network}"?')
    return interface.network


def _protocol(value: object) -> object:
    if not isinstance(value, str):
        return value
    name = value.strip().lower()
    if re.fullmatch("[0-9]{1,3}", name):
        return int(name)
    if name not in PROTOCOLS:
        raise ValueError(f"unknown protocol {shown(value)}{suggest(name, PROTOCOLS)}")
    return PROTOCOLS[name]


def _port_range(value: object) -> tuple[int, int]:
    text = "-".join(map(str, value)) if isinstance(value, tuple) else str(value)
    match = re.fullmatch("([0-9]{1,5})(?: *[-\u2013] *([0-9]{1,5}))?", text.strip())
    if match is None:
        raise ValueError(f'{shown(value)} is not a port or a range such as "5000-5010"')
    low, high = int(match[1]), int(match[2] or match[1])
    if not low <= high <= 65535:
        raise ValueError(f"{shown(value)}: ports go up to 65535, and a range starts with the lower")
    return low, high


def _dump_ports(ports: tuple[int, int]) -> int | str:
    return ports[0] if ports[0] == ports[1] else f"{ports[0]}-{ports[1]}"


def split_endpoint(text: str) -> tuple[str, int]:
    """Split "host:port" or "[v6]:port"."""
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([A-Za-z0-9.-]{1,253})):([0-9]{1,5})", text)
    if match is None or not 1 <= int(match[3]) <= 65535:
        raise ValueError(f'{shown(text)} is not "host:port", "[IPv6 address]:port" or "off"')
    host = match[1] or match[2]
    if match[1] or re.fullmatch("[0-9.]+", host):
        _parse(host, ipaddress.ip_address, "an IP address")
    return host, int(match[3])


def _endpoint(text: str) -> str:
    if text != "off":
        split_endpoint(text)
    return text


def _device(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}", name) or name in ("all", "default"):
        raise ValueError(
            f"{shown(name)} is not an interface name: 1 to 15 letters, digits, '_', '-' or '.'"
        )
    return name


TEXT = WithJsonSchema({"type": "string"})
_NUMBER_OR_TEXT = WithJsonSchema({"type": ["integer", "string"]})
AS_TEXT = PlainSerializer(lambda value: str(value), return_type=str)

Address = Annotated[IPAddress, PlainValidator(_address), AS_TEXT, TEXT]
Remote = Annotated[IPAddress | str, PlainValidator(_remote), AS_TEXT, TEXT]
Interface = Annotated[IPInterface, PlainValidator(_interface), AS_TEXT, TEXT]
Prefix = Annotated[IPNetwork, PlainValidator(_prefix), AS_TEXT, TEXT]
Port = Annotated[int, Field(strict=True, ge=1, le=65535)]
PortRange = Annotated[
    tuple[int, int], PlainValidator(_port_range), PlainSerializer(_dump_ports), _NUMBER_OR_TEXT
]
Protocol = Annotated[
    int, Field(strict=True, ge=0, le=255), BeforeValidator(_protocol), _NUMBER_OR_TEXT
]
Endpoint = Annotated[str, AfterValidator(_endpoint)]
Device = Annotated[str, AfterValidator(_device)]


def default_routes(prefixes: Iterable[IPNetwork]) -> set[IPNetwork]:
    """Those of one node's prefixes that amount to a default route, such as its two halves.

    They are the widest of its public ones, as far as those add up to more than any site has.
    """
    found: set[IPNetwork] = set()
    room = dict(_LARGEST_SITE)
    for prefix in sorted(set(prefixes), key=lambda x: (x.num_addresses, int(x.network_address))):
        if not any(covers(block, prefix) for block in _PRIVATE):
            room[prefix.version] -= prefix.num_addresses
            if room[prefix.version] < 0:
                found.add(prefix)
    return found


def covers(outer: IPNetwork, inner: IPNetwork) -> bool:
    return outer.prefixlen <= inner.prefixlen and inner.network_address in outer
