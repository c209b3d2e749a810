"""Runs a law: keeps its inputs, bounds its results and contains its faults."""

import math
import traceback
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

from mpathd.controllers.cadence import Cadence
from mpathd.controllers.interface import (
    DRAIN_TIME,
    HOP_PENALTY,
    TICK,
    Controller,
    FlowReport,
    Hop,
    LinkLaw,
    LinkReport,
    Parameters,
    PathReport,
)
from mpathd.controllers.isolation import copied, in_order, refresh
from mpathd.controllers.laws.shortest import Shortest
from mpathd.routing.paths import Path, cost, path_key
from mpathd.wire.constants import PACKET_BITS

MAX_OVERLOAD = 2.0  # a path's rate over its capacity; laws that learn from loss must exceed 1
FLOOR_RATE = PACKET_BITS  # a packet a second, or FLOOR_SHARE of the best path if that is less
FLOOR_SHARE = 1e-3
FEW_PATHS = 3
BRIEF_ABSENCE = 0.5  # a path that is back this soon, as from a stall, gets its rate again
PROBE_BYTES = 108
PROBE_HOP_BYTES = 26
MAX_VALUE = 1e38  # prices and masses travel as 32-bit floats

_FAULTS = (Exception, SystemExit)  # a law's sys.exit() must not end the daemon
_NO_NOTES: Mapping[str, Any] = MappingProxyType({})


class FlowSpec(NamedTuple):
    """Limits are in outer bit/s."""

    name: str
    weight: float = 1.0
    min_rate: float | None = None
    max_rate: float | None = None
    sticky: bool = False


class PathSpec(NamedTuple):
    key: Hashable
    nodes: tuple[str, ...]
    cost: float
    capacity: float


class Feedback(NamedTuple):
    """One path since the last step. `hops` is empty until a probe has been answered."""

    sent: float
    rtt: float
    loss: float
    congested: int
    hops: Sequence[Hop]


def path_spec(path: Path) -> PathSpec:
    key = path_key(path)
    return PathSpec(key, key.nodes, cost(path), min(edge.capacity for edge in path))


def probe_bits(hops: int) -> int:
    """The size of a probe, and of its reply."""
    return 8 * (PROBE_BYTES + PROBE_HOP_BYTES * hops)


def unhonoured(law: type[Controller], spec: FlowSpec) -> list[str]:
    """The settings of this flow that the law ignores."""
    given = {"weight": spec.weight != 1, "min_rate": bool(spec.min_rate)}
    return [name for name, is_set in given.items() if is_set and name not in law.honours]


def _bounded(value: float, what: str) -> float:
    if type(value) is float and -MAX_VALUE < value < MAX_VALUE:
        return value
    if not math.isfinite(value):
        raise ValueError(f"the law returned {value} as a {what}")
    return min(max(float(value), -MAX_VALUE), MAX_VALUE)


def _blank(spec: PathSpec) -> PathReport:
    return PathReport(spec.nodes, spec.cost, spec.capacity)


