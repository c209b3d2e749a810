"""The one face of the C engine, in seconds and bit/s."""

import os
import secrets
import struct
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import NamedTuple

from mpathd.config.errors import RunError
from mpathd.config.network import IPNetwork
from mpathd.engine import _engine
from mpathd.engine.samples import FlowId, FlowSample, LinkSample, Origin, PathSample
from mpathd.links.echoes import Counts
from mpathd.wire.constants import BEAT_INTERVAL, MAX_PATHS, PRICE_SLOTS
from mpathd.wire.handshake import Keys
from mpathd.wire.names import name_id

MAX_FLOWS = 4096
UNSHAPED = 100e9  # the capacity that a link of unknown capacity is taken to have

ROUTED = (255,)  # a path that each node forwards by its split for the egress
HANDSHAKE_TAG = 255  # in place of a link's: an origin follows, and then a whole datagram

# From the kernel's headers, as they differ between architectures.
TUNSETIFF, TUNSETOFFLOAD = _engine.TUNSETIFF, _engine.TUNSETOFFLOAD
SO_SNDBUFFORCE, SO_RCVBUFFORCE = _engine.SO_SNDBUFFORCE, _engine.SO_RCVBUFFORCE

_NS = 1e9
_KINDS = "link", "tun", "control", "news"
_LEAST_SHARE = 1e-12
_ECHO = struct.Struct("QQqqq")


class Rule(NamedTuple):
    """Packets that match every field that is not None belong to the class."""

    class_id: int  # not 0, which is for packets that match no rule
    egress: int | None = None
    prefix: IPNetwork | None = None
    source: IPNetwork | None = None
    protocol: int | None = None
    port: tuple[int, int] | None = None
    source_port: tuple[int, int] | None = None
    dscp: int | None = None


class Pace(NamedTuple):
    """A controller's decision for one flow. `rates` and `masses` are indexed by slot."""

    flow: int
    rates: Sequence[float]
    masses: Sequence[float]
    interval: float  # between probes on each path, while the flow is active
    lag: float
    reserve: float = 0.0  # bits that may queue at the ingress without a signal to their senders
    faded: Sequence[int] = ()  # slots that spend their rates on copies of the others' packets


class Output(NamedTuple):
    kind: str  # "link", "tun", "control" or "news"
    tag: int
    data: bytes  # for the TUN, with the 10 bytes of the virtio header first
    traffic_class: int  # of the outer IP header, on a link


def _prefix(network: IPNetwork | None) -> tuple[bytes, int]:
    return (network.network_address.packed, network.prefixlen) if network else (b"", 0)


def _mask(slots: Iterable[int]) -> int:
    return sum(1 << slot for slot in slots)


def _ns(seconds: float) -> int:
    return round(seconds * _NS)


