"""Random loss and jitter, drawn from the scenario's seed for each tick."""

from collections.abc import Sequence

import numpy as np

from mpathd.config.scenario import Scenario
from mpathd.controllers.interface import TICK
from mpathd.experiment.timeline import Direction, conditions
from mpathd.sim.fluid import Fluid
from mpathd.sim.links import SimLink
from mpathd.wire.constants import DATAGRAM_BITS


class Noise:
    def __init__(self, scenario: Scenario, links: Sequence[SimLink]) -> None:
        self._random = np.random.default_rng(scenario.seed)
        ways = [conditions(scenario, link.direction) for link in links]
        self._losses = np.array([way.loss for way in ways])
        self._lossy = bool(self._losses.any())
        by_direction = {link.direction: link for link in links}
        # Each link with its opposite, its least delay, its jitter, and the ticks that a draw lasts.
        self._jittery = [
            (
                link,
                by_direction[Direction(number, target, source)],
                link.delay - way.jitter / 2,
                way.jitter,
                max(round(way.jitter_period / TICK), 1),
            )
            for link, way in zip(links, ways, strict=True)
            for number, source, target in [link.direction]
            if way.jitter
        ]

    def draw(self, tick: int, fluid: Fluid) -> None:
        if self._lossy:
            # Each packet is lost or not, so the fewer they are, the more the lost part varies.
            packets = np.maximum(fluid.data * (TICK / DATAGRAM_BITS), 1).round().astype(np.int64)
            fluid.set_survival(1 - self._random.binomial(packets, self._losses) / packets)
        for link, opposite, least, jitter, lasts in self._jittery:
            if tick % lasts == 0:
                link.delay = opposite.delay_back = least + jitter * self._random.random()
