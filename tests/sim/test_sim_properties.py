"""Random valid scenarios with random events: a result or a stated refusal, under every law.

Also `pool` among flows that fall silent and return, and in crowds.
"""

import json
import math
from statistics import geometric_mean

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from route_networks import crowd
from sim_scenarios import M, bits, run, scenario

from mpathd import simulate
from mpathd.controllers import registry
from mpathd.experiment.review import Refusal

RATES = (st.floats(4, 8) | st.floats(3, 14)).map(lambda power: bits(10**power))
LINK = {
    "capacity": RATES,
    "delay": st.sampled_from(["0s", "1ms", "20ms", "300ms"]),
    "loss": st.sampled_from([0.0, 0.02, 1.0]),
    "queue": st.sampled_from(["fifo", "fq"]),
    "buffer": st.sampled_from(["0.1ms", "50ms", "10s"]),
}
FLOW = {
    "rate": RATES,
    "traffic": st.sampled_from(["udp", "tcp"]),
    "weight": st.sampled_from([1e-6, 0.5, 3.0, 1e6]),
}
SIZES = st.sampled_from(["1B", "30kB", "1TB"])
WORKLOAD = st.fixed_dictionaries({"name": st.just("w"), "arrivals": st.just(8), "size": SIZES})
STATES = st.sampled_from(["up", "down"])


@st.composite
def scenarios(draw):
    nodes = "abcde"[: draw(st.integers(2, 5))]
    pairs = st.permutations(nodes).map(lambda order: list(order[:2]))
    ends = [[draw(st.sampled_from(nodes[:n])), nodes[n]] for n in range(1, len(nodes))]
    ends += draw(st.lists(pairs, max_size=3))
    milliseconds = draw(st.sampled_from([1500, 110, 2500]))
    times = st.integers(0, milliseconds - 1)

    flows = []
    for number in range(draw(st.sampled_from([1, 2, 3, 0]))):
        source, target = draw(pairs)
        low, high = sorted([draw(RATES), draw(RATES)], key=lambda rate: float(rate[:-3]))
        start, stop = sorted(draw(st.lists(times, min_size=2, max_size=2, unique=True)))
        optional = {"min_rate": low, "max_rate": high, "start": f"{start}ms", "stop": f"{stop}ms"}
        optional = FLOW | {key: st.just(value) for key, value in optional.items()}
        chosen = draw(st.fixed_dictionaries({}, optional=optional))
        series = {"rates": draw(st.permutations([high, "0bit", low]))[: milliseconds // 100]}
        if extra := draw(st.sampled_from([{}, {}, {"size": draw(SIZES)}, series])):
            chosen = {key: chosen[key] for key in chosen if key not in ("rate", "traffic")} | extra
        flows.append({"name": f"f{number}", "from": source, "to": target} | chosen)

    at, link = times.map("{}ms".format), st.sampled_from(ends)
    kinds = [{"link": link, "capacity": RATES}, {"link": link, "state": STATES}]
    if steady := [flow["name"] for flow in flows if "size" not in flow]:
        names = st.sampled_from(steady)
        kinds.append({"flow": names, "rate": RATES | st.just("greedy")})
    event = st.one_of([st.fixed_dictionaries(kind | {"at": at}) for kind in kinds])
    return {
        "duration": f"{milliseconds}ms",
        "max_paths": draw(st.sampled_from([3, 1, 8])),
        "link": [{"ends": two} | draw(st.fixed_dictionaries({}, optional=LINK)) for two in ends],
        "flow": flows,
        "workload": draw(st.lists(WORKLOAD, max_size=1)),
        "event": draw(st.lists(event, max_size=5)),
    }


@pytest.mark.parametrize("law", registry.names())
# An example is a whole simulation, and every law has its own.
@settings(max_examples=settings().max_examples // 4)
@given(data=scenarios(), overhead=st.booleans())
def test_any_scenario_gives_a_result_or_a_refusal(law, data, overhead):
    try:
        (result,) = simulate(scenario(**data), [law], overhead=overhead)["runs"]
    except Refusal as refusal:
        assert refusal.reason.startswith(("cannot run phase", "the simulator cannot predict"))
        return
    assert result["failures"] == []
    json.dumps(result, allow_nan=False)
    for flow in result["series"]["flows"].values():
        assert all(0 <= rate < math.inf for rate in flow["rate_bps"])
    assert all(
        x["completion_s"] is None or x["completion_s"] > 0 for x in result["transfers"].values()
    )
    for link in result["series"]["links"]:
        assert all(price is None or price >= 0 for price in link["price"])


@settings(max_examples=settings().max_examples // 5)
@given(
    series=st.lists(st.lists(st.booleans(), min_size=4, max_size=4), min_size=1, max_size=3),
    matrix=st.sampled_from([1, 0.5, 0.98, 1.04]),
    traffic=st.sampled_from(["udp", "tcp"]),
)
def test_flows_that_fall_silent_find_their_paths_again(series, matrix, traffic):
    """Each flow needs a detour. All are busy in the first two matrices and in the last six."""
    ways = [f"{x}{n}" for n in range(len(series)) for x in "ab"]
    links = [{"ends": [end, way], "capacity": "10Mbit"} for way in ways for end in "st"]
    flows = [
        {"name": f"f{n}", "from": "s", "to": "t", "traffic": traffic}
        | {"rates": [bits(15 * M * on) for on in [True] * 2 + busy + [True] * 6]}
        for n, busy in enumerate(series)
    ]
    limits = {"max_paths": 1, "search_paths": 8}
    result = run(scenario(duration=f"{12 * matrix:.2f}s", link=links, flow=flows, **limits))
    assert result["phases"][-1]["delivered_share"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("flows", "seed", "seconds", "spread", "least"),
    [(100, 0, 10, 0.01, 0.8)]
    + [pytest.param(*x, 16, 0.04, 0.5, marks=pytest.mark.long) for x in [(500, 0), (1221, 339)]],
)
def test_a_crowd_that_starts_at_once_soon_has_its_fair_rates(flows, seed, seconds, spread, least):
    (phase,) = run(scenario(**crowd(flows, seed) | {"duration": f"{seconds}s"}))["phases"]
    shares = [flow["rate_bps"] / flow["optimum_bps"] for flow in phase["flows"].values()]
    assert geometric_mean(shares) == pytest.approx(0.99, abs=spread)
    assert min(shares) >= least
