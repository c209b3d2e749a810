"""The kernel's own ways to carry a scenario's flows, which the lab can run beside the laws."""

from mpathd.config.scenario import Scenario
from mpathd.controllers import registry

MPTCP, PLAIN = "mptcp", "plain"
CONTENDERS = MPTCP, PLAIN
ONLY_LIVE = "is the kernel's and no control law, so only `mpathd lab run` can run it"


def is_contender(controller: str) -> bool:
    """An installed law keeps its name, even if it is one of these."""
    return controller in CONTENDERS and controller not in registry.names()


def mode_of(controller: str) -> str:
    return "paths" if is_contender(controller) else registry.lookup(controller).mode


def obstacle(scenario: Scenario, contender: str) -> str | None:
    """Why a contender cannot run a scenario."""
    for flow in scenario.flows:
        if contender == MPTCP and flow.traffic != "tcp":
            return f'cannot carry the UDP flow {flow.name}; give it traffic = "tcp"'
    for number, link in enumerate(scenario.links, 1):
        if link.queue != "fifo":
            return f'cannot run link[{number}]: only a daemon has queue = "{link.queue}"'
    return None


def ignored(scenario: Scenario) -> dict[str, list[str]]:
    """The flows that have each setting that only a daemon would honour."""
    found = {
        "weight": [flow.name for flow in scenario.flows if flow.weight != 1],
        "min_rate": [flow.name for flow in scenario.flows if flow.min_rate],
        "max_rate": [flow.name for flow in scenario.flows if flow.max_rate],
        "controller": [flow.name for flow in scenario.flows if flow.controller]
        + [workload.name for workload in scenario.workloads if workload.controller],
    }
    return {setting: names for setting, names in found.items() if names}
