"""Scenarios for the simulator's tests."""

import itertools
import random

from mpathd import simulate
from mpathd.config.files import read_toml, validate
from mpathd.config.scenario import Scenario, find_scenario

M = 1e6


def scenario(**data):
    return validate(Scenario, {"name": "test"} | data, "test")


def bits(rate):
    return f"{rate:f}bit"


def parallel(capacities, flows, seconds, events=(), settings=None, **link):
    """Flows f0, f1, ... over parallel links, whose capacities are in Mbit/s."""
    return scenario(
        duration=f"{seconds}s",
        defaults=link,
        link=[{"ends": ["a", "b"], "capacity": bits(c * M)} for c in capacities],
        flow=[{"name": f"f{n}", "from": "a", "to": "b"} | flow for n, flow in enumerate(flows)],
        event=list(events),
        **(settings or {}),
    )


def abilene(capacity=100 * M, delay=0.001, phase=8):
    data = read_toml(find_scenario("abilene"))
    data["defaults"] = {"capacity": bits(capacity), "delay": f"{delay}s"}
    data["duration"] = f"{3 * phase}s"
    data["event"][0] |= {"at": f"{phase}s", "rate": bits(capacity / 2)}
    data["event"][1] |= {"at": f"{2 * phase}s"}
    return scenario(**data)


def random_network(seed, seconds):
    """25 nodes, 40 greedy flows with 3 paths each, and capacities of 10 to 1000 Mbit/s."""
    draw = random.Random(seed)
    pairs = {(draw.randrange(node), node) for node in range(1, 25)}
    while len(pairs) < 50:
        pairs.add(tuple(sorted(draw.sample(range(25), 2))))
    links = [
        {"ends": [str(a), str(b)], "capacity": bits(10 ** draw.uniform(7, 9))}
        for a, b in sorted(pairs)
    ]
    ends = [draw.sample(range(25), 2) for _ in range(40)]
    flows = [{"name": f"f{n}", "from": str(a), "to": str(b)} for n, (a, b) in enumerate(ends)]
    return scenario(duration=f"{seconds}s", defaults={"delay": "1ms"}, link=links, flow=flows)


def run(setup, controller="pool", **options):
    (result,) = simulate(setup, [controller], **options)["runs"]
    assert result["failures"] == []
    return result


def rates(phase):
    """In Mbit/s."""
    return [flow["rate_bps"] / M for flow in phase["flows"].values()]


def fat_tree(k, seconds=1, **settings):
    """Each edge switch sends to its like in the opposite pod."""
    half, ends = range(k // 2), []
    for pod, a, n in itertools.product(range(k), half, half):
        ends += [[f"a{pod}.{a}", f"e{pod}.{n}"], [f"a{pod}.{a}", f"c{a}.{n}"]]
    flows = [
        {"name": f"f{pod}.{n}", "from": f"e{pod}.{n}", "to": f"e{(pod + k // 2) % k}.{n}"}
        for pod, n in itertools.product(range(k), half)
    ]
    links = [{"ends": pair, "delay": "2ms"} for pair in ends]
    return scenario(duration=f"{seconds}s", link=links, flow=flows, **settings)
