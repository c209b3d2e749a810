"""Real TCP between a rig's nodes."""

import hashlib
import os

from rig import wait_for


def send_intact(sender, receiver, address, size=1_000_000):
    file = sender.log.with_suffix(".sent")
    file.write_bytes(data := os.urandom(size))
    assert sender.send_file(file, receiver, address) == hashlib.sha256(data).hexdigest()


def send_over(links, sender, receiver, address):
    """Send files, each intact, until one has put a quarter of itself on each of these links."""
    size = 400_000

    def sent():
        return {link["name"]: link["tx_bytes"] for link in sender.call("links")["links"]}

    def spread():
        before = sent()
        send_intact(sender, receiver, address, size)
        after = sent()
        return all(after[link] - before[link] > size / 4 for link in links)

    wait_for(spread, f"a file to take {links}")


def wait_until_seen(machine, address, source):
    """Until a connection arrives there from `source`, or for "" until none arrives."""
    wait_for(lambda: machine.seen_by(address) == source, f"{address} to see {source or 'nothing'}")
