"""One process that sends and receives every flow, so that nothing else disturbs its pacing."""

import gc
import heapq
import multiprocessing
import os
import time
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, Self

from mpathd.config.errors import RunError
from mpathd.controllers import registry
from mpathd.experiment.offers import offered_rates
from mpathd.experiment.timeline import Phase
from mpathd.experiment.trace import SAMPLE_INTERVAL, Counter
from mpathd.lab.namespaces import die_with_parent
from mpathd.lab.network import Network
from mpathd.lab.sources import Source, TcpSource, UdpSource


@dataclass
class Received:
    delivered: dict[str, Counter]
    due: Counter = field(default_factory=Counter)
    missed: Counter = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)


class Traffic:
    """Entering starts the flows; `origin` is then the run's start on the monotonic clock."""

    def __init__(self, network: Network, phases: list[Phase]) -> None:
        self._pipe, self._child_pipe = multiprocessing.Pipe(duplex=False)
        # Forking hands over the namespaces' descriptors. A network's process has one thread.
        self._process = multiprocessing.get_context("fork").Process(
            target=_main, args=(network, phases, self._child_pipe, os.getpid()), daemon=True
        )

    def __enter__(self) -> Self:
        self._process.start()
        self._child_pipe.close()
        self.origin: float = self._next()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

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
        except EOFError:
            raise RunError("the traffic generator ended before the run did") from None
        if isinstance(message, OSError):
            raise RunError(f"the traffic generator failed: {message}")
        return message


def _main(network: Network, phases: list[Phase], pipe: Connection, parent: int) -> None:
    die_with_parent(parent)
    try:
        mode = registry.lookup(network.controller).mode
        offers = [offered_rates(network.scenario, phase.state, mode) for phase in phases]
        sources = _open_sources(network)
        gc.freeze()  # a full collection of the inherited heap would stall the pacing
        origin = time.monotonic()
        pipe.send(origin)
        pipe.send(generate(sources, phases, offers, origin))
    except OSError as error:
        pipe.send(error)
        raise SystemExit(1) from None


def _open_sources(network: Network) -> dict[str, Source]:
    return {
        flow.name: (TcpSource if flow.traffic == "tcp" else UdpSource)(
            partial(network.open_socket, flow.source),
            partial(network.open_socket, flow.to),
            (network.layout.address(flow.to), network.layout.ports[flow.name]),
            flow.streams,
        )
        for flow in network.scenario.flows
    }


def generate(
    sources: dict[str, Source], phases: list[Phase], offers: list[dict[str, float]], origin: float
) -> Received:
    received = Received({name: Counter() for name in sources})

    def clock() -> float:
        return time.monotonic() - origin

    def sample() -> None:
        for name, source in sources.items():
            source.receive()
            received.delivered[name].add(clock(), source.delivered)
        received.due.add(clock(), sum(source.due for source in sources.values()))
        received.missed.add(clock(), sum(source.missed for source in sources.values()))

    sample()
    for phase, rates in zip(phases, offers, strict=True):
        for name, source in sources.items():
            source.offer(rates.get(name, 0.0), phase.start)
        # Turns fall on whole milliseconds: spread out, but many flows share one wake-up.
        active = [sources[name] for name in rates]
        first = int(phase.start * 1000) + 1
        turns = [(first + n % source.turn_ms, n) for n, source in enumerate(active)]
        heapq.heapify(turns)
        next_sample = phase.start + SAMPLE_INTERVAL
        while (now := clock()) < phase.end:
            next_turn = turns[0][0] / 1000 if turns else phase.end
            if now >= next_sample:
                sample()
                next_sample += SAMPLE_INTERVAL * (1 + (now - next_sample) // SAMPLE_INTERVAL)
            elif now >= next_turn:
                due, number = turns[0]
                source = active[number]
                source.take_turn(now)
                skipped = max(0, int(now * 1000) - due) // source.turn_ms
                heapq.heapreplace(turns, (due + (1 + skipped) * source.turn_ms, number))
            else:
                time.sleep(min(next_turn, next_sample, phase.end) - now)
        sample()

    for name, source in sources.items():
        if source.overflows():
            received.warnings.append(
                f"the receiver of {name} overflowed, so its rate reads low; "
                "the sysctl net.core.rmem_max limits its buffer"
            )
        if isinstance(source, TcpSource) and not source.cubic:
            received.warnings.append(f"CUBIC is not available; {name} used the host's default")
    return received
