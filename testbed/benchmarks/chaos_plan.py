"""What one round of the chaos run holds. It follows from the seed and the round's number alone."""

import random
from enum import StrEnum, auto
from ipaddress import ip_network
from typing import Any, NamedTuple

from mpathd.controllers import registry

FAULT_TIME = 8.0
_SITE_LENGTH = {4: 24, 6: 64}
_COMMON_MTUS = 1280, 1400, 1420, 1450, 1492, 1500, 9000


class Host(NamedTuple):
    """What a node file says, apart from its links."""

    law: str
    offloads: bool
    sticky: bool
    max_paths: int
    states_capacity: bool


class Cable(NamedTuple):
    ends: tuple[str, str]
    version: int
    mtu: int
    bridged: bool  # the MTU is a bridge's, and the ends' interfaces do not show it
    offloads: bool  # the interfaces'
    rate: float | None  # what the underlay carries
    capacity: float | None  # what the node files claim, truly or not
    delay: float
    encrypted: bool = False
    called: bool = False  # its second end has no `remote`
    backup: bool = False  # as its first end says


class Transfer(NamedTuple):
    source: str
    target: str
    version: int
    rate: float


class Kind(StrEnum):
    LOSS = auto()
    FLAP = auto()
    RESIZE = auto()
    KILL = auto()
    TERMINATE = auto()
    RESTART = auto()
    RELOAD = auto()
    PAUSE = auto()
    IDLE = auto()


class Fault(NamedTuple):
    start: float
    end: float
    kind: Kind
    node: str = ""  # for a fault of a cable, the end at which it happens
    cable: int | None = None
    amount: int = 0  # the percentage lost, or the new MTU
    host: Host | None = None  # the settings to reload


class Plan(NamedTuple):
    hosts: dict[str, Host]
    versions: tuple[int, ...]  # of the overlay
    cables: list[Cable]
    transfers: list[Transfer]
    faults: list[Fault]
    exit: str  # the node that offers default routes
    clients: list[str]  # those that name it as `exit_node`

    def summary(self) -> str:
        laws = sorted({host.law for host in self.hosts.values()})
        mtus = sorted(cable.mtu for cable in self.cables)
        return (
            f"{len(self.hosts)} nodes under {' and '.join(laws)}, "
            f"{len(self.clients)} with an exit, "
            f"MTUs {' '.join(map(str, mtus))}, {len(self.faults)} faults"
        )


def overlay(name: str, version: int) -> str:
    number = ord(name) - ord("a") + 1
    return f"10.200.0.{number}" if version == 4 else f"fd00::{number}"


def site(name: str, version: int) -> str:
    """An address in the network behind a node."""
    number = ord(name) - ord("a") + 1
    return f"10.20.{number}.1" if version == 4 else f"fd20:{number}::1"


def underlay(index: int, cable: Cable, name: str) -> str:
    end = cable.ends.index(name) + 1
    return f"10.0.{index}.{end}" if cable.version == 4 else f"fd01:{index}::{end}"


def node_file(plan: Plan, name: str, host: Host) -> dict[str, Any]:
    links: list[dict[str, Any]] = []
    for index, cable in enumerate(plan.cables):
        if name not in cable.ends:
            continue
        first = cable.ends[0] == name
        peer = cable.ends[first]
        link: dict[str, Any] = {"peer": peer, "delay": f"{cable.delay * 1e3:g}ms"}
        link |= {"encrypt": cable.encrypted, "backup": cable.backup and first}
        if first or not cable.called:
            link["remote"] = underlay(index, cable, peer)
        elif any(other["peer"] == peer and "remote" not in other for other in links):
            continue  # one listener takes all of a peer's calls
        if cable.capacity and host.states_capacity:
            link["capacity"] = f"{cable.capacity / 1e6:g}Mbit"
        links.append(link)
    versions = plan.versions
    sites = [str(ip_network((site(name, v), _SITE_LENGTH[v]), strict=False)) for v in versions]
    defaults = ["0.0.0.0/0" if version == 4 else "::/0" for version in versions]
    return {
        "addresses": [
            f"{overlay(name, version)}/{32 if version == 4 else 128}" for version in plan.versions
        ],
        "prefixes": sites + defaults * (name == plan.exit),
        **({"exit_node": plan.exit} if name in plan.clients else {}),
        "controller": host.law,
        "offloads": host.offloads,
        "sticky": host.sticky,
        "max_paths": host.max_paths,
        "link": links,
    }


