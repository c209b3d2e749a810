"""The engine's datagrams against the Scapy layers, and what it does with bad ones."""

import random

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from wires import COOKIE, LAW, PLAIN, chain, numbered

from mpathd.wire import layers
from mpathd.wire.layers import Control, Data, Datagram, Heartbeat, Probe, Record, Reply
from mpathd.wire.names import name_id

quick = settings(max_examples=50, deadline=None, derandomize=True, database=None)
tag_lists = st.integers(1, 32).flatmap(
    lambda hops: st.lists(st.integers(0, 249), min_size=hops, max_size=hops)
)


def bits(count):
    return st.integers(0, 2**count - 1)


headers = st.fixed_dictionaries(
    {"slot": bits(3), "ordered": bits(1), "ingress": bits(32), "flow": bits(16)}
    | {"marks": bits(8), "mask": bits(8), "sequence": bits(32), "cookie": st.just(COOKIE)}
)


def give(net, datagram):
    net["b"].feed("link", 1, bytes(datagram))
    net.run(0)


@quick
@given(tag_lists, st.integers(0, 7), st.integers(36, 1472))
@example([1] * 32, 7, 1472)
@example([1], 0, 36)
def test_scapy_reads_what_the_ingress_writes(tags, slot, size):
    net, tags = chain(), [1, *tags[1:]]
    flow = net.flow(["ab"], [0] * slot + [1e6])
    net["a"].set_paths(flow, [None] * slot + [tags], law=LAW)
    net["a"].feed("tun", 0, PLAIN + numbered(5, size))
    net.run(0)
    if slot == 0 and tags != [1]:
        assert not net.wires["a", "b"].of_type(layers.DATA)  # a new path has no rate yet
    net["a"].set_paces([(flow, [0] * slot + [1e6], [], 0.02, 0.0, 0.0, ())])
    net.run(0)
    (data,), (probe,) = (
        [Datagram(raw) for raw in net.wires["a", "b"].of_type(kind)]
        for kind in (layers.DATA, layers.PROBE)
    )
    for packet in data, probe:
        assert (packet.tags, packet.hop, packet.slot) == (tags, 0, slot)
        assert (packet.cookie, packet.ingress) == (COOKIE, name_id("a"))
        assert packet.flow % 4096 == flow
    assert bytes(data[IP]) == numbered(5, size)
    assert (probe.law, probe.sent_at, len(probe.records)) == (LAW, 200_000_000, len(tags))
    assert not probe.payload


@quick
@given(tag_lists, headers, st.data())
def test_the_engine_switches_or_delivers_what_scapy_writes(tags, fields, data):
    net, inner = chain("abc"), numbered(1, 100)
    hop = data.draw(st.integers(0, len(tags) - 1))
    if hop + 1 < len(tags):
        tags[hop + 1] = net.tag("b", "c")
    give(net, Data(tags=tags, hop=hop, **fields) / inner)
    if hop + 1 < len(tags):
        expected = bytes(Data(tags=tags, hop=hop + 1, **fields) / inner)
        assert net.wires["b", "c"].of_type(layers.DATA) == [expected]
    else:
        assert net.delivered("b") == [inner]


@quick
@given(tag_lists, headers, bits(64))
def test_a_reply_retraces_the_probe(backs, fields, sent_at):
    net, hops = chain(), len(backs)
    fields |= {"tags": [7] * hops, "hop": hops - 1}
    give(net, Data(**fields) / numbered(1, 100))
    records = [Record(back=back, price=i) for i, back in enumerate(backs)]
    give(net, Probe(**fields, sent_at=sent_at, generation=9, records=records))
    (reply,) = map(Datagram, net.wires["b", "a"].of_type(layers.REPLY))
    assert isinstance(reply, Reply)
    assert (reply.tags, reply.hop) == ([1, *backs[-2::-1]], 0)
    assert (reply.sent_at, reply.generation, reply.marks) == (sent_at, 9, fields["marks"])
    assert reply.delivered_bytes == 100
    assert [record.price for record in reply.records] == list(range(hops))


