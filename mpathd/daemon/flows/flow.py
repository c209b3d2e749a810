"""One flow at its ingress: its paths in their slots, and the agent that paces them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from mpathd.config.node import ClassConfig
from mpathd.controllers.agents import Feedback, FlowAgent, FlowSpec, PathSpec, path_spec
from mpathd.controllers.backoff import Backoff
from mpathd.controllers.interface import TICK, Controller, Hop, Parameters
from mpathd.controllers.search import PathSearch
from mpathd.daemon.flows.copies import companions
from mpathd.daemon.flows.fades import faded
from mpathd.daemon.flows.guarantee import Guarantee
from mpathd.daemon.flows.reserve import Reserve
from mpathd.daemon.window import Window
from mpathd.engine.samples import FlowId, FlowSample, PathSample
from mpathd.engine.wrapper import ROUTED, Engine, Pace
from mpathd.routing.paths import Path, PathKey, path_key
from mpathd.wire.constants import MAX_PATHS
from mpathd.wire.names import name_id

# By tag: what a link may send now and what its underlay delivers, if that had to be found.
Discovered = Callable[[int], tuple[float, float] | None]


class Policy(NamedTuple):
    """All that the settings say about one flow."""

    controller: str
    law: type[Controller]
    params: Parameters
    spec: FlowSpec
    sticky: bool
    traffic_class: ClassConfig | None

    @property
    def copies(self) -> int:
        return self.traffic_class.copies if self.traffic_class else 1


class FlowPath:
    def __init__(self, key: PathKey, slot: int) -> None:
        self.nodes, self.tags = key
        self.slot = slot
        self.routed = self.tags == tuple(ROUTED)  # the nodes on the way choose the links
        self.loss = 0.0
        self.last = PathSample(slot)
        self.window: Window[PathSample] = Window()

    def feedback(self, sample: PathSample, now: float, dt: float) -> Feedback:
        before, self.last = self.last, sample
        self.window.add(now, sample)
        if (confirmed := sample.confirmed_bytes - before.confirmed_bytes) > 0:
            delivered = sample.delivered_bytes - before.delivered_bytes
            self.loss = min(1.0, max(0.0, 1 - delivered / confirmed))
        elif sample.replies > before.replies:
            self.loss = 0.0
        sent = 8 * (sample.sent_bytes - before.sent_bytes) / dt
        return Feedback(sent, sample.rtt, self.loss, sample.marks, sample.hops())


class Flow:
    def __init__(
        self, engine: Engine, number: int, class_id: int, to: str, policy: Policy, now: float
    ) -> None:
        self.number = number
        self.class_id = class_id
        self.to = to
        self.policy = policy
        self.agent = FlowAgent(policy.law, policy.params, policy.spec)
        self.search = PathSearch(policy.spec.name)
        self.paths: list[FlowPath] = []  # best first, as the agent has them
        self.specs: list[PathSpec] = []
        self.broken: list[tuple[Sequence[str], str]] = []  # fixed paths that are down, and why
        self.window: Window[FlowSample] = Window()
        self.guarantee = Guarantee()
        self.backoff = Backoff()
        self.reserve = Reserve()
        self.mtu = 0  # of the inner packets that all its paths can carry
        self.follows = False  # its first links' capacities move, so its law must step often
        self.due = now
        self.stepped = now
        self._offered = 0
        self._faded: list[int] = []  # slots
        self._engine = engine

    @property
    def name(self) -> str:
        return self.policy.spec.name

    @property
    def identity(self) -> FlowId:
        """The flow as the engine names it."""
        return FlowId(self.number, self.class_id, name_id(self.to))

    def set_policy(self, policy: Policy) -> None:
        """The law keeps its state unless it, or what it was told of the flow, has changed."""
        old, self.policy = self.policy, policy
        if policy.law.mode != old.law.mode:
            self.paths, self.specs, self.broken = [], [], []  # they mean nothing to the new law
        if (policy.law, policy.spec) != (old.law, old.spec) or self.agent.failure:
            self.agent = FlowAgent(policy.law, policy.params, policy.spec)
            self.agent.set_paths(self.specs)
        elif policy.params != old.params:
            self.agent.set_params(policy.params)
        self._install()

    def set_paths(self, paths: Sequence[Path]) -> bool:
        """A path that survives stays in its slot. Returns whether anything changed."""
        return self._set_paths(list(map(path_key, paths)), list(map(path_spec, paths)))

    def set_routed(self, ingress: str, capacity: float) -> bool:
        """Make the splits of the nodes the flow's one path. Returns whether anything changed."""
        key = PathKey((ingress, self.to), tuple(ROUTED))
        return self._set_paths([key], [PathSpec(key, key[0], 1 / capacity, capacity)])

    def _set_paths(self, keys: Sequence[PathKey], specs: list[PathSpec]) -> bool:
        if specs == self.specs:
            return False
        old = {PathKey(path.nodes, path.tags): path for path in self.paths}
        reports = zip(self.specs, self.paths, self.agent.paths, strict=False)
        probed = [(s, r) for s, path, r in reports if r.hops and not path.routed]
        exact = {spec.key: report.capacity for spec, report in probed} if self.agent.demand else {}
        taken = {old[key].slot for key in keys if key in old}
        # Empty slots go first: replies to the probes of a path just lost may still be under way.
        used = {path.slot for path in self.paths}
        free = iter(sorted(set(range(MAX_PATHS)) - taken, key=lambda slot: (slot in used, slot)))
        self.paths = [old.get(key) or FlowPath(key, next(free)) for key in keys]
        self.specs = specs
        self._faded = [path.slot for path in self.paths if path.slot in taken & {*self._faded}]
        # Link state has a discovered capacity roughly, and late. A busy flow's probes are exact.
        self.agent.set_paths([s._replace(capacity=exact.get(s.key, s.capacity)) for s in specs])
        self._install()
        return True

    def set_mtu(self, mtu: int) -> None:
        if mtu != self.mtu:
            self.mtu = mtu
            self._install()

    def wake(self, sample: FlowSample, now: float) -> None:
        """Start measuring from here, so that the first step does not average over the idle time."""
        self.stepped, self._offered = now, sample.offered_bytes
        self.window.add(now, sample)
        for path, latest in self.pair(sample):
            path.last = latest
            path.window.add(now, latest)

    def step(
        self,
        sample: FlowSample,
        now: float,
        notes: Mapping[str, Any],
        price: float | None,
        discovered: Discovered,
    ) -> None:
        """`price` is the node's own to the egress, if the flow is routed node by node.

        `discovered` tells of this node's links a round trip sooner than probes do.
        """
        dt = now - self.stepped
        offered = 8 * (sample.offered_bytes - self._offered) / dt
        self.stepped, self._offered = now, sample.offered_bytes
        self.window.add(now, sample)
        feedback = [path.feedback(latest, now, dt) for path, latest in self.pair(sample)]
        moving = [False] * len(feedback)
        for n, (path, seen) in enumerate(zip(self.paths, feedback, strict=True)):
            if isinstance(hops := seen.hops, list) and hops:
                if found := discovered(path.tags[0]):
                    limit, estimate = found
                    moving[n] = self.policy.law.settles
                    used = hops[0].utilisation * hops[0].capacity / min(limit, estimate)
                    hops[0] = hops[0]._replace(capacity=limit, utilisation=used)
                self.agent.paths[n].capacity = min([hop.capacity for hop in hops])
        if price is not None and self.paths and self.paths[0].last.replies:
            whole_way = Hop(self.specs[0].capacity, 0.0, 0.0, 0.0, price, 0.0, False)
            feedback[0] = feedback[0]._replace(hops=[whole_way])
        self.agent.step(
            now, dt, offered, 8 * sample.backlog_bytes, feedback, notes, bool(self.backoff)
        )
        # The published laws keep their papers' timing.
        if self.policy.law.settles and price is None:
            self.backoff.step(self.agent, dt)
        self.guarantee.step(self.agent, dt)
        self.reserve.step({s.key: x for s, x in zip(self.specs, self.agent.paths, strict=True)}, dt)
        self.follows = any(moving)
        splits = self.follows and not self.policy.sticky and self.policy.copies == 1
        weak = faded(self.agent.paths, moving, 8 * sample.backlog_bytes) if splits else []
        self._faded = [
            path.slot for path, is_weak in zip(self.paths, weak, strict=False) if is_weak
        ]

    def rest(self, sample: FlowSample, now: float) -> None:
        self.stepped = now
        for (_, latest), report in zip(self.pair(sample), self.agent.paths, strict=True):
            report.rtt = latest.rtt
        self.agent.rest()
        self.backoff = Backoff()
        self.guarantee = Guarantee()
        self.reserve, self._faded = Reserve(), []
        self.window.clear()
        for path in self.paths:
            path.loss = 0.0
            path.window.clear()

    def pair(self, sample: FlowSample) -> list[tuple[FlowPath, PathSample]]:
        """Each path with its part of the sample, best first."""
        slots = {path.slot: path for path in sample.paths}
        return [(path, slots[path.slot]) for path in self.paths]

    def pace(self, interval: float) -> Pace:
        agent = self.agent
        rates, masses = [0.0] * MAX_PATHS, [0.0] * MAX_PATHS
        for path, rate, mass in zip(self.paths, agent.rates, agent.masses, strict=True):
            rates[path.slot], masses[path.slot] = rate, mass
        # A backed-off flow is in no link's feedback loop, so it must not lower their gains.
        lag = 0.0 if self.backoff else agent.lag
        return Pace(self.number, rates, masses, interval, lag, self.reserve.bits, self._faded)

    def end_backoff(self) -> None:
        if self.backoff:
            self.backoff, self.due = Backoff(), self.stepped + TICK

    def _install(self) -> None:
        self.end_backoff()
        slots: list[Sequence[int] | None] = [None] * MAX_PATHS
        copies: list[list[int]] = [[] for _ in slots]
        keys = [PathKey(path.nodes, path.tags) for path in self.paths]
        for path, others in zip(self.paths, companions(keys, self.policy.copies - 1), strict=True):
            slots[path.slot] = path.tags
            copies[path.slot] = [self.paths[n].slot for n in others]
        law = name_id(self.policy.controller)
        self._engine.set_paths(
            self.number, slots, law=law, sticky=self.policy.sticky, mtu=self.mtu, copies=copies
        )
