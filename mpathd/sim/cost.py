"""Refuses a simulation that is too large, before it starts. No solver is loaded for it."""

from mpathd.config.errors import UserError
from mpathd.config.scenario import Scenario
from mpathd.controllers.interface import TICK
from mpathd.experiment.contenders import mode_of
from mpathd.experiment.trials import Trial

MOST_ENTRIES = 200_000  # hop by hop: flows times links, in both directions
MOST_NODES = 200
MOST_UPDATES = 2_000_000_000  # of a flow or of a link's direction; a day or two


def check_cost(trial: Trial) -> None:
    scenario = trial.scenario
    directions, source = 2 * len(scenario.links), f"scenario {scenario.name}"
    if mode_of(trial.controller) == "nodes":
        entries = (len(scenario.flows) + _pairs(scenario)) * directions
        if entries > MOST_ENTRIES or len(scenario.nodes) > MOST_NODES:
            raise UserError(
                f"{source}: too large to simulate hop by hop; the limits are "
                f"{MOST_NODES} nodes, and {MOST_ENTRIES // 2} for flows times links"
            )
    lines = len(scenario.steady_flows) + _pairs(scenario) + directions
    if (updates := scenario.duration / TICK * lines) > MOST_UPDATES:
        raise UserError(
            f"{source}: needs {updates:,.0f} updates of flows and links, and the limit is "
            f"{MOST_UPDATES:,}; shorten it to {MOST_UPDATES * TICK / lines:,.0f} s, or drop flows"
        )


def _pairs(scenario: Scenario) -> int:
    """The most flows that the workloads are likely to need."""
    nodes = scenario.nodes
    return sum(
        min(len(x.sources or nodes) * len(x.to or nodes), round(x.arrival_rate * scenario.duration))
        for x in scenario.workloads
    )
