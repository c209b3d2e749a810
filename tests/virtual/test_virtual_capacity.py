"""A node finds what a link carries, and uses all that its links carry together."""

from pytest import approx
from virtual_traffic import Stream

PAYLOAD = 1400 / 1480  # heartbeats, probes and pool's headroom take a few percent more


def test_an_overstated_capacity_is_found_and_followed_when_halved(net):
    cable = net.join("a", "b", {"rate": "8Mbit"}, capacity="100Mbit")
    net.start()
    a = net["a"]
    assert a.link("b")["discovered_bps"] is None
    stream = Stream(a, net["b"], 10e6)
    for rate in 8e6, 4e6:
        cable.there.set_rate(rate)
        net.run(3)
        link, (path,) = a.link("b"), a.ask("paths")
        found = link["discovered_bps"], link["shaper_bps"], path["capacity_bps"]
        assert found == approx([rate] * 3, rel=0.05)
        assert stream.goodput(1) == approx(0.975 * rate * PAYLOAD, rel=0.02)
    assert (link["state"], link["capacity_bps"]) == ("up", 100e6)


def test_stalls_take_no_link_down_and_cost_little_more_than_their_time(net):
    net.join("a", "b", {"rate": "4Mbit", "delay": "5ms", "stall": "250ms", "stall_every": "1s"})
    net.start()
    stream = Stream(net["a"], net["b"], 5e6)
    net.run(8)
    link = net["a"].link("b")
    assert (link["downs"], link["discovered_bps"]) == (0, approx(4e6, rel=0.02))
    assert stream.goodput(5) == approx(0.95 * 3e6 * PAYLOAD, rel=0.03)


def test_unequal_routes_add_up_and_the_shortest_alone_does_not(net):
    for ends, capacity in ("ab", 4), ("bz", 4), ("ac", 2), ("cz", 2):
        net.join(*ends, capacity=f"{capacity}Mbit")
    net.start()
    stream = Stream(net["a"], net["z"], 7e6)
    for law, rate in ("pool", 0.95 * 6e6), ("shortest", 0.98 * 4e6):
        net["a"].set(controller=law)
        net.run(2)
        assert stream.goodput(1) == approx(rate * PAYLOAD, rel=0.02)
