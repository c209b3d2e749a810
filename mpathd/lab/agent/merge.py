"""From the records of all nodes to a result."""

import gzip
import json
import zlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from mpathd.config.errors import UserError, shown
from mpathd.config.scenario import Scenario
from mpathd.experiment.batch import Batch, Json, build_result
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.overhead import tunnel_efficiency
from mpathd.experiment.plan import plan_for
from mpathd.experiment.result import run_of
from mpathd.experiment.timeline import Phase, phases
from mpathd.experiment.trace import Counter, HostTrace, Trace
from mpathd.lab.agent.play import digest
from mpathd.lab.recorder import Recorder


def merge_records(scenario: Scenario, records: Sequence[Path]) -> Json:
    [job] = Batch(scenario, live=True).jobs
    trial = job.trial
    trace = Trace(trial.controller, "live", tunnel_efficiency(scenario))
    recorder = Recorder(Layout(scenario), trace)
    starts: dict[str, Json] = {}
    hosts = []
    for path in records:
        try:
            start, host = _read(path, digest(scenario), recorder, trace)
        except (gzip.BadGzipFile, zlib.error, EOFError, ValueError, LookupError, TypeError):
            raise UserError(f"{path}: is not the whole record of a node's run") from None
        if starts.setdefault(start["node"], start) is not start:
            raise UserError(f"{path}: is a second record of node {shown(start['node'])}")
        hosts.append(host)
    if missing := [node for node in scenario.nodes if node not in starts]:
        raise UserError(f"there is no record of {', '.join(map(shown, missing))}")
    if len({start["run"] for start in starts.values()}) > 1:
        raise UserError("the records are from different runs")

    trace.host = _combine(hosts, phases(scenario))
    clocks = {
        node: {key + "_s": round(starts[node][key], 6) for key in ("offset", "error")}
        for node in scenario.nodes
    }
    trace.warnings.append(_describe(clocks))
    run = run_of(job, plan_for(scenario, trial.controller), trace)
    return build_result(scenario, [run | {"clocks": clocks}])


def _read(path: Path, wanted: str, recorder: Recorder, trace: Trace) -> tuple[Json, HostTrace]:
    with gzip.open(path, "rt", encoding="utf-8") as file:
        _, start = json.loads(file.readline())
        if start["digest"] != wanted:
            raise UserError(f"{path}: was made with another scenario or version of mpathd")
        while (entry := json.loads(file.readline()))[0] == "sample":
            recorder.add_sample(start["node"], *entry[1:])
    end = entry[1]
    recorder.add_status(start["node"], end["status"])
    for name, columns in end["delivered"].items():
        trace.flows[name].delivered = _counter(columns)
    trace.finished |= end["finished"]
    trace.transferred = _sum(trace.transferred, _counter(end["transferred"]))
    return start, HostTrace(**{name: _counter(columns) for name, columns in end["host"].items()})


def _counter(columns: list[list[float]]) -> Counter:
    counter = Counter()
    for time, value in zip(*columns, strict=True):
        counter.add(time, value)
    return counter


def _sum(one: Counter, other: Counter) -> Counter:
    total = Counter()
    for time in max(one.times, other.times, key=len):
        total.add(time, one.at(time) + other.at(time))
    return total


def _combine(hosts: list[HostTrace], timeline: list[Phase]) -> HostTrace:
    """The busiest host in each half of a phase, since one starved host spoils a run."""
    times = [0.0, *(time for phase in timeline for time in (phase.middle, phase.end))]
    combined = HostTrace()
    for time in times:
        combined.total.add(time, time)
        combined.due.add(time, sum(host.due.at(time) for host in hosts))
        combined.missed.add(time, sum(host.missed.at(time) for host in hosts))
    combined.busy.add(0.0, 0.0)
    for start, end in pairwise(times):
        load = max(h.busy.increase(start, end) / (h.total.increase(start, end) or 1) for h in hosts)
        combined.busy.add(end, combined.busy.at(start) + load * (end - start))
    return combined


def _describe(clocks: dict[str, Json]) -> str:
    leader, *others = clocks
    offsets = ", ".join(
        f"{node} {clocks[node]['offset_s'] * 1e3:+.1f} ± {clocks[node]['error_s'] * 1e3:.1f} ms"
        for node in others
    )
    return f"ran on {len(clocks)} hosts; clock offsets from {leader}, corrected for: {offsets}"
