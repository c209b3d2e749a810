"""From a trace to a run of the result document."""

import math
from typing import Any

import numpy as np

from mpathd.experiment.batch import Job
from mpathd.experiment.completions import completions, unfinished_warnings
from mpathd.experiment.offered import offered_peak
from mpathd.experiment.plan import Plan, Planned, optimum_warnings
from mpathd.experiment.review import Reviewed
from mpathd.experiment.timeline import Direction, Phase
from mpathd.experiment.trace import (
    SAMPLE_INTERVAL,
    FlowTrace,
    Gauge,
    HostTrace,
    LinkTrace,
    NextHopTrace,
    Trace,
)
from mpathd.routing.paths import PathKey, path_key

Json = dict[str, Any]

SETTLE_WINDOW = 0.5
SETTLE_BAND = 0.1
BUSY_LIMIT = 0.9
MISSED_LIMIT = 0.01
_LISTED = 1e-4  # of a flow; less on a path is the rounding of the solver
_SERIES_POINTS = 600
_SERIES_CELLS = 100_000


def build_run(
    planned: Plan, trace: Trace, reviewed: Reviewed | None = None, transfers: Json | None = None
) -> Json:
    transfers = transfers or {}
    warnings, theories = reviewed or Reviewed([], [None] * len(planned))
    measured = [
        _phase(each, trace) | {"theory": theory}
        for each, theory in zip(planned, theories, strict=True)
    ]
    loads = [phase["cpu"] for phase in measured if phase["cpu"]]
    cpu = None
    if loads:
        cpu = {
            "busy": max(load["busy"] for load in loads),
            "saturated": any(load["saturated"] for load in loads),
        }
    return {
        "controller": trace.controller,
        "label": trace.controller,
        "source": trace.source,
        "parameters": trace.parameters,
        "efficiency": trace.efficiency,
        "cpu": cpu,
        "warnings": [
            *warnings,
            *optimum_warnings(planned),
            *unfinished_warnings(transfers),
            *trace.warnings,
        ],
        "failures": trace.failures,
        "phases": measured,
        "transfers": transfers,
        "series": _series(trace, planned[-1].phase.end),
    }


def run_of(job: Job, planned: Plan, trace: Trace) -> Json:
    transfers = completions(job.trial.scenario, trace)
    return build_run(planned, trace, job.reviewed, transfers) | job.trial.identity()


def _phase(planned: Planned, trace: Trace) -> Json:
    phase, best, fixed = planned
    traces = {name: trace.flows.get(name, FlowTrace()) for name in phase.state.offered}
    flows = {name: _flow(name, flow, planned, bool(trace.routes)) for name, flow in traces.items()}
    links = [_link(direction, link, phase) for direction, link in sorted(trace.links.items())]
    if all(flow["paths"] or not flow["rate_bps"] for flow in flows.values()):
        usage = sum(
            path["rate_bps"] * (len(path["nodes"]) - 1)
            for flow in flows.values()
            for path in flow["paths"]
        )
    else:
        # Traffic that is routed hop by hop has no path counts, but every hop is some link's load.
        usage = round(trace.efficiency * sum(link["load_bps"] for link in links))
    # A queue that drains makes up for no other flow's loss.
    served = sum(min(flow["rate_bps"], best.offered[name]) for name, flow in flows.items())
    greedy = math.inf in phase.state.offered.values()
    offered = None if greedy else sum(best.offered.values())
    return {
        "start_s": phase.start,
        "end_s": phase.end,
        "changes": list(phase.changes),
        "throughput_bps": sum(flow["rate_bps"] for flow in flows.values()),
        "offered_bps": offered,
        "delivered_share": _short(served / offered) if offered else None,
        "usage_bps": usage,
        "max_utilisation": max((link["utilisation"] for link in links), default=None),
        "max_offered_utilisation": _short(offered_peak(planned, trace)),
        "settle_s": _settle_time(list(traces.values()), phase),
        "fairness": _fairness(list(flows.values())),
        "cpu": _cpu(trace.host, phase) if trace.host else None,
        "optimum": {
            "throughput_bps": round(best.throughput),
            "usage_bps": round(best.usage),
            "max_utilisation": _short(best.peak),
            "unreachable": list(best.unreachable),
            "unmet_min_rate": list(best.unmet),
        },
        "fixed_paths_optimum": fixed
        and {"throughput_bps": round(fixed.throughput), "usage_bps": round(fixed.usage)},
        "flows": flows,
        "links": links,
        "routes": _routes(trace, phase),
    }


