"""Half a handshake with each neighbour, from the port of a node whose daemon is not running.

A neighbour answers any hello that has the right key and names, but starts a session only once its
own challenge comes back. That is never sent, so its sessions and routes stay as they were.
"""

import errno
import os
import secrets
import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from mpathd.config.errors import shown
from mpathd.config.network import IPAddress
from mpathd.config.node import LinkConfig, NodeConfig
from mpathd.daemon.host.resolver import resolve
from mpathd.daemon.host.sockets import UdpPort
from mpathd.daemon.links.endpoint import RACED, Ends
from mpathd.doctor.encrypted import EncryptedTrial
from mpathd.doctor.findings import Finding, answered, link_fault, link_mtu
from mpathd.links.session import Neighbour
from mpathd.routing.mesh import HELLO_INTERVAL
from mpathd.wire import control, problems
from mpathd.wire.constants import COMMON_HEADER, CONTROL, VERSION
from mpathd.wire.control import Envelope, Kind, Rejected
from mpathd.wire.problems import Cause, Problem

TIMEOUT = 2.0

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


class _Call(NamedTuple):
    udp: socket.socket
    trial: Trial | EncryptedTrial
    link: LinkConfig
    remote: IPAddress
    port: int


def check_peers(config: NodeConfig, keys: list[bytes], port: UdpPort) -> list[Finding]:
    """Try all links at once, each at as many addresses as the daemon would."""
    with ExitStack() as stack:
        tries = {
            name: list(_calls(config, keys, tag, link, port, stack))
            for tag, (name, link) in enumerate(config.named_links().items())
        }
        _exchange([call for calls in tries.values() for call in calls if isinstance(call, _Call)])
        return [
            finding
            for name, link in config.named_links().items()
            for finding in _judge(config, name, link, tries[name])
        ]


def _calls(
    config: NodeConfig,
    keys: list[bytes],
    tag: int,
    link: LinkConfig,
    port: UdpPort,
    stack: ExitStack,
) -> Iterator[_Call | Problem]:
    ends = Ends.of(link, config)
    if ends.remote is None:
        return
    candidates = resolve(ends.lookup(port.mark)) if isinstance(ends.remote, str) else [ends.remote]
    if isinstance(candidates, str):
        yield problems.unresolved(str(ends.remote), candidates)
        return
    for remote in candidates[:RACED]:
        try:
            # A link's socket binds to any address, and over IPv6 even sends from one not ours.
            if ends.local and not port.is_own(ends.local):
                raise OSError(errno.EADDRNOTAVAIL, os.strerror(errno.EADDRNOTAVAIL))
            udp = stack.enter_context(port.connect(ends.local, remote, ends.port, ends.device))
        except OSError as error:
            yield problems.unreachable(remote, ends.local or ends.device, error.strerror)
            continue
        trial = (
            EncryptedTrial(config.name, tag, ends, keys)
            if ends.encrypt
            else Trial(config.name, tag, link.peer, keys)
        )
        trial.problem = ends.unrouted(remote, port) or trial.problem
        yield _Call(udp, trial, link, remote, ends.port)


def _judge(
    config: NodeConfig, name: str, link: LinkConfig, tries: list[_Call | Problem]
) -> Iterator[Finding]:
    calls = [call for call in tries if isinstance(call, _Call)]
    if not tries:
        yield Finding(f"link {name}", "ok", f"{shown(link.peer)} opens it")
    elif not calls:
        yield link_fault(name, *next(x for x in tries if isinstance(x, Problem)))
    else:
        udp, trial, _, remote, _ = min(calls, key=lambda call: call.trial.rtt is None)
        good = trial.rtt is not None
        yield answered(name, link.peer, trial.rtt) if good else link_fault(name, *trial.problem)
        mtu = udp.getsockopt(*_ROUTE_MTU[remote.version])
        yield link_mtu(name, "the route", mtu, remote.version, config.mtu, config.encrypts(link))


def _exchange(calls: list[_Call]) -> None:
    def failed(call: _Call, error: OSError) -> None:
        if isinstance(error, ConnectionRefusedError):
            call.trial.problem = problems.refused(call.remote, call.port)
        elif not isinstance(error, BlockingIOError):
            call.trial.problem = problems.send_failed(call.remote, error.strerror)

    next_hello = time.monotonic()
    # The neighbour is likely to emulate the same delay as this end.
    deadline = next_hello + TIMEOUT + max((call.link.delay for call in calls), default=0.0)
    with selectors.DefaultSelector() as waiting:
        for call in calls:
            waiting.register(call.udp, selectors.EVENT_READ, call)
        while waiting.get_map() and (now := time.monotonic()) < deadline:
            if now >= next_hello:
                next_hello = now + HELLO_INTERVAL
                for call in (key.data for key in waiting.get_map().values()):
                    try:
                        for hello in call.trial.hellos(time.monotonic()):
                            call.udp.send(hello)
                    except OSError as error:
                        failed(call, error)
            for key, _ in waiting.select(min(next_hello, deadline) - now):
                call = key.data
                try:
                    call.trial.receive(call.udp.recv(2048), time.monotonic())
                except OSError as error:
                    failed(call, error)
                if call.trial.rtt is not None:
                    waiting.unregister(call.udp)
