"""Keys change without a loss, and what is sent without them is counted and gets nowhere."""

from collections import Counter

import pytest
from pytest import approx
from virtual_traffic import Stream

from mpathd.wire.constants import PORT, SEALED_VERSION
from mpathd.wire.control import Envelope, Kind, seal
from mpathd.wire.handshake import INITIATION_HEADER

DATA, CONTROL = b"\x31" + bytes(11), b"\x35" + bytes(11)  # short headers, with no cookie
FORGED_HELLO = seal(bytes(32), Envelope(Kind.HELLO, bytes(8), 1, bytes(80)))
RETRIES = 0, 0.25, 0.75, 1.75, 2.75
EITHER = pytest.mark.parametrize("encrypt", [True, False], ids=["encrypted", "clear"])


def counter(host, name):
    return host.ask("status")["counters"][name]


def prefixes(host):
    return {route["prefix"] for route in host.ask("routes")}


def sent(end):
    return [datagram for _, datagram in end.sent]


def inject(end, *datagrams, port=PORT):
    """Returns the drops that they cause at the far end."""
    before = Counter(end.far.host.drops())
    for datagram in datagrams:
        end.send(port, PORT, datagram)
    end.host.net.run(0.01)
    return Counter(end.far.host.drops()) - before


def test_keys_are_renewed_every_two_minutes_without_a_loss(net):
    net.join("a", "b", heartbeat="1s", capacity="1Mbit")
    net.start()
    stream, before = Stream(net["a"], net["b"], 1600, size=100), counter(net["a"], "handshakes")
    net.run(115)
    assert counter(net["a"], "handshakes") == before
    net.run(25)
    assert counter(net["a"], "handshakes") == before + 1
    net.run(45)  # the first keys are erased
    assert stream.finish() == net["a"].link("b")["downs"] == 0


@EITHER
def test_the_mesh_key_rotates_without_a_loss(net, encrypt):
    net.join("b", "a", listen=encrypt)
    net.join("a", "c")
    net.start(encrypt=encrypt)
    stream = Stream(net["b"], net["c"], 80e3, size=100)
    for step, keys in enumerate([(0, 1), (1, 0), (1,)]):
        net.write_keys(*keys)
        before = counter(net["b"], "handshakes")
        for number, host in enumerate(net.hosts.values()):
            # News must cross both links at every stage, while the nodes' keys differ.
            prefix = f"10.201.{step}.{number}/32"
            assert set(host.reload(prefixes=[prefix])) == {"key_file", "prefixes"}
            net.run(0.7)
            assert all(prefix in prefixes(x) for x in net.hosts.values() if x is not host)
        if encrypt and keys[0] == 1:
            assert counter(net["b"], "handshakes") > before
    assert stream.finish() == 0
    for host in net.hosts.values():
        assert not any(link["downs"] for link in host.ask("links"))
        assert not [reason for reason in host.drops() if "unauthenticated" in reason]


@EITHER
def test_a_wrong_key_gets_no_route_and_is_counted_and_logged_once(net, caplog, encrypt):
    net.join("a", "outsider")
    net.write_keys(1, file="other.key")
    a, outsider = net["a"], net["outsider"]
    a.start(encrypt=encrypt)
    outsider.start(encrypt=encrypt, key_file="other.key")
    stream = Stream(outsider, a, 8e3, size=100)
    net.run(10)
    assert "wrong key" in a.link("outsider")["reason"]
    assert caplog.text.count("link 'outsider' stays down: wrong key") == 1
    counted = {"handshake_unauthenticated": 16} if encrypt else {"control_unauthenticated": 40}
    assert a.drops() == pytest.approx(counted, abs=1)
    assert prefixes(a) == prefixes(outsider) == set() and stream.arrivals == []


def test_nothing_is_readable_and_copies_from_elsewhere_get_nowhere(net):
    cable = net.join("client", "server", listen=True)
    cable.there.sent, cable.back.sent = [], []
    net.start()
    server, stream = net["server"], Stream(net["client"], net["server"], 1, size=777)
    net.run(1)
    everything = sent(cable.there) + sent(cable.back)
    assert {datagram[0] >> 4 for datagram in everything} == {SEALED_VERSION}
    assert not [x for x in everything for word in (b"ABCDEFGH", b"client", b"server") if word in x]
    (data,) = (x for x in sent(cable.there) if 820 < len(x) < 900)
    initiation = [x for x in sent(cable.there) if x.startswith(INITIATION_HEADER)][-1]

    def flipped(datagram, index):
        return datagram[:index] + bytes([datagram[index] ^ 0x40]) + datagram[index + 1 :]

    def state():
        link = [server.link("client")[key] for key in ("remote", "port", "state", "downs")]
        return link, counter(server, "link_moves"), counter(server, "handshakes")

    fresh = flipped(data, 4)  # a counter from far ahead, which passes the check for replays
    copies = {
        "replayed": [data, flipped(data, 100), data[:-1]],
        "forged": [fresh, flipped(fresh, 100), fresh[:-1]],
        "unknown_key": [flipped(data, 3)],
        "malformed": [data[:20], data[:1]],
        "handshake_replayed": [initiation],
        "handshake_unauthenticated": [flipped(initiation, 50), initiation[:-1]],
    }
    before, answers = state(), []
    cable.back.bystanders[5000] = answers.append
    for reason, datagrams in copies.items():
        assert inject(cable.there, *datagrams, port=5000) == {reason: len(datagrams)}
    net.run(1)
    assert (state(), answers, len(stream.arrivals)) == (before, [], 1)


