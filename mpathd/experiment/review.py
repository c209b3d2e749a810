"""What can be said of a controller on a scenario before it runs."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpathd.config.errors import UserError, shown
from mpathd.config.scenario import Flow, Scenario
from mpathd.controllers import registry
from mpathd.controllers.agents import FlowSpec, unhonoured
from mpathd.controllers.interface import Controller, FlowOutline, Parameters, Review
from mpathd.controllers.laws.node_primal import PrimalParams
from mpathd.controllers.lending import copied
from mpathd.experiment import contenders
from mpathd.experiment.timeline import Phase, candidate_paths, phases

_MOST_NAMES = 8


class Refusal(UserError):
    """A law will not run a scenario."""

    reason = ""  # without the names of the two


class Reviewed(NamedTuple):
    warnings: list[str]
    theories: list[Mapping[str, Any] | None]  # by phase


def flow_spec(flow: Flow, efficiency: float = 1.0) -> FlowSpec:
    """Files give the rates of inner packets, and laws work in outer ones."""
    low, high = (rate and rate / efficiency for rate in (flow.min_rate, flow.max_rate))
    return FlowSpec(flow.name, flow.weight, low, high)


def review(scenario: Scenario, controller: str, source: str | None = None) -> Reviewed:
    """Refuse bad parameters, and a scenario that the law cannot run. `source` names the file."""
    source = source or f"scenario {scenario.name}"
    if contenders.is_contender(controller):
        raise UserError(f"{source}: {controller} {contenders.ONLY_LIVE}")
    registry.check(controller, scenario.controllers, source)
    law = registry.lookup(controller)
    params = registry.parameters(controller, scenario.controllers, source)
    name = registry.short_name(controller)

    ignored: dict[str, list[str]] = {}
    for flow in scenario.flows:
        for setting in unhonoured(law, flow_spec(flow)):
            ignored.setdefault(setting, []).append(flow.name)
    warnings = _ignoring(ignored)

    if law.mode == "nodes" and (pinned := [flow.name for flow in scenario.flows if flow.paths]):
        warnings.append(f"routes hop by hop, and ignores the paths of {_some(pinned)}")

    theories = []
    said: dict[str, list[str]] = {}
    for number, phase in enumerate(timeline := phases(scenario), 1):
        outlines = _outlines(scenario, phase)
        try:
            verdict = _verdict(law, params, outlines)
        except (Exception, SystemExit) as error:
            raise UserError(
                f"{source}: {name} failed to review phase {number}: {shown(error)}"
            ) from None
        if verdict.refusal:
            reason = f"cannot run phase {number}: {verdict.refusal}"
            refusal = Refusal(f"{source}: {name} {reason}")
            refusal.reason = reason
            raise refusal
        for warning in verdict.warnings:
            said.setdefault(warning, []).append(str(number))
        if isinstance(params, PrimalParams):
            # The solver takes a second to load.
            from mpathd.experiment.surplus import surplus_theory

            verdict = verdict._replace(theory=surplus_theory(scenario, phase.state, params))
        theories.append(verdict.theory)
    for warning, numbers in said.items():
        always = len(numbers) == len(timeline)
        warnings.append(warning if always else f"phase {_some(numbers)}: {warning}")
    return Reviewed(warnings, theories)


def review_contender(scenario: Scenario, contender: str) -> Reviewed:
    if reason := contenders.obstacle(scenario, contender):
        raise UserError(f"scenario {scenario.name}: {contender} {reason}")
    return Reviewed(_ignoring(contenders.ignored(scenario)), [None] * len(phases(scenario)))


def _ignoring(ignored: dict[str, list[str]]) -> list[str]:
    return [f"ignores the {setting} of {_some(names)}" for setting, names in ignored.items()]


def _verdict(law: type[Controller], params: Parameters, flows: list[FlowOutline]) -> Review:
    """The law's answer, copied into what a result can hold."""
    verdict = law.review(copied(params), flows)
    theory = verdict.theory
    if theory is not None:
        theory = json.loads(json.dumps(dict(theory)))
    return Review(verdict.refusal, [str(warning) for warning in verdict.warnings], theory)


def _outlines(scenario: Scenario, phase: Phase) -> list[FlowOutline]:
    paths = candidate_paths(scenario, phase.state)
    return [
        FlowOutline(
            flow.name,
            phase.state.offered[flow.name],
            flow.weight,
            flow.min_rate or 0.0,
            flow.max_rate or math.inf,
            paths[flow.name],
        )
        for flow in scenario.flows
        if flow.name in paths
    ]


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
