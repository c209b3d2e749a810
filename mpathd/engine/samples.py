"""What the engine reports. Times are seconds on the monotonic clock; counters only grow."""

import struct
from ipaddress import IPv6Address
from typing import NamedTuple

from mpathd.config.network import IPAddress
from mpathd.controllers.interface import Hop

_HOP = struct.Struct("!6fx?")
ORIGIN = struct.Struct("!16s16sH")


class Origin(NamedTuple):
    """Where a datagram came from, and to which of this host's addresses."""

    remote: IPAddress
    local: IPAddress | None
    port: int

    @classmethod
    def unpack(cls, data: bytes) -> "Origin":
        remote, local, port = ORIGIN.unpack_from(data)
        return cls(_address(remote), _address(local) if any(local) else None, port)


def _address(packed: bytes) -> IPAddress:
    address = IPv6Address(packed)
    return address.ipv4_mapped or address


class LinkSample(NamedTuple):
    """Bytes are those of outer IP packets."""

    tag: int
    up: bool  # it has a cookie, and each end hears the other
    hears: bool  # this end hears the peer
    stalled: bool  # it is up, but has been silent for unusually long
    peer_backup: bool  # the peer's file makes it a backup
    keyed: bool  # it is encrypted, and has a key to send with
    active: bool  # data was queued on it in the last second
    gso: bool
    gro: bool
    error: int  # the errno of the last send, or 0
    peer_version: int  # of the last datagram in another version of the header, or 0
    moves: int  # how often fresh sealed datagrams have come from a new origin
    downs: int
    tx_bytes: int
    tx_packets: int
    rx_bytes: int
    rx_packets: int
    arrived_bytes: int  # offered to the queue
    dropped_bytes: int
    drops: int
    backlog_bytes: int
    waits: int  # packets that left the queue
    # From heartbeats: bytes sent up to the last one echoed, and how many of them arrived.
    confirmed_sent: int
    confirmed_received: int
    masses: tuple[float, ...]  # per price slot: the integral over time of the paths' mass
    waited: float  # the sum of the queue delays of `waits`
    queue_delay: float  # now
    rtt: float  # of the last heartbeat, which skips the link's own queue; 0 if unknown
    lag: float  # the longest that probes stated in the last second or two
    key_age: float  # of the key that it sends with
    pace: float  # the least time between heartbeats, if the peer finds the link thin; else 0


class PathSample(NamedTuple):
    """Counters start at 0 when the path is put in its slot."""

    slot: int
    sent_bytes: int = 0  # outer
    confirmed_bytes: int = 0  # inner bytes sent before the last probe that was answered
    delivered_bytes: int = 0  # those of them that arrived
    replies: int = 0
    marks: int = 0  # congested links, as the last probe found them
    records: bytes = b""
    rtt: float = 0.0

    def hops(self) -> list[Hop]:
        """One record per link from the last probe; none before the first reply."""
        return list(map(Hop._make, _HOP.iter_unpack(self.records)))


class FlowSample(NamedTuple):
    """Bytes are outer ones: packets that wait count the overhead that they will have."""

    flow: int
    active: bool  # it was offered a packet in the last second, or has a backlog
    offered_bytes: int
    sent_bytes: int
    backlog_bytes: int
    drops: int
    ecn_marks: int
    paths: list[PathSample]  # the slots in use, in order


class FlowId(NamedTuple):
    """A flow that a packet created, or woke from idleness."""

    flow: int
    class_id: int
    egress: int
