"""`mpathd check`: everything that can be known about a file without running it."""

from pathlib import Path

from mpathd.cli.output import note
from mpathd.config.errors import UserError
from mpathd.config.files import names_file, read_toml
from mpathd.config.keys import load_keys
from mpathd.config.node import parse_node
from mpathd.config.permissions import exposures
from mpathd.config.scenario import Scenario, find_scenario, parse_scenario
from mpathd.controllers import registry
from mpathd.experiment.review import review

_NODE_KEYS = {"key_file", "addresses", "prefixes", "socket", "metrics", "class", "peer", "remote"}
_SCENARIO_KEYS = {"duration", "defaults", "flow", "workload", "event", "description", "ends"}


def check_file(name: str) -> str:
    """Validate a file of either kind and describe it in one line."""
    path = find_scenario(name)
    data = read_toml(path)
    # A vote, so that one misspelt or stray key does not make it the other kind of file.
    keys = set(data)
    if isinstance(links := data.get("link"), list):
        keys.update(key for link in links if isinstance(link, dict) for key in link)
    if len(keys & _SCENARIO_KEYS) > len(keys & _NODE_KEYS):
        scenario = parse_scenario(data, path)
        for warning in _review(scenario, str(path)):
            note(f"warning: {registry.short_name(scenario.controller)}: {warning}", "yellow")
        return (
            f"{name}: valid scenario (nodes: {len(scenario.nodes)}, links: {len(scenario.links)}, "
            f"flows: {len(scenario.flows)}, events: {len(scenario.events)})"
        )
    node = parse_node(data, path)
    files = registry.read_files(node.laws[1:])
    registry.check(node.controller, node.controllers, str(path), files)
    registry.check_together(node.laws, str(path))
    try:
        load_keys(node.key_file)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    laws = [Path(law) for law in node.laws if names_file(law)]
    for warning in exposures(node.key_file, [path, *laws]):
        note(f"warning: {warning}", "yellow")
    return f"{name}: valid node file (links: {len(node.links)}, classes: {len(node.classes)})"


def _review(scenario: Scenario, source: str) -> list[str]:
    warnings = review(scenario, scenario.controller, source).warnings
    if any(flow.min_rate for flow in scenario.flows):
        # The solver takes a second to load.
        from mpathd.experiment.plan import optimum_warnings, plan

        warnings += optimum_warnings(plan(scenario))
    return warnings