def _flow(name: str, flow: FlowTrace, planned: Planned, hop_by_hop: bool) -> Json:
    phase, best, fixed = planned
    window = phase.middle, phase.end
    rate = flow.delivered.rate(*window)
    shares = _shares(flow, *window) or _shares(flow, phase.start, phase.end)
    ideal = {
        path_key(path): path_rate
        for n, (path, path_rate) in enumerate(best.paths[name])
        if n < best.candidates[name] or path_rate > _LISTED * best.rates[name]
    }
    paths = []
    if shares or not (rate or hop_by_hop):
        # The shortest, best first, then those of the optimum, then any that carried traffic.
        for key in dict.fromkeys([*ideal, *shares]):
            path = flow.paths.get(key)
            paths.append(
                {
                    **_path_identity(key),
                    "rate_bps": round(rate * shares.get(key, 0.0)),
                    "optimum_bps": round(ideal.get(key, 0.0)),
                    "rtt_s": _short(path.rtt.mean(*window)) if path else None,
                    "price": _short(path.price.mean(*window)) if path else None,
                }
            )
    offered = phase.state.offered[name]
    return {
        "rate_bps": round(rate),
        "optimum_bps": round(best.rates[name]),
        "fixed_paths_optimum_bps": fixed and round(fixed.rates[name]),
        "offered_bps": None if math.isinf(offered) else offered,
        "paths": paths,
    }


def _shares(flow: FlowTrace, start: float, end: float) -> dict[PathKey, float]:
    counts = {key: path.delivered.increase(start, end) for key, path in flow.paths.items()}
    total = sum(counts.values())
    return {key: count / total for key, count in counts.items() if count > 0}


def _link(direction: Direction, link: LinkTrace, phase: Phase) -> Json:
    window = phase.middle, phase.end
    load = link.sent.rate(*window)
    capacity = phase.state.capacity(direction)
    delays = link.queue_delay.between(*window)
    return {
        **_link_identity(direction),
        "up": phase.state.up[direction.link],
        "capacity_bps": capacity,
        "load_bps": round(load),
        "utilisation": _short(load / capacity),
        "queue_delay_s": _short(link.queue_delay.mean(*window)),
        "queue_delay_swing_s": _swing(delays),
        "queue_delay_range_s": _short(max(delays) - min(delays)) if delays else None,
    }


def _swing(delays: list[float]) -> float | None:
    """From the 5th to the 95th percentile: a lasting oscillation counts, and one stall does not."""
    if not delays:
        return None
    low, high = np.percentile(delays, (5, 95))
    return _short(round(float(high - low), 9))


def _routes(trace: Trace, phase: Phase) -> list[Json]:
    window = phase.middle, phase.end
    routes = []
    for key, hops in sorted(trace.routes.items()):
        shares = {direction: hop.share.between(*window) for direction, hop in sorted(hops.items())}
        # A next hop has no share while it is absent, so the shares of a route sum to 1.
        total = sum(map(sum, shares.values())) or 1.0
        next_hops = [
            {
                **_hop_identity(direction),
                "share": round(sum(values) / total, 4),
                "price": _short(hops[direction].price.mean(*window)),
                "blocked": _blocked(hops[direction], *window),
            }
            for direction, values in shares.items()
            if values
        ]
        if next_hops:
            routes.append({**key._asdict(), "next_hops": next_hops})
    return routes


def _blocked(hop: NextHopTrace, start: float, end: float) -> bool | None:
    """Whether it was blocked for most of the time."""
    part = hop.blocked.mean(start, end)
    return None if part is None else part > 0.5


