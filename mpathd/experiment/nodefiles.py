"""Addresses, names and node files for a scenario. No I/O.

Files, interfaces and links are named by number, so a scenario's names are only ever values.
"""

from collections import Counter
from ipaddress import IPv4Address
from typing import Any

import tomli_w

from mpathd.config.errors import UserError, shown
from mpathd.config.fields import MAX_CLASSES
from mpathd.config.files import locate_controller
from mpathd.config.link import LinkDefaults
from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.experiment.arrivals import arrivals
from mpathd.experiment.timeline import Direction, directions
from mpathd.wire.constants import INNER_MTU

MAX_NODES = 1000
KEY_FILE = "mesh.key"
LINK_PREFIX = 30
_FIRST_NODE = IPv4Address("10.200.0.1")
_FIRST_LINK = IPv4Address("10.0.0.0")
_FIRST_PORT = 10_000  # leaves room for every flow below the ephemeral ports
_LINK_KEYS = set(LinkDefaults.model_fields)
_CLASS_KEYS = {"name", "to", "weight", "min_rate", "max_rate", "paths", "sticky"}


def link_name(number: int) -> str:
    """The name of a scenario's link in the node files, and of its interface at both ends."""
    return f"link{number}"


class Layout:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.directions = directions(scenario)
        if (count := len(self.directions)) > MAX_NODES:
            raise UserError(f"the scenario has {count} nodes; a lab holds at most {MAX_NODES}")
        self._numbers = {node: number for number, node in enumerate(self.directions)}
        self.flows, self.transfers = arrivals(scenario)
        self.ports = {flow.name: _FIRST_PORT + n for n, flow in enumerate(self.flows)}
        for node, count in Counter(flow.source for flow in self.flows).items():
            if count > MAX_CLASSES:
                raise UserError(
                    f"{count:,} flows enter at node {shown(node)}; a daemon holds {MAX_CLASSES:,}. "
                    "A [[workload]] needs only one for each pair of nodes"
                )
        self.copies: dict[str, str] = {}  # where nodes find a law's file, if not at its own path

    def law(self, controller: str) -> str:
        """As a node file names it."""
        return self.copies.get(registry.short_name(controller)) or locate_controller(controller)

    def file_name(self, node: str, extension: str) -> str:
        return f"node{self._numbers[node]}.{extension}"

    def address(self, node: str) -> str:
        """The node's address inside the tunnel."""
        return str(_FIRST_NODE + self._numbers[node])

    def link_address(self, number: int, node: str) -> str:
        side = self.scenario.links[number].ends.index(node)
        return str(_FIRST_LINK + 4 * number + 1 + side)

    def node_settings(self, node: str, controller: str) -> dict[str, Any]:
        # A daemon would refuse the table of a file that it does not load.
        others = self.scenario.flow_laws
        known = {*registry.names(), *map(registry.short_name, [controller, *others])}
        return {
            "name": node,
            "key_file": KEY_FILE,
            "encrypt": bool(self.scenario.encrypt),
            "fail_open": True,  # the lab has no route to leak by, and so keeps no state
            "addresses": [f"{self.address(node)}/32"],
            "controller": self.law(controller),
            **({"other_controllers": list(map(self.law, others))} if others else {}),
            "socket": self.file_name(node, "sock"),
            "metrics": "off",
            "interface": "mpath0",
            "mtu": INNER_MTU,
            "max_paths": self.scenario.max_paths,
            "search_paths": self.scenario.search_paths,
            "controllers": {k: v for k, v in self.scenario.controllers.items() if k in known},
            "link": [self._link(direction) for direction in self.directions[node]],
            "class": [
                {
                    **flow.model_dump(mode="json", include=_CLASS_KEYS, exclude_none=True),
                    "protocol": flow.traffic,
                    "port": self.ports[flow.name],
                    **({"controller": self.law(flow.controller)} if flow.controller else {}),
                }
                for flow in self.flows
                if flow.source == node
            ],
        }

    def node_file(self, node: str, controller: str) -> str:
        return tomli_w.dumps(self.node_settings(node, controller))

    def _link(self, direction: Direction) -> dict[str, Any]:
        link = self.scenario.links[direction.link].leaving(direction.source)
        shaping = link.model_dump(mode="json", include=_LINK_KEYS, exclude_none=True)
        return {
            "name": link_name(direction.link),
            "peer": direction.target,
            "local": self.link_address(direction.link, direction.source),
            "remote": self.link_address(direction.link, direction.target),
            **({"cost": link.cost} if link.cost else {}),
            **({} if link.underlay else {"discover": False, **shaping}),
        }
