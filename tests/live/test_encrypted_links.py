"""A client's encrypted links to a listener: over IPv4, and over IPv6 with an MTU of 1280."""

import hashlib
import random
import sys
from collections import Counter
from types import SimpleNamespace

import pytest
from machine import Machine, findings
from rig import Rig, wait_for
from tap import Tap

from mpathd.config.keys import generate_key
from mpathd.wire.constants import PORT, SEALED_VERSION
from mpathd.wire.handshake import INITIATION_HEADER

SERVER, OVERLAY, ELSEWHERE = "10.0.1.1", "10.200.0.1", "10.0.1.99"
REMOTES = {"four": SERVER, "six": "fd00:2::1"}
SEND = """
import socket, sys
udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.bind((sys.argv[1], 0))
for datagram in sys.argv[4:]:
    udp.sendto(bytes.fromhex(datagram), (sys.argv[2], int(sys.argv[3])))
"""


def start_server(server):
    server.start_daemon(encrypt=True, addresses=[f"{OVERLAY}/32"], link=[{"peer": "client"}])


def client_settings(names):
    links = [{"name": name, "peer": "server", "remote": REMOTES[name]} for name in names]
    return {"encrypt": True, "addresses": ["10.200.0.2/32"], "link": links}


def use(net, *names):
    """Leave the client just these links."""
    net.client.configure(**client_settings(names))
    net.client.call("reload")
    for machine in net.client, net.server:
        machine.wait_for_links(len(names), state="up")
    wait_for(lambda: net.client.ping(OVERLAY, "-W0.2"), "the overlay")


@pytest.fixture(scope="module")
def net():
    with Rig() as rig:
        client, server = Machine(rig, "client"), Machine(rig, "server")
        rig.connect(client, "10.0.1.2/24", server, f"{SERVER}/24", name="four")
        taps = {"asked": Tap(client, "four"), "answered": Tap(server, "four")}
        start_server(server)
        client.start_daemon(**client_settings(["four"]))
        rig.connect(client, "fd00:2::2/64", server, f"{REMOTES['six']}/64", name="six")
        for machine in client, server:
            machine.shell("ip link set six mtu 1280")
        client.wait_for_paths("server")
        yield SimpleNamespace(client=client, server=server, **taps)


def test_copies_of_its_datagrams_are_counted_and_get_nowhere(net):
    client, server = net.client, net.server
    use(net, "four")
    assert client.ping(OVERLAY, "-s777", "-p", b"readable".hex())
    # No heartbeat, control message or MTU probe has about this size.
    wait_for(lambda: any(820 < len(x) < 900 for x in net.asked.sent()), "the ping's datagram")
    sent = net.asked.sent()
    assert {x[0] >> 4 for x in sent + net.answered.sent()} == {SEALED_VERSION}
    assert not any(word in x for x in sent for word in (b"readable", b"client", b"server"))
    data = next(x for x in reversed(sent) if 820 < len(x) < 900)
    initiation = next(x for x in reversed(sent) if x.startswith(INITIATION_HEADER))

    def flipped(datagram, index):
        return datagram[:index] + bytes([datagram[index] ^ 0x40]) + datagram[index + 1 :]

    fresh = flipped(data, 4)  # a counter from far ahead, which passes the check for replays
    copies = {
        "replayed": [data, flipped(data, 100), data[:-1]],
        "forged": [fresh, flipped(fresh, 100), fresh[:-1]],
        "unknown_key": [flipped(data, 3)],
        "malformed": [data[:20], data[:1]],
        "handshake_replayed": [initiation],
        "handshake_unauthenticated": [flipped(initiation, 50), initiation[:-1]],
    }
    before, links = server.call("status"), server.links()
    client.shell(f"ip address add {ELSEWHERE}/24 dev four")
    hexes = [datagram.hex() for group in copies.values() for datagram in group]
    client.run(sys.executable, "-Sc", SEND, ELSEWHERE, SERVER, PORT, *hexes)

    def counted():
        drops = Counter(server.call("status")["drops"]) - Counter(before["drops"])
        return {reason: drops[reason] for reason in copies}

    wait_for(lambda: sum(counted().values()) >= len(hexes), "every copy to be counted")
    assert counted() == {reason: len(group) for reason, group in copies.items()}
    assert client.ping(OVERLAY, "-c3", "-i0.05")
    assert net.answered.sent(ELSEWHERE) == []
    for counter in "link_moves", "handshakes":
        assert server.call("status")["counters"][counter] == before["counters"][counter]
    for field in "remote", "port", "state", "downs":
        assert [x[field] for x in server.links().values()] == [x[field] for x in links.values()]


def test_rotating_the_key_loses_nothing(net):
    use(net, "four")
    old, new = net.client.key.read_text().strip(), generate_key()

    def handshakes():
        return net.client.call("status")["counters"]["handshakes"]

    def rotate():
        for keys in (old, new), (new, old), (new,):
            before = handshakes()
            for machine in net.server, net.client:
                machine.key.write_text("\n".join(keys))
                assert machine.call("reload")["changed"] == ["key_file"]
            if keys[0] == new:
                wait_for(lambda before=before: handshakes() > before, "a handshake with the key")

    downs = net.client.links()["four"]["downs"]
    net.client.lose_nothing(OVERLAY, rotate)
    assert net.client.links()["four"]["downs"] == downs


def test_a_restart_of_the_server_heals(net):
    use(net, "four")
    net.server.daemon.kill()
    net.server.daemon.wait()
    start_server(net.server)
    net.server.wait_for_paths("client")
    wait_for(lambda: net.server.ping("10.200.0.2", "-W0.2"), "the overlay")
    assert [link["state"] for link in net.server.links().values()] == ["up"]


def test_a_restart_of_the_client_heals_and_leaves_no_second_link(net):
    use(net, "four")
    net.client.daemon.kill()
    net.client.daemon.wait()
    handshakes = net.server.call("status")["counters"]["handshakes"]
    assert findings(net.client.start_doctor())["link four"]["level"] == "ok"
    assert net.server.call("status")["counters"]["handshakes"] == handshakes
    net.client.start_daemon(**client_settings(["four"]))
    net.client.wait_for_paths("server")
    wait_for(lambda: net.client.ping(OVERLAY, "-W0.2"), "the overlay")
    assert [link["state"] for link in net.server.links().values()] == ["up"]


def test_tcp_crosses_a_narrow_link_over_ipv6(net):
    net.client.configure(**client_settings(["six"]))
    net.client.call("reload")
    net.server.wait_for_links(1, state="up", local=REMOTES["six"], mtu=1280)
    net.client.wait_for_links(1, state="up", encrypted=True, mtu=1280)
    file = net.client.home / "file"
    file.write_bytes(random.randbytes(1_000_000))
    wait_for(lambda: net.client.ping(OVERLAY, "-W0.2"), "the overlay")
    arrived = net.client.send_file(file, net.server, OVERLAY)
    assert arrived == hashlib.sha256(file.read_bytes()).hexdigest()
    assert net.client.links()["six"]["tx_bytes"] > 1_000_000
