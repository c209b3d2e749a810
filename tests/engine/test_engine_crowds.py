"""A sparse connection among very many busy ones."""

import pytest
from wires import OVERHEAD, PLAIN, chain, number_of, numbered

RATE, PINGS, LEAST_QUEUE = 10e6, 20, 192 * 1024
TCP, UDP = 6, 17


@pytest.mark.parametrize(
    ("protocol", "connections", "size"),
    [(TCP, 300, 1400), (TCP, 2000, 1400), (UDP, 2000, 1200), (UDP, 2000, 64)],
)
def test_it_loses_nothing(protocol, connections, size):
    net = chain()
    net.flow([["a", "b"]], [RATE])
    gap = 8 * (size + OVERHEAD) / (3 * RATE)
    count = round(2 / gap)
    for i in range(count):
        bulk = bytearray(numbered(PINGS + i, size))
        bulk[9], bulk[20:22] = protocol, (1000 + i * 7 % connections).to_bytes(2)
        net.feed(net.now + round(i * gap, 3), "a", "tun", 0, PLAIN + bulk)
    for i in range(PINGS):
        net.feed(net.now + 1 + i / PINGS, "a", "tun", 0, PLAIN + numbered(i, 84, port=7))
    net.run(3)
    delivered = [number_of(packet) for packet in net.delivered("b")]
    assert sorted(number for number in delivered if number < PINGS) == list(range(PINGS))
    assert len(delivered) + sum(net.drops("a").values()) == count + PINGS
    carried = (2 * RATE / 8 + LEAST_QUEUE) / (size + OVERHEAD)
    assert len(delivered) == pytest.approx(carried, rel=0.03)