def test_a_heartbeat_is_echoed():
    net = chain()
    net.wires["a", "b"].cut = True
    net.run(0.01)
    give(net, Heartbeat(cookie=COOKIE, flags="hears", sent_at=5_000_000, sent_bytes=77))
    net.run(0.03)
    beat, link = Datagram(net.wires["b", "a"].of_type(layers.HEARTBEAT)[-1]), net.link("b", "a")
    assert (beat.flags, beat.echo_sent_at, beat.echo_sent_bytes) == ("hears+echo", 5_000_000, 77)
    assert (beat.arrival, beat.held, beat.sent_at) == (210_000, 30_000, 240_000)
    assert (beat.sent_bytes, beat.received_bytes) == (link.tx_bytes, link.rx_bytes)


def test_control_messages_need_no_cookie_and_a_flood_spares_the_neighbour():
    net = chain()
    net.run(0.2)  # the budget fills in 0.4 s
    for _ in range(200):
        net["b"].feed("link", 1, bytes(Control(message=b"stranger")))
    net["a"].feed("control", 1, b"friend")
    net.run(0.01)
    expected = bytes(Control(cookie=COOKIE, message=b"friend"))
    assert net.wires["a", "b"].of_type(layers.CONTROL) == [expected]
    assert net.control["b"] == [(1, b"stranger")] * 41 + [(1, b"friend")]
    assert net.drops("b") == {"control_flood": 159}


@pytest.mark.parametrize("layer", [Data, Probe, Reply, Heartbeat, Control])
def test_the_layers_are_bound_to_the_port(layer):
    packet = IP(bytes(IP(src="10.0.0.1", dst="10.0.0.2") / UDP() / layer(cookie=3)))
    assert (packet[UDP].dport, packet[layer].cookie) == (4745, 3)


INNER = numbered(1, 100)


@pytest.mark.parametrize(
    ("datagram", "reason"),
    [
        (b"", "malformed"),
        (Data(cookie=COOKIE + 1) / INNER, "cookie"),
        (Heartbeat(), "cookie"),
        (Data(cookie=COOKIE, version=2) / INNER, "version"),
        (Data(cookie=COOKIE, type=9) / INNER, "malformed"),
        (Data(cookie=COOKIE, tags=[]) / INNER, "malformed"),
        (Data(cookie=COOKIE, tags=[1] * 33) / INNER, "malformed"),
        (Data(cookie=COOKIE, hop=1) / INNER, "malformed"),
        (Data(cookie=COOKIE) / INNER[:-1], "malformed"),
        (Data(cookie=COOKIE) / numbered(1, 1505), "malformed"),
        (Data(cookie=COOKIE, tags=[1, 255]) / INNER, "no_link"),
        (Probe(cookie=COOKIE), "malformed"),
        (Reply(cookie=COOKIE, records=[Record()]), "too_late"),
        (Heartbeat(cookie=COOKIE) / b"x", "malformed"),
    ],
)
def test_a_bad_datagram_is_dropped_and_counted(datagram, reason):
    net = chain()
    give(net, datagram)
    assert (net.drops("b"), net.delivered("b")) == ({reason: 1}, [])


def test_every_truncation_and_all_random_bytes_are_counted():
    net, chance = chain(), random.Random(1)
    whole = Data(cookie=COOKIE) / INNER, Probe(cookie=COOKIE, records=[Record()]), Heartbeat()
    bad = [raw[:size] for raw in map(bytes, whole) for size in range(len(raw))]
    noise = [chance.randbytes(chance.randrange(1600)) for _ in range(2000)]
    for datagram in bad + noise:
        net["b"].feed("link", 1, datagram)
        net["a"].feed("tun", 0, datagram)
    net.run(0)
    assert sum(net.drops("b").values()) + len(net.control["b"]) == len(bad + noise)
    assert sum(net.drops("a").values()) == len(bad + noise)
    assert not net.delivered("b")


def test_traffic_flows_again_after_damaged_datagrams_with_the_right_cookie():
    net, chance = chain("abc", {"tso": True, "uso": True}), random.Random(2)
    net.flow(["abc"], [20e6])
    net.offer("a", 10e6, 0.1)
    net.run(0.2)
    samples = [(wire.to, raw) for wire in net.wires.values() for _, raw in wire.sent]
    for i in range(6000):
        (name, tag), raw = chance.choice(samples)
        raw = bytearray(raw)
        for _ in range(chance.randint(1, 4)):
            raw[chance.randrange(min(len(raw), 110))] = chance.getrandbits(8)
        net.feed(net.now + i // 20 * 0.001, name, "link", tag, bytes(raw))
    net.run(3)
    net.tun.clear()
    packets = net.offer("a", 10e6, 0.1)
    net.run(0.5)
    assert net.delivered("c") == packets
