"""Path search, and `pool` while flows come and go."""

import pytest
from sim_scenarios import M, fat_tree, parallel, run

import mpathd

SEARCHER = """
from mpathd.controllers.laws.trump import Trump

class Searcher(Trump):
    searches = True
"""


def held(result, flow="y1"):
    """The paths that the flow has at each sample."""
    paths = result["series"]["flows"][flow]["paths"]
    rtts = zip(*(path["rtt_s"] for path in paths), strict=True)
    return [{n for n, rtt in enumerate(sample) if rtt is not None} for sample in rtts]


def detour(flow=None, **changes):
    flows = [{"name": "y1", "from": "a", "to": "z"} | (flow or {})]
    return mpathd.load_scenario("detour", flow=flows, **changes)


@pytest.mark.long
def test_a_fat_tree_is_filled_and_then_rests():
    result = run(fat_tree(6, 12))
    (phase,) = result["phases"]
    assert min(flow["rate_bps"] for flow in phase["flows"].values()) > 0.97 * 300 * M
    assert phase["settle_s"] <= 5
    for name in phase["flows"]:
        last = held(result, name)[-20:]
        assert all(paths == last[0] for paths in last)
    for link in result["series"]["links"]:
        assert max(link["load_bps"][-5:]) - min(link["load_bps"][-5:]) < 3 * M


@pytest.mark.parametrize(
    ("settings", "most", "rate"),
    [
        ({}, 6, 80),
        ({"max_paths": 3}, 3, 60),
        ({"max_paths": 1}, 1, 20),
        ({"max_paths": 2, "search_paths": 4}, 4, 80),
    ],
    ids=str,
)
def test_max_paths_bounds_the_search(settings, most, rate):
    result = run(detour(duration="8s", **settings))
    assert result["phases"][0]["throughput_bps"] == pytest.approx(0.99 * rate * M, rel=0.02)
    assert len(held(result)[-1]) == most


def test_a_flow_with_more_free_links_than_paths_keeps_those_that_it_has():
    result = run(parallel([10] * 5, [{}], 6, settings={"max_paths": 3}))
    assert len(result["series"]["flows"]["f0"]["paths"]) == 3
    assert result["phases"][0]["throughput_bps"] == pytest.approx(29.7 * M, rel=0.005)


def test_the_default_limit_survives_being_stored():
    stored = mpathd.simulate(detour(duration="0.1s"), "shortest")["scenario"]
    again = mpathd.build_scenario(**stored)
    assert (again.max_paths, again.search_paths) == (3, 8)


def test_a_satisfied_flow_takes_no_new_path():
    assert len(run(detour({"rate": "15Mbit"}))["series"]["flows"]["y1"]["paths"]) == 3


def test_found_paths_go_when_they_are_no_longer_needed():
    result = run(detour(duration="20s", event=[{"at": "3s", "flow": "y1", "rate": "5Mbit"}]))
    hops = [len(path["links"]) for path in result["series"]["flows"]["y1"]["paths"]]
    assert [{hops[n] for n in held(result)[at]} for at in (29, -1)] == [{3, 4, 5}, {3}]


def test_a_found_path_is_left_when_its_link_fails_and_found_again_when_it_returns():
    events = [
        {"at": "4s", "link": ["h", "i"], "state": "down"},
        {"at": "7s", "link": ["h", "i"], "state": "up"},
    ]
    phases = run(detour(duration="11s", event=events))["phases"]
    rates = [phase["throughput_bps"] / M for phase in phases]
    assert rates == pytest.approx([79.2, 59.4, 79.2], rel=0.02)


def test_a_users_law_searches_only_if_it_asks(tmp_path):
    (law := tmp_path / "searcher.py").write_text(SEARCHER)
    (plain,) = run(detour(controllers={"trump": {"w": 0.01}}), "trump")["phases"]
    (searching,) = run(
        detour(controller=str(law), controllers={"searcher": {"w": 0.01}}), str(law)
    )["phases"]
    found = [phase["throughput_bps"] / M for phase in (plain, searching)]
    assert found == pytest.approx([40, 80], rel=0.04)


@pytest.mark.parametrize(("mbit", "gap", "life"), [(10, 0.2, 0.6), (50, 0.1, 0.4)])
def test_a_long_flow_keeps_its_share_among_arrivals(mbit, gap, life):
    starts = [1 + n * gap for n in range(round(4 / gap))]
    flows = [{}] + [{"start": f"{at:.2f}s", "stop": f"{at + life:.2f}s"} for at in starts]
    series = run(parallel([mbit], flows, 8, delay="3ms"))["series"]
    long, sharing = series["flows"]["f0"]["rate_bps"], 1 + life / gap
    # Each arrival starts above its share, which costs the long flow 10 to 20% of its own.
    assert sum(long[25:50]) / 25 == pytest.approx(0.85 * mbit * M / sharing, rel=0.06)
    assert max(series["links"][0]["price"]) * mbit * M < 3 * sharing
    assert long[70:] == pytest.approx([0.99 * mbit * M] * 10, rel=0.005)


@pytest.mark.parametrize("matrix", [0.98, 1, 1.02, 1.04])
def test_a_flow_with_found_paths_returns_just_as_it_goes_idle(matrix):
    rates = ["70Mbit"] * 4 + ["0bit"] + ["70Mbit"] * 4
    phases = run(detour({"rates": rates}, duration=f"{9 * matrix:.2f}s"))["phases"]
    assert phases[-1]["throughput_bps"] == pytest.approx(70 * M, rel=0.005)


@pytest.mark.parametrize(("penalty", "paths"), [(0.026, 2), (0.5, 1)])
def test_the_search_counts_a_hop_as_the_law_does(penalty, paths):
    links = [{"ends": list(ends), "capacity": "10Mbit"} for ends in ("az", "ab", "bc", "cd", "dz")]
    settings = {
        "max_paths": 1,
        "search_paths": 2,
        "controllers": {"pool": {"hop_penalty": penalty}},
    }
    result = run(detour(duration="2s", link=links, positions={}, **settings))
    assert len(result["series"]["flows"]["y1"]["paths"]) == paths