def _settle_time(flows: list[FlowTrace], phase: Phase) -> float | None:
    means = [flow.delivered.rate(phase.middle, phase.end) for flow in flows]
    last = math.floor((phase.end - phase.start - SETTLE_WINDOW) / SAMPLE_INTERVAL + 1e-9)
    settled = None
    for step in range(last, -1, -1):
        start = phase.start + step * SAMPLE_INTERVAL
        for flow, mean in zip(flows, means, strict=True):
            rate = flow.delivered.rate(start, start + SETTLE_WINDOW)
            if round(abs(rate - mean)) > SETTLE_BAND * mean:
                return settled
        settled = round(step * SAMPLE_INTERVAL, 3)
    return settled


def _fairness(flows: list[Json]) -> float | None:
    """Jain's index of the rates as fractions of their optimum."""
    parts = [flow["rate_bps"] / flow["optimum_bps"] for flow in flows if flow["optimum_bps"]]
    if not any(parts):
        return None
    return _short(sum(parts) ** 2 / (len(parts) * sum(part**2 for part in parts)))


def _cpu(host: HostTrace, phase: Phase) -> Json:
    window = phase.middle, phase.end
    total = host.total.increase(*window)
    busy = min(1.0, max(0.0, host.busy.increase(*window) / total)) if total else 0.0
    behind = host.missed.increase(*window) > MISSED_LIMIT * host.due.increase(*window)
    return {"busy": _short(busy), "behind": behind, "saturated": busy > BUSY_LIMIT or behind}


def _series(trace: Trace, duration: float) -> Json:
    """Means over equal steps, which widen so that a long or large run stays small."""
    lines = len(trace.links) + sum(1 + len(flow.paths) for flow in trace.flows.values())
    lines += sum(map(len, trace.routes.values()))
    points = max(20, min(_SERIES_POINTS, _SERIES_CELLS // max(1, lines)))
    step = SAMPLE_INTERVAL * max(1, math.ceil(duration / SAMPLE_INTERVAL / points - 1e-9))
    count = max(1, math.ceil(duration / step - 1e-9))
    spans = [(n * step, min((n + 1) * step, duration)) for n in range(count)]
    edges = [0.0, *(end for _, end in spans)]

    def means(gauge: Gauge) -> list[float | None]:
        return [value and _short(value) for value in gauge.means(edges)]

    def flow_series(flow: FlowTrace) -> Json:
        return {
            "rate_bps": flow.delivered.rates(edges),
            "paths": [
                {
                    **_path_identity(key),
                    "rate_bps": path.delivered.rates(edges),
                    "rtt_s": means(path.rtt),
                    "price": means(path.price),
                }
                for key, path in flow.paths.items()
            ],
        }

    def capacity_series(link: LinkTrace) -> Json:
        if link.supply is None:
            return {}
        rates = link.supply.means(edges)
        return {"capacity_bps": [round(rate) for rate in rates]}

    return {
        "time_s": [round(end, 6) for _, end in spans],
        "flows": {name: flow_series(flow) for name, flow in trace.flows.items()},
        "transfers_bps": trace.transferred.rates(edges) if trace.transferred.times else [],
        "links": [
            {
                **_link_identity(direction),
                **capacity_series(link),
                "load_bps": link.sent.rates(edges),
                "queue_delay_s": means(link.queue_delay),
                "price": means(link.price),
            }
            for direction, link in sorted(trace.links.items())
        ],
        "routes": [
            {
                **key._asdict(),
                "next_hops": [
                    {
                        **_hop_identity(direction),
                        "share": means(hop.share),
                        "price": means(hop.price),
                        "blocked": [_blocked(hop, *span) for span in spans],
                    }
                    for direction, hop in sorted(hops.items())
                ],
            }
            for key, hops in sorted(trace.routes.items())
        ],
    }


def _hop_identity(direction: Direction) -> Json:
    return {"peer": direction.target, "link": direction.link}


def _path_identity(key: PathKey) -> Json:
    return {"nodes": list(key.nodes), "links": list(key.tags)}


def _link_identity(direction: Direction) -> Json:
    return {"link": direction.link, "from": direction.source, "to": direction.target}


def _short(value: float | None) -> float | None:
    return None if value is None or not math.isfinite(value) else float(f"{value:.4g}")