def draw(seed: int, number: int) -> Plan:
    rng = random.Random(f"{seed} {number}")
    names = list("abcde"[: rng.randint(2, 5)])
    # Nodes that route in different modes do not carry each other's traffic.
    mode = rng.choices(["nodes", "igp", "paths"], [25, 5, 70])[0]
    fitting = [law for law in registry.names() if registry.lookup(law).mode == mode]
    laws = ["pool"]
    if mode != "paths" or rng.random() < 0.5:
        laws = rng.sample(fitting, min(rng.randint(1, 2), len(fitting)))
    pairs = [(rng.choice(names[:index]), names[index]) for index in range(1, len(names))]
    pairs += [_pair(rng, names) for _ in range(rng.randint(0, 3))]
    cables = [_cable(rng, pair) for pair in pairs]
    versions = rng.choice([(4,), (6,), (4, 6), (4, 6)])
    transfers = [
        Transfer(*_pair(rng, names), rng.choice(versions), rng.choice([1e6, 10e6, 60e6]))
        for _ in range(rng.randint(2, 3))
    ]
    hosts = {name: _host(rng, laws) for name in names}
    faults = _faults(rng, names, cables, laws)
    cables = [_dress(rng, cable) for cable in cables]
    exit_, *others = rng.sample(names, len(names))
    clients = sorted(others[: rng.randint(1, len(others))])
    return Plan(hosts, versions, cables, transfers, faults, exit_, clients)


def _dress(rng: random.Random, cable: Cable) -> Cable:
    encrypted = rng.random() < 0.6
    called = encrypted and rng.random() < 0.4
    return cable._replace(encrypted=encrypted, called=called, backup=rng.random() < 0.15)


def _pair(rng: random.Random, names: list[str]) -> tuple[str, str]:
    one, other = rng.sample(names, 2)
    return one, other


def _mtu(rng: random.Random) -> int:
    return rng.choice([rng.choice(_COMMON_MTUS), rng.randint(1280, rng.choice([1500, 9000]))])


def _host(rng: random.Random, laws: list[str]) -> Host:
    return Host(
        law=rng.choice(laws),
        offloads=rng.random() < 0.7,
        sticky=rng.random() < 0.2,
        max_paths=rng.randint(1, 4),
        states_capacity=rng.random() < 0.7,
    )


def _cable(rng: random.Random, ends: tuple[str, str]) -> Cable:
    return Cable(
        ends,
        version=rng.choice([4, 6]),
        mtu=_mtu(rng),
        bridged=rng.random() < 0.4,
        offloads=rng.random() < 0.7,
        rate=rng.choice([None, None, 8e6, 30e6]),
        capacity=rng.choice([None, 5e6, 30e6, 100e6]),
        delay=rng.choice([0.0, 0.0, 0.002, 0.02]),
    )


def _faults(
    rng: random.Random, names: list[str], cables: list[Cable], laws: list[str]
) -> list[Fault]:
    """Faults overlap, except those of one node or of one cable."""
    faults = []
    free: dict[str | int, float] = {}
    start = 0.0
    while (start := round(start + rng.expovariate(1.5), 2)) < FAULT_TIME:
        kind = rng.choice([*Kind, Kind.LOSS, Kind.FLAP])
        end = round(min(start + rng.choice([0.1, 0.5, 1.5, 3.0]), FAULT_TIME), 2)
        fault = Fault(start, end, kind)
        if kind in (Kind.LOSS, Kind.FLAP, Kind.RESIZE):
            index = rng.randrange(len(cables))
            fault = fault._replace(node=rng.choice(cables[index].ends), cable=index)
        elif kind is not Kind.IDLE:
            fault = fault._replace(node=rng.choice(names))
        if kind is Kind.LOSS:
            fault = fault._replace(amount=rng.choice([2, 10, 30, 60, 100]))
        elif kind is Kind.RESIZE:
            fault = fault._replace(amount=_mtu(rng))
        elif kind is Kind.RELOAD:
            fault = fault._replace(host=_host(rng, laws))
        subject = fault.node if fault.cable is None else fault.cable
        if free.get(subject, -1.0) < start:
            free[subject] = end
            faults.append(fault)
    return faults
