"""The flows that enter here: when they open and close, their paths, and whose turn it is."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise

from mpathd.config.errors import shown
from mpathd.controllers import backoff
from mpathd.controllers.interface import STEPS_PER_SECOND, TICK
from mpathd.daemon.alarm import Alarm, clock
from mpathd.daemon.faults import RESTART_DELAY, Faults
from mpathd.daemon.flows.classes import AUTOMATIC, Classes
from mpathd.daemon.flows.flow import Discovered, Flow
from mpathd.daemon.flows.notes import Notes
from mpathd.daemon.links.adverts import Adverts
from mpathd.daemon.links.mtu import inner_mtu
from mpathd.daemon.settings import Settings
from mpathd.daemon.vector import Vector
from mpathd.engine.samples import FlowId, FlowSample
from mpathd.engine.wrapper import MAX_FLOWS, Engine, Pace
from mpathd.routing.paths import Graph, Path
from mpathd.wire.names import name_id

log = logging.getLogger(__name__)

_EAGER_EGRESSES = 64
_IDLE_LIFE = 60.0
_FREE_FLOWS = 256  # idle flows give way ahead of need, as the engine opens new ones by itself
_SMALL_MESH = 16  # egresses
_QUIET_PER_EGRESS = 0.06
_LONGEST_DELAY = 30.0
_SLICE = 0.005  # the longest that finding paths keeps the loop, give or take one search
_GOLDEN = 0.618034  # multiples of it spread evenly over 0 to 1, however many there are


class Flows:
    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        notes: Notes,
        vector: Vector,
        adverts: Adverts,
        faults: Faults,
        discovered: Discovered,
    ) -> None:
        self.active: dict[int, Flow] = {}
        self.failures: dict[int, str] = {}
        self.on_wake: Callable[[float], None] = lambda now: None  # with no news from the engine
        self.reroute = Alarm(self._reroute)
        self.expire = Alarm(self._expire)
        self.revive = Alarm(self._revive)
        self.classes = Classes(settings)
        self._faults = faults
        self._discovered = discovered
        self._fallen: set[tuple[int, int]] = set()  # by class and egress: to be started again
        self._engine = engine
        self._notes = notes
        self._local_notes: dict[str, Notes] = {}  # by law
        self._vector = vector
        self._adverts = adverts
        self._name = settings.config.name
        self._flows: dict[int, Flow] = {}
        self._pinned: set[tuple[int, str]] = set()  # by class and egress: open even when idle
        self._egresses: dict[int, str] = {}
        self._graph = Graph(())
        self._best: dict[str, list[Path]] = {}
        self._stale: dict[int, Flow] = {}  # those whose paths predate the graph, urgent first
        self._stale_since = self._idle_due = 0.0

    def __iter__(self) -> Iterator[Flow]:
        return iter(self._flows.values())

    def __len__(self) -> int:
        return len(self._flows)

    @property
    def routed(self) -> int:
        """How many flows have the paths of the latest graph."""
        return len(self._flows) - len(self._stale)

    def configure(self, settings: Settings, now: float) -> None:
        if settings.config.controller != self.classes.config.controller:
            for flow in self:
                self._withdraw_note(flow)
        self.classes = Classes(settings, self.classes)
        self._engine.set_rules(self.classes.rules())
        self._reconcile(now)
        for flow in self:
            policy = self.classes.policy(flow.class_id, flow.to)
            if policy != flow.policy:
                self._withdraw_note(flow)
                self.failures.pop(flow.number, None)
                flow.set_policy(policy)
                self._engine.set_paces([self._pace(flow)])
        self.invalidate(now)

    def set_egresses(self, names: Iterable[str], now: float) -> None:
        """Name the nodes that the engine has routes to."""
        self._egresses = {name_id(name): name for name in sorted(set(names))}
        self._reconcile(now)

    def set_graph(self, graph: Graph, now: float) -> None:
        # Why an egress has no next hop also depends on the other nodes' modes.
        if graph is not self._graph or self._vector.running:
            self._graph = graph
            self.invalidate(now)

    def take_activated(self, now: float) -> None:
        """Take up the flows that packets have created or woken, or that queue while backed off."""
        self._take_up(self._engine.activated(), now)

    def _take_up(self, keys: Iterable[FlowId], now: float) -> None:
        woken = []
        for item in keys:
            try:
                if flow := self._activate(item, now):
                    woken.append(flow)
            except Exception:
                self._fall(item, now)
        samples = self._engine.flows(flow.number for flow in woken)
        for flow, sample in zip(woken, samples, strict=True):
            try:
                flow.wake(sample, now)
                if flow.policy.law.searches and not self._vector.running:
                    flow.agent.wake(self._adverts.table(flow.policy.controller).along)
                    self._engine.set_paces([self._pace(flow)])
                flow.due = now + TICK + (self._period(flow) - TICK) * (flow.number * _GOLDEN % 1)
            except Exception:
                self._fall(flow.identity, now)
        self._make_room(now)

    def _make_room(self, now: float) -> None:
        if len(self) > MAX_FLOWS - _FREE_FLOWS:
            self.expire.at(now + TICK)

    def _activate(self, key: FlowId, now: float) -> Flow | None:
        """The flow, with its paths, unless it was active already or cannot be."""
        number, class_id, egress = key
        flow, to = self._flows.get(number), self._egresses.get(egress)
        if flow is None and to and self.classes.allows(class_id, to):
            flow = self._adopt(number, class_id, to, now)
        if flow is None:
            self._engine.close_flow(number)  # its route or class has gone since
        elif flow.backoff:
            flow.end_backoff()
            self._engine.set_paces([self._pace(flow)])
        if flow is None or number in self.active:
            return None
        self.active[number] = flow
        if self._stale.pop(number, None):
            self._route(flow)
        return flow

    def _fall(self, key: FlowId, now: float) -> None:
        """Drop the state of a flow that raised. The engine forwards on with its last rates."""
        flow = self._flows.get(key.flow)
        self._faults.record("flow", flow.name if flow else f"number {key.flow}")
        if flow:
            self._forget(flow)
        self._fallen.add((key.class_id, key.egress))
        self.revive.at(now + RESTART_DELAY)

    def _revive(self, now: float) -> None:
        fallen, self._fallen = self._fallen, set()
        keys = []
        for key in fallen:
            with suppress(OverflowError):  # it was closed meanwhile, and others took its place
                keys.append(FlowId(self._engine.open_flow(*key), *key))
        self._take_up(keys, now)
        self.on_wake(now)

    def tick(self, now: float) -> None:
        # Backed-off flows may go early, so that they come to share one wake-up.
        soon, later = now + TICK / 2, now + backoff.INTERVAL / 4
        due = [f for f in self.active.values() if f.due <= (later if f.backoff else soon)]
        if not due:
            return
        paces = []
        for flow, sample in zip(due, self._engine.flows(f.number for f in due), strict=True):
            try:
                self._step(flow, sample, now)
                paces.append(self._pace(flow))
            except Exception:
                self._fall(flow.identity, now)
        self._set_paces(paces, now)
        self._make_room(now)

    def _step(self, flow: Flow, sample: FlowSample, now: float) -> None:
        routed = flow.number not in self._stale  # or its search still has the old graph and law
        notes = self._notes_of(flow)
        if sample.active:
            prices = self._adverts.table(flow.policy.controller)
            price = self._vector.price(flow.to) if self._vector.running else None
            flow.step(sample, now, notes.lend(flow.name), price, self._discovered)
            if routed and flow.search.step(now, flow.agent, prices):
                flow.set_paths(flow.search.paths)
            start = now if flow.backoff else min(flow.due, now + TICK / 2)
            flow.due = max(start + self._period(flow, probing=not flow.follows), now + TICK)
        else:
            if routed and flow.search.rest():
                flow.set_paths(flow.search.paths)
            flow.rest(sample, now)
            del self.active[flow.number]
            if (flow.class_id, flow.to) not in self._pinned:
                self.expire.at(now + _IDLE_LIFE)
        notes.put(flow.name, flow.agent.note)

    def _notes_of(self, flow: Flow) -> Notes:
        """A node announces the notes of its own law only."""
        if (law := flow.policy.controller) == self.classes.config.controller:
            return self._notes
        if law not in self._local_notes:
            self._local_notes[law] = Notes(self._name)
        return self._local_notes[law]

    def _withdraw_note(self, flow: Flow) -> None:
        for notes in self._notes, *self._local_notes.values():
            notes.put(flow.name, None)

    def _set_paces(self, paces: list[Pace], now: float) -> None:
        """The engine refuses a whole batch for one bad pace, which is then looked for."""
        try:
            self._engine.set_paces(paces)
        except Exception:
            if len(paces) == 1:
                self._fall(self._flows[paces[0].flow].identity, now)
            else:
                for pace in paces:
                    self._set_paces([pace], now)

    def warnings(self) -> list[str]:
        full = f"all {MAX_FLOWS} flows are in use, so packets that need another are dropped"
        unmet = [text for flow in self if (text := flow.guarantee.warning(flow.agent))]
        return self.classes.warnings() + unmet + [full] * (len(self) >= MAX_FLOWS)

    def _period(self, flow: Flow, probing: bool = True) -> float:
        """Between probes. Without `probing`, between steps that need wait for none."""
        least = backoff.INTERVAL if flow.backoff else TICK
        return max(least, flow.agent.interval * probing, len(self.active) / STEPS_PER_SECOND)

    def _pace(self, flow: Flow) -> Pace:
        """Every decision of an agent passes here, so this is also where its failure shows."""
        if flow.agent.failure and flow.number not in self.failures:
            self.failures[flow.number] = text = f"flow {flow.name}: {flow.agent.failure}"
            log.error("%s", text)
        return flow.pace(self._period(flow))

    def _reconcile(self, now: float) -> None:
        """Close the flows that no packet can join, and open those that should be ready."""
        wanted = [(number, item.to) for number, item in self.classes.by_id.items() if item.to]
        wanted += [(AUTOMATIC, to) for to in list(self._egresses.values())[:_EAGER_EGRESSES]]
        self._pinned = set(wanted)
        egresses = set(self._egresses.values())
        for flow in list(self):
            if (flow.class_id, flow.to) in self._pinned:
                continue
            if flow.to in egresses and self.classes.allows(flow.class_id, flow.to):
                self.expire.at(now + _IDLE_LIFE)
            else:
                self._close(flow)
        present = {(flow.class_id, flow.to) for flow in self}
        for class_id, to in wanted:
            if (class_id, to) not in present:
                try:
                    number = self._engine.open_flow(class_id, name_id(to))
                except OverflowError:
                    break  # `warnings` says so
                if number not in self._flows:
                    self._adopt(number, class_id, to, now)
                    self.reroute.soon()

    def _adopt(self, number: int, class_id: int, to: str, now: float) -> Flow:
        flow = Flow(self._engine, number, class_id, to, self.classes.policy(class_id, to), now)
        self._flows[number] = self._stale[number] = flow
        return flow

    def _close(self, flow: Flow) -> None:
        self._engine.close_flow(flow.number)
        self._forget(flow)

    def _forget(self, flow: Flow) -> None:
        self._withdraw_note(flow)
        for table in self._flows, self.active, self._stale, self.failures:
            table.pop(flow.number, None)

    def _expire(self, now: float) -> None:
        idle = [
            flow
            for flow in self
            if flow.number not in self.active and (flow.class_id, flow.to) not in self._pinned
        ]
        for flow in sorted(idle, key=lambda flow: flow.stepped):
            if now - flow.stepped < _IDLE_LIFE and len(self) <= MAX_FLOWS - _FREE_FLOWS:
                self.expire.at(max(flow.stepped + _IDLE_LIFE, now + 1))
                break
            self._close(flow)

    def invalidate(self, now: float) -> None:
        """Find every flow's paths again.

        In a large mesh idle flows wait for the changes to stop, or for their next packet.
        """
        if not self._stale:
            self._stale_since = now
        size = len(self._egresses)
        quiet = _QUIET_PER_EGRESS * size if size > _SMALL_MESH else 0.0
        self._idle_due = min(now + quiet, self._stale_since + _LONGEST_DELAY)
        self._best.clear()
        self._stale = self.active | self._stale | self._flows
        self._reroute(now)

    def _reroute(self, now: float) -> None:
        deadline = clock() + _SLICE
        while self._stale:
            number = next(iter(self._stale))
            if number not in self.active and now < self._idle_due:
                self.reroute.at(self._idle_due)
                break
            flow = self._stale.pop(number)
            try:
                self._route(flow)
            except Exception:
                self._fall(flow.identity, now)
            if clock() > deadline:
                self.reroute.soon()
                break

    def _route(self, flow: Flow) -> None:
        item, paths, limit = flow.policy.traffic_class, [], 0
        flow.broken = []
        if self._vector.running:
            self._route_by_node(flow)
            return
        if item and item.paths:
            for nodes in item.paths:
                if path := self._graph.resolve(nodes):
                    paths.append(path)
                else:
                    a, b = next(hop for hop in pairwise(nodes) if not self._graph.resolve(hop))
                    flow.broken.append((nodes, f"no working link from {shown(a)} to {shown(b)}"))
            flaws = [sum(edge.degraded for edge in path) for path in paths]
            paths = [path for path, n in zip(paths, flaws, strict=True) if n == min(flaws)]
        elif (copies := flow.policy.copies) > 1:
            most = max(self.classes.config.max_paths, copies)
            paths = self._graph.best_paths(self._name, flow.to, most)
        else:
            if flow.to not in self._best:
                most = self.classes.config.max_paths
                self._best[flow.to] = self._graph.best_paths(self._name, flow.to, most)
            paths = self._best[flow.to]
            limit = self.classes.config.search_paths if flow.policy.law.searches else 0
        most = self.classes.config.mtu
        flow.set_mtu(min([inner_mtu(path, len(path), most) for path in paths], default=most))
        flow.search.set_graph(self._graph, paths, limit)
        if flow.set_paths(flow.search.paths):
            self._engine.set_paces([self._pace(flow)])

    def _route_by_node(self, flow: Flow) -> None:
        flow.search.set_graph(self._graph, [], 0)
        flow.set_mtu(inner_mtu(self._graph.edges, 0, self.classes.config.mtu))  # any may be taken
        if capacity := self._vector.capacity(flow.to):
            changed = flow.set_routed(self._name, capacity)
        else:
            # With no path the engine holds the packets, so a brief gap in routing loses none.
            changed = flow.set_paths([])
            flow.broken = [((self._name, flow.to), self._vector.why_unrouted(flow.to))]
        if changed:
            self._engine.set_paces([self._pace(flow)])
