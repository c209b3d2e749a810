"""The runs that a report compares, and the few figures that stand for each."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpathd.config.scenario import Scenario
from mpathd.report.intervals import spelt
from mpathd.report.stored import Phase, Run, Stored
from mpathd.report.text import slug

OFFERED = "The offered peak counts all demand, on each flow's split, whether delivered or not."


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
    """A run and its repeats, under a label and a file stem that no other of the report has."""

    label: str
    stem: str
    repeats: Sequence[Run]
    scenario: Scenario | None

    @property
    def run(self) -> Run:
        """The first, which stands for all where single runs are drawn."""
        return self.repeats[0]

    @property
    def failures(self) -> list[str]:
        return list(dict.fromkeys(text for run in self.repeats for text in run.failures))

    @property
    def saturated(self) -> bool:
        return any(run.saturated for run in self.repeats)

    @property
    def has_flows(self) -> bool:
        """A run of transfers alone has no rates to set beside an optimum."""
        return not self.run.transfers or any(phase.flows for phase in self.run.phases)

    def summaries(self, phase: int | None = None) -> list["Summary"]:
        """For each repeat: of one phase, from 0, or of the whole run."""
        return [summarise(x.phases if phase is None else [x.phases[phase]]) for x in self.repeats]


def _repeats(runs: Sequence[Run]) -> list[list[Run]]:
    groups: dict[object, list[Run]] = {}
    for run in runs:
        same = run.name, run.source, run.variant, len(run.phases)
        groups.setdefault(id(run) if run.seed is None else same, []).append(run)
    return list(groups.values())


def entries(results: Sequence[Stored]) -> list[Entry]:
    """Runs of one name are told apart by their source, else their directory, else a number."""
    groups = [(stored, group) for stored in results for group in _repeats(stored.result.runs)]
    found = [(stored, group[0]) for stored, group in groups]
    mixed = len({run.source for _, run in found}) > 1
    labels = [f"{run.name} ({run.source})" if mixed else run.name for _, run in found]
    for suffixes in [stored.origin for stored, _ in found], range(1, len(found) + 1):
        counts = Counter(labels)
        labels = [
            f"{label} [{suffix}]" if counts[label] > 1 else label
            for label, suffix in zip(labels, suffixes, strict=True)
        ]
    return [
        Entry(label, f"{number:02}-{slug(label)}", group, stored.result.scenario_of(group[0]))
        for number, (label, (stored, group)) in enumerate(zip(labels, groups, strict=True), 1)
    ]


def unit_of(runs: Sequence[Entry]) -> Unit:
    rates = (f.optimum_bps for e in runs for p in e.run.phases for f in p.flows.values())
    transfers = (rate for e in runs for rate in e.run.series.transfers_bps if rate)
    return Unit.fitting(max((*rates, *transfers), default=0))


def comparable(runs: Sequence[Entry]) -> bool:
    """Whether all runs met the same network, traffic and events."""

    def setting(entry: Entry) -> object:
        scenario = entry.scenario
        spans = [(phase.start_s, phase.end_s) for phase in entry.run.phases]
        keys = {"links", "flows", "workloads", "events"}
        return spans, scenario and scenario.model_dump(include=keys)

    first = setting(runs[0])
    return all(setting(entry) == first for entry in runs[1:])


def differ_unasked(results: Sequence[Stored], runs: Sequence[Entry]) -> bool:
    """The runs of one sweep are meant to differ."""
    return not (len(results) == 1 and results[0].result.variants) and not comparable(runs)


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
    carried_peak: float | None  # the busiest link's utilisation
    peak: float | None  # the same, if all that is offered were sent
    best_peak: float | None
    delivered: float | None  # of all that is offered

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

    def known_mean(value: Callable[[Phase], float | None]) -> float | None:
        return None if None in map(value, phases) else mean(lambda phase: value(phase) or 0.0)

    flows = [flow for phase in phases for flow in phase.flows.values() if flow.optimum_bps]
    times = [phase.settle_s for phase in phases if phase.settle_s is not None]
    served = mean(lambda phase: (phase.delivered_share or 0.0) * (phase.offered_bps or 0.0))
    offered = known_mean(lambda phase: phase.offered_bps)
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
        carried_peak=known_mean(lambda phase: phase.max_utilisation),
        peak=known_mean(lambda phase: phase.offered_peak),
        delivered=ratio(served, offered or 0.0),
        best_peak=known_mean(lambda phase: phase.optimum.max_utilisation),
    )


def columns(found: Sequence[Summary], unit: Unit) -> dict[str, str]:
    """A table's cells by their figures, for the summaries of a run's repeats."""
    shares = percent if len(found) == 1 else "{:.1%}".format
    spellings: dict[str, Callable[[float], str]] = {
        **dict.fromkeys(("throughput", "best_throughput", "fixed_throughput"), unit),
        **dict.fromkeys(("usage", "best_usage"), unit),
        **dict.fromkeys(("share", "worst_flow"), shares),
        **dict.fromkeys(("fairness", "carried_peak", "peak", "best_peak"), "{:.3f}".format),
        "delivered": "{:.1%}".format,
    }
    cells = {key: spelt([getattr(s, key) for s in found], how) for key, how in spellings.items()}
    if len(found) == 1:
        return cells | {"settled": found[0].settled}
    if unsettled := sum(s.settle is None for s in found):
        return cells | {"settled": f"no ({unsettled} of {len(found)} runs)"}
    return cells | {"settled": spelt([s.settle for s in found], "{:.2g}".format) + " s"}
