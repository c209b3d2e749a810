"""Half a handshake with each neighbour, from the port of a node whose daemon is not running.

A neighbour answers any hello that has the right key and names, but starts a session only once its
own challenge comes back. That is never sent, so its sessions and routes stay as they were.
"""

import secrets
import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack

from mpathd.config.network import IPAddress
from mpathd.config.node import LinkConfig, NodeConfig
from mpathd.daemon.host.sockets import UdpPort
from mpathd.doctor.findings import Finding, answered, link_fault, link_mtu
from mpathd.links.session import Neighbour
from mpathd.routing.mesh import HELLO_INTERVAL
from mpathd.wire import control, problems
from mpathd.wire.constants import COMMON_HEADER, CONTROL, VERSION
from mpathd.wire.control import Envelope, Kind, Rejected
from mpathd.wire.problems import Cause, Problem

PATIENCE = 2.0

_HEADER = bytes([VERSION << 4 | CONTROL]).ljust(COMMON_HEADER, b"\0")  # with no cookie
_ROUTE_MTU = {4: (socket.IPPROTO_IP, 14), 6: (socket.IPPROTO_IPV6, 24)}


class Trial:
    """What one neighbour's datagrams reveal. No I/O."""

    def __init__(self, name: str, tag: int, peer: str, keys: list[bytes]) -> None:
        self.rtt: float | None = None
        self.problem = Problem(Cause.UNANSWERED, "no answer")
        self._keys = keys
        self._neighbour = Neighbour(name, secrets.token_bytes(8), tag, peer, secrets.token_bytes)
        self._signers = {keys[0]}
        self._sent: dict[bytes, tuple[bytes, float]] = {}  # by challenge: the key and the time
        self._lacks_first_key = False

    def hellos(self, now: float) -> Iterator[bytes]:
        for key in self._signers:
            challenge = secrets.token_bytes(control.NONCE_SIZE)
            self._sent[challenge] = key, now
            hello = self._neighbour.hello()._replace(challenge=challenge, knows=control.NO_NONCE)
            counter, payload = self._neighbour.next_counter(), control.encode_hello(hello)
            envelope = Envelope(Kind.HELLO, control.NO_SESSION, counter, payload)
            yield _HEADER + control.seal(key, envelope)

    def receive(self, datagram: bytes, now: float) -> None:
        if len(datagram) < len(_HEADER):
            return
        if (version := datagram[0] >> 4) != VERSION:
            self.problem = problems.other_version(version)
        elif datagram[0] == _HEADER[0]:
            try:
                self._receive_control(datagram[len(_HEADER) :], now)
            except Rejected as rejection:
                self.problem = rejection.problem or self.problem

    def _receive_control(self, message: bytes, now: float) -> None:
        envelope = control.unseal(self._keys, message)
        if envelope.kind is not Kind.HELLO:
            return
        hello = control.decode_hello(envelope.payload)
        self._neighbour.greet(hello, envelope.counter)  # for its check of the names
        # The neighbour surely holds the key that it signs with. An answer to that key alone tells
        # a rotation that is out of step from a link that works in one direction.
        self._signers.update(key for key in self._keys if control.seal(key, envelope) == message)
        if sent := self._sent.get(hello.echo):
            if sent[0] == self._keys[0]:
                self.rtt = now - sent[1]
            else:
                self._lacks_first_key = True
        self.problem = (
            Problem(Cause.WRONG_KEY, "wrong key: our first key is not in the peer's key file")
            if self._lacks_first_key
            else problems.ONE_WAY
        )


def check_peers(config: NodeConfig, keys: list[bytes], port: UdpPort) -> list[Finding]:
    """Try all links at once."""
    found: dict[str, list[Finding]] = {name: [] for name in config.named_links()}
    trials: dict[str, tuple[socket.socket, Trial, LinkConfig]] = {}
    with ExitStack() as stack:
        for tag, (name, link) in enumerate(config.named_links().items()):
            try:
                _require_own(link.local)
                udp = port.connect(link.local, link.remote, link.port or config.port)
            except OSError as error:
                problem = problems.unreachable(link.remote, link.local, error.strerror)
                found[name].append(link_fault(name, *problem))
                continue
            trials[name] = stack.enter_context(udp), Trial(config.name, tag, link.peer, keys), link
            version = link.remote.version
            mtu = udp.getsockopt(*_ROUTE_MTU[version])
            found[name].append(link_mtu(name, "the route", mtu, version, config.mtu))
        _exchange(list(trials.values()), config.port)
    for name, (_, trial, link) in trials.items():
        good = trial.rtt is not None
        verdict = answered(name, link.peer, trial.rtt) if good else link_fault(name, *trial.problem)
        found[name].insert(0, verdict)
    return [finding for findings in found.values() for finding in findings]


def _require_own(local: IPAddress | None) -> None:
    """A link's socket binds to any address, and over IPv6 even sends from one that is not ours."""
    if local is not None:
        family = socket.AF_INET if local.version == 4 else socket.AF_INET6
        with socket.socket(family, socket.SOCK_DGRAM) as udp:
            udp.bind((str(local), 0))


def _exchange(trials: list[tuple[socket.socket, Trial, LinkConfig]], port: int) -> None:
    def failed(trial: Trial, link: LinkConfig, error: OSError) -> None:
        if isinstance(error, ConnectionRefusedError):
            trial.problem = problems.refused(link.remote, link.port or port)
        elif not isinstance(error, BlockingIOError):
            trial.problem = problems.send_failed(link.remote, error.strerror)

    next_hello = time.monotonic()
    # The neighbour is likely to emulate the same delay as this end.
    deadline = next_hello + PATIENCE + max((link.delay for *_, link in trials), default=0.0)
    with selectors.DefaultSelector() as waiting:
        for entry in trials:
            waiting.register(entry[0], selectors.EVENT_READ, entry)
        while waiting.get_map() and (now := time.monotonic()) < deadline:
            if now >= next_hello:
                next_hello = now + HELLO_INTERVAL
                for udp, trial, link in (key.data for key in waiting.get_map().values()):
                    try:
                        for hello in trial.hellos(time.monotonic()):
                            udp.send(hello)
                    except OSError as error:
                        failed(trial, link, error)
            for key, _ in waiting.select(min(next_hello, deadline) - now):
                udp, trial, link = key.data
                try:
                    trial.receive(udp.recv(2048), time.monotonic())
                except OSError as error:
                    failed(trial, link, error)
                if trial.rtt is not None:
                    waiting.unregister(udp)
