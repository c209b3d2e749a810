"""Encrypted links: what goes on the wire, what is refused, and how keys change."""

import os
from ipaddress import ip_address

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from wires import COOKIE, Network

from mpathd.engine.samples import ORIGIN, Origin
from mpathd.engine.wrapper import HANDSHAKE_TAG
from mpathd.wire.handshake import Keys

TAG = 1
INITIATION = b"\x41" + bytes(147)


def origin(host, port=4745):
    return ORIGIN.pack(ip_address(f"::ffff:{host}").packed, bytes(16), port)


def rekey(net, number, initiator="a", complete=True):
    there, back = os.urandom(32), os.urandom(32)
    one, other = TAG << 16 | 2 * number, TAG << 16 | 2 * number + 1
    net["ab".replace(initiator, "")].add_keys(Keys(other, one, back, there, False))
    if complete:
        net[initiator].add_keys(Keys(one, other, there, back, True))
    return there


def pair(delay=0.001):
    net = Network()
    net.join("a", "b", delay)
    for name in "ab":
        net[name].load_cipher()
        net[name].set_link(TAG, encrypt=True)
    net.key = rekey(net, 0)
    net.run(0.4)
    assert net.link("a", "b").up
    net.flow([["a", "b"]], [1e9])
    return net


def held_back(net, count):
    """Authentic datagrams of a's that b has not seen, oldest first."""
    wire = net.wires["a", "b"]
    wire.cut, wire.sent = True, []
    net.offer("a", 1e9, count * 1280 / 1e9, size=100)
    net.run(0.03)
    return [datagram for _, datagram in wire.sent if len(datagram) == 152]


def arrive(net, datagram, source=b"", tag=HANDSHAKE_TAG):
    net["b"].feed("link", tag, datagram, 0, source)
    net.run(0)


def test_a_full_packet_fills_ethernet_and_opens_with_another_library():
    net = pair()
    packets = net.offer("a", 1e7, 0.1, size=1420)
    net.run(0.2)
    assert net.delivered("b") == packets and not net.drops("b")
    sent = [datagram for _, datagram in net.wires["a", "b"].sent]
    assert {datagram[:4] for datagram in sent} == {b"\x43\x01\x00\x01"}
    assert [int.from_bytes(datagram[4:8]) for datagram in sent] == list(range(len(sent)))
    longest = max(sent, key=len)
    plain = AESGCM(net.key).decrypt(bytes(8) + longest[4:8], longest[8:], b"")
    assert len(longest) + 28 == 1500 and plain[28:] in packets and plain[28:60] not in longest
    assert plain[0] == 0x31 and plain[4:8] == COOKIE.to_bytes(8)[4:]
    assert net.link("a", "b").tx_bytes == sum(len(datagram) + 28 for datagram in sent[1:])


def test_packets_cross_a_narrow_link_in_sealed_halves():
    net = pair()
    net.wires["a", "b"].mtu = 1220
    net["a"].set_mtu(TAG, 1220)
    packets = net.offer("a", 1e7, 0.05, size=1440)
    net.run(0.2)
    assert net.delivered("b") == packets


def test_no_changed_cut_or_replayed_datagram_is_taken_or_moves_the_link():
    net = pair()
    good = held_back(net, 1)[0]
    before = net.link("b", "a")
    for at in range(1, len(good)):
        arrive(net, good[:at], origin("192.0.2.66"))
        arrive(net, good[:at] + bytes([good[at] ^ 0x10]) + good[at + 1 :], origin("192.0.2.66"))
    drops = net.drops("b")
    assert sum(drops.values()) == 2 * (len(good) - 1) and {"forged", "unknown_key"} <= drops.keys()
    after = net.link("b", "a")
    assert (after.moves, after.rx_packets) == (before.moves, before.rx_packets)
    arrive(net, good, origin("192.0.2.1"))
    arrive(net, good, origin("192.0.2.66"))
    assert net["b"].origin(TAG) == Origin(ip_address("192.0.2.1"), None, 4745)
    assert len(net.delivered("b")) == 1
    assert net.drops("b")["replayed"] == drops.get("replayed", 0) + 1


def test_only_the_newest_datagram_of_the_newest_key_moves_the_link():
    net = pair()
    first, second, third = held_back(net, 3)
    arrive(net, second, origin("192.0.2.1"))
    arrive(net, first, origin("192.0.2.2"))
    assert net["b"].origin(TAG).remote == ip_address("192.0.2.1")
    rekey(net, 1)
    arrive(net, held_back(net, 1)[0], origin("192.0.2.1", 9))
    arrive(net, third, origin("192.0.2.2"))
    assert net["b"].origin(TAG) == Origin(ip_address("192.0.2.1"), None, 9)
    assert not net.drops("b")


