"""Traffic classes: their numbers and rules in the engine, and the policy of each flow."""

from itertools import count

from mpathd.config.errors import shown
from mpathd.config.node import ClassConfig
from mpathd.controllers.agents import FlowSpec, unhonoured
from mpathd.daemon.flows.flow import Policy
from mpathd.daemon.settings import Settings
from mpathd.engine.wrapper import Rule
from mpathd.wire.constants import OVERHEAD, SEAL_OVERHEAD
from mpathd.wire.names import name_id

AUTOMATIC = 0  # the class of packets that match no rule


class Classes:
    def __init__(self, settings: Settings, before: "Classes | None" = None) -> None:
        """A class that was there `before` keeps its number, and so its flows."""
        self.config = config = settings.config
        self._laws = {name: (settings.law(name), settings.parameters(name)) for name in config.laws}
        self._names = {item.name for item in config.classes}
        old = {item.name: number for number, item in before.by_id.items()} if before else {}
        taken = set(old.values())
        free = (number for number in count(AUTOMATIC + 1) if number not in taken)
        self.by_id: dict[int, ClassConfig] = {
            old.get(item.name) or next(free): item for item in config.classes
        }

    def rules(self) -> list[Rule]:
        return [
            Rule(
                number,
                name_id(item.to) if item.to else None,
                item.prefix,
                item.source,
                item.protocol,
                item.port,
                item.source_port,
                item.dscp,
            )
            for number, item in self.by_id.items()
        ]

    def allows(self, class_id: int, to: str) -> bool:
        """Whether packets can form this flow."""
        item = self.by_id.get(class_id)
        return item.to in (None, to) if item else class_id == AUTOMATIC

    def policy(self, class_id: int, to: str) -> Policy:
        item, sticky = self.by_id.get(class_id), self.config.sticky
        if item is None:
            spec = FlowSpec(self._apart(to))
        else:
            spec = self._spec(item, item.name if item.to else self._apart(f"{item.name} to {to}"))
            sticky = sticky if item.sticky is None else item.sticky
        spec = spec._replace(sticky=sticky)
        controller = self._controller(item)
        return Policy(controller, *self._laws[controller], spec, sticky, item)

    def warnings(self) -> list[str]:
        return [
            f"class {shown(item.name)}: {self._controller(item)} ignores {', '.join(ignored)}"
            for item in self.config.classes
            if (ignored := self._ignored(item))
        ]

    def _controller(self, item: ClassConfig | None) -> str:
        return (item and item.controller) or self.config.controller

    def _ignored(self, item: ClassConfig) -> list[str]:
        law, _ = self._laws[self._controller(item)]
        ignored = unhonoured(law, self._spec(item, item.name))
        if law.mode != "paths":
            ignored += ["paths"] * bool(item.paths) + ["copies"] * (item.copies > 1)
        return ignored

    def _apart(self, name: str) -> str:
        while name in self._names:
            name += " (other)"
        return name

    def _spec(self, item: ClassConfig, name: str) -> FlowSpec:
        # Files give the rates of inner packets, and laws work in outer ones.
        config = self.config
        sealing = SEAL_OVERHEAD * any(map(config.encrypts, config.links))
        outer = (config.mtu + OVERHEAD[4] + sealing) / config.mtu
        low, high = (rate and rate * outer for rate in (item.min_rate, item.max_rate))
        return FlowSpec(name, item.weight, low, high)
