"""Traffic leaves a route that is dead or lossy, or whose node has restarted, and returns."""

import pytest
from pytest import approx
from virtual_traffic import Stream


@pytest.fixture
def cables(net):
    """a reaches z through b, and more slowly through c. Named by their ends."""
    delays = {"ab": "1ms", "bz": "1ms", "ac": "5ms", "cz": "5ms"}
    cables = {x: net.join(*x, {"delay": delay}, capacity="2Mbit") for x, delay in delays.items()}
    net.start()
    return cables


def shares(net):
    paths = [path for path in net["a"].ask("paths") if path["to"] == "z"]
    return {path["nodes"][1]: round(path["share"], 2) for path in paths if path["share"] > 0.005}


@pytest.mark.parametrize(
    ("ends", "ways", "gap"),
    [("bz", ("there", "back"), 0.23), ("ab", ("there",), 0.23), ("bz", ("back",), 0.012)],
    ids=["both ways", "forwards", "backwards"],
)
def test_a_silent_black_hole_is_left_and_taken_again_when_mended(net, cables, ends, ways, gap):
    stream = Stream(net["a"], net["z"], 1e6, size=250)
    net.run(2)
    assert shares(net) == {"b": 1}
    for way in ways:
        getattr(cables[ends], way).cut = True
    net.run(2)
    assert stream.gap(2) < 1.08 * gap and stream.goodput(1) == approx(1e6, rel=0.01)
    for near, far in ends, ends[::-1]:
        assert net[near].link(far)["state"] == "down" and net[near].link(far)["reason"]
    cables[ends].mend()
    net.until(lambda: shares(net) == {"b": 1}, within=0.65, step=0.05)


def test_a_lossy_route_is_avoided_and_returns_when_healed(net, cables):
    stream = Stream(net["a"], net["z"], 1e6, size=500)
    cables["bz"].change(loss=0.3, reverse={"loss": 0})
    net.until(lambda: "it loses" in (net["b"].link("z")["reason"] or ""), within=1.65, step=0.1)
    net.run(2)
    assert net["b"].link("z")["state"] == "degraded"
    assert stream.goodput(1.5) == approx(1e6, rel=0.01) and shares(net) == {"c": 1}
    cables["bz"].change(loss=0)
    net.until(lambda: shares(net) == {"b": 1}, within=2.4, step=0.1)


@pytest.mark.parametrize("name", "abz", ids=["ingress", "transit", "egress"])
def test_traffic_resumes_after_a_restart_on_the_only_route(net, cables, name):
    net["c"].kill()
    stream = Stream(net["a"], net["z"], 1e6, size=500)
    net.run(2)
    net[name].kill()
    net[name].start()
    net.run(1.5)
    assert stream.gap(1.5) < 0.015 and stream.goodput(1) == approx(1e6, rel=0.01)


def test_a_link_that_fails_twenty_times_returns_each_time(net):
    cable = net.join("a", "b")
    net.start()
    stream = Stream(net["a"], net["b"], 40e3, size=100)
    for _ in range(20):
        cable.cut()
        net.run(1.5)
        cable.mend()
        net.until(lambda: stream.since(net.now - 0.01), within=0.11)  # a heartbeat
    assert net["a"].link("b")["downs"] == 20


def test_the_first_packet_takes_the_near_link_and_copies_outlast_its_failure(net):
    net.join("a", "b", {"rate": "30Mbit", "delay": "150ms"})
    near = net.join("a", "b", {"rate": "20Mbit", "delay": "2ms"})
    net.start(**{"class": [{"name": "calls", "protocol": "udp", "port": 5060, "copies": 2}]})
    net.run(2)
    plain = Stream(net["a"], net["b"], 80e3, size=200)
    calls = Stream(net["a"], net["b"], 80e3, size=200, port=5060)
    net.run(1)
    assert plain.arrivals[0][2] == approx(0.002, abs=3e-4)
    assert net["b"].ask("status")["counters"]["spare_copies"] == approx(43, abs=1)
    near.cut()
    net.run(2)
    assert calls.finish() == 0 < plain.finish()


def test_a_backup_is_silent_until_there_is_no_other_way(net):
    _, main, backup = net.join("a", "b"), net.join("b", "c"), net.join("a", "c")
    backup.there.table["backup"] = True
    net.start()
    stream = Stream(net["a"], net["c"], 8e3, size=100)
    net.run(5)
    backup.there.sent, backup.back.sent = [], []
    net["b"].reload(prefixes=["10.1.0.0/16"])
    net.run(60)
    assert len(backup.there.sent) == len(backup.back.sent) == 6  # heartbeats, and no link state
    assert net["a"].link("c")["standby"] and net["c"].link("a")["standby"]
    main.cut()
    net.run(3)
    assert stream.gap(3) == approx(1.1, abs=0.1) and not net["a"].link("c")["standby"]
    assert "10.1.0.0/16" in [route["prefix"] for route in net["c"].ask("routes")]
    main.mend()
    net.until(lambda: net["a"].link("c")["standby"], within=1.1)

    backup.cut()
    net.until(lambda: net["a"].link("c")["state"] == "down", within=31, step=0.5)
    backup.there.sent.clear()
    net.run(100)
    # In each 10 s: a heartbeat, a hello, and a handshake from the usual port and from a spare one.
    assert len(backup.there.sent) == approx(40, abs=2)
    backup.mend()
    net.until(net.settled, within=11, step=0.5)
