"""`set` and reload under traffic change what they name, and disturb nothing else."""

import pytest
from pytest import approx
from virtual_traffic import Stream

from mpathd.config.errors import UserError


@pytest.fixture
def a(net):
    """It has links to b and to c. Nothing that it sends to b during the test may be lost."""
    for peer in "bc":
        net.join("a", peer, capacity="2Mbit")
    net.start()
    a = net["a"]
    stream, tag = Stream(a, net["b"], 200e3, size=100), a.link("b")["tag"]
    net.run(0.2)
    yield a
    net.run(0.5)
    assert stream.finish() == a.link("b")["downs"] == 0 and a.link("b")["tag"] == tag


def test_reloading_an_unchanged_file_changes_nothing(net, a):
    for _ in range(5):
        assert a.reload() == []
        net.run(0.03)


def test_an_edited_link_leaves_the_other_alone(net, a):
    b, c = a.settings["link"]
    stream = Stream(a, net["c"], 3e6)
    assert a.reload(link=[c | {"capacity": "1Mbit"}, b]) == ["link.c.capacity"]
    net.run(2)
    assert stream.goodput(1) == approx(0.87e6, rel=0.03) and not a.link("c")["downs"]
    assert a.reload(link=[c | {"local": "10.0.2.1"}, b]) == ["link.c.local", "link.c.capacity"]
    net.run(3)
    assert stream.goodput(1) == approx(1.77e6, rel=0.03)


def test_a_bad_file_leaves_the_old_settings_and_is_shown_until_mended(a):
    b, c = a.settings["link"]
    with pytest.raises(UserError, match=r"link\[1\].capasity.*did you mean 'capacity'"):
        a.reload(mtu=1300, link=[b | {"capasity": "1Mbit"}, c])
    status = a.ask("status")
    assert status["mtu"] == 1420 and "link[1].capasity" in status["warnings"][0]
    assert a.reload(mtu=1420, link=[b, c]) == a.ask("status")["warnings"] == []


def test_set_changes_the_law_and_its_parameters_or_nothing(net, a):
    a.set(**{"controller": "ecmp", "link.b.capacity": "1Mbit"})
    with pytest.raises(UserError, match="fast"):
        a.set(**{"controller": "shortest", "link.b.capacity": "fast"})
    assert (a.ask("status")["controller"], a.link("b")["capacity_bps"]) == ("ecmp", 1e6)
    net.run(0.5)
    a.set(**{"controller": "pool", "pool.headroom": 0.03})
    assert a.ask("status")["parameters"]["headroom"] == 0.03
