"""The mesh of a chaos plan, built on the rig, and the faults that can be done to it."""

import signal
import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import leaks
from chaos_plan import Cable, Fault, Host, Kind, Plan, node_file, overlay, site, underlay
from faults import dropping
from rig import Json, Node, Rig, wait_for

from mpathd.config.errors import RunError

_JUMBO = 9000
WORLD = {4: "203.0.113.5", 6: "2001:db8::5"}  # on the exit
_ENDINGS = {Kind.KILL: signal.SIGKILL, Kind.TERMINATE: signal.SIGTERM, Kind.RESTART: signal.SIGUSR2}
_OFFLOADS = "tx", "tso", "gso", "gro", "tx-udp-segmentation"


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
        self._providers = {name: self._provide(rig, name) for name in self.nodes}
        self._counters: dict[str, Callable[..., int]] = {}
        self._stopped: set[str] = set()
        self._leaked = 0
        self.freed = 0  # packets that took the host's own routes after a stop

    def start(self) -> None:
        for name, node in self.nodes.items():
            node.start_daemon(**self._settings(name))

    def beyond(self, name: str) -> list[str]:
        """What the node may reach only through the tunnel, though its default route leads there."""
        others = [other for other in self.nodes if other != name]
        found = [
            f(other, v) for other in others for v in self.plan.versions for f in (overlay, site)
        ]
        return found + [*WORLD.values()] * (name in self.plan.clients)

    def watch_for_leaks(self) -> None:
        """Call once every node has learned its routes."""
        for name, node in self.nodes.items():
            self._counters[name] = leaks.watch(self._providers[name], self.beyond(name))
            leaks.keep_sending(node, self.beyond(name))

    def leaked(self) -> int:
        """The packets that left outside the tunnel, except where a stop had allowed it."""
        running = self._counters.keys() - self._stopped
        return self._leaked + sum(self._counters[name]() for name in running)

    def resume_watch(self) -> None:
        """A stop forgets the other nodes. What follows counts again once all are relearned."""
        for name in sorted(self._stopped):
            node, prefixes = self.nodes[name], 2 * (len(self.nodes) - 1) * len(self.plan.versions)
            closed = "for v in 4 6; do ip -$v route show type unreachable proto 77; done"
            if node.daemon and node.run("sh", "-c", closed).stdout.count("\n") == prefixes:
                self.freed += self._counters[name]()
                self._providers[name].run("nft", "delete table inet watch")
                self._counters[name] = leaks.watch(self._providers[name], self.beyond(name))
                self._stopped.remove(name)

    def check_running(self) -> None:
        for node in self.nodes.values():
            if node.daemon and (status := node.daemon.poll()) is not None:
                raise RunError(f"the daemon of {node.name} ended unasked, with status {status}")

    def check_sound(self, node: Node) -> None:
        """The counts die with the daemon, so this also comes before each restart."""
        self.check_running()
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
        return self._ended(node, _ENDINGS[fault.kind])

    def _provide(self, rig: Rig, name: str) -> Node:
        """Give the node its site's addresses, and default routes to a provider of its own."""
        node, provider = self.nodes[name], rig.node(f"{name}-provider")
        cable = rig.connect(node, "192.168.0.2/24", provider, "192.168.0.1/24")
        own = [site(name, 4), site(name, 6), *[*WORLD.values()] * (name == self.plan.exit)]
        commands = [f"ip address add {address} dev lo" for address in own]
        commands += [
            f"ip address add fd99::2/64 dev {cable} nodad",
            "ip route add default via 192.168.0.1",
            "ip route add default via fd99::1",
            "echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding",
        ]
        provider.run("ip", "address", "add", "fd99::1/64", "dev", cable, "nodad")
        node.run("sh", "-ec", "; ".join(commands))
        return provider

    def _lay(self, rig: Rig, index: int, cable: Cable) -> None:
        a, b = (self.nodes[name] for name in cable.ends)
        length = 24 if cable.version == 4 else 64
        one, other = (f"{underlay(index, cable, name)}/{length}" for name in cable.ends)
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
        return node_file(self.plan, name, self._hosts[name])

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
        self.resume_watch()
        daemon, node.daemon = node.daemon, None
        assert daemon
        if how is signal.SIGTERM and node.name not in self._stopped:
            self._leaked += self._counters[node.name]()
            self._stopped.add(node.name)
        daemon.send_signal(how)
        wait_for(lambda: daemon.poll() is not None, f"{node.name} to end on {how.name}", 10)
        if daemon.returncode != (-how if how is signal.SIGKILL else 0):
            raise RunError(f"{node.name} ended on {how.name} with status {daemon.returncode}")
        yield
        node.start_daemon(**self._settings(node.name))
