import io
import json
import tomllib

import pytest
from rich.console import Console

from mpathd.cli import results
from mpathd.config.errors import RunError, UserError
from mpathd.config.node import load_node
from mpathd.config.scenario import Scenario, load_scenario
from mpathd.experiment.batch import build_result
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.offers import offered_rates
from mpathd.experiment.plan import plan
from mpathd.experiment.result import build_run
from mpathd.experiment.timeline import Direction, phases
from mpathd.experiment.trace import (
    Counter,
    FlowTrace,
    HostTrace,
    LinkTrace,
    PathTrace,
    Trace,
)
from mpathd.lab.recorder import Recorder
from mpathd.report import output
from mpathd.routing.paths import PathKey

WIDE = PathKey(("a", "b", "d"), (0, 1))
NARROW = PathKey(("a", "c", "d"), (1, 1))
ODD_NAME = '[/b] "x" \\ ../é😀'


def counter(megabits):
    """Six seconds of bytes, at a rate that is a function of time."""
    made, total = Counter(), 0.0
    for step in range(61):
        made.add(step / 10, total)
        total += megabits(step / 10) * 1e6 / 8 / 10
    return made


def diamond_trace(rate=lambda t: 27 if t < 3 else 9, controller="pool"):
    paths = {
        WIDE: PathTrace(counter(lambda t: 20 if t < 3 else 0)),
        NARROW: PathTrace(counter(lambda t: 10)),
    }
    return Trace(controller, "live", 0.9, flows={"y1": FlowTrace(counter(rate), paths)})


@pytest.fixture(scope="module")
def planned():
    return plan(load_scenario("diamond"))


def test_paths_divide_the_receivers_rate_over_the_second_half(planned):
    trace = diamond_trace(lambda t: 0 if t < 1 else 27 if t < 3 else 9)
    first, second = build_run(planned, trace)["phases"]
    assert (first["throughput_bps"], first["usage_bps"]) == (27e6, 54e6)
    assert [path["rate_bps"] for path in first["flows"]["y1"]["paths"]] == [18e6, 9e6]
    assert first["flows"]["y1"]["optimum_bps"] == pytest.approx(30e6)
    assert first["flows"]["y1"]["offered_bps"] is None
    assert [(p["nodes"], p["rate_bps"]) for p in second["flows"]["y1"]["paths"]] == [
        (["a", "c", "d"], 9e6)
    ]


@pytest.mark.parametrize(
    ("rate", "settle"),
    [
        (lambda t: 27, 0),
        (lambda t: 0, 0),
        (lambda t: 0 if t < 1 else 27, 1),
        (lambda t: 0 if t == 2 else 27, 2.1),
        (lambda t: 27 if t < 2.5 else 5, None),
    ],
)
def test_settling(planned, rate, settle):
    assert build_run(planned, diamond_trace(rate))["phases"][0]["settle_s"] == settle


def test_links_and_usage_without_path_counts(planned):
    trace = diamond_trace()
    trace.flows["y1"].paths.clear()
    link = trace.links[Direction(0, "a", "b")] = LinkTrace(counter(lambda t: 15))
    for time, delay in (1, 0.5), (2, 0.001), (2.5, 0.003):
        link.queue_delay.add(time, delay)
    phase = build_run(planned, trace)["phases"][0]
    row = phase["links"][0]
    assert (row["load_bps"], row["utilisation"]) == (15e6, 0.75)
    assert (row["queue_delay_s"], row["queue_delay_range_s"]) == (0.002, 0.002)
    assert row["queue_delay_swing_s"] == 0.0018
    assert phase["usage_bps"] == 13.5e6


def test_fairness_is_relative_to_the_optimum():
    scenario = load_scenario("abilene").model_copy(update={"duration": 6.0})
    flows = {
        n: FlowTrace(counter(lambda t, r=r: r)) for n, r in [("y1", 90), ("y2", 90), ("y3", 0)]
    }
    run = build_run(plan(scenario), Trace("pool", "live", flows=flows))
    assert run["phases"][0]["fairness"] == pytest.approx(2 / 3, abs=1e-4)


@pytest.mark.parametrize(
    ("busy", "missed", "saturated"), [(80, 0, False), (95, 0, True), (50, 5, True)]
)
def test_running_out_of_cpu_is_said_beside_the_numbers(planned, busy, missed, saturated):
    trace = diamond_trace()
    trace.host = HostTrace(*(counter(lambda t, r=r: r) for r in (busy, 100, 100, missed)))
    run = build_run(planned, trace)
    assert run["cpu"] == {"busy": busy / 100, "saturated": saturated}
    assert ("ran out of CPU" in shown([run])) == saturated


def shown(runs):
    console = Console(file=io.StringIO(), width=80)
    results.show(build_result(load_scenario("diamond"), runs), console)
    return console.file.getvalue()


