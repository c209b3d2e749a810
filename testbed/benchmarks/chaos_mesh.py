"""The mesh of a chaos plan, built on the rig, and the faults that can be done to it."""

import signal
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from chaos_plan import Cable, Fault, Host, Kind, Plan
from faults import answers, dropping
from rig import Json, Node, Rig, wait_for

from mpathd.config.errors import RunError

_JUMBO = 9000
_OFFLOADS = "tx", "tso", "gso", "gro", "tx-udp-segmentation"


def overlay(name: str, version: int) -> str:
    number = ord(name) - ord("a") + 1
    return f"10.200.0.{number}" if version == 4 else f"fd00::{number}"


def _underlay(index: int, cable: Cable, name: str) -> str:
    end = cable.ends.index(name) + 1
    return f"10.0.{index}.{end}" if cable.version == 4 else f"fd01:{index}::{end}"


@contextmanager
def stopped(*processes: subprocess.Popen[str]) -> Iterator[None]:
    for process in processes:
        process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for process in processes:
            process.send_signal(signal.SIGCONT)


class Mesh:
    def __init__(self, rig: Rig, plan: Plan) -> None:
        self.plan = plan
        self.nodes = {name: rig.node(name) for name in plan.hosts}
        self._hosts = dict(plan.hosts)
        self._middle = rig.node("middle")
        self._interfaces: list[dict[str, str]] = []  # of each cable, by node
        for index, cable in enumerate(plan.cables):
            self._lay(rig, index, cable)

    def start(self) -> None:
        for name, node in self.nodes.items():
            node.start_daemon(**self._settings(name))

    def check_running(self) -> None:
        for node in self.nodes.values():
            if node.daemon and (status := node.daemon.poll()) is not None:
                raise RunError(f"the daemon of {node.name} ended unasked, with status {status}")

    def check_sound(self, node: Node) -> None:
        """The counts die with the daemon, so this also comes before each restart."""

        def ready() -> bool:
            self.check_running()
            return answers(node)

        wait_for(ready, f"the daemon of {node.name} to answer", 30)
        status = node.call("status")
        faults = {part: count for part, count in status["faults"].items() if count}
        if faults or status["failures"]:
            raise RunError(f"{node.name} reports {faults or status['failures']}")
        if "Traceback" in node.log.read_text():
            raise RunError(f"{node.name} logged a traceback")

    def suffer(self, fault: Fault) -> AbstractContextManager[None]:
        """The fault lasts as long as the block, except that new MTUs and settings stay."""
        node = self.nodes[fault.node]
        if fault.cable is not None:
            interface = self._interfaces[fault.cable][node.name]
            if fault.kind is Kind.LOSS:
                return dropping(node, interface, fault.amount)
            if fault.kind is Kind.FLAP:
                return self._down(node, interface)
            return self._resized(fault.cable, fault.amount)
        if fault.host:
            return self._reloaded(node, fault.host)
        if fault.kind is Kind.PAUSE:
            assert node.daemon
            return stopped(node.daemon)
        return self._ended(node, signal.SIGKILL if fault.kind is Kind.KILL else signal.SIGTERM)

    def _lay(self, rig: Rig, index: int, cable: Cable) -> None:
        a, b = (self.nodes[name] for name in cable.ends)
        length = 24 if cable.version == 4 else 64
        one, other = (f"{_underlay(index, cable, name)}/{length}" for name in cable.ends)
        if cable.bridged:
            names = rig.connect_through(self._middle, a, one, b, other, cable.rate)
        else:
            names = (name := rig.connect(a, one, b, other, cable.rate), name)
        self._interfaces.append(dict(zip(cable.ends, names, strict=True)))
        for node, interface in zip((a, b), names, strict=True):
            node.sysctl(f"ipv6/conf/{interface}/keep_addr_on_down", 1)
            if cable.mtu > 1500:
                node.run("ip", "link", "set", interface, "mtu", _JUMBO)
            if not cable.offloads:
                node.run("ethtool", "-K", interface, *(w for o in _OFFLOADS for w in (o, "off")))
        self._set_mtu(index, cable.mtu)

    def _set_mtu(self, index: int, mtu: int) -> None:
        for name, interface in self._interfaces[index].items():
            owner = self._middle if self.plan.cables[index].bridged else self.nodes[name]
            owner.run("ip", "link", "set", interface, "mtu", mtu)

    def _settings(self, name: str) -> Json:
        host = self._hosts[name]
        links: list[Json] = []
        for index, cable in enumerate(self.plan.cables):
            if name not in cable.ends:
                continue
            first = cable.ends[0] == name
            peer = cable.ends[first]
            link: Json = {"peer": peer, "delay": f"{cable.delay * 1e3:g}ms"}
            link |= {"encrypt": cable.encrypted, "backup": cable.backup and first}
            if first or not cable.called:
                link["remote"] = _underlay(index, cable, peer)
            elif any(other["peer"] == peer and "remote" not in other for other in links):
                continue  # one listener takes all of a peer's calls
            if cable.capacity and host.states_capacity:
                link["capacity"] = f"{cable.capacity / 1e6:g}Mbit"
            links.append(link)
        return {
            "addresses": [
                f"{overlay(name, version)}/{32 if version == 4 else 128}"
                for version in self.plan.versions
            ],
            "controller": host.law,
            "offloads": host.offloads,
            "sticky": host.sticky,
            "max_paths": host.max_paths,
            "link": links,
        }

    @contextmanager
    def _down(self, node: Node, interface: str) -> Iterator[None]:
        node.run("ip", "link", "set", interface, "down")
        yield
        node.run("ip", "link", "set", interface, "up")

    @contextmanager
    def _resized(self, index: int, mtu: int) -> Iterator[None]:
        self._set_mtu(index, mtu)
        yield

    @contextmanager
    def _reloaded(self, node: Node, host: Host) -> Iterator[None]:
        self.check_sound(node)
        # A change of `offloads` takes a restart, so a reload would be refused.
        self._hosts[node.name] = host._replace(offloads=self._hosts[node.name].offloads)
        node.configure(**self._settings(node.name))
        node.call("reload")
        yield

    @contextmanager
    def _ended(self, node: Node, how: signal.Signals) -> Iterator[None]:
        self.check_sound(node)
        daemon, node.daemon = node.daemon, None
        assert daemon
        daemon.send_signal(how)
        wait_for(lambda: daemon.poll() is not None, f"{node.name} to end on {how.name}", 10)
        if daemon.returncode != (-how if how is signal.SIGKILL else 0):
            raise RunError(f"{node.name} ended on {how.name} with status {daemon.returncode}")
        yield
        node.start_daemon(**self._settings(node.name))
