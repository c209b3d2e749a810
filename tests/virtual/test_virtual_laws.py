"""A law meets the same interface in the simulator and on nodes that run the lab's node files."""

import pytest
from pytest import approx
from virtual_traffic import Stream

import mpathd
from mpathd.experiment.nodefiles import Layout

# It leaves a file for each thing that a flow saw.
TALKER = """
from pathlib import Path
from mpathd.controllers.interface import Controller

class Talker(Controller):
    def update(self, flow):
        self.note = flow.name.ljust(SIZES.get(flow.name, 0))
        for note in flow.notes.values():
            Path(FOLDER, f"{flow.name} heard {note.strip()}").touch()
        if not (first := Path(FOLDER, f"{flow.name} began")).exists():
            first.write_text(f"{flow.now} {flow.dt}")
        return [1e6] * len(flow.paths)
"""
FIXED = """
from mpathd.controllers.interface import Controller, LinkLaw

class Quarter(LinkLaw):
    def update(self, link):
        return link.capacity / 4

class Fixed(Controller):
    Link = Quarter

    def update(self, flow):
        return [path.hops[-1].price if path.hops else 1e5 for path in flow.paths]
"""


def flow(name, ends, **keys):
    return {"name": name, "from": ends[0], "to": ends[-1], **keys}


def build(net, scenario, controller):
    """Start the scenario's nodes. Returns a stream for each flow, as yet at rest."""
    layout = Layout(scenario)
    for node in layout.directions:
        assert str(net[node].address) == layout.address(node)
    for number, link in enumerate(scenario.links):
        cable = net.join(*link.ends)
        for end in cable.there, cable.back:
            end.address = type(end.address)(layout.link_address(number, end.host.name))
    for node in layout.directions:
        net[node].write(**layout.node_settings(node, str(controller)))
    net.start()
    return {
        x.name: Stream(net[x.source], net[x.to], 0, port=layout.ports[x.name]) for x in layout.flows
    }


@pytest.fixture(params=["simulator", "nodes"])
def talk(request, net, tmp_path):
    """Runs flows from a to b and back, and returns the failures."""

    def talk(flows, sizes, controller=tmp_path / "talker.py"):
        (tmp_path / "talker.py").write_text(f"{TALKER}\nFOLDER, SIZES = {str(tmp_path)!r}, {sizes}")
        scenario = mpathd.build_scenario(
            name="s",
            duration="2s",
            link=[{"ends": ["a", "b"], "capacity": "100Mbit"}],
            flow=[{"rate": "200kbit", **flow} for flow in flows],
        )
        if request.param == "simulator":
            return mpathd.simulate(scenario, controller)["runs"][0]["failures"]
        streams = build(net, scenario, controller)
        for second in 0, 1:
            for each in scenario.flows:
                if each.start == second:
                    streams[each.name].rate = each.rate
            net.run(1)
        return [f"node {x}: {text}" for x in "ab" for text in net[x].ask("status")["failures"]]

    return talk


def test_a_nodes_notes_have_one_limit_together(tmp_path, talk):
    flows = [flow("x", "ab"), flow("y", "ab"), flow("z", "ba")]
    [failure] = talk(flows, {"x": 135_000, "y": 135_000, "z": 255_000})
    assert failure.startswith("node a: the notes of talker cannot be shared: notes take 2700")
    assert (tmp_path / "x heard y").exists() and (tmp_path / "x heard z").exists()


def test_the_notes_of_a_flows_own_law_stay_on_their_node(tmp_path, talk):
    law = {"controller": tmp_path / "talker.py"}
    flows = [flow("x", "ab", **law), flow("y", "ab", **law), flow("z", "ba", **law)]
    assert talk(flows, {"x": 300_000}, "shortest") == []
    assert sorted(path.name for path in tmp_path.glob("* heard *")) == ["x heard y", "y heard x"]


def test_a_flows_clock_starts_with_its_traffic(tmp_path, talk):
    assert talk([flow("x", "ab"), flow("y", "ba", start="1s")], {}) == []
    for name in "xy":
        now, dt = map(float, (tmp_path / f"{name} began").read_text().split())
        assert [now, dt] == approx([0.02, 0.02], rel=0.01)


def test_a_flows_own_law_is_priced_on_other_nodes_and_each_direction_has_its_rate(net, tmp_path):
    (tmp_path / "fixed.py").write_text(FIXED)
    scenario = mpathd.build_scenario(
        name="rivals",
        duration="4s",
        defaults={"capacity": "4Mbit", "delay": "2ms"},
        link=[{"ends": ["a", "b"]}, {"ends": ["b", "c"], "reverse": {"capacity": "2Mbit"}}],
        flow=[
            flow("own", "ac", controller=tmp_path / "fixed.py"),
            flow("rest", "ac"),
            flow("back", "ca"),
        ],
    )
    streams = build(net, scenario, "pool").values()
    for stream in streams:
        stream.rate = 4e6
    net.run(4)
    rates = [stream.goodput(2) * 1460 / 1400 for stream in streams]
    assert rates == approx([1e6, 2.77e6, 1.81e6], rel=0.02)  # pool leaves headroom


def test_a_flow_keeps_to_its_primary_path_while_another_node_reports_using_it(net):
    """Only `host` could use the route through s, so no congestion keeps it off, but news does."""
    capacities = {"ad": 5, "bd": 2, "sd": 5, "as": 20, "ba": 20}
    routes = {"host": ["ad", "asd"], "guest": ["bd", "bad"]}
    scenario = mpathd.build_scenario(
        name="chain",
        duration="4s",
        controllers={"aimd-ppf": {"k_a": "50kbit", "k": "1Mbit"}},
        link=[{"ends": list(x), "capacity": f"{rate}Mbit"} for x, rate in capacities.items()],
        flow=[flow(name, x[0], paths=list(map(list, x))) for name, x in routes.items()],
    )
    streams = build(net, scenario, "aimd-ppf")

    def detour(node, name):
        (row,) = (row for row in net[node].ask("flows") if row["name"] == name)
        return row["paths"][1]["share"]

    streams["host"].rate, streams["guest"].rate = 11e6, 4e6
    net.run(1.5)
    assert (detour("b", "guest"), detour("a", "host")) == (approx(0.2, rel=0.08), 0)
    streams["guest"].rate = 0
    net.run(3)
    assert detour("a", "host") == approx(0.5, rel=0.02)
