"""The real thread and system calls, on loopback, so that the sanitizers see them too.

A socket pair stands in for the TUN.
"""

import os
import select
import socket
import time
from contextlib import ExitStack

import pytest
from wires import COOKIE, EVERYWHERE, LAW, PLAIN, numbered

from mpathd.engine.wrapper import Engine, Pace
from mpathd.wire.constants import COMMON_HEADER
from mpathd.wire.names import name_id

UDP_GRO = 104


def wait_for(condition):
    deadline = time.monotonic() + 10
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


class End:
    def __init__(self, name, stack):
        def pair():
            ends = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
            ends[0].settimeout(10)
            return map(stack.enter_context, ends)

        self.tun, tun = pair()
        self.control, control = pair()
        self.udp = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self.udp.bind(("127.0.0.1", 0))
        self.engine = Engine(name)
        stack.callback(self.engine.close)
        self.engine.start(tun.fileno(), control.fileno(), tso=False, uso=False)
        self.engine.set_link(0)

    def join(self, other, offloads):
        self.udp.connect(other.udp.getsockname())
        self.engine.set_socket(0, self.udp.fileno(), offloads=offloads)
        self.engine.set_cookie(0, COOKIE)

    def up(self):
        return self.engine.links()[0].up


@pytest.fixture
def ends(request):
    offloads = getattr(request, "param", (True, True))
    with ExitStack() as stack:
        a, b = End("a", stack), End("b", stack)
        a.join(b, offloads[0])
        b.join(a, offloads[1])
        wait_for(lambda: a.up() and b.up())
        yield a, b


@pytest.mark.parametrize("ends", [(True, True), (True, False), (False, True)], indirect=True)
def test_a_batch_of_mixed_sizes_arrives_whole_and_in_order(ends):
    a, b = ends
    a.engine.set_routes([(prefix, name_id("b")) for prefix in EVERYWHERE])
    packets = [numbered(i, 1400 if i % 9 else 100 + i) for i in range(40)]
    for packet in packets:
        a.tun.send(PLAIN + packet)
    # Held for want of a path, they leave as one batch.
    wait_for(lambda: a.engine.counters()["tun_in_packets"] == len(packets))
    [news] = a.engine.activated()
    a.engine.set_paths(news.flow, [[0]], law=LAW)
    a.engine.set_paces([Pace(news.flow, [1e10], [1.0], 0.02, 0.0)])
    assert [b.tun.recv(2000)[10:] for _ in packets] == packets


def test_control_messages_cross_and_a_lost_socket_takes_the_link_down(ends):
    a, b = ends
    a.control.send(b"\0hello")
    assert b.control.recv(2000) == b"\0hello"
    a.engine.set_socket(0, None)
    wait_for(lambda: not a.up() and not b.up())
    assert a.engine.drops()["send_failed"] > 0


def test_news_arrives_although_control_messages_fill_their_socket(ends):
    a, b = ends
    a.engine.set_routes([(prefix, name_id("b")) for prefix in EVERYWHERE])

    def flooded():
        b.control.send(b"\0" + bytes(1000))
        return a.engine.drops()["control_flood"]

    wait_for(flooded)  # a reads none of them
    os.eventfd_read(a.engine.news)  # that the link came up
    assert a.engine.activated() == []
    a.tun.send(PLAIN + numbered(0))
    assert select.select([a.engine.news], [], [], 10)[0]
    assert [news.egress for news in a.engine.activated()] == [name_id("b")]


def test_control_messages_never_share_a_gso_frame():
    """A socket with GRO gets a GSO frame whole over loopback, as a narrow bridge passes one."""
    with ExitStack() as stack:
        a = End("a", stack)
        peer = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        peer.setsockopt(socket.SOL_UDP, UDP_GRO, 1)
        peer.settimeout(10)
        peer.bind(("127.0.0.1", 0))
        a.udp.connect(peer.getsockname())
        a.engine.set_link(0, delay=0.4)  # so that they leave in one batch
        a.engine.set_socket(0, a.udp.fileno())
        sizes = [1460, 1460, 1160]
        for size in sizes:
            a.control.send(b"\0" + bytes(size))
        assert [len(peer.recv(9000)) - COMMON_HEADER for _ in sizes] == sizes
