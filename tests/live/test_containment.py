"""Bugs planted in a running daemon are logged and counted, and it goes on forwarding."""

import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families
from rig import MPATHD, Rig, wait_for

from mpathd.config.errors import RunError

# A law's file runs inside the daemon, so it can make any method raise once, on request.
PLANTER = """
from pathlib import Path
from pydantic import Field
from mpathd.controllers.interface import Controller, LinkLaw, Number, Parameters
from mpathd.daemon.flows import flow
from mpathd.daemon.host import kernel
from mpathd.daemon.links import link

def plant(owner, method, part):
    real, trigger = getattr(owner, method), Path(FOLDER, part)
    def faulty(*arguments):
        if trigger.exists():
            trigger.unlink()
            raise KeyError("planted in a " + part)
        return real(*arguments)
    setattr(owner, method, faulty)

plant(link.Link, "observe", "link")
plant(flow.Flow, "step", "flow")
plant(kernel.Kernel, "set_routes", "job")

class Params(Parameters):
    divisor: Number = Field(1, description="The price is its inverse.")

class Inverse(LinkLaw):
    def update(self, link):
        return 1 / self.params.divisor

class Planter(Controller):
    Params, Link = Params, Inverse

    def update(self, flow):
        return [path.capacity / 2 for path in flow.paths]
"""
SCRAPE = (
    "import urllib.request as r; "
    "print(r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9745/metrics').read().decode())"
)
B = "10.200.0.2"


def start(rig):
    (rig.folder / "planter.py").write_text(PLANTER.replace("FOLDER", repr(str(rig.folder))))
    a, b = rig.node("a"), rig.node("b")
    rig.connect(a, "10.0.1.1/24", b, "10.0.1.2/24")
    links = [{"peer": "b", "remote": "10.0.1.2", "capacity": "20Mbit"}]
    a.start_daemon(addresses=["10.200.0.1/32"], link=links, controller="planter.py")
    b.start_daemon(addresses=[f"{B}/32"], link=[{"peer": "a", "remote": "10.0.1.1"}])
    a.wait_for_paths("b")
    b.wait_for_paths("a")
    a.start("ping", "-qi", 0.02, B)
    return a, b


def test_each_part_starts_again_and_the_rig_reports_it():
    with pytest.raises(RunError, match="a contained a fault in link"), Rig() as rig:
        a, b = start(rig)
        for part in "link", "flow", "job":
            (rig.folder / part).touch()
            if part == "job":
                b.configure(
                    addresses=[f"{B}/32", "10.200.0.3/32"],
                    link=[{"peer": "a", "remote": "10.0.1.1"}],
                )
                b.call("reload")
            wait_for(lambda: a.call("status")["faults"][part], f"the {part}'s fault")  # noqa: B023
            wait_for(lambda: a.ping(B), "a reply")
            assert f"planted in a {part}" in a.log.read_text()

        wait_for(lambda: a.ping("10.200.0.3"), "the route that the job was to install")
        wait_for(lambda: any(flow["rate_bps"] for flow in a.call("flows")["flows"]), "the flow")
        assert a.call("links")["links"][0]["state"] == "up"
        counts = {"link": 1, "flow": 1, "job": 1, "request": 0}
        assert a.call("status")["faults"] == counts
        families = text_string_to_metric_families(a.run(sys.executable, "-c", SCRAPE).stdout)
        (samples,) = (family.samples for family in families if family.name == "mpathd_faults")
        assert {sample.labels["part"]: sample.value for sample in samples} == counts
        assert "faults in a flow: 1" in a.run(*MPATHD, "status", "--socket", a.socket).stdout


def test_a_links_law_starts_again_when_its_parameter_is_corrected():
    with Rig() as rig:
        a, _ = start(rig)
        a.call("set", settings={"planter.divisor": "0"})
        wait_for(lambda: a.call("status")["failures"], "the law to fail")
        a.call("set", settings={"planter.divisor": "4"})
        wait_for(lambda: a.call("links")["links"][0]["prices"]["planter"] == 0.25, "the price")
        assert a.call("status")["failures"] == []
