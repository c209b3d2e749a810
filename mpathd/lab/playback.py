"""Follows a scenario's timeline in real time."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from mpathd.config.scenario import Scenario
from mpathd.experiment.timeline import Phase, State, initial_capacities, reverse_rates


@dataclass(frozen=True)
class Clock:
    """Gives the time into a run that starts at `origin` on the monotonic clock."""

    origin: float

    def __call__(self) -> float:
        return time.monotonic() - self.origin


@dataclass
class Timer:
    """`action` gets the time into the run, and returns when it is due again."""

    action: Callable[[float], float]
    due: float = 0.0


def initial_state(scenario: Scenario) -> State:
    """The links as the node files have them, before any event."""
    return State(
        (True,) * len(scenario.links), initial_capacities(scenario), {}, reverse_rates(scenario)
    )


class Links(Protocol):
    def set_link(self, number: int, up: bool) -> None: ...

    def set_capacity(self, number: int, capacity: float) -> None: ...


def change_links(network: Links, old: State, new: State) -> State:
    for number, (up, capacity) in enumerate(zip(new.up, new.capacities, strict=True)):
        if capacity != old.capacities[number]:
            network.set_capacity(number, capacity)
        if up != old.up[number]:
            network.set_link(number, up)
    return new


def play(
    timeline: Iterable[Phase], clock: Clock, begin: Callable[[Phase], None], timers: Sequence[Timer]
) -> None:
    """Wait for the start, then call `begin` for each phase and run the timers until it ends.

    Of the timers that are due, the first in the list runs. `begin` may change when they are due.
    """
    time.sleep(max(0.0, -clock()))
    for phase in timeline:
        begin(phase)
        while (now := clock()) < phase.end:
            wake = phase.end
            for timer in timers:
                if now >= timer.due:
                    timer.due = timer.action(now)
                    break
                wake = min(wake, timer.due)
            else:
                time.sleep(wake - now)
