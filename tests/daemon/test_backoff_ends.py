"""A transfer that starts on a backed-off flow is seen before CoDel drops any of it."""

import asyncio
from pathlib import Path
from unittest.mock import Mock

import pytest
from wires import EVERYWHERE, chain

from mpathd.config.node import NodeConfig
from mpathd.controllers.interface import TICK
from mpathd.daemon.faults import Faults
from mpathd.daemon.flows.notes import Notes
from mpathd.daemon.flows.table import Flows
from mpathd.daemon.settings import Settings
from mpathd.routing.paths import Edge, Graph
from mpathd.wire.names import name_id

CAPACITY = 20e6


async def backs_off_after(rate):
    net, faults = chain(capacity=CAPACITY), Faults()
    net["a"].set_routes([(prefix, name_id("b")) for prefix in EVERYWHERE])
    settings = Settings(Path(), {}, NodeConfig(name="a", key_file="key"), [])
    adverts = Mock(**{"table.return_value.along.return_value": 0.0})
    flows = Flows(net["a"], settings, Notes("a"), Mock(running=False), adverts, faults, {}.get)
    flows.set_egresses("b", net.now)
    flows.set_graph(Graph([Edge("a", "b", net.tag("a", "b"), CAPACITY, 1500)]), net.now)
    [flow] = flows
    flow.search.step = lambda *_: False
    net.offer("a", 1e6, 1)
    for _ in range(round(1 / TICK)):
        flows.take_activated(net.now)
        net.run(TICK)
        flows.tick(net.now)
    assert flow.backoff

    net.offer("a", rate, TICK)
    net.run(TICK)
    flows.take_activated(net.now)
    assert (flow.due <= net.now + TICK) != bool(flow.backoff)
    net.run(TICK)
    assert net["a"].activated() == []  # the news is not repeated for each packet
    assert not any(faults.counts.values())
    return bool(flow.backoff)


@pytest.mark.parametrize(("load", "stays"), [(0.3, True), (2, False)])
def test_only_a_queue_ends_the_backoff_between_steps(load, stays):
    assert asyncio.run(backs_off_after(load * CAPACITY)) == stays