class FlowAgent:
    """One flow's ingress. `rates`, `masses` and `paths` are in the order of `set_paths`.

    The law sees only copies of these, of its parameters and of the notes.
    """

    def __init__(self, law: type[Controller], params: Parameters, spec: FlowSpec) -> None:
        self.spec, self._params = spec, params
        self.rates: list[float] = []
        self.masses: list[float] = []
        self.paths: list[PathReport] = []
        self.demand = 0.0
        self.interval = self.lag = TICK
        self.note: Any = None
        self.failure: str | None = None
        self._known: dict[Hashable, tuple[PathReport, PathReport]] = {}  # ours, and the law's
        self._views: list[PathReport] = []
        self._absent: dict[Hashable, tuple[float, float, float]] = {}  # since, its rate, the total
        self._now = 0.0  # since the flow began, so it is the same live and simulated
        self._began: float | None = None
        self._period = TICK  # between steps, which may come less often than `interval` asks
        self._running = False
        self._cadence = Cadence(law.settles)
        try:
            self._law = law(copied(params))
        except _FAULTS:
            self._fail()

    @property
    def hop_penalty(self) -> float:
        penalty = getattr(self._params, "hop_penalty", None)
        return penalty if isinstance(penalty, int | float) else HOP_PENALTY

    def set_params(self, params: Parameters) -> None:
        """Change the parameters and keep the law's state."""
        self._params = params
        try:
            self._law.params = copied(params)
        except _FAULTS:
            self._fail()

    def set_paths(self, paths: Sequence[PathSpec]) -> None:
        """Give the working paths, best first. Those with a known key keep their state."""
        before, self._known = self._known, {}
        total = sum(self.rates)
        for spec in paths:
            path, view = before.pop(spec.key, (_blank(spec), _blank(spec)))
            path.nodes, path.cost, path.capacity = spec.nodes, spec.cost, spec.capacity
            refresh(view, path)
            self._known[spec.key] = path, view
        self._restore_returned()
        self._absent |= {key: (self._now, path.rate, total) for key, (path, _) in before.items()}
        self.paths = [path for path, _ in self._known.values()]
        self._views = [view for _, view in self._known.values()]
        if not paths:
            self.rates, self.masses, self._running = [], [], False
            return
        probe_time = max(probe_bits(len(p.nodes) - 1) / p.capacity for p in paths)
        if self._law.searches:
            # Found paths share links, so together they get the probe budget of FEW_PATHS.
            probe_time *= max(len(paths) / FEW_PATHS, 1.0)
        self._cadence.set_paths(probe_time, self._running)
        self.interval = self._cadence.interval
        self._measure_lag()
        if not self._running:
            self._run(starting=True)
            return
        try:
            self._apply(self._inherit(sum(path.rate for path, _ in before.values())))
        except _FAULTS:
            self._fail()
            self._run(starting=True)

    def step(
        self,
        now: float,
        dt: float,
        offered: float,
        backlog_bits: float,
        feedback: Sequence[Feedback],
        notes: Mapping[str, Any] = _NO_NOTES,
        backed_off: bool = False,
    ) -> None:
        """Run the law once. If it fails, `failure` says how and `shortest` takes over.

        `backed_off` says that `dt` was long by choice, and not because feedback is slow.
        """
        if self._began is None:
            self._began = now - dt
        self._now = now - self._began
        self.demand = offered + backlog_bits / max(DRAIN_TIME, dt)
        if not self.paths or dt <= 0:
            return
        for path, seen in zip(self.paths, feedback, strict=False):
            path.sent, path.rtt, path.loss, path.congested, path.hops = seen
            path.price = sum([hop.price for hop in seen.hops], 0.0)
        if not backed_off:
            # The first step's dt may span the idle time before it.
            self._period += 0.25 * (min(dt, 4 * self._period) - self._period)
        self._running = True
        self._measure_lag()
        self._run(dt, notes, backlog_bits, starting=False)
        self._cadence.observe(self.paths, dt)
        self.interval = self._cadence.interval

    def bid(self) -> float:
        """The law's bid for another path. If it fails, `shortest` takes over."""
        try:
            return _bounded(self._law.bid(self._report(TICK, _NO_NOTES, 0.0)), "bid")
        except _FAULTS:
            self._fail()
            return 0.0

    def report(self) -> FlowReport:
        """The flow as a law would see it now, for a controller outside the agent."""
        report = self._report(TICK, _NO_NOTES, 0.0)
        report.paths = [replace(path, state={}) for path in report.paths]
        return report

    def impose(self, rates: Sequence[float]) -> None:
        """Take rates from a controller outside the agent, within the usual bounds."""
        self._apply(rates)

    def wake(self, price: Callable[[Any], float]) -> None:
        """Start again from the advertised `price` of each path's key: its probes are old."""
        for key, (path, _) in self._known.items():
            path.price = price(key)
        if self.paths:
            self._run(starting=True)

    def rest(self) -> None:
        """The flow went idle: `rates` become those that it should wake up with."""
        self.demand = 0.0
        self._running = False
        for path in self.paths:
            path.sent = 0.0
        if self.paths:
            self._run(starting=True)

    def _measure_lag(self) -> None:
        # A search keeps standby paths that are long or congested, and these must not slow the loop.
        rtts = [path.rtt for path in self.paths if path.rate or not self._law.searches]
        self.lag = max(rtts, default=0.0) + max(self.interval, self._period)

    def _report(self, dt: float, notes: Mapping[str, Any], backlog: float) -> FlowReport:
        for view, path in zip(self._views, self.paths, strict=True):
            refresh(view, path)
        paths, notes = list(self._views), copied(dict(notes)) if notes else {}
        name, weight, low, high, sticky = self.spec
        high = math.inf if high is None else high
        low = low or 0.0
        return FlowReport(
            self._now,
            dt,
            self.lag,
            self.demand,
            weight,
            low,
            high,
            paths,
            notes,
            backlog,
            sticky,
            name,
        )

    def _restore_returned(self) -> None:
        """Give paths that were only briefly away their rates, out of what the others inherited."""
        absent, self._absent = self._absent, {}
        for key, (since, rate, total) in absent.items():
            if self._now - since >= BRIEF_ABSENCE:
                continue
            if key not in self._known:
                self._absent[key] = since, rate, total
            elif rate > 0:
                paths = [path for path, _ in self._known.values()]
                others = sum([path.rate for path in paths])
                for path in paths:
                    path.rate *= min((max(total, others) - rate) / others, 1.0) if others else 0.0
                self._known[key][0].rate = rate

    def _inherit(self, lost: float) -> list[float]:
        """Hand the rate of lost paths to the others, best first, as far as they have room."""
        rates = []
        for path in self.paths:
            taken = min(lost, max(path.capacity - path.rate, 0.0))
            lost -= taken
            rates.append(path.rate + taken)
        return rates

    def _run(
        self,
        dt: float = TICK,
        notes: Mapping[str, Any] = _NO_NOTES,
        backlog: float = 0.0,
        *,
        starting: bool,
    ) -> None:
        try:
            flow = self._report(dt, _NO_NOTES if self.failure else notes, backlog)
            wanted = self._law.start(flow) if starting else self._law.update(flow)
            self._apply(in_order(wanted, flow.paths, self._views))
        except _FAULTS:
            self._fail()
            self._apply(self._law.update(self._report(dt, _NO_NOTES, backlog)))

    def _fail(self) -> None:
        self.failure = traceback.format_exc()
        self._law = Shortest(Parameters())

    def _apply(self, wanted: Sequence[float]) -> None:
        paths = self.paths
        rates = []
        for rate, path in zip(wanted, paths, strict=True):
            rate, most = _bounded(rate, "rate"), MAX_OVERLOAD * path.capacity
            rates.append(most if rate > most else rate if rate > 0 else 0.0)
        total = sum(rates)
        if total == 0:
            rates[0] = total = 1e-9
        allowed = max(total, min(FLOOR_RATE, FLOOR_SHARE * paths[0].capacity))
        if self.spec.max_rate is not None:
            allowed = min(allowed, self.spec.max_rate)
        if allowed != total:
            rates = [rate / total * allowed for rate in rates]
            # The floor goes by the best path, and may be too much for a far narrower one.
            for n, path in enumerate(paths):
                if (excess := rates[n] - MAX_OVERLOAD * path.capacity) > 0:
                    rates[n] -= excess
                    rates[0] += excess
        for path, view, rate in zip(paths, self._views, rates, strict=True):
            path.rate = view.rate = rate
        self.rates = rates
        self.masses = [max(_bounded(self._law.mass(view), "mass"), 0.0) for view in self._views]
        self.note = copied(self._law.note)


