"""The transfers of a run: flows with a `size`, and what the seed draws for each workload."""

import math
import random
from bisect import bisect_left
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import NamedTuple

from mpathd.config.errors import UserError
from mpathd.config.flow import Flow
from mpathd.config.scenario import MAX_ENTRIES, Scenario
from mpathd.config.units import MAX_SIZE
from mpathd.config.workload import Workload
from mpathd.wire.constants import TCP_PAYLOAD

INITIAL_WINDOW = 10 * TCP_PAYLOAD  # bytes, as in Linux (RFC 6928)
LEAST_TIMEOUT = 0.2  # before Linux's TCP resends what nothing has acknowledged
SYN_TIMEOUT = 1.0

Pair = tuple[str, str]


class Transfer(NamedTuple):
    name: str
    start: float
    size: int  # bytes


class Arrivals(NamedTuple):
    """A workload's transfers between two nodes share one flow, as connections of a class do."""

    flows: list[Flow]  # all that the network carries: the scenario's, and then the workloads'
    transfers: dict[str, list[Transfer]]  # by flow, in order of their starts


def arrivals(scenario: Scenario) -> Arrivals:
    flows = list(scenario.flows)
    transfers = {f.name: [Transfer(f.name, f.start, f.size)] for f in flows if f.size}
    for workload in scenario.workloads:
        by_pair: dict[Pair, list[Transfer]] = {}
        for pair, transfer in _draw(scenario, workload):
            by_pair.setdefault(pair, []).append(transfer)
        if len(flows) + len(by_pair) > MAX_ENTRIES:
            raise UserError(
                f"scenario {scenario.name}: the workloads join more pairs of nodes than the limit "
                f"of {MAX_ENTRIES:,} flows; name fewer in `from` and `to`"
            )
        for number, (pair, drawn) in enumerate(by_pair.items(), 1):
            name = f"{workload.name}#{number}"
            settings = workload.model_dump(include={"weight", "sticky", "controller"})
            flows.append(Flow(name=name, source=pair[0], to=pair[1], traffic="tcp", **settings))
            transfers[name] = drawn
    return Arrivals(flows, transfers)


def _draw(scenario: Scenario, workload: Workload) -> Iterator[tuple[Pair, Transfer]]:
    # A stream for each purpose, so that a sweep of the load keeps the sizes and the pairs. Python
    # promises the same numbers in every version for `random()` alone.
    gap, size, place = (
        random.Random(f"{scenario.seed} {workload.name} {purpose}").random
        for purpose in ("gap", "size", "place")
    )
    sources, targets = workload.sources or scenario.nodes, workload.to or scenario.nodes
    quantile, rate = _quantile(workload), workload.arrival_rate
    time, end, number = workload.start, workload.stop or scenario.duration, 0
    while (time := time - math.log(1 - gap()) / rate) < end:
        a = b = ""
        while a == b:
            a, b = sources[int(place() * len(sources))], targets[int(place() * len(targets))]
        number += 1
        length = round(min(max(quantile(size()), 1), MAX_SIZE))
        yield (a, b), Transfer(f"{workload.name}.{number}", round(time, 6), length)


def _quantile(workload: Workload) -> Callable[[float], float]:
    """The inverse of the distribution of sizes."""
    mean, shape = workload.mean_size, workload.shape_or_default
    if workload.points:
        sizes, parts = zip(*workload.points, strict=True)

        def between_points(u: float) -> float:
            if (n := bisect_left(parts, u)) == 0:
                return float(sizes[0])
            way = (u - parts[n - 1]) / (parts[n] - parts[n - 1])
            return float(sizes[n - 1] + way * (sizes[n] - sizes[n - 1]))

        return between_points
    match workload.distribution:
        case "exponential":
            return lambda u: -mean * math.log(1 - u)
        case "pareto":
            return lambda u: mean * (shape - 1) / shape * math.pow(1 - u, -1 / shape)
        case "lognormal":
            normal = NormalDist(math.log(mean) - shape**2 / 2, shape)
            return lambda u: math.exp(normal.inv_cdf(u or 0.5))
    return lambda u: mean