@pytest.fixture
def clear(net):
    """b's end of a clear link to a, which notes what it sends."""
    end = net.join("b", "a").there
    net.start(encrypt=False)
    net.run(1)
    end.sent = []
    return end


def test_a_replayed_announcement_changes_no_route(net, clear):
    prefix = "192.168.77.0/24"
    for announced in [prefix], []:
        net["b"].reload(prefixes=announced)
        net.run(1)
        assert prefixes(net["a"]) == {"10.200.0.1/32", *announced}
    (announcement,) = (x for x in sent(clear) if prefix.encode() in x)
    assert inject(clear, announcement) == {"control_replayed": 1}
    assert prefix not in prefixes(net["a"])


def test_data_without_the_cookie_is_not_delivered(net, clear):
    stream = Stream(net["b"], net["a"], 1, size=100)
    net.run(0.1)
    (real,) = (x for x in sent(clear) if x[0] == DATA[0])
    following = real[:20] + ((int.from_bytes(real[20:24]) + 1) % 2**32).to_bytes(4) + real[24:]
    near_miss = bytes([real[4] ^ 1]) + real[5:12]
    forged = [real[:4] + cookie + following[12:] for cookie in (bytes(8), near_miss)]
    assert (inject(clear, *forged), len(stream.arrivals)) == ({"cookie": 2}, 1)
    # The cookie was all that they lacked.
    assert (inject(clear, following), len(stream.arrivals)) == ({}, 2)


@pytest.mark.parametrize(
    ("datagram", "reason", "message"),
    [
        (CONTROL + b"mp\x07" + FORGED_HELLO[3:], "control_version", "protocol version 7"),
        (b"\x15" + CONTROL[1:], "version", "version 1 of the wire format"),
    ],
    ids=["control", "data"],
)
def test_another_version_is_reported(net, caplog, datagram, reason, message):
    cable = net.join("b", "a")
    net["a"].start(encrypt=False)
    net.run(0.1)
    assert inject(cable.there, datagram) == {reason: 1}
    assert message in net["a"].link("b")["reason"]
    net.run(1)
    assert message in caplog.text


def test_a_flood_of_bad_packets_costs_bounded_work(net, clear, caplog):
    junk = [b"", DATA + bytes(100), CONTROL + FORGED_HELLO, CONTROL + b"mp"]
    junk += [CONTROL + b"mp" + bytes([version]) + FORGED_HELLO[3:] for version in range(2, 10)]
    stream, drops = Stream(net["b"], net["a"], 80e3, size=100), Counter()
    caplog.clear()
    for _ in range(100):
        drops += inject(clear, *junk) + inject(clear, *junk, port=PORT + 1)
    # A link passes 100 a second to Python, after a burst of 0.4 s.
    examined = sum(drops[f"control_{x}"] for x in ("unauthenticated", "malformed", "version"))
    assert examined == pytest.approx(240, abs=3)
    assert (drops["control_flood"], drops["stranger"]) == (1000 - examined, 1200)
    assert stream.finish() == net["a"].link("b")["downs"] == 0
    assert caplog.messages == []


@pytest.mark.parametrize("listen", [False, True])
@pytest.mark.parametrize("peer", [{"encrypt": False}, {"key_file": "other.key"}])
def test_a_peer_that_does_not_match_is_told_nothing_in_the_clear(net, listen, peer):
    end = net.join("peer", "a", listen=listen).back
    end.sent = []
    net.write_keys(1, file="other.key")
    net["peer"].settings |= peer
    net.start(wait=False)
    net.run(10)
    assert {datagram[0] >> 4 for datagram in sent(end)} == (set() if listen else {SEALED_VERSION})
    # A link that is down retries after 0.25 s, 0.5 s, and then every second.
    assert listen or [t - end.sent[0][0] for t, _ in end.sent[:5]] == approx(RETRIES, abs=0.01)
