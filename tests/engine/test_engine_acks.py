"""Which TCP acknowledgements a flow leaves out when they have to wait."""

import struct

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6
from scapy.packet import Raw
from wires import PLAIN, chain

V4, V6 = IP(src="10.0.0.1", dst="10.0.0.2"), IPv6(src="fd00::1", dst="fd00::2")


def ack(number, *blocks, ip=V4, data=b"", more=(), **fields):
    edges = [edge for block in blocks for edge in block]
    options = [("NOP", None), ("NOP", None), ("Timestamp", (number, 1)), *more]
    options += [(5, struct.pack(f"!{len(edges)}I", *edges))] if blocks else []
    fields = {"flags": "A", "ack": number, "options": options} | fields
    return bytes(ip / TCP(**fields) / Raw(data))


def delivered_after_a_wait(*packets):
    net = chain()
    net.flow(["ab"], [0.0])
    for packet in packets:
        net.feed(net.now, "a", "tun", 0, PLAIN + packet)
    net.run(0.02)
    net.flow(["ab"], [1e6])
    net.run(0.1)
    delivered = net.delivered("b")
    assert net.drops("a").get("superseded_ack", 0) == len(packets) - len(delivered)
    return delivered


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        (ack(100), ack(200)),
        (ack(100, ip=V6), ack(200, ip=V6)),
        (ack(2**32 - 1), ack(5)),
        (ack(100, flags="AE"), ack(200, flags="AE")),
        (ack(100, (200, 300)), ack(100, (200, 400))),
        (ack(100, (200, 300)), ack(100, (400, 500), (200, 300))),
        (ack(100, (200, 300)), ack(300)),
    ],
)
def test_one_that_the_next_repeats_is_left_out(earlier, later):
    assert delivered_after_a_wait(earlier, later) == [later]


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        pytest.param(ack(100), ack(100), id="a duplicate"),
        pytest.param(ack(200), ack(100), id="out of order"),
        pytest.param(ack(100, data=b"x"), ack(200), id="data"),
        pytest.param(ack(100, flags="AF"), ack(200, flags="AF"), id="the end"),
        pytest.param(ack(100, flags="AE"), ack(200), id="an echo of congestion"),
        pytest.param(ack(100, reserved=1), ack(200), id="a reserved bit"),
        pytest.param(ack(100, more=[(30, b"\x20\x01")]), ack(200), id="MPTCP"),
        pytest.param(ack(100, (200, 300)), ack(100, (400, 500)), id="a block not repeated"),
        pytest.param(ack(100, (50, 60)), ack(200), id="a duplicate's block"),
        pytest.param(ack(100, (210, 220), (200, 300)), ack(300), id="such a block in another"),
        pytest.param(ack(100, sport=1), ack(200), id="another connection"),
        pytest.param(ack(100)[:43] + b"\x00" + ack(100)[44:], ack(200), id="an option of size 0"),
        pytest.param(ack(100)[:43] + b"\xff" + ack(100)[44:], ack(200), id="one that overruns"),
    ],
)
def test_one_that_says_more_arrives(earlier, later):
    assert delivered_after_a_wait(earlier, later) == [earlier, later]


@pytest.mark.parametrize(("rate", "arrive"), [(100e6, 1000), (448e3, 250)])
def test_as_many_arrive_as_the_path_carries_and_the_last_is_prompt(rate, arrive):
    net = chain()
    net.flow(["ab"], [rate])
    first = ack(0)
    acks = [first[:28] + number.to_bytes(4) + first[32:] for number in range(1000)]
    for number, packet in enumerate(acks):
        net.feed(net.now + number // 4 * 0.002, "a", "tun", 0, PLAIN + packet)
    net.run(0.515)
    assert len(net.delivered("b")) == pytest.approx(arrive, abs=10)
    assert net.delivered("b")[-1] == acks[-1]
