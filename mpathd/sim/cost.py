"""What a simulation will cost, known before it starts. No solver is loaded for it."""

import os
from collections.abc import Sequence

from mpathd.config.errors import UserError
from mpathd.config.scenario import Scenario
from mpathd.controllers.interface import TICK
from mpathd.experiment.contenders import mode_of
from mpathd.experiment.timeline import cuts
from mpathd.experiment.trials import Trial

MOST_ENTRIES = 200_000  # hop by hop: flows times links, in both directions
MOST_NODES = 200
MOST_UPDATES = 2_000_000_000  # of a flow or of a link's direction; a day or two

# Seconds on a core of 2025, for a first estimate only: the run's own pace soon replaces it.
_TICK_TIME, _LINK_TIME, _FLOW_TIME, _OPTIMUM_TIME, _LOAD_TIME = 3e-4, 8e-6, 6e-5, 1.5e-3, 1.0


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


def estimate(trials: Sequence[Trial], jobs: int) -> float:
    """Roughly how many seconds the runs take."""
    each = {
        trial.label: _seconds(trial.scenario) for trial in {x.label: x for x in trials}.values()
    }
    at_once = min(jobs, len(trials), len(os.sched_getaffinity(0)))
    return _LOAD_TIME + sum(each[trial.label] for trial in trials) / at_once


def _seconds(scenario: Scenario) -> float:
    flows = len(scenario.steady_flows)
    tick = _TICK_TIME + 2 * len(scenario.links) * _LINK_TIME
    tick += (flows + _pairs(scenario) / 2) * _FLOW_TIME
    return scenario.duration / TICK * tick + len(cuts(scenario)) * flows * _OPTIMUM_TIME


def _pairs(scenario: Scenario) -> int:
    """The most flows that the workloads are likely to need."""
    nodes = scenario.nodes
    return sum(
        min(len(x.sources or nodes) * len(x.to or nodes), round(x.arrival_rate * scenario.duration))
        for x in scenario.workloads
    )
