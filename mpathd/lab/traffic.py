"""One process that sends and receives every flow, so that nothing else disturbs its pacing."""

import gc
import heapq
import math
import multiprocessing
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any, Self

from mpathd.config.errors import RunError, UserError
from mpathd.config.flow import Flow
from mpathd.config.scenario import Scenario
from mpathd.experiment.contenders import mode_of
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.offers import offered_rates
from mpathd.experiment.timeline import Phase
from mpathd.experiment.trace import SAMPLE_INTERVAL, Counter, Trace
from mpathd.lab.playback import Clock, Timer, play
from mpathd.lab.sources import Opener, Source, TcpSource, UdpSource
from mpathd.lab.syscalls import die_with_parent
from mpathd.lab.transfers import Ends, Transfers

_NICENESS = -10  # as that of the packet thread
_ENDED = "the traffic generator ended before the run did"


@dataclass
class Received:
    delivered: dict[str, Counter]
    due: Counter = field(default_factory=Counter)
    missed: Counter = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    finished: dict[str, float] = field(default_factory=dict)
    transferred: Counter = field(default_factory=Counter)

    def add_to(self, trace: Trace) -> None:
        for name, delivered in self.delivered.items():
            trace.flows[name].delivered = delivered
        if trace.host:
            trace.host.due, trace.host.missed = self.due, self.missed
        trace.warnings += self.warnings
        trace.finished, trace.transferred = self.finished, self.transferred


def open_flow(
    layout: Layout, flow: Flow, ingress: Opener, egress: Opener, host: str
) -> Source | Ends:
    """Both ends of a flow, whose receiver has the address `host`."""
    to = host, layout.ports[flow.name]
    if flow.name in layout.transfers:
        return Ends(flow, layout.transfers[flow.name], ingress, egress, to)
    return (TcpSource if flow.traffic == "tcp" else UdpSource)(ingress, egress, to, flow.streams)


class Traffic:
    """Entering starts the process, which calls `open_sources` and then waits for `start`.

    The sources are keyed by flow, and may be those of only some of the scenario's flows.
    """

    def __init__(
        self,
        scenario: Scenario,
        controller: str,
        phases: list[Phase],
        open_sources: Callable[[], dict[str, Source | Ends]],
    ) -> None:
        self._scenario, self._controller, self._phases = scenario, controller, phases
        self._open_sources = open_sources

    def __enter__(self) -> Self:
        self._pipe, child_pipe = multiprocessing.Pipe()
        # Forking hands over the namespaces' descriptors. The caller has one thread.
        self._process = multiprocessing.get_context("fork").Process(
            target=self._main, args=(child_pipe, os.getpid()), daemon=True
        )
        self._process.start()
        child_pipe.close()
        try:
            self._next()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def start(self, clock: Clock) -> None:
        """The flows start when the clock reads zero."""
        try:
            self._pipe.send(clock)
        except ConnectionError:
            raise RunError(_ENDED) from None

    def check(self) -> None:
        """Raise RunError if the generator has failed."""
        if self._process.exitcode:
            self._next()

    def result(self) -> Received:
        """Wait for the end of the run."""
        received: Received = self._next()
        return received

    def _next(self) -> Any:
        try:
            message = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise RunError(_ENDED) from None
        if isinstance(message, OSError | UserError):
            raise RunError(f"the traffic generator failed: {message}")
        return message

    def _main(self, pipe: Connection, parent: int) -> None:
        die_with_parent(parent)
        # Packets are due at set times, and decisions can wait. Only root may say so.
        with suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, 0, _NICENESS)
        try:
            mode = mode_of(self._controller)
            offers = [offered_rates(self._scenario, phase.state, mode) for phase in self._phases]
            opened = self._open_sources()
            sources = {name: each for name, each in opened.items() if isinstance(each, Source)}
            transfers = Transfers({name: x for name, x in opened.items() if isinstance(x, Ends)})
            gc.freeze()  # a full collection of the inherited heap would stall the pacing
            pipe.send(None)  # ready
            pipe.send(_generate(sources, transfers, self._phases, offers, pipe.recv()))
        except (OSError, UserError) as error:
            pipe.send(error)
            raise SystemExit(1) from None


def _generate(
    sources: dict[str, Source],
    transfers: Transfers,
    phases: list[Phase],
    offers: list[dict[str, float]],
    clock: Clock,
) -> Received:
    received = Received({name: Counter() for name in sources})
    coming = iter(offers)
    turns: list[tuple[int, int, Source]] = []  # a heap, by the millisecond at which each is due

    def sample() -> None:
        for name, source in sources.items():
            source.receive()
            received.delivered[name].add(clock(), source.delivered)
        if transfers:
            received.transferred.add(clock(), transfers.delivered)
        received.due.add(clock(), sum(source.due for source in sources.values()))
        received.missed.add(clock(), sum(source.missed for source in sources.values()))

    def begin(phase: Phase) -> None:
        sample()
        rates = next(coming)
        for name, source in sources.items():
            source.offer(rates.get(name, 0.0), phase.start)
        # Turns fall on whole milliseconds: spread out, but many flows share one wake-up.
        active = [sources[name] for name in rates if name in sources]
        first = int(phase.start * 1000) + 1
        turns[:] = [(first + n % source.turn_ms, n, source) for n, source in enumerate(active)]
        heapq.heapify(turns)
        sampling.due = phase.start + SAMPLE_INTERVAL
        sending.due = turns[0][0] / 1000 if turns else math.inf

    def take_sample(now: float) -> float:
        sample()
        return sampling.due + SAMPLE_INTERVAL * (1 + (now - sampling.due) // SAMPLE_INTERVAL)

    def take_turn(now: float) -> float:
        due, number, source = turns[0]
        source.take_turn(now)
        skipped = max(0, int(now * 1000) - due) // source.turn_ms
        heapq.heapreplace(turns, (due + (1 + skipped) * source.turn_ms, number, source))
        return turns[0][0] / 1000

    sampling: Timer = Timer(take_sample)
    sending = Timer(take_turn)
    play(phases, clock, begin, [sampling, Timer(transfers.serve), sending])
    sample()
    received.finished = transfers.finished
    if not transfers.cubic:
        received.warnings.append("CUBIC is not available; transfers used the host's default")

    for name, source in sources.items():
        if source.overflows():
            received.warnings.append(
                f"the receiver of {name} overflowed, so its rate reads low; "
                "the sysctl net.core.rmem_max limits its buffer"
            )
        if isinstance(source, TcpSource) and not source.cubic:
            received.warnings.append(f"CUBIC is not available; {name} used the host's default")
    return received
