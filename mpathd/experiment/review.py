"""What can be said of a controller on a scenario before it runs."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpathd.config.errors import UserError, listed, shown
from mpathd.config.flow import Flow
from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.controllers.agents import FlowSpec, unhonoured
from mpathd.controllers.interface import Controller, FlowOutline, Parameters, Review
from mpathd.controllers.isolation import copied
from mpathd.controllers.laws.node_primal import PrimalParams
from mpathd.experiment import contenders
from mpathd.experiment.timeline import Phase, candidate_paths, phases

_MOST_NAMES = 8


class Refusal(UserError):
    """A law will not run a scenario."""

    def __init__(self, subject: str, reason: str) -> None:
        super().__init__(subject, reason)
        self.reason = reason

    def __str__(self) -> str:
        return " ".join(self.args)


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
    laws = list(dict.fromkeys([controller, *scenario.flow_laws]))
    registry.check(controller, scenario.controllers, source, registry.known_files(laws[1:]))
    registry.check_together(laws, source)
    if len(laws) == 1:
        return _review(scenario, controller, source)
    warnings: list[str] = []
    theories: list[Mapping[str, Any] | None] = []
    for law in laws:
        flows = [flow for flow in scenario.flows if (flow.controller or controller) == law]
        own = _review(scenario, law, source, flows)
        prefix = "" if law == controller else f"{registry.short_name(law)}: "
        warnings += [prefix + warning for warning in own.warnings]
        theories = [None] * len(own.theories)  # no paper predicts a contest with other laws
    return Reviewed(warnings, theories)


def _review(
    scenario: Scenario, controller: str, source: str, flows: list[Flow] | None = None
) -> Reviewed:
    flows = scenario.flows if flows is None else flows
    law = registry.lookup(controller)
    params = registry.parameters(controller, scenario.controllers, source)
    name = registry.short_name(controller)

    ignored: dict[str, list[str]] = {}
    for flow in flows:
        for setting in unhonoured(law, flow_spec(flow)):
            ignored.setdefault(setting, []).append(flow.name)
    for workload in scenario.workloads:
        if (workload.controller or scenario.controller) == controller:
            for setting in unhonoured(law, FlowSpec(workload.name, workload.weight)):
                ignored.setdefault(setting, []).append(workload.name)
    warnings = _ignoring(ignored)

    if law.mode != "paths" and (pinned := [flow.name for flow in scenario.flows if flow.paths]):
        warnings.append(
            f"routes hop by hop, and ignores the paths of {listed(pinned, _MOST_NAMES)}"
        )

    costs = [link.leaving(node).cost for link in scenario.links for node in link.ends]
    if any(costs) and not all(costs):
        warnings.append("some links have no `cost`, and so cost 1 / capacity, which is next to 0")

    theories = []
    said: dict[str, list[str]] = {}
    for number, phase in enumerate(timeline := phases(scenario), 1):
        # Finding every flow's paths takes long, and most laws have nothing to say.
        outlines = _outlines(scenario, phase, flows) if _has_review(law) else []
        try:
            verdict = _verdict(law, params, outlines)
        except (Exception, SystemExit) as error:
            raise UserError(
                f"{source}: {name} failed to review phase {number}: {shown(error)}"
            ) from None
        if verdict.refusal:
            raise Refusal(f"{source}: {name}", f"cannot run phase {number}: {verdict.refusal}")
        for warning in verdict.warnings:
            said.setdefault(warning, []).append(str(number))
        if isinstance(params, PrimalParams):
            # The solver takes a second to load.
            from mpathd.experiment.surplus import surplus_theory

            verdict = verdict._replace(theory=surplus_theory(scenario, phase.state, params))
        theories.append(verdict.theory)
    for warning, numbers in said.items():
        always = len(numbers) == len(timeline)
        warnings.append(warning if always else f"phase {listed(numbers, _MOST_NAMES)}: {warning}")
    return Reviewed(warnings, theories)


def review_contender(scenario: Scenario, contender: str) -> Reviewed:
    if reason := contenders.obstacle(scenario, contender):
        raise UserError(f"scenario {scenario.name}: {contender} {reason}")
    return Reviewed(_ignoring(contenders.ignored(scenario)), [None] * len(phases(scenario)))


def _ignoring(ignored: dict[str, list[str]]) -> list[str]:
    return [
        f"ignores the {setting} of {listed(names, _MOST_NAMES)}"
        for setting, names in ignored.items()
    ]


def _verdict(law: type[Controller], params: Parameters, flows: list[FlowOutline]) -> Review:
    """The law's answer, copied into what a result can hold."""
    verdict = law.review(copied(params), flows)
    theory = verdict.theory
    if theory is not None:
        theory = json.loads(json.dumps(dict(theory)))
    return Review(verdict.refusal, [str(warning) for warning in verdict.warnings], theory)


def _has_review(law: type[Controller]) -> bool:
    return any("review" in vars(kind) for kind in law.__mro__ if kind is not Controller)


def _outlines(scenario: Scenario, phase: Phase, flows: list[Flow]) -> list[FlowOutline]:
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
        for flow in flows
        if flow.name in paths
    ]
