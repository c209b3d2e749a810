"""A real daemon finds what tbf lets through, and follows when that changes."""

from rig import MPATHD, Rig, wait_for


def test_an_overstated_capacity_is_found_and_followed_when_halved():
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        device = rig.connect(a, "10.0.1.1/24", b, "10.0.1.2/24", 20e6)
        link = {"peer": "b", "remote": "10.0.1.2", "capacity": "100Mbit"}
        a.start_daemon(addresses=["10.200.0.1/32"], link=[link])
        b.start_daemon(addresses=["10.200.0.2/32"], link=[{"peer": "a", "remote": "10.0.1.1"}])
        a.wait_for_paths("b")
        b.wait_for_paths("a")
        assert a.call("links")["links"][0]["discovered_bps"] is None

        def follows(rate):
            (link,), (path,) = a.call("links")["links"], a.call("paths")["paths"]
            found = link["discovered_bps"] or 0, link["shaper_bps"], path["capacity_bps"]
            return all(0.8 * rate < value < 1.15 * rate for value in found)

        b.start("iperf3", "--server", "--one-off")
        wait_for(lambda: b.run("ss", "-Hltn", "sport = 5201").stdout, "iperf3 to listen")
        a.start("iperf3", "-C", "cubic", "-c", "10.200.0.2", "-t", 60)
        wait_for(lambda: follows(20e6), "20 Mbit/s to be found")
        bucket = "rate", "10mbit", "burst", 16000, "latency", "50ms"
        a.run("tc", "qdisc", "change", "dev", device, "root", "tbf", *bucket)
        wait_for(lambda: follows(10e6), "10 Mbit/s to be found")

        (link,) = a.call("links")["links"]
        assert (link["state"], link["capacity_bps"]) == ("up", 100e6)
        assert "Found" in a.run(*MPATHD, "links", "--socket", a.socket).stdout
