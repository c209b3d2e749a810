"""The targets for what a neighbour that holds the key may send. Nothing may be raised.

An input is lines. A line's first byte says what the rest is, and its second how long to wait.
"""

import math
import random
import struct
from contextlib import suppress
from types import SimpleNamespace

from mpathd.daemon.faults import Faults
from mpathd.daemon.flows.notes import Notes
from mpathd.daemon.links.mtu import Mtus
from mpathd.links.quality import Quality
from mpathd.routing.linkstate.records import Section, make_record
from mpathd.routing.mesh import Mesh, Message, Transmit
from mpathd.routing.price_flood import PriceFlood
from mpathd.routing.vector.router import Gains, Router
from mpathd.wire import adverts, control
from mpathd.wire.adverts import Advert, LinkPrice
from mpathd.wire.control import Envelope, Kind

KEY = bytes(32)
END = b"\n--"


def _lines(data):
    for line in data.split(END)[:24]:
        if len(line) >= 2:
            yield line[0], (line[1] / 64) ** 4, line[2:]


class _Pair:
    """Two meshes with a session. The input speaks in b's name."""

    def __init__(self):
        self.now = 1.0
        self.a, self.b = (Mesh(n, [KEY], random=random.Random(n).randbytes) for n in "ab")
        for mesh, peer in (self.a, "b"), (self.b, "a"):
            mesh.add_link(0, peer, self.now)
            mesh.set_link(0, self.now, up=True, capacity=1e8, mtu=1500)
        self.exchange(4)
        assert self.a.problem(0) is None
        self.link = self.b._links[0]

    def exchange(self, rounds):
        for near, far in [(self.a, self.b), (self.b, self.a)] * rounds:
            assert math.isfinite(near.poll(self.now))
            for event in near.drain():
                if isinstance(event, Transmit):
                    far.receive(0, event.data, self.now)

    def say(self, kind, payload):
        neighbour = self.link.neighbour
        known = neighbour.session and kind is not Kind.HELLO
        session = neighbour.session.outgoing if known else control.NO_SESSION
        envelope = Envelope(kind, session, neighbour.next_counter(), payload)
        self.a.receive(0, control.seal(KEY, envelope), self.now)


class Datagrams:
    """Hellos, segments, messages and link-state records, behind a valid MAC."""

    RAW, RECORD = 0, 4  # beside the values of Kind

    def __init__(self, folder):
        pass

    def seeds(self):
        pair = _Pair()
        values = {
            Section.FACTS: [["10.200.0.1/32"], ["10.1.0.0/16", "fd00::/64"], "pool", "paths"],
            Section.NOTES: {"flow": [1.5, {"x": None}]},
            Section.LINKS: [
                [0, "a", pair.link.neighbour.session.link, 1e8, 1500, True, True, True, 10.0]
            ],
        }
        records = [
            [b"\4\x10" + make_record((n, s), 9, b"boot", v).data for s, v in values.items()]
            for n in "abc"
        ]
        record = records[1][0][2:]
        segment = control.Segment(1, 2, 1000, 1000, 1, len(record).to_bytes(4) + record)
        others = [
            b"\0\0" + control.seal(b"wrong", Envelope(Kind.MESSAGE, bytes(8), 1, b"")),
            b"\1\x40" + control.encode_hello(pair.link.neighbour.hello()),
            b"\2\x20" + control.encode_segment(segment),
            b"\3\0" + control.encode_message("mtu", ["probe", 1, 1200]),
        ]
        return [*others, *map(END.join, [*records, others])]

    def __call__(self, data):
        pair = _Pair()
        for kind, pause, payload in _lines(data):
            if kind % 5 == self.RAW:
                pair.a.receive(0, payload, pair.now)
            elif kind % 5 != self.RECORD:
                pair.say(Kind(kind % 5), payload)
            elif pair.link.stream and payload:
                # b's own stream frames it, so that the record arrives in its turn.
                waiting, stream = [payload], pair.link.stream
                stream._source = lambda w=waiting: w.pop() if w else None
                pair.b._state.pending.add(0)
            pair.exchange(1)
            pair.now += pause
            pair.a.graph()
            pair.a.warnings()
            pair.a.problem(0)
            Notes("a").learn(pair.a.nodes(), "pool")
            assert "a" in pair.a.nodes()


class Messages:
    """Distance-vector, MTU and price messages, through a mesh to the code that acts on them."""

    def __init__(self, folder):
        pass

    def seeds(self):
        def vector(tag, number, *rows):
            return bytes([tag, 20]) + control.encode_json(["vector", [1, number, [1, 2], rows]])

        offers = [
            vector(0, 2, ["b", 0, 0, 1, 0, 0, 0, 0], ["c", 0.5, 0, 1, 1, 1, 0, 0]),
            vector(1, 2, ["c", 0.1, 1, 2, 1, 2, 3, 1], ["a", 1, 0, 5, 1, 1, 7, 0]),
            vector(0, 3, ["c", None, 0, 2, 1, 1, 3, 0]),
        ]
        bodies = ["probe", 1, 1200], ["answer", 1, 1500], *[["answer", 1, 1200]] * 11
        sizes = [b"\0\x18" + control.encode_json(["mtu", body]) for body in bodies]
        batch = [Advert(7, 1, 0.0, {0: LinkPrice(1e-8, True), 3: LinkPrice(0.0, True)})]
        prices = b"\0\x18" + control.encode_json(["prices", [1, adverts.encode(batch)]])
        return [*offers, prices, *map(END.join, (offers, sizes[:2], sizes[2:]))]

    def __call__(self, data):
        pair, router, links = _Pair(), Router("a", Gains(0.25, 15, 0.01)), _Links([_Link()])
        mtus = Mtus(pair.a, links, _Fatal())
        flood = PriceFlood(1, 0)
        flood.set_links({0: 1e7, 1: 1e7})
        for tag in range(3):
            router.link_up(tag, pair.now)
        for tag, pause, text in _lines(data):
            mtus.poll(pair.now)
            pair.say(Kind.MESSAGE, struct.pack("!H", len(text)) + text)
            for event in pair.a.drain():
                match event:
                    case Message(_, "vector", body):
                        router.receive(tag % 3, body, pair.now)
                    case Message(_, "mtu", body):
                        mtus.receive(0, body, pair.now)
                    case Message(_, "prices", [_, str(batch)]):
                        with suppress(control.Rejected):
                            flood.receive(0, batch, pair.now)
            for _, batch in flood.poll(pair.now):
                adverts.decode(batch)
            router.step(pair.now, {0: pause, 1: 0.01})
            router.poll(pair.now)
            for _, body in router.drain()[0]:
                pair.a.send(0, "vector", body, pair.now)
            for to in router.destinations():
                shares = [hop.share for hop in router.next_hops(to)]
                assert min(shares) >= 0 and math.isclose(sum(shares), 1, abs_tol=1e-6), shares
            pair.now += pause


class _Fatal(Faults):
    """A contained fault would hide from the fuzzer."""

    def record(self, *_):
        raise


class _Link:
    tag, up, capacity, mtu = 0, True, 1e8, 1500
    least_mtu, outer_headers = 1200, 28
    quality = Quality(1e8, True)
    sample = SimpleNamespace(active=True, rtt=0.0)
    thin_rate = float("inf")

    def send_whole(self, most):
        assert 1200 <= most <= self.mtu

    def set_mtu(self, mtu, now):
        assert 1200 <= mtu <= 1500
        self.mtu = mtu


class _Links(list):
    @property
    def by_tag(self):
        return dict(enumerate(self))
