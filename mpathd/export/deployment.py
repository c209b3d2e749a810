"""The files that every kind of deployment shares.

A scenario's names are only ever values in TOML. File names, YAML and commands get identifiers,
because YAML, Jinja, Go templates, Compose, systemd and the shell each escape in their own way.
"""

import re
from collections.abc import Callable
from pathlib import Path

import tomli_w

from mpathd.config.errors import UserError
from mpathd.config.files import dump_toml
from mpathd.config.node import default_socket, parse_node
from mpathd.config.scenario import Scenario, require_shaped_links
from mpathd.controllers import registry
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.trials import admit, expand

LAW_FOLDER = "law"
SCENARIO_FILE = "scenario.toml"
_SPECIAL_HOSTS = {"all", "ungrouped", "localhost", "mpathd", "host", "macvlan", "mgmt-net"}

# The underlay address of a node on the link of that number.
Underlay = Callable[[int, str], str]


def node_path(identifier: str) -> str:
    return f"nodes/{identifier}.toml"


def identifiers(nodes: list[str]) -> dict[str, str]:
    """A host name for each node: its own in lower case where that will do, else nodeN."""
    found: dict[str, str] = {}
    taken = set(_SPECIAL_HOSTS)
    for number, node in enumerate(nodes):
        name = node.lower()
        plain = re.fullmatch(r"[a-z]([a-z0-9-]{0,30}[a-z0-9])?", name)
        if not plain or name in taken:
            name = f"node{number}"
        while name in taken:
            name += "x"
        taken.add(name)
        found[node] = name
    return found


class Deployment:
    def __init__(self, scenario: Scenario, controller: str | None, source: str) -> None:
        require_shaped_links(scenario, source)
        if scenario.encrypt is None:
            scenario = scenario.model_copy(update={"encrypt": True})
        self.layout = Layout(scenario)
        self.ids = identifiers(scenario.nodes)
        if controller == registry.ALL:
            raise UserError("a deployment runs one controller; name it")
        asked = [] if controller is None else [controller]
        [(self._trial, reviewed)], _ = admit(expand(scenario, asked, None, source))
        self.warnings = [f"{self._trial.label} {warning}" for warning in reviewed.warnings]
        self.has_law_files = bool(self._trial.files)

    def files(self, underlay: Underlay, own_sockets: bool = False) -> dict[str, str]:
        """Each file's text by its path. `own_sockets` names the sockets after the identifiers."""
        layout, laws = self.layout, self._trial.files
        layout.copies = {name: f"{LAW_FOLDER}/{file.path.name}" for name, file in laws.items()}
        files = {layout.copies[name]: file.text for name, file in laws.items()}
        controller = layout.law(self._trial.controller)
        known = {*registry.names(), *laws}
        scenario = layout.scenario.with_flow_laws(layout.law)
        tables = {name: table for name, table in scenario.controllers.items() if name in known}
        files[SCENARIO_FILE] = dump_toml(
            scenario.model_copy(update={"controller": controller, "controllers": tables})
        )
        for node, name in self.ids.items():
            settings = self.layout.node_settings(node, self._trial.controller)
            del settings["socket"], settings["metrics"], settings["fail_open"]
            if own_sockets:
                settings["socket"] = str(default_socket(name))
            for link, way in zip(settings["link"], self.layout.directions[node], strict=True):
                del link["discover"]  # a real hop may carry less than its `capacity`
                link["local"] = underlay(way.link, way.source)
                link["remote"] = underlay(way.link, way.target)
            path = node_path(name)
            parse_node(settings, Path(path))  # refuse here what the daemon would refuse there
            files[path] = tomli_w.dumps(settings)
        return files
