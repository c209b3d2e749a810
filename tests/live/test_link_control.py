"""Real daemons on links that stall, fail or lie far apart."""

import re
import signal

from faults import dropping
from rig import Rig, wait_for

PEER = "10.200.0.2"


def start(rig, underlays, **settings):
    a, b = rig.node("a"), rig.node("b")
    names = [
        rig.connect_emulated(a, f"10.0.{n}.1/24", b, f"10.0.{n}.2/24", underlay)
        for n, underlay in enumerate(underlays)
    ]
    for node, peer, end in (a, "b", 1), (b, "a", 2):
        links = [{"peer": peer, "remote": f"10.0.{n}.{3 - end}"} for n in range(len(names))]
        node.start_daemon(addresses=[f"10.200.0.{end}/32"], link=links, **settings)
    a.wait_for_paths("b", len(names))
    b.wait_for_paths("a", len(names))
    return a, b, names


def flow(node, name):
    return next((f for f in node.call("flows")["flows"] if f["name"].startswith(name)), None)


def test_the_first_ping_takes_the_near_link_and_copies_outlast_its_failure():
    with Rig() as rig:
        far, near = {"rate": "30Mbit", "delay": "150ms"}, {"rate": "20Mbit", "delay": "2ms"}
        calls = {"name": "calls", "protocol": "icmp", "dscp": 46, "copies": 2}
        a, b, names = start(rig, [far, near], **{"class": [calls]})

        def allowed():
            return [p["links"] for p in flow(a, "b")["paths"] if p["allowed_bps"] and p["rtt_s"]]

        wait_for(lambda: allowed() == [[1]], "the idle flow to choose the near link")
        ping = a.start("ping", "-n", "-i0.02", "-Q0xb8", PEER)

        def spares():
            return b.call("status")["counters"]["spare_copies"]

        def sent():
            return b.call("status")["counters"]["tun_out_packets"]

        wait_for(lambda: spares() > 10, "both copies to arrive")
        with dropping(b, names[1], 100):
            wait_for(lambda: a.call("links")["links"][1]["state"] == "down", "the link to go down")
            before = sent()
            wait_for(lambda: sent() > before + 30, "more pings")
            ping.send_signal(signal.SIGINT)
            answered = [int(n) for n in re.findall(r"icmp_seq=(\d+) ttl", ping.communicate()[0])]
        assert sorted(answered) == list(range(1, max(answered) + 1))


def test_a_transfer_goes_through_stalls_that_take_no_link_down():
    with Rig() as rig:
        stalls = {"rate": "10Mbit", "delay": "5ms", "stall": "250ms", "stall_every": "1s"}
        a, b, _ = start(rig, [stalls])
        rig.begin_traces()
        assert a.iperf(b, PEER, 3) > 2e6
        (link,) = a.call("links")["links"]
        assert link["downs"] == 0 and link["discovered_bps"]
