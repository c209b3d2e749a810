"""The runs that a report compares, and the few figures that stand for each."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpathd.config.scenario import Scenario
from mpathd.report.stored import Phase, Run, Stored
from mpathd.report.text import slug


@dataclass(frozen=True)
class Unit:
    """One unit for all rates of a result, so that columns compare at a glance."""

    size: float
    name: str

    @classmethod
    def fitting(cls, most: float) -> "Unit":
        if most >= 1e10:
            return cls(1e9, "Gbit/s")
        return cls(1e6, "Mbit/s") if most >= 5e6 else cls(1e3, "kbit/s")

    def __call__(self, rate: float) -> str:
        return f"{rate / self.size:.1f}"


@dataclass(frozen=True)
class Entry:
    """A run under a label and a file stem that no other run of the report has."""

    label: str
    stem: str
    run: Run
    scenario: Scenario | None


def entries(results: Sequence[Stored]) -> list[Entry]:
    """Runs of one name are told apart by their source, else their directory, else a number."""
    found = [(stored, run) for stored in results for run in stored.result.runs]
    mixed = len({run.source for _, run in found}) > 1
    labels = [f"{run.name} ({run.source})" if mixed else run.name for _, run in found]
    for suffixes in [stored.origin for stored, _ in found], range(1, len(found) + 1):
        counts = Counter(labels)
        labels = [
            f"{label} [{suffix}]" if counts[label] > 1 else label
            for label, suffix in zip(labels, suffixes, strict=True)
        ]
    return [
        Entry(label, f"{number:02}-{slug(label)}", run, stored.result.scenario)
        for number, (label, (stored, run)) in enumerate(zip(labels, found, strict=True), 1)
    ]


def unit_of(runs: Sequence[Entry]) -> Unit:
    rates = (f.optimum_bps for e in runs for p in e.run.phases for f in p.flows.values())
    return Unit.fitting(max(rates, default=0))


def comparable(runs: Sequence[Entry]) -> bool:
    """Whether all runs met the same network, traffic and events."""

    def setting(entry: Entry) -> object:
        scenario = entry.scenario
        spans = [(phase.start_s, phase.end_s) for phase in entry.run.phases]
        return spans, scenario and scenario.model_dump(include={"links", "flows", "events"})

    first = setting(runs[0])
    return all(setting(entry) == first for entry in runs[1:])


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.0%}"


@dataclass(frozen=True)
class Summary:
    """Rates are means over the phases by their length; the rest is the worst of any phase."""

    throughput: float
    best_throughput: float
    usage: float
    best_usage: float
    fixed_throughput: float | None  # the optimum on a law's fixed paths, if it keeps to any
    worst_flow: float | None
    fairness: float | None
    settle: float | None
    unsettled: int
    phases: int

    @property
    def share(self) -> float | None:
        return ratio(self.throughput, self.best_throughput)

    @property
    def settled(self) -> str:
        if self.settle is not None:
            return f"{self.settle:g} s"
        return "no" if self.phases == 1 else f"no ({self.unsettled} of {self.phases})"


def summarise(phases: Sequence[Phase]) -> Summary:
    def mean(value: Callable[[Phase], float]) -> float:
        return sum(value(p) * p.length for p in phases) / sum(p.length for p in phases)

    flows = [flow for phase in phases for flow in phase.flows.values() if flow.optimum_bps]
    times = [phase.settle_s for phase in phases if phase.settle_s is not None]
    return Summary(
        throughput=mean(lambda phase: phase.throughput_bps),
        best_throughput=mean(lambda phase: phase.optimum.throughput_bps),
        usage=mean(lambda phase: phase.usage_bps),
        best_usage=mean(lambda phase: phase.optimum.usage_bps),
        fixed_throughput=mean(lambda p: (p.fixed_paths_optimum or p.optimum).throughput_bps)
        if any(phase.fixed_paths_optimum for phase in phases)
        else None,
        worst_flow=min((flow.rate_bps / flow.optimum_bps for flow in flows), default=None),
        fairness=min((p.fairness for p in phases if p.fairness is not None), default=None),
        settle=max(times) if len(times) == len(phases) else None,
        unsettled=len(phases) - len(times),
        phases=len(phases),
    )