def test_the_comparison_says_who_wins(planned):
    single = diamond_trace(lambda t: 18 if t < 3 else 9, "shortest")
    text = shown([build_run(planned, diamond_trace()), build_run(planned, single)])
    assert "Phase 1: pool delivers 50% more than shortest." in text
    assert "Phase 2: pool delivers as much as shortest." in text
    assert "link b-d down" in text


def test_names_are_shown_as_text(planned):
    run = build_run(planned, diamond_trace())
    flows = run["phases"][0]["flows"]
    flows[ODD_NAME + "\x1b[2J"] = flows.pop("y1")
    assert ODD_NAME + "\\x1b[2J" in shown([run])


def test_the_result_is_written_once_and_holds_its_scenario(planned, tmp_path):
    scenario = load_scenario("diamond")
    result = build_result(scenario, [build_run(planned, diamond_trace())])
    directory = tmp_path / "new" / "run"
    output.check_output(directory, force=False)
    path = output.write_result(directory, result, force=False)
    assert {path, directory / "report.html"} <= set(directory.iterdir())
    stored = json.loads(path.read_text())
    assert Scenario.model_validate(stored["scenario"]) == scenario
    assert stored["runs"][0]["series"]["flows"]["y1"]["rate_bps"] == [27e6] * 30 + [9e6] * 30

    with pytest.raises(UserError, match="--force"):
        output.check_output(directory, force=False)
    with pytest.raises(UserError, match="Not a directory"):
        output.check_output(path / "below", force=False)
    with pytest.raises(RunError, match="appeared during the run"):
        output.write_result(directory, {}, force=False)
    assert json.loads(path.read_text()) == stored
    with pytest.raises(RunError, match="has no report"):
        output.write_result(directory, {}, force=True)
    assert not (directory / "report.html").exists()
    assert json.loads(path.read_text()) == {}


def test_a_path_that_returns_keeps_its_count():
    trace = Trace("pool", "live")
    recorder = Recorder(Layout(load_scenario("diamond")), trace)
    path = {"nodes": WIDE.nodes, "links": WIDE.tags, "rtt_s": None, "price": None, "routed": False}
    for now, count in enumerate([10, 110, None, 300, 20]):
        paths = [] if count is None else [{**path, "delivered_bytes": count, "sent_bytes": 0}]
        flows = [{"name": "y1", "to": "d", "paths": paths}]
        recorder.add_sample("a", now, {"links": [], "flows": flows, "routes": []})
    delivered = trace.flows["y1"].paths[WIDE].delivered
    assert [delivered.at(now) for now in range(5)] == [0, 100, 100, 400, 420]


def test_greedy_sources_offer_just_over_their_max_flow():
    scenario = load_scenario("abilene")
    offers = [list(offered_rates(scenario, p.state).values()) for p in phases(scenario)]
    assert offers[0] == pytest.approx([230e6, 345e6, 230e6])
    assert offers[2] == pytest.approx([115e6, 50e6, 230e6])


def test_node_files_keep_odd_names_out_of_paths(tmp_path):
    scenario = Scenario.model_validate(
        {
            "name": "odd",
            "duration": "1s",
            "link": [{"ends": [ODD_NAME, "b"], "delay": "1.5ms"}, {"ends": ["b", ODD_NAME]}],
            "flow": [{"name": ODD_NAME, "from": ODD_NAME, "to": "b", "min_rate": "1Mbit"}],
            "controllers": {"pool": {"headroom": 0.02}},
        }
    )
    layout = Layout(scenario)
    text = layout.node_file(ODD_NAME, "ecmp")
    path = tmp_path / layout.file_name(ODD_NAME, "toml")
    path.write_text(text, encoding="utf-8")
    node = load_node(path)
    assert (path.name, node.name, node.controller) == ("node0.toml", ODD_NAME, "ecmp")
    assert list(node.named_links()) == ["link0", "link1"]
    assert node.links[0].delay == 0.0015
    assert (node.classes[0].name, node.classes[0].min_rate) == (ODD_NAME, 1e6)
    assert node.controllers == {"pool": {"headroom": 0.02}}
    far_end = tomllib.loads(layout.node_file("b", "ecmp"))["link"]
    assert [link["remote"] for link in far_end] == [str(link.local) for link in node.links]


def test_a_thousand_nodes_get_distinct_addresses():
    links = [{"ends": [str(n), str(n + 1)]} for n in range(999)]
    flow = {"name": "y", "from": "0", "to": "1"}
    scenario = Scenario.model_validate(
        {"name": "x", "duration": "1s", "link": links, "flow": [flow]}
    )
    layout = Layout(scenario)
    addresses = {layout.address(node) for node in scenario.nodes}
    addresses |= {layout.link_address(n, end) for n, x in enumerate(links) for end in x["ends"]}
    assert len(addresses) == 1000 + 2 * 999
