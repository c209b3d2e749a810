"""A full table of flows makes room."""

import asyncio
from pathlib import Path
from unittest.mock import Mock

from wires import EVERYWHERE, PLAIN, chain, numbered

from mpathd.config.node import NodeConfig
from mpathd.daemon.faults import Faults
from mpathd.daemon.flows.notes import Notes
from mpathd.daemon.flows.table import Flows
from mpathd.daemon.settings import Settings
from mpathd.engine.wrapper import MAX_FLOWS
from mpathd.wire.names import name_id


async def drops_of_many_short_flows():
    net, names = chain(), [f"n{number}" for number in range(MAX_FLOWS + 1000)]
    settings = Settings(Path(), {}, NodeConfig(name="a", key_file="key"), [])
    adverts = Mock(**{"table.return_value.along.return_value": 0.0})
    flows = Flows(net["a"], settings, Notes("a"), Mock(running=False), adverts, Faults(), {}.get)
    flows.set_egresses(names, net.now)
    for number, name in enumerate(names, 1):
        net["a"].set_routes([(EVERYWHERE[0], name_id(name))])
        net["a"].feed("tun", 0, PLAIN + numbered(number, 100))
        if number % 200 == 0:  # all within a minute, so that none is old enough to expire
            flows.take_activated(net.now)
            net.run(1.2)
            flows.tick(net.now)
            flows._expire(net.now)
    return net.drops("a").get("no_flow", 0), {flow.to for flow in flows} & set(names[4000:5000])


def test_idle_flows_give_way_to_new_ones_oldest_first():
    dropped, newest = asyncio.run(drops_of_many_short_flows())
    assert (dropped, len(newest)) == (0, 1000)