def test_the_window_takes_each_counter_once_in_any_order():
    net = pair()
    datagrams = held_back(net, 9000)
    for datagram in [datagrams[-1], *reversed(datagrams), *datagrams]:
        net["b"].feed("link", TAG, datagram)
    counters = [int.from_bytes(datagram[4:8]) for datagram in datagrams]
    within = sum(counters[-1] - counter < 8128 for counter in counters)
    assert 8000 < within < len(datagrams)
    assert net.drops("b")["replayed"] == 2 * len(datagrams) + 1 - within


@pytest.mark.parametrize("initiators", ["a", "b", "ab"])
def test_rekeying_loses_no_packet(initiators):
    net = pair(delay=0.02)
    net.wires["a", "b"].reordering = 0.2
    packets = net.offer("a", 1e7, 2)
    for turn in range(1, 10):
        net.run(0.2)
        for side, name in enumerate(initiators):
            rekey(net, 2 * turn + side, name)
    net.run(0.6)
    assert sorted(net.delivered("b")) == sorted(packets)
    assert not net.drops("a") and not net.drops("b")
    assert net.link("a", "b").key_age == net.link("b", "a").key_age == pytest.approx(0.6)


def test_handshakes_that_never_complete_do_not_displace_the_key_in_use():
    net = pair()
    for number in range(1, 20):
        rekey(net, number, complete=False)
    net.run(1)
    assert net.link("a", "b").up and not net.drops("a") and not net.drops("b")


def test_an_old_key_is_erased_and_the_link_falls_silent():
    net = pair()
    net.run(179)
    assert net.link("a", "b").up
    net.run(2)
    link, wire = net.link("a", "b"), net.wires["a", "b"]
    assert not link.up and not link.keyed and wire.sent[-1][0] < 180


def test_a_clear_datagram_is_refused_whatever_its_cookie():
    net = pair()
    net.wires["a", "b"].cut = True
    arrive(net, b"\x35\0\0\0" + COOKIE.to_bytes(8) + b"hello", tag=TAG)
    assert net.drops("b") == {"unencrypted": 1} and not net.control["b"]
    assert net.link("b", "a").peer_version == 3


def test_one_address_cannot_use_up_the_handshakes_of_others():
    net = pair()
    net.run(4)
    for _ in range(1000):
        net["b"].feed("link", HANDSHAKE_TAG, INITIATION, 0, origin("192.0.2.66"))
    net.run(0)
    assert (len(net.control["b"]), net.drops("b")) == (41, {"handshake_flood": 959})
    arrive(net, INITIATION, origin("198.51.100.1"))
    assert net.control["b"][41:] == [(HANDSHAKE_TAG, origin("198.51.100.1") + INITIATION)]
    for number in range(10000):
        source = origin(ip_address(0x0A000000 + number))
        net["b"].feed("link", HANDSHAKE_TAG, INITIATION, 0, source)
    arrive(net, INITIATION, tag=TAG)
    assert len(net.control["b"]) == 64 * 41 + 1


def test_a_node_without_encryption_takes_no_handshake():
    net = Network()
    net.join("a", "b")
    arrive(net, INITIATION)
    arrive(net, INITIATION, tag=TAG)
    assert net.drops("b") == {"stranger": 1, "version": 1} and not net.control["b"]


@pytest.mark.parametrize(("held", "unanswered"), [(3, 0), (20, 0), (20, 5)])
def test_handshakes_that_a_stall_delivers_at_once_leave_both_ends_a_key(held, unanswered):
    net, completions = pair(), []
    for number in range(2, 2 * held + 2):
        there, back, initiator = os.urandom(32), os.urandom(32), "ab"[number % 2]
        one, other = TAG << 16 | 2 * number, TAG << 16 | 2 * number + 1
        net["ba"[number % 2]].add_keys(Keys(other, one, back, there, False))
        completions.append((initiator, Keys(one, other, there, back, True)))
    for name, keys in completions[: -2 * unanswered or None]:
        net[name].add_keys(keys)
    packets = net.offer("a", 1e7, 0.5)
    net.run(1)
    assert net.delivered("b") == packets and net.link("a", "b").downs == 0


def test_a_call_in_another_version_is_passed_on_to_be_named():
    net = pair()
    arrive(net, b"\x21" + bytes(147), origin("192.0.2.1"))
    assert net.control["b"] == [(HANDSHAKE_TAG, origin("192.0.2.1") + b"\x21" + bytes(147))]
