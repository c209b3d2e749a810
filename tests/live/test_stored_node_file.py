"""A daemon runs a node file, key and law that were stored with commit 65785be."""

import shutil
from pathlib import Path

from rig import Rig

STORED = Path(__file__).parents[1] / "stored/65785be"


def test_the_node_file_means_what_it_did():
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        for name in "key.txt", "my_law.py":
            shutil.copy(STORED / name, rig.folder)
        shutil.copy(STORED / "node.toml", a.config)
        for n in 1, 2:
            rig.connect(a, f"10.0.{n}.1/24", b, f"10.0.{n}.2/24")
        a.launch()
        b.start_daemon(
            key_file="key.txt",
            addresses=["10.200.0.2/32"],
            controller="my_law.py",
            link=[{"peer": "a", "remote": f"10.0.{n}.1", "port": 4750} for n in (1, 2)],
        )
        a.wait_for_paths("b", 2)
        b.wait_for_paths("a", 2)
        a.wait_for_reply("10.200.0.2")

        status, links, flows = (a.call(name) for name in ("status", "links", "flows"))
        assert (status["interface"], status["mtu"]) == ("overlay0", 1400)
        assert (status["controller"], status["parameters"]["target"]) == ("my_law", 0.9)
        assert [link["capacity_bps"] for link in links["links"]] == [8e6, 4e6]
        (echo,) = (flow for flow in flows["flows"] if flow["name"] == "echo")
        assert echo["weight"] == 2 and echo["sent_bytes"] > 0
        assert "192.0.2.0/24" in [route["prefix"] for route in b.call("routes")["routes"]]
