"""Bugs planted in a running node are logged and counted, and it goes on forwarding."""

import pytest
from prometheus_client.parser import text_string_to_metric_families
from virtual_traffic import Stream

from mpathd.daemon.api.metrics import Collector, exposition
from mpathd.daemon.faults import describe_faults

INVERSE = """
from pydantic import Field
from mpathd.controllers.interface import Controller, LinkLaw, Number, Parameters

class Params(Parameters):
    divisor: Number = Field(1, description="The price is its inverse.")

class Price(LinkLaw):
    def update(self, link):
        return 1 / self.params.divisor

class Inverse(Controller):
    Params, Link = Params, Price

    def update(self, flow):
        return [path.capacity / 2 for path in flow.paths]
"""


@pytest.fixture
def stream(net):
    (net.folder / "inverse.py").write_text(INVERSE)
    net.join("a", "b", capacity="2Mbit")
    net["a"].write(controller="inverse.py")
    net.start()
    stream = Stream(net["a"], net["b"], 200e3, size=250)
    net.run(0.5)
    return stream


@pytest.mark.parametrize("part", ["link", "flow", "job"])
def test_a_part_that_raises_starts_again(net, stream, monkeypatch, caplog, part):
    a = net["a"]
    owner, method = {
        "link": (a.node.links.by_tag[a.link("b")["tag"]], "observe"),
        "flow": (next(iter(a.node.flows)), "step"),
        "job": (a._kernel, "set_routes"),
    }[part]

    def once(*arguments):
        monkeypatch.undo()
        raise KeyError("planted")

    monkeypatch.setattr(owner, method, once)
    net["b"].reload(prefixes=["192.168.7.0/24"])
    net.run(2)
    assert "planted" in caplog.text
    assert [route["installed"] for route in a.ask("routes")] == [True, True]
    assert a.link("b")["state"] == "up" and stream.goodput(1) == pytest.approx(200e3, rel=0.01)
    assert stream.finish() == 0

    status, counts = a.ask("status"), {"link": 0, "flow": 0, "job": 0, "request": 0, part: 1}
    assert status["faults"] == counts and f"faults in a {part}: 1" in describe_faults(status)[0]
    report = {"status": status} | {query: a.ask(query) for query in ("links", "flows", "routes")}
    families = text_string_to_metric_families(exposition(Collector(report)).decode())
    (samples,) = (family.samples for family in families if family.name == "mpathd_faults")
    assert {sample.labels["part"]: sample.value for sample in samples} == counts
    a.faults.counts[part] = 0  # or the network would fail the test


def test_a_links_law_starts_again_when_its_parameter_is_corrected(net, stream):
    a = net["a"]
    a.set(**{"inverse.divisor": 0})
    net.run(0.1)
    (failure,) = a.ask("status")["failures"]
    assert "ZeroDivisionError" in failure
    a.set(**{"inverse.divisor": 4})
    net.run(0.1)
    assert (a.link("b")["prices"]["inverse"], a.ask("status")["failures"]) == (0.25, [])
