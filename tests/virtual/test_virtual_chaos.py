"""The plans of `make chaos`, on whole nodes in virtual time: without TCP, exits or leaks."""

import itertools
from ipaddress import ip_address
from random import Random

import pytest
from chaos_plan import FAULT_TIME, Kind, draw, node_file, underlay
from virtual_network import Network
from virtual_traffic import Stream

LONG = [pytest.mark.long]
STARVED = pytest.mark.xfail(strict=True, reason="probes of node-* laws crowd data off a thin link")
MARKS = dict.fromkeys(range(31, 301), LONG) | dict.fromkeys((204, 220), [*LONG, STARVED])
RECOVERY = 15.0
SLOWER = 20  # than the live run's transfers and underlays, which keeps a round cheap


def build(net, plan):
    for name in plan.hosts:
        net[name]  # in the order of their addresses
    for index, cable in enumerate(plan.cables):
        conditions = {"rate": f"{(cable.rate or 2e9) / SLOWER:.0f}bit", "mtu": min(cable.mtu, 1500)}
        laid = net.join(*cable.ends, conditions | {"buffer": "30kB"})
        for end in laid.there, laid.back:
            end.address = ip_address(underlay(index, cable, end.host.name))
    for name, host in plan.hosts.items():
        net[name].start(**node_file(plan, name, host))


def suffer(net, plan, fault, streams, chance):
    """Begins the fault at the first `next`, and ends it at the second."""
    host = net.hosts.get(fault.node)
    cable = None if fault.cable is None else net.cables[fault.cable]
    match fault.kind:
        case Kind.LOSS:
            end = cable.there if cable.there.host is host else cable.back
            end.drops = lambda *_: 100 * chance() < fault.amount
            yield
            end.drops = None
        case Kind.FLAP:
            cable.cut()
            yield
            cable.mend()
        case Kind.RESIZE:
            cable.change(mtu=min(fault.amount, 1500))
        case Kind.RELOAD:
            # A change of `offloads` takes a restart, so a reload would be refused.
            wanted = fault.host._replace(offloads=host.settings["offloads"])
            host.reload(**node_file(plan, host.name, wanted))
        case Kind.PAUSE:
            host.pause(fault.end - fault.start)
        case Kind.IDLE:
            rates = [stream.rate for stream in streams]
            for stream in streams:
                stream.rate = 0
            yield
            for stream, rate in zip(streams, rates, strict=True):
                stream.rate = rate
        case _:
            assert not host.node.failures()
            host.kill()
            yield
            host.start()


def wait_until_reachable(net):
    """Small and full packets arrive between all pairs, with no other traffic to wake a link."""
    pairs = itertools.permutations(net.hosts.values(), 2)
    pings = [Stream(*pair, 16 * size, size) for pair in pairs for size in (100, 1420)]

    def answered():
        for ping in pings:
            if ping.arrivals:
                ping.rate = 0
        return all(ping.arrivals for ping in pings)

    net.until(answered, RECOVERY, step=0.1)


@pytest.mark.parametrize("number", [pytest.param(n, marks=MARKS.get(n, ())) for n in range(1, 301)])
def test_a_random_mesh_comes_through_random_faults(tmp_path, number):
    plan = draw(1, number)._replace(versions=(4,), exit="", clients=[])
    with Network(tmp_path, number) as net:
        build(net, plan)
        wait_until_reachable(net)
        streams = [Stream(net[x.source], net[x.target], x.rate / SLOWER) for x in plan.transfers]
        chance, began = Random(number).random, net.now
        faults = [suffer(net, plan, fault, streams, chance) for fault in plan.faults]
        moments = [(t, i) for i, fault in enumerate(plan.faults) for t in (fault.start, fault.end)]
        for time, index in sorted(moments):
            net.run(max(began + time - net.now, 0))
            next(faults[index], None)
        net.run(max(began + FAULT_TIME - net.now, 0))
        for stream in streams:
            stream.rate = 0
        wait_until_reachable(net)
        assert not any(host.node.failures() for host in net.hosts.values())
        for stream in streams:
            stream.finish()
