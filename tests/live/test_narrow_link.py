"""A middle link has an MTU of 1,300, and ICMP is blocked at both its ends."""

import hashlib
import os

from rig import Rig, wait_for

_BLOCK = (
    "add table ip t; add chain ip t c { type filter hook input priority 0; }; "
    "add rule ip t c iifname != mpath0 meta l4proto icmp drop"
)


def test_every_size_arrives_or_draws_an_error():
    with Rig() as rig:
        nodes = [rig.node(name) for name in "abcd"]
        links = [[] for _ in nodes]
        for n in range(3):
            name = rig.connect(nodes[n], f"10.0.{n}.1/24", nodes[n + 1], f"10.0.{n}.2/24")
            links[n].append({"peer": nodes[n + 1].name, "remote": f"10.0.{n}.2"})
            links[n + 1].append({"peer": nodes[n].name, "remote": f"10.0.{n}.1"})
            for node in nodes[1:3] if n == 1 else ():
                node.run("ip", "link", "set", name, "mtu", 1300)
                node.run("nft", _BLOCK)
        for n, node in enumerate(nodes):
            addresses = [f"10.200.0.{n + 1}/32", f"fd00::{n + 1}/128"]
            node.start_daemon(addresses=addresses, link=links[n], metrics="off")
        a, b, c, d = nodes
        a.wait_for_paths("d")
        d.wait_for_paths("a")
        wait_for(lambda: [x["mtu"] for x in b.call("links")["links"]] == [1500, 1300], "the MTU")
        wait_for(lambda: [x["mtu"] for x in c.call("links")["links"]] == [1300, 1500], "the MTU")

        for address, headers, mtu in ("10.200.0.4", 28, 1220), ("fd00::4", 48, 1280):
            assert a.ping(address, "-M", "do", "-s", mtu - headers)
            command = "ping", "-n", "-c1", "-W1", "-M", "do", "-s", mtu + 1 - headers, address
            refused = a.run(*command, check=False)
            assert refused.returncode and str(mtu) in refused.stdout.partition("icmp_seq")[2]
            for size in 1392, 3000:  # the kernels at both ends may need one try to learn
                wait_for(lambda: a.ping(address, "-s", size), f"{size} bytes")  # noqa: B023

            file = rig.folder / "file"
            file.write_bytes(os.urandom(1 << 20))
            assert a.send_file(file, d, address) == hashlib.sha256(file.read_bytes()).hexdigest()
