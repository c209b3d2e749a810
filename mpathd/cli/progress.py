"""How far an experiment has come, on standard error.

It gives no time left: start-up, the run and the optimum each take from a moment to most of the
whole, and the pace of one says nothing of the next.
"""

import time
from collections.abc import Sequence
from typing import Self

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from mpathd.cli.output import errors, note
from mpathd.config.errors import printable
from mpathd.experiment.batch import DONE, KEPT, OPTIMISING, RUNNING, Job

_LINE_INTERVAL = 10.0
_OPTIMUM = 0.15  # of a simulated run's time


class Meter:
    """One bar on a terminal. Elsewhere a line for each step, and one every few seconds."""

    def __init__(self, name: str, runs: int) -> None:
        self._runs, self._kept = runs, 0
        self._durations: dict[str, float] = {}
        self._parts: dict[str, float] = {}
        self._seen: set[tuple[str, str]] = set()
        self._began = self._said = time.monotonic()
        self._heading = f"{name}: {runs} run{'s' * (runs > 1)}"
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(20),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=errors,
            refresh_per_second=4,
            transient=True,
            redirect_stdout=False,
            disable=not errors.is_terminal,
        )
        self._task = self._bar.add_task(printable(self._heading), total=1)

    def __enter__(self) -> Self:
        self._bar.start()
        if not errors.is_terminal:
            note(self._heading)
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.stop()

    def expect(self, jobs: Sequence[Job]) -> None:
        self._durations = {trial.title: trial.scenario.duration for trial, _ in jobs}
        self._runs = len(jobs)

    def __call__(self, title: str, step: str, elapsed: float) -> None:
        part = elapsed / self._durations[title]
        if step == KEPT:
            self._kept += 1
        elif step == OPTIMISING:
            self._parts[title] = 1 - _OPTIMUM * (1 - part)
        elif step in (RUNNING, DONE):
            self._parts[title] = 1.0 if step == DONE else (1 - _OPTIMUM) * part
        now, done = time.monotonic(), sum(self._parts.values()) / max(self._runs - self._kept, 1)
        self._bar.update(self._task, description=printable(f"{title}: {step}"), completed=done)
        if errors.is_terminal:
            return
        if (title, step) not in self._seen:
            self._seen.add((title, step))
            note(f"{title}: {step}")
        if now - self._said >= _LINE_INTERVAL:
            self._said = now
            note(f"{done:.0%} done after {now - self._began:.0f} s")