class Engine:
    """Descriptors are duplicated, so the caller may close its own.

    A link's tag runs from 0 to 249. An unknown link or flow raises KeyError.
    """

    def __init__(self, name: str, seed: int | None = None) -> None:
        self._core = _engine.Core(name_id(name), secrets.randbits(64) if seed is None else seed)

    def start(self, tun: int, control: int, *, tso: bool, uso: bool) -> None:
        """Start the thread on a TUN with IFF_NO_PI | IFF_VNET_HDR and a datagram socket pair.

        A datagram on the pair is a link's tag and then a control message, either way.
        `tso` and `uso` say whether the TUN accepts merged TCP and UDP packets.
        """
        self._core.set_coalescing(tso, uso)
        self._core.start(tun, control)

    def close(self) -> None:
        """Stop the thread and close every descriptor."""
        self._core.stop()

    @property
    def news(self) -> int:
        """An eventfd, set when a link changes state or wakes, or when `activated` has news."""
        return self._core.news()

    def poke(self) -> int:
        """Wake the thread, and return the turns that it has made. A sound one makes another."""
        return self._core.poke()

    def failure(self) -> int:
        """The errno with which the TUN failed for good, as when it is deleted; else 0."""
        return self._core.failure()

    def set_link(
        self,
        tag: int,
        *,
        rate: float | None = None,
        capacity: float | None = None,
        delay: float = 0.0,
        loss: float = 0.0,
        fair: bool = False,
        buffer: float = 0.05,
        ipv6: bool = False,
        heartbeat: float = BEAT_INTERVAL,
        copy_dscp: bool = False,
        idle_heartbeat: float = BEAT_INTERVAL,
        dead_after: float = 4 * BEAT_INTERVAL,
        stalls: bool = False,
        encrypt: bool = False,
        backup: bool = False,
        dormant: bool = False,
    ) -> None:
        """Add a link, or change one without disturbing its packets.

        `rate` is the shaper's. Probes report `capacity`, which defaults to it.
        `heartbeat` is the present interval, and silences are judged by `idle_heartbeat`.
        With `stalls`, an unusual silence is reported before `dead_after`.
        Heartbeats tell the peer of `backup`, and are rare while both ends are `dormant`.
        """
        reported = capacity or rate or UNSHAPED
        self._core.set_link(
            tag, (rate or 0) / 8, reported / 8, _ns(delay), loss, fair, _ns(buffer), ipv6,
            _ns(heartbeat), copy_dscp, _ns(idle_heartbeat), _ns(dead_after), stalls,
            encrypt, backup, dormant,
        )  # fmt: skip

    def set_window(self, tag: int, window: float | None, pause: float = 0.0) -> None:
        """Limit the bits that the link has in flight, and queue all data for `pause` from now."""
        self._core.set_window(tag, (window or 0) / 8, _ns(pause))

    def remove_link(self, tag: int) -> None:
        self._core.remove_link(tag)

    def set_socket(self, tag: int, descriptor: int | None, *, offloads: bool = True) -> None:
        """Give a link its connected UDP socket, or take it away. GSO and GRO are tried here."""
        self._core.set_socket(tag, -1 if descriptor is None else descriptor, offloads)

    def add_catch_all(self, descriptor: int) -> None:
        """A socket for what comes from no link's address. There may be two, one per family."""
        self._core.add_catch_all(descriptor)

    def set_mtu(self, tag: int, mtu: int) -> None:
        """Outer packets longer than this cross the link in two halves."""
        self._core.set_mtu(tag, mtu)

    def set_cookie(self, tag: int, cookie: int) -> None:
        """With 0, the link carries control messages only."""
        self._core.set_cookie(tag, cookie)

    def load_cipher(self) -> None:
        """Find OpenSSL, which `add_keys` needs. Python's own hashlib may bring a copy along."""
        hashlib = find_spec("_hashlib")
        names = "libcrypto.so.3", "libcrypto.so.1.1", "libcrypto.so", hashlib and hashlib.origin
        if not any(self._core.load_cipher(os.fsencode(name)) for name in names if name):
            raise RunError("encrypt: needs OpenSSL's libcrypto; on Debian, install libssl3")

    def add_keys(self, keys: Keys) -> None:
        """Give the link that `own_index` names the outcome of a handshake.

        An initiator sends with them at once, and a responder when the peer has.
        """
        self._core.add_keys(*keys)

    def origin(self, tag: int) -> Origin | None:
        """That of the link's newest sealed datagram, if one has come since `set_socket`."""
        packed = self._core.origin(tag)
        return Origin.unpack(packed) if any(packed) else None

    def set_laws(self, laws: Sequence[int]) -> None:
        """Say which law's prices each price slot holds, by `name_id`; 0 leaves a slot empty."""
        self._core.set_laws(*laws, *[0] * (PRICE_SLOTS - len(laws)))

    def set_prices(self, prices: Iterable[tuple[int, int, float, float]]) -> None:
        """Publish (tag, price slot, price, extra) to the probes of that slot's law."""
        self._core.set_prices(list(prices))

    def set_routes(self, routes: Iterable[tuple[IPNetwork, int]]) -> None:
        """Replace the table of (prefix, egress's `name_id`). The longest match wins; 0 drops."""
        self._core.set_routes([(*_prefix(prefix), egress) for prefix, egress in routes])

    def set_rules(self, rules: Iterable[Rule]) -> None:
        """Replace the classes. The first match wins."""
        self._core.set_rules(
            [
                (
                    rule.class_id,
                    rule.egress or 0,
                    *_prefix(rule.prefix),
                    *_prefix(rule.source),
                    -1 if rule.protocol is None else rule.protocol,
                    *(rule.port or (-1, -1)),
                    *(rule.source_port or (-1, -1)),
                    -1 if rule.dscp is None else rule.dscp,
                )
                for rule in rules
            ]
        )

    def open_flow(self, class_id: int, egress: int) -> int:
        """The flow's number, creating it as its first packet would. OverflowError when full.

        A flow holds its packets until it has paths and rates.
        """
        return self._core.open_flow(class_id, egress)

    def close_flow(self, flow: int) -> None:
        self._core.close_flow(flow)

    def set_paths(
        self,
        flow: int,
        paths: Sequence[Sequence[int] | None],
        *,
        law: int,
        sticky: bool = False,
        mtu: int = 0,
        copies: Sequence[Iterable[int]] = (),
    ) -> None:
        """Put a list of tags, or nothing, in each slot. A slot that is unchanged carries on.

        A new path is probed at once, and has a rate of 0. Senders are kept to any `mtu`.
        `copies` gives, by slot, the other slots that get its packets too.
        """
        slots = [bytes(path or ()) for path in paths]
        slots += [b""] * (MAX_PATHS - len(slots))
        masks = bytes(map(_mask, copies))
        self._core.set_paths(flow, slots, law, sticky, mtu, masks.ljust(MAX_PATHS, b"\0"))

    def set_paces(self, paces: Iterable[Pace]) -> None:
        self._core.set_paces(
            [
                (
                    *(flow, [rate / 8 for rate in rates], list(masses)),
                    *(_ns(interval), _ns(lag), reserve / 8, _mask(faded)),
                )
                for flow, rates, masses, interval, lag, reserve, faded in paces
            ]
        )

    def set_splits(self, splits: Iterable[tuple[int, Mapping[int, float]]]) -> None:
        """Give destinations, by `name_id`, a share per tag. One with no share is removed."""
        self._core.set_splits(
            [
                (destination, sorted(hop for hop in shares.items() if hop[1] >= _LEAST_SHARE))
                for destination, shares in splits
            ]
        )

    def activated(self) -> list[FlowId]:
        """The news since the last call. `news` is not set again until this is called."""
        return list(map(FlowId._make, self._core.activated()))

    def links(self) -> list[LinkSample]:
        return [
            LinkSample._make((*counts, *[time / _NS for time in times]))
            for counts, times in self._core.links()
        ]

    def echoes(self, tag: int) -> list[Counts]:
        """The link's echoes since the last call, oldest first; at most the latest 64."""
        return [
            Counts(time / _NS, 8 * sent, 8 * received, one_way / _NS, rtt / _NS)
            for sent, received, time, one_way, rtt in _ECHO.iter_unpack(self._core.echoes(tag))
        ]

    def flows(self, flows: Iterable[int]) -> list[FlowSample]:
        return [
            FlowSample._make((*counts, [PathSample._make((*c, rtt / _NS)) for c, rtt in paths]))
            for counts, paths in self._core.flows(list(flows))
        ]

    def drops(self) -> dict[str, int]:
        """Packets dropped, for every reason that there is."""
        return self._core.drops()

    def counters(self) -> dict[str, int]:
        """Packets and inner bytes through the TUN, and what reassembly in order did."""
        return self._core.counters()


class VirtualEngine(Engine):
    """The same stages with no thread, descriptors or clock, for tests in virtual time."""

    def __init__(self, name: str, seed: int = 1, *, tso: bool = False, uso: bool = False) -> None:
        super().__init__(name, seed)
        self._core.set_coalescing(tso, uso)
        self._core.make_virtual()

    def feed(
        self, kind: str, tag: int, data: bytes, traffic_class: int = 0, origin: bytes = b""
    ) -> None:
        """Take a packet from a "link", the "tun" or "control", at the time last advanced to.

        As a link's tag, HANDSHAKE_TAG stands for a catch-all.
        """
        self._core.feed(_KINDS.index(kind), tag, data, traffic_class, origin)

    def advance(self, now: float) -> tuple[list[Output], float]:
        """End the batch at `now`. Returns what came out, and when the next timer is due."""
        outputs, deadline = self._core.advance(_ns(now))
        return [Output(_KINDS[out[0]], *out[1:]) for out in outputs], deadline / _NS
