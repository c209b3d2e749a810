"""Delivery in order over unequal paths that lose, repeat and reorder."""

import pytest
from wires import fan, number_of

from mpathd.wire.layers import DATA


def start(seed=1, seconds=0.5):
    net, routes = fan([0.004, 0.02, 0.06], seed)
    net.flow(routes, [10e6, 5e6, 15e6])
    net.run(0.3)
    return net, net.offer("a", 28e6, seconds)


def check(net, packets, in_order):
    """All that reached the egress came out, once and intact."""
    reached = {
        number_of(raw[32:])
        for (_, to), wire in net.wires.items()
        for raw in wire.passed
        if to == "z" and raw[0] & 15 == DATA
    }
    delivered = net.delivered("z")
    assert sorted(delivered, key=number_of) == [packets[number] for number in sorted(reached)]
    assert len(reached) > len(packets) / 2
    if in_order:
        assert delivered == sorted(delivered, key=number_of)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "faults",
    [
        {"loss": 0.03},
        {"loss": 0.03, "duplication": 0.1},
        {"loss": 0.05, "duplication": 0.1, "reordering": 0.1, "jitter": 0.03},
    ],
)
def test_nothing_is_corrupted_repeated_or_held_for_ever(seed, faults):
    net, packets = start(seed)
    for wire in net.wires.values():
        vars(wire).update(faults)
    net.run(1)
    check(net, packets, in_order="reordering" not in faults)


@pytest.mark.parametrize("middle", ["m0", "m1", "m2"])
@pytest.mark.parametrize("fault", [{"cut": True}, {"mtu": 1280}])
def test_a_path_that_fails_does_not_stall_the_others(middle, fault):
    net, packets = start()
    net.run(0.2)
    vars(net.wires[middle, "z"]).update(fault)
    net.run(0.3 + 0.06 + 0.3)  # the rest of the traffic, the slowest path, the longest hold
    check(net, packets, in_order=True)


def test_a_flow_that_is_closed_and_opened_again_is_not_taken_for_a_repeat():
    net, routes = fan([0.004, 0.02])
    packets = []
    for _ in range(3):
        flow = net.flow(routes, [10e6, 10e6])
        packets += net.offer("a", 15e6, 0.1, first=len(packets))
        net.run(0.2)
        net["a"].close_flow(flow)
    assert net.delivered("z") == packets
