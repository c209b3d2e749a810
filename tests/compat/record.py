"""Record what a release prints. Run it from the release's tree, with its engine built:

    PYTHONPATH=.:testbed/benchmarks python CHECKOUT/tests/compat/record.py

A recording is a promise to that release's users. Never make it again with later code.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import live_surface
import surface
from rig import MPATHD
from surface import RELEASE

# These reasons are listed only once they have occurred, which is a matter of timing.
BY_CHANCE = re.compile(r"(drops\.|reason=)(control|vector)_(?!backlog)")
CAPTURE = """
import socket, sys
from scapy.utils import RawPcapWriter
tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
tap.bind(("veth1", 3))
seen = set()
with RawPcapWriter(sys.argv[1], linktype=1) as writer:
    while len(seen) < 5:  # one datagram of each type but the fragment
        frame = tap.recv(65535)
        if frame[12:14] == b"\\x08\\0" and frame[23] == 17 and frame[42] & 15 not in seen:
            seen.add(frame[42] & 15)
            writer.write(frame)
"""


def save(part, found):
    lists = {
        subject: sorted(fact for fact in facts if not BY_CHANCE.search(fact))
        for subject, facts in found.items()
    }
    (RELEASE / f"{part}.json").write_text(json.dumps(lists, indent=0) + "\n")


def settled_replies(node):
    time.sleep(2)
    return live_surface.replies(node)


def main():
    for name, words in ("simulated", ["sim"]), ("live", ["lab", "run"]):
        command = [*MPATHD, *words, RELEASE / "scenario.toml", "--json"]
        result = subprocess.check_output(command, text=True).replace(f"{RELEASE}/", "")
        (RELEASE / f"{name}.json").write_text(result)
    with live_surface.pair() as (a, b):
        tap = a.start(sys.executable, "-c", CAPTURE, RELEASE / "capture.pcap")
        save("replies-by-path", settled_replies(a))
        save("printed", live_surface.printed(a))
        live_surface.route_by_node(a, b)
        save("replies-by-node", settled_replies(a))
        assert tap.wait(20) == 0
    save("commands", surface.commands())
    save("python-names", surface.python_names())
    save("readings", surface.readings())
    with tempfile.TemporaryDirectory() as folder:
        save("outputs", surface.outputs(Path(folder)))


if __name__ == "__main__":
    main()
