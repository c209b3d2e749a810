"""Nodes find a way round their shortest paths, and fall silent afterwards."""

from pytest import approx
from virtual_traffic import Stream


def test_a_found_path_carries_traffic_and_an_idle_mesh_sends_no_prices(net):
    # The three shortest paths leave a-d-e-z out.
    for ends in "ab", "bz", "bz", "ac", "cz", "ad", "de", "ez":
        net.join(*ends, capacity="2Mbit", discover=False)
    net.start()
    net.run(1)

    def messages():
        return sum(x.ask("status")["counters"]["price_messages"] for x in net.hosts.values())

    def found():
        return {"".join(x["nodes"]): x["rate_bps"] for x in net["a"].ask("paths") if x["found"]}

    assert (messages(), found()) == (0, {})
    stream = Stream(net["a"], net["z"], 8e6)
    net.until(found, within=0.75, step=0.1)
    net.run(2)
    assert found() == {"adez": approx(1.87e6, rel=0.03)}
    assert stream.goodput(1) == approx(5.2e6, rel=0.03) and messages() > 0

    stream.finish()
    net.until(lambda: not found(), within=0.2, step=0.1)
    net.run(3)
    before = messages()
    net.run(10)
    assert messages() == before