class LinkAgent:
    """One direction of a link, under one law. After a failure it gives 0 until `set_params`."""

    def __init__(self, law: type[Controller], params: Parameters, capacity: float) -> None:
        self.prices = (0.0, 0.0)
        self.failure: str | None = None
        self._kind = law.Link
        self._params = params
        self._capacity = capacity
        self._law: LinkLaw | None = None
        self.rest(capacity)

    def set_params(self, params: Parameters) -> None:
        """Change the parameters and keep the law's state. A law that has failed starts again."""
        self._params = params
        if self.failure is not None:
            self.failure = None
            self.rest(self._capacity)
        elif self._law is not None:
            try:
                self._law.params = copied(params)
            except _FAULTS:
                self._fail()

    def step(self, report: LinkReport) -> None:
        """Run the law once. It may change `report`, so that is of no further use."""
        self._capacity = report.capacity
        if self._kind is None or self.failure is not None or report.dt <= 0:
            return
        try:
            if self._law is None:
                self._law = self._kind(copied(self._params))
            result = self._law.update(report)
            price, extra = result if isinstance(result, tuple) else (result, 0.0)
            self.prices = (_bounded(price, "price"), _bounded(extra, "price"))
        except _FAULTS:
            self._fail()

    def rest(self, capacity: float) -> None:
        """The link went idle: the law starts afresh, and `prices` are those of an empty link."""
        self._law = None
        self.step(LinkReport(TICK, capacity, 0.0, 0.0, 0.0, 0.0, TICK))

    def _fail(self) -> None:
        self.failure = traceback.format_exc()
        self.prices = (0.0, 0.0)
