"""What the lab keeps of a daemon's sample under node-based routing."""

from mpathd.config.scenario import load_scenario
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.trace import RouteKey, Trace
from mpathd.lab.recorder import Recorder


def test_splits_are_recorded_and_the_routed_row_is_no_path():
    trace = Trace("node-gradient", "live")
    hops = [
        {"link": "link0", "share": 1.0, "price": 0.002, "blocked": False},
        {"link": "link2", "share": 0.0, "price": 0.005, "blocked": True},
    ]
    path = {"routed": True, "nodes": ["a", "d"], "links": [], "delivered_bytes": 1000}
    sample = {
        "links": [],
        "flows": [{"name": "y1", "to": "d", "paths": [path]}],
        "routes": [{"to": to, "next_hops": hops} for to in "bd"],
    }
    Recorder(Layout(load_scenario("diamond")), trace).add_sample("a", 1.0, sample)
    assert trace.flows["y1"].paths == {}
    assert list(trace.routes) == [RouteKey("a", "d")]
    assert {
        direction.target: (hop.share.mean(0, 1), hop.price.mean(0, 1), hop.blocked.mean(0, 1))
        for direction, hop in trace.routes[RouteKey("a", "d")].items()
    } == {"b": (1.0, 0.002, 0.0), "c": (0.0, 0.005, 1.0)}
