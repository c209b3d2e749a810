"""What the fluid model would get wrong by a factor, and so refuses.

The model has no packets: its TCP has few answers to loss, and all its traffic splits over paths
at will. Each bound is where live runs begin to differ. See docs/reference/simulator.md.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from statistics import fmean
from typing import NamedTuple

from mpathd.config.flow import Flow
from mpathd.config.scenario import Scenario
from mpathd.config.underlay import Conditions
from mpathd.config.units import format_rate, format_time
from mpathd.controllers import registry
from mpathd.experiment.arrivals import INITIAL_WINDOW, LEAST_TIMEOUT, SYN_TIMEOUT, arrivals
from mpathd.experiment.review import Refusal
from mpathd.experiment.timeline import candidate_paths, conditions, directions, phases, supplies
from mpathd.routing.paths import Edge, Path, cost
from mpathd.wire.constants import PACKET_BITS

_TOLERANCE = 1.25  # the factor by which the model may overstate a rate, or understate a time
_OBLIVIOUS = "shortest", "ecmp", "ospf"  # laws that leave congestion to TCP
_SENSITIVE = "mirto", "texcp", "texcp-sp", "trump"  # their rates depend on link control's details
_MOST_SWING, _LEAST_MEAN = 20, 1.5e6  # the bounds on a varying link's rate, under those laws
_SWING_STEP = 0.5  # seconds; a shorter dip only fills the queue

_LEAST_TIME = 0.01  # seconds; a shorter transfer counts as this, or any loss would refuse it
_HEAVY_LOSS = 0.05  # there and back: even a lone transfer may well meet a timeout
_STREAMS_PER_PATH = 4  # sticky ones, which then fill the paths about as a split would
_FAR, _FARTHER = 0.05, 3  # a far path's delay exceeds the least by 50 ms, and threefold
_LONG_TRANSFER = 2.0  # seconds: a shorter transfer ends before a far path matters
_TCP_BUFFER, _UDP_BUFFER, _AMPLE_BUFFER = 0.008, 0.002, 0.05  # link control must see a queue
_MOST_JITTER = 0.1
_MOST_ASYMMETRY = 64  # of the rate over that of the way back, which acknowledgements then fill
_MOST_UDP, _MOST_UDP_BESIDE_TRANSFERS = 0.5, 0.8  # of a link


class Crossing(NamedTuple):
    """One direction of a link, and the other."""

    name: str
    there: Conditions
    back: Conditions
    emulated: bool
    fifo: bool
    rates: Sequence[float]  # in each _SWING_STEP, if they vary


class Traffic(NamedTuple):
    """One flow in one phase."""

    flow: Flow
    law: str
    paths: list[Path]  # that the law may use
    wanted: float
    sizes: list[int]  # in bits, if it carries transfers


def check_modelled(scenario: Scenario, controller: str) -> None:
    """Raise a `Refusal` that names the first flow whose figures only a live run can give."""
    plain = all(flow.traffic == "udp" and not flow.sticky for flow in scenario.flows)
    if plain and not (scenario.workloads or any(link.underlay for link in scenario.links)):
        return
    for flow, cause in _causes(scenario, controller):
        own = flow in scenario.flows
        what = f"flow {flow.name}" if own else f"workload {flow.name.rpartition('#')[0]}"
        reason = f"the simulator cannot predict {what}: {cause}; use `mpathd lab run`"
        raise Refusal(f"scenario {scenario.name}:", reason)


def _causes(scenario: Scenario, controller: str) -> Iterator[tuple[Flow, str]]:
    flows, transfers = arrivals(scenario)
    sizes = {name: [8 * x.size for x in each] for name, each in transfers.items()}
    laws = {flow.name: registry.short_name(flow.controller or controller) for flow in flows}
    outgoing, supply = directions(scenario), supplies(scenario)
    count, bits = sum(map(len, sizes.values())), sum(map(sum, sizes.values()))

    @cache
    def crossing(source: str, tag: int) -> Crossing:
        way = outgoing[source][tag]
        link, back = scenario.links[way.link], way._replace(source=way.target, target=source)
        ways = conditions(scenario, way), conditions(scenario, back)
        steps = [n * _SWING_STEP for n in range(math.ceil(scenario.duration / _SWING_STEP) + 1)]
        rates = list(supply[way].means(steps)) if ways[0].varies else []
        name = f"{source}-{way.target}"
        return Crossing(name, *ways, bool(link.underlay), link.queue == "fifo", rates)

    for phase in phases(scenario):
        wanted = phase.state.offered | {
            flow.name: flow.rate or math.inf
            for flow in flows
            if flow.name in sizes
            and transfers[flow.name][0].start < phase.end
            and phase.start < (flow.stop or math.inf)
        }
        active = [flow for flow in flows if flow.name in wanted]
        paths = candidate_paths(scenario, phase.state, active)
        traffic = [
            Traffic(
                flow,
                laws[flow.name],
                _usable(laws[flow.name], paths[flow.name]),
                min(wanted[flow.name], flow.max_rate or math.inf),
                sizes.get(flow.name, []),
            )
            for flow in active
            if paths[flow.name]
        ]
        steady: defaultdict[Edge, list[Traffic]] = defaultdict(list)
        for each in traffic:
            for edge in () if each.sizes else each.paths[0]:
                steady[edge].append(each)
        greedy = Counter(edge for edge, on in steady.items() for x in on if x.wanted == math.inf)
        for each in traffic:
            routes = [[crossing(edge.source, edge.tag) for edge in path] for path in each.paths]
            checks = _Checks(each, routes, greedy)
            causes = [checks.sticky(), checks.buffers(), checks.swings()]
            if each.flow.traffic == "tcp":
                causes += checks.loss(count, bits), checks.links(), checks.delays(scenario.duration)
                causes.append(checks.cross_traffic(steady) if each.law in _OBLIVIOUS else None)
            yield from ((each.flow, cause) for cause in causes if cause)


def _usable(law: str, paths: list[Path]) -> list[Path]:
    if law not in _OBLIVIOUS:
        return paths
    equal = [x for x in paths if math.isclose(cost(x), cost(paths[0]))]
    return equal[:1] if law == "shortest" else equal


def _timeouts(loss: float) -> float:
    """For each packet sent (Padhye et al., 1998)."""
    return min(1, 3 * math.sqrt(3 * loss / 8)) * loss * (1 + 32 * loss**2)


def _tcp_rate(loss: float, rtt: float, timeout: float) -> float:
    """One connection's bit/s: Reno's, or CUBIC's (RFC 9438).

    Reno's constant is 1, as measured on Linux.
    """
    window = max(loss**-0.5, 1.05 * (rtt / loss) ** 0.75)
    each = rtt / window + timeout * _timeouts(loss)
    return PACKET_BITS / each if each else math.inf


class _Checks:
    """Each method gives a cause to refuse one flow in one phase, or None."""

    def __init__(
        self, traffic: Traffic, routes: Sequence[Sequence[Crossing]], greedy: Counter[Edge]
    ) -> None:
        """`greedy` counts the flows that an edge must share its capacity among."""
        self._flow, self._law, self._paths, self._wanted, self._sizes = traffic
        self._routes, self._links = routes, [link for route in routes for link in route]
        self._delays = [sum([link.there.mean_delay for link in route]) for route in routes]
        self._rtts = [
            delay + sum([link.back.mean_delay for link in route])
            for delay, route in zip(self._delays, routes, strict=True)
        ]
        # Paths that meet at their bottleneck divide it.
        shares = [min((x.capacity / max(greedy[x], 1), x) for x in path) for path in self._paths]
        self._widths = [share[0] / shares.count(share) for share in shares]
        self._rate = min(self._wanted, sum(self._widths))

    def sticky(self) -> str | None:
        streams, paths = self._flow.streams, len(self._paths)
        even = streams % paths == 0 and len(set(self._widths)) == 1
        fits = self._wanted <= min(self._widths) and self._law not in _OBLIVIOUS
        if self._flow.sticky and not (even or fits or streams >= _STREAMS_PER_PATH * paths):
            return f"`sticky` keeps each connection on one of its {paths} paths"
        return None

    def buffers(self) -> str | None:
        for link in self._links:
            rate = link.there.rate
            if self._flow.traffic == "tcp":
                least = min(_TCP_BUFFER * rate + 2 * PACKET_BITS, _AMPLE_BUFFER * rate)
            else:
                least = _UDP_BUFFER * rate if self._wanted > _MOST_UDP * rate else 0.0
            if link.emulated and 8 * link.there.buffer < least:
                return (
                    f"bursts overflow the `buffer` of link {link.name}, which is under "
                    f"{math.ceil(least / 8000)} kB"
                )
        return None

    def swings(self) -> str | None:
        for link in self._links if self._law in _SENSITIVE else ():
            if link.rates and self._wanted > (least := min(link.rates)):
                if max(link.rates) >= _MOST_SWING * least:
                    return f"under {self._law}, link {link.name} swings {_MOST_SWING}-fold or stops"
                if fmean(link.rates) < _LEAST_MEAN:
                    mean = format_rate(_LEAST_MEAN)
                    return f"under {self._law}, link {link.name} varies, and averages under {mean}"
        return None

    def loss(self, count: int, bits: int) -> str | None:
        """`count` and `bits` are those of all the run's transfers."""
        worst = max(self._links, key=lambda link: max(link.there.loss, link.back.loss))
        if not (most := max(worst.there.loss, worst.back.loss)):
            return None
        there = fmean([sum(x.there.loss for x in route) for route in self._routes], self._widths)
        back = fmean([sum(x.back.loss for x in route) for route in self._routes], self._widths)
        cause = f"the `loss` of {100 * most:g}% on link {worst.name}"
        timeout = LEAST_TIMEOUT
        if self._sizes:
            expected = count * (there + back) + bits / PACKET_BITS * _timeouts(there)
            if rare := expected < 1 and there + back < _HEAVY_LOSS:
                timeout = 0.0
            alone = max(1.5 * min(self._rtts) + fmean(self._sizes) / self._rate, _LEAST_TIME)
            if not rare and (there + back) * SYN_TIMEOUT > (_TOLERANCE - 1) * alone:
                return f"{cause} makes short TCP transfers wait for timeouts"
            if max(self._sizes) / PACKET_BITS * there < _TOLERANCE - 1:
                return None  # most would end before their first loss
        each = _tcp_rate(there, max(self._rtts), timeout) if there else math.inf
        limit = self._flow.streams * each
        if _TOLERANCE * limit < self._rate:
            return f"{cause} holds TCP to about {format_rate(float(f'{limit:.2g}'))}"
        return None

    def links(self) -> str | None:
        most = format_time(_MOST_JITTER)
        for route, width in zip(self._routes, self._widths, strict=True):
            for link in route:
                if max(link.there.jitter, link.back.jitter) > _MOST_JITTER:
                    return f"TCP slows for the `jitter` of link {link.name}, which is over {most}"
                if min(width, self._rate) > _MOST_ASYMMETRY * link.back.rate:
                    return f"TCP's acknowledgements fill the `reverse` of link {link.name}"
        return None

    def delays(self, duration: float) -> str | None:
        flow, nearest, rtt = self._flow, min(self._delays), min(self._rtts)
        far = max(nearest + _FAR, _FARTHER * nearest)
        if self._law in _OBLIVIOUS:
            far = nearest + 0.99 * _FAR  # nothing gives TCP a window that covers the difference
        near = sum([x for x, delay in zip(self._widths, self._delays, strict=True) if delay <= far])
        lasts = not self._sizes or fmean(self._sizes) > _LONG_TRANSFER * near
        if self._rate > _TOLERANCE * near and lasts:
            delays = " and ".join(format_time(round(x, 3)) for x in (nearest, max(self._delays)))
            return f"TCP may not fill paths whose `delay` is as unequal as {delays}"
        windows = self._rate * rtt / (8 * INITIAL_WINDOW * flow.streams)
        ramp = rtt * (1 + math.log2(max(windows, 1.0)))
        # Rates are measured over the second half.
        if not self._sizes and ramp > _TOLERANCE * ((flow.stop or duration) - flow.start) / 2:
            return f"TCP's slow start takes {ramp:.2g} s at its `delay`, over half of its time"
        return None

    def cross_traffic(self, steady: dict[Edge, list[Traffic]]) -> str | None:
        law, most = self._law, _MOST_UDP_BESIDE_TRANSFERS if self._sizes else _MOST_UDP
        for edge, link in zip(self._paths[0], self._routes[0], strict=True):
            on = steady.get(edge, []) if link.fifo else []
            loads = [min(x.wanted / len(x.paths), edge.capacity) for x in on]
            bursts = self._rate if sum(self._sizes) > 8 * link.there.buffer else 0.0
            if sum(loads) + bursts <= edge.capacity:
                continue
            udp = sum([load for x, load in zip(on, loads, strict=True) if x.flow.traffic == "udp"])
            if udp > most * edge.capacity:
                return f"under {law}, TCP yields to the UDP that overloads link {link.name}"
            if any(x.flow.streams > self._flow.streams and x.flow.traffic == "tcp" for x in on):
                return f"under {law}, TCP yields to a flow of more `streams` on link {link.name}"
        return None
