"""Random valid scenarios with random events: a result or a stated refusal, under every law."""

import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sim_scenarios import bits, scenario

from mpathd.controllers import registry
from mpathd.experiment.review import Refusal
from mpathd.sim.simulate import simulate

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
        if extra := draw(st.sampled_from([{}, {}, {"size": draw(SIZES)}, {"rates": [high]}])):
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
        (run,) = simulate(scenario(**data), [law], overhead=overhead)["runs"]
    except Refusal as refusal:
        assert refusal.reason.startswith("cannot run phase")
        return
    assert run["failures"] == []
    json.dumps(run, allow_nan=False)
    for flow in run["series"]["flows"].values():
        assert all(0 <= rate < math.inf for rate in flow["rate_bps"])
    assert all(
        x["completion_s"] is None or x["completion_s"] > 0 for x in run["transfers"].values()
    )
    for link in run["series"]["links"]:
        assert all(price is None or price >= 0 for price in link["price"])
