"""The link halves of the laws in use anywhere in the mesh, run on this node's links."""

import logging
from collections.abc import Iterable

from mpathd.config.errors import UserError, shown
from mpathd.controllers.agents import LinkAgent
from mpathd.controllers.interface import TICK, Controller, LinkReport, Parameters
from mpathd.daemon.faults import Faults
from mpathd.daemon.links.adverts import Adverts
from mpathd.daemon.links.link import Link
from mpathd.daemon.settings import Settings
from mpathd.engine.samples import LinkSample
from mpathd.engine.wrapper import Engine
from mpathd.wire.constants import PRICE_SLOTS
from mpathd.wire.names import name_id

log = logging.getLogger(__name__)


class _Priced:
    """One link's agents, in the order of the price slots."""

    def __init__(self) -> None:
        self.agents: dict[str, LinkAgent] = {}
        # The time, sample and capacity at the last step; None while the link is idle.
        self.last: tuple[float, LinkSample, float] | None = None

    def rest(self, capacity: float) -> None:
        self.last = None
        for agent in self.agents.values():
            agent.rest(capacity)


class Prices:
    def __init__(
        self,
        engine: Engine | None,
        faults: Faults,
        mode: str = "paths",
        adverts: Adverts | None = None,
    ) -> None:
        """Run the laws of one mode. Probes carry their prices if there is an engine."""
        self._adverts = adverts
        self.warnings: list[str] = []
        self.failures: dict[tuple[str, str], str] = {}  # by link and law
        self._engine = engine
        self._faults = faults
        self._mode = mode
        self._shortest_step = TICK / 4 if mode == "paths" else 1e-4
        self._laws: dict[str, tuple[type[Controller], Parameters]] = {}
        self._links: dict[Link, _Priced] = {}

    @property
    def busy(self) -> bool:
        """Whether some link's agents have yet to come to rest."""
        return any(priced.last for priced in self._links.values())

    def configure(self, settings: Settings, announced: set[str], links: Iterable[Link]) -> None:
        """Agents of a law that stays in use keep their state."""
        own, before = settings.config.laws, self._laws
        self._laws, self.warnings = {}, []
        for name in [*own, *sorted(announced - {*own, ""})]:
            try:
                law, params = settings.law(name), settings.parameters(name)
            except UserError:
                self.warnings.append(
                    f"another node runs {shown(name)}, which is not installed here, "
                    "so this node's links give it no prices"
                )
                continue
            if law.mode != self._mode:
                continue
            if law.Link is not None and len(self._laws) < PRICE_SLOTS:
                self._laws[name] = law, params
            elif law.Link is not None:
                self.warnings.append(
                    f"links carry the prices of {PRICE_SLOTS} controllers; {shown(name)} gets none"
                )

        old_links = self._links
        self._links = {link: old_links.get(link) or _Priced() for link in links}
        if self._adverts:
            self._adverts.configure(name for name, (law, _) in self._laws.items() if law.searches)
            for link in old_links.keys() - self._links.keys():
                self._adverts.forget(link.tag)
        for link, priced in self._links.items():
            old, priced.agents = priced.agents, {}
            for name, (law, params) in self._laws.items():
                if name in old:
                    file_changed = law is not before[name][0]
                    if file_changed or (old[name].failure and params != before[name][1]):
                        del old[name]
                agent = priced.agents[name] = old.get(name) or LinkAgent(law, params, link.capacity)
                if name in old and params != before[name][1]:
                    agent.set_params(params)
                if priced.last is None:
                    agent.rest(link.capacity)
        failed = {
            (link.name, name)
            for link, priced in self._links.items()
            for name, agent in priced.agents.items()
            if agent.failure
        }
        self.failures = {key: text for key, text in self.failures.items() if key in failed}
        if self._engine:
            self._engine.set_laws([name_id(name) for name in self._laws])
        self._publish(self._links)

    def tick(self, now: float) -> None:
        """Step the agents of the active links, from samples that have just been read."""
        stepped = []
        for link, priced in self._links.items():
            try:
                if self._step(link, priced, now):
                    stepped.append(link)
            except Exception:
                self._faults.record("link", link.name)
                self._rest(link)
                stepped.append(link)
        if stepped and self._laws:
            self._publish(stepped)

    def _step(self, link: Link, priced: _Priced, now: float) -> bool:
        """Returns whether the link's prices may have changed."""
        sample = link.sample
        if priced.last is None:
            priced.last = (now, sample, link.capacity) if sample.active else None
            return False
        then, before, capacity = priced.last
        if not sample.active:
            self._rest(link)
        elif now - then >= self._shortest_step:
            priced.last = now, sample, link.capacity
            for slot, (name, agent) in enumerate(priced.agents.items()):
                report = _report(sample, before, capacity, now - then, slot)
                used = report.load / report.capacity
                agent.step(report)
                if self._adverts:
                    self._adverts.observe(name, link.tag, agent.prices[0], used, now - then)
        else:
            return False
        return True

    def _rest(self, link: Link) -> None:
        self._links[link].rest(link.capacity)
        if self._adverts:
            self._adverts.forget(link.tag)

    def of(self, link: Link) -> dict[str, float]:
        """The link's price under each law."""
        agents = self._links[link].agents if link in self._links else {}
        return {name: agent.prices[0] for name, agent in agents.items()}

    def _publish(self, links: Iterable[Link]) -> None:
        prices = []
        for link in links:
            for slot, (name, agent) in enumerate(self._links[link].agents.items()):
                prices.append((link.tag, slot, *agent.prices))
                if agent.failure and (link.name, name) not in self.failures:
                    self.failures[link.name, name] = text = f"link {link.name}: {agent.failure}"
                    log.error("%s", text)
        if self._engine:
            self._engine.set_prices(prices)


def _report(
    sample: LinkSample, before: LinkSample, capacity: float, dt: float, slot: int
) -> LinkReport:
    """`capacity` is the one that the load was meant for, so that a fall is not also an overload."""
    # The mean wait, because the queue at one instant mostly shows where in a burst it was read.
    waits = sample.waits - before.waits
    return LinkReport(
        dt=dt,
        capacity=capacity,
        load=8 * (sample.arrived_bytes - before.arrived_bytes) / dt,
        dropped=8 * (sample.dropped_bytes - before.dropped_bytes) / dt,
        queue_delay=(sample.waited - before.waited) / waits if waits else sample.queue_delay,
        mass=max(0.0, sample.masses[slot] - before.masses[slot]) / dt,
        lag=sample.lag,
    )
