"""Rounds of random small meshes of real daemons, under random faults and hashed TCP transfers.

A round fails if a daemon ends unasked or reports a fault, a hash differs, a packet leaves outside
the tunnel, or anything is out of reach soon after the faults end. The seed fixes the meshes and the
faults, but not their exact timing.
"""

import argparse
import itertools
import json
import pprint
import random
import select
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from chaos_mesh import WORLD, Mesh, stopped
from chaos_plan import FAULT_TIME, Kind, Transfer, draw, overlay, site
from rig import Rig, require, run_benchmark

from mpathd.config.errors import RunError, UserError

TRAFFIC = (sys.executable, "-S", Path(__file__).with_name("chaos_traffic.py"))
STARTING = 30.0
RECOVERY = 15.0
FINISHING = 60.0  # TCP backs off for as long again as it was cut off
FULL_SIZE = 1420  # the TUN's MTU
HEADERS = {4: 28, 6: 48}  # IP and ICMP


class Stream:
    """One transfer, under way from construction until `finish`."""

    def __init__(self, mesh: Mesh, transfer: Transfer) -> None:
        self._name = f"the IPv{transfer.version} transfer {transfer.source} to {transfer.target}"
        address = overlay(transfer.target, transfer.version)
        self._receiver = mesh.nodes[transfer.target].start(*TRAFFIC, "receive", address)
        port = self._first_line(self._receiver)
        source = mesh.nodes[transfer.source]
        self.sender = source.start(*TRAFFIC, "send", address, port, transfer.rate)
        self._first_line(self.sender)

    def finish(self) -> int:
        """Returns the bytes that arrived."""
        self.sender.terminate()
        sent, received = map(self._last_line, (self.sender, self._receiver))
        if sent != received:
            raise RunError(f"{self._name} changed: sent {sent}, received {received}")
        return int(received.split()[0])

    def _first_line(self, process: subprocess.Popen[str]) -> str:
        assert process.stdout is not None
        if not select.select([process.stdout], [], [], STARTING)[0]:
            raise RunError(f"{self._name} did not start in {STARTING:g} s")
        if line := process.stdout.readline().strip():
            return str(line)
        raise RunError(f"{self._name} did not start: {process.communicate()[1]}")

    def _last_line(self, process: subprocess.Popen[str]) -> str:
        try:
            output, errors = process.communicate(timeout=FINISHING)
        except subprocess.TimeoutExpired:
            raise RunError(f"{self._name} did not end in {FINISHING:g} s") from None
        if process.returncode:
            raise RunError(f"{self._name} broke: {errors}")
        return output.strip()


def wait_until_reachable(mesh: Mesh, timeout: float) -> float:
    """Ping between all pairs until each has had its replies. Returns how long that took.

    A full-size packet may draw an ICMP error first, after which its sender fragments the next.
    """
    began = time.monotonic()
    missing = [
        (source, overlay(target, version), size - HEADERS[version])
        for source, target in itertools.combinations(mesh.nodes, 2)
        for version in mesh.plan.versions
        for size in (100, FULL_SIZE)
    ]
    missing += [
        (source, address, 100)
        for source in mesh.nodes
        for version in mesh.plan.versions
        for address in (
            *(site(target, version) for target in mesh.nodes if target != source),
            *[WORLD[version]] * (source in mesh.plan.clients),
        )
    ]
    while missing:
        mesh.check_running()
        if time.monotonic() - began > timeout:
            pings = ", ".join("{} to {} with {} bytes".format(*ping) for ping in missing)
            raise RunError(f"no reply within {timeout:g} s from {pings}")
        tries = [
            mesh.nodes[source].start("ping", "-nq", "-c1", "-W0.7", "-s", size, address)
            for source, address, size in missing
        ]
        for process in tries:
            process.communicate()
        missing = [ping for ping, process in zip(missing, tries, strict=True) if process.returncode]
        time.sleep(0.1)
    return time.monotonic() - began


def inflict(mesh: Mesh, streams: list[Stream]) -> None:
    faults = mesh.plan.faults
    moments = [(time, index) for index, f in enumerate(faults) for time in (f.start, f.end)]
    began = time.monotonic()
    lasting: dict[int, ExitStack] = {}
    with ExitStack() as everything:
        for moment, index in sorted(moments):
            time.sleep(max(0.0, began + moment - time.monotonic()))
            mesh.check_running()
            mesh.resume_watch()
            if index in lasting:
                lasting.pop(index).close()
                continue
            block = lasting[index] = everything.enter_context(ExitStack())
            if faults[index].kind is Kind.IDLE:
                block.enter_context(stopped(*(stream.sender for stream in streams)))
            else:
                block.enter_context(mesh.suffer(faults[index]))
    time.sleep(max(0.0, began + FAULT_TIME - time.monotonic()))


def play(mesh: Mesh) -> str:
    mesh.start()
    for node in mesh.nodes.values():
        mesh.check_sound(node)
    wait_until_reachable(mesh, STARTING)
    mesh.watch_for_leaks()
    streams = [Stream(mesh, transfer) for transfer in mesh.plan.transfers]
    inflict(mesh, streams)
    # The pings must get through by themselves, with no other traffic to wake a link.
    for stream in streams:
        stream.sender.terminate()
    recovery = wait_until_reachable(mesh, RECOVERY)
    mesh.resume_watch()
    carried = sum(stream.finish() for stream in streams)
    for node in mesh.nodes.values():
        mesh.check_sound(node)
    if leaked := mesh.leaked():
        raise RunError(f"{leaked} packets left outside the tunnel")
    return (
        f"all reachable after {recovery:.1f} s, {carried / 1e6:.1f} MB intact, "
        f"no leak ({mesh.freed} packets took the host's routes after a stop)"
    )


def keep_evidence(mesh: Mesh, parent: Path | None) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="mpathd-chaos-", dir=parent))
    (folder / "plan.txt").write_text(pprint.pformat(mesh.plan._asdict(), width=160))
    for name, node in mesh.nodes.items():
        for file in node.log, node.config:
            with suppress(FileNotFoundError):
                shutil.copy(file, folder)
        with suppress(UserError):
            state = {query: node.call(query) for query in ("status", "links", "paths", "routes")}
            (folder / f"{name}.json").write_text(json.dumps(state, indent=1))
    return folder


def run_round(seed: int, number: int, logs: Path | None = None) -> str:
    """Returns a line about a round that passed, and raises RunError for one that did not.

    Its logs then go to a new folder in `logs`, or among the temporary files.
    """
    plan = draw(seed, number)
    with Rig() as rig:
        mesh = Mesh(rig, plan)
        try:
            return f"{plan.summary()}: {play(mesh)}"
        except UserError as error:
            raise RunError(
                f"seed {seed}, round {number} ({plan.summary()}): {error}\n"
                f"The logs are in {keep_evidence(mesh, logs)}. "
                f"To repeat it: --seed {seed} --round {number}"
            ) from None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="default: random")
    parser.add_argument("--minutes", type=float, default=15, help="start rounds for this long")
    parser.add_argument("--round", type=int, nargs="+", help="run these rounds only")
    options = parser.parse_args()
    if not options.minutes > 0:
        parser.error("--minutes must be above 0")
    require("nft", "ping", "tc", "ethtool")
    print(f"seed {options.seed}", flush=True)
    end = time.monotonic() + 60 * options.minutes
    in_time = itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(1))
    for number in options.round or in_time:
        print(f"round {number}: {run_round(options.seed, number)}", flush=True)


if __name__ == "__main__":
    run_benchmark(main)
