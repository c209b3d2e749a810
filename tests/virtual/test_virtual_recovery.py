"""A spoke's link to a listening hub comes up and stays up, whatever happens on the way."""

import pytest
from pytest import approx
from virtual_traffic import Stream

from mpathd.wire.constants import PORT


@pytest.fixture
def cable(net):
    return net.join("spoke", "hub", listen=True)


def trickle(net):
    return Stream(net["spoke"], net["hub"], 80e3, size=100)


def handshakes(host):
    return host.ask("status")["counters"]["handshakes"]


def test_a_flow_that_is_dropped_for_good_is_replaced(net, cable):
    cable.there.drops = lambda source, destination, datagram: source == PORT
    net.start(wait=False)
    net.until(net.settled, within=7.4, step=0.1)
    assert net["hub"].link("spoke")["port"] != PORT
    # A new handshake must go by the new flow too.
    stream, before = trickle(net), handshakes(net["spoke"])
    net["spoke"].set(**{"link.hub.heartbeat": "50ms"})
    net.run(2)
    assert handshakes(net["spoke"]) == before + 1
    assert stream.finish() == net["spoke"].link("hub")["downs"] == 0


def test_a_good_address_is_found_among_dead_ones(net, cable):
    good = str(cable.back.address)
    net.names["hub.example.net"] = [*(f"10.9.9.{n}" for n in range(1, 5)), good]
    cable.there.table["remote"] = "hub.example.net"
    net.start(wait=False)
    net.until(net.settled, within=0.3)
    assert net["spoke"].link("hub")["remote"] == good


def test_a_link_follows_its_caller_to_a_new_address(net, cable):
    net.start()
    stream = Stream(net["hub"], net["spoke"], 80e3, size=100)
    net.run(1)
    cable.there.move("10.0.1.77")
    net.run(2)
    assert stream.gap(2) < 0.034
    (link,) = net["hub"].ask("links")
    assert (link["remote"], link["state"], link["downs"]) == ("10.0.1.77", "up", 0)


@pytest.mark.parametrize("restart", [False, True])
def test_a_listener_takes_up_a_slower_heartbeat(net, cable, restart):
    net.start()
    cable.there.table["heartbeat"] = "5s"
    if restart:
        net["spoke"].kill()
        net["spoke"].start()
    else:
        net["spoke"].reload()
    net.run(10)
    before = net["hub"].link("spoke")
    net.run(50)
    after = net["hub"].link("spoke")
    assert after["tx_packets"] - before["tx_packets"] == 30  # three in each 5 s
    assert (after["state"], after["downs"]) == ("up", before["downs"])


@pytest.mark.parametrize(("name", "gap"), [("hub", 1.1), ("spoke", 0.012)])
def test_a_restart_heals_and_leaves_no_second_link(net, cable, name, gap):
    net.start()
    stream = trickle(net)
    net.run(2)
    net[name].kill()
    net[name].start()
    net.run(4)
    assert stream.gap(4) < gap
    assert [link["state"] for link in net["hub"].ask("links")] == ["up"]
    assert stream.goodput(1) == approx(80e3, rel=0.01)


def test_a_caller_of_another_version_is_named(net, cable):
    net["hub"].start()
    cable.there.send(PORT, PORT, b"!" + bytes(147))
    net.run(0.1)
    assert "version 2 of the wire format" in net["hub"].link("spoke")["reason"]
