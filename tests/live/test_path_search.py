"""Real daemons find a way round their shortest paths, and fall silent afterwards."""

import time

from rig import MPATHD, Rig, stop, wait_for

# The three shortest paths leave a-d-e-z out.
LINKS = ["ab", "bz", "bz", "ac", "cz", "ad", "de", "ez"]


def start(rig):
    nodes = {name: rig.node(name) for name in "abcdez"}
    tables = {name: [] for name in nodes}
    for n, ends in enumerate(LINKS):
        rig.connect(nodes[ends[0]], f"10.0.{n}.1/24", nodes[ends[1]], f"10.0.{n}.2/24")
        for side, name in enumerate(ends):
            link = {"local": f"10.0.{n}.{1 + side}", "remote": f"10.0.{n}.{2 - side}"}
            link |= {"peer": ends[1 - side], "capacity": "4Mbit", "discover": False}
            tables[name].append(link)
    for n, (name, node) in enumerate(nodes.items(), 1):
        node.start_daemon(addresses=[f"10.200.0.{n}/32"], link=tables[name], metrics="off")
    nodes["a"].wait_for_paths("z", 3)
    nodes["z"].wait_for_paths("a", 3)
    return nodes


def test_a_found_path_carries_traffic_and_an_idle_mesh_sends_no_prices():
    with Rig() as rig:
        nodes = start(rig)
        a, z = nodes["a"], nodes["z"]

        def messages():
            return sum(n.call("status")["counters"]["price_messages"] for n in nodes.values())

        def found():
            return [path for path in a.call("paths")["paths"] if path["found"]]

        assert messages() == 0 and not found()
        z.start("iperf3", "--server", "--one-off")
        wait_for(lambda: z.run("ss", "-Hltn", "sport = 5201").stdout, "iperf3 to listen")
        sender = a.start("iperf3", "-c", "10.200.0.6", "-u", "-b", "16M", "-l", 1300, "-t", 60)
        wait_for(
            lambda: any(p["nodes"] == list("adez") and p["rate_bps"] > 3e6 for p in found()),
            "the way round to fill",
        )
        assert "(found)" in a.run(*MPATHD, "paths", "--socket", a.socket).stdout
        wait_for(messages, "a price to be advertised")

        stop(sender)
        wait_for(lambda: not found(), "the found path to go")

        def silent():
            before = messages()
            time.sleep(2.5)  # longer than a refresh takes
            return messages() == before

        wait_for(silent, "the prices to end")
