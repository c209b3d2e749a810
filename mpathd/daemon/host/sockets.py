"""The node's UDP port: a connected socket per link, and catch-alls for everything else."""

import errno
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager

from mpathd.config.errors import RunError
from mpathd.config.network import IPAddress
from mpathd.engine.wrapper import SO_RCVBUFFORCE, SO_SNDBUFFORCE

BUFFER_BYTES = 4 << 20

_IP_MTU_DISCOVER, _IP_FREEBIND, _IPV6_MTU_DISCOVER = 10, 15, 23
_PMTUDISC_PROBE = 3
_IP_PKTINFO = 8


class UdpPort:
    """Holds the port for this daemon alone. The kernel prefers a link's socket to a catch-all."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.catch_alls: list[socket.socket] = []
        try:
            self._claim(socket.AF_INET)
            try:
                self._claim(socket.AF_INET6)
            except OSError as error:
                if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                    raise
        except OSError as error:
            self.close()
            advice = {
                errno.EADDRINUSE: "; stop the other mpathd or program, or set another `port`",
                errno.EACCES: "; a low port needs CAP_NET_BIND_SERVICE",
            }.get(error.errno or 0, "")
            raise RunError(f"cannot use UDP port {self.port}: {error.strerror}{advice}") from None

    def connect(
        self, local: IPAddress | None, remote: IPAddress, port: int, device: str | None = None
    ) -> socket.socket:
        """A socket for one link, which the caller closes. Raises OSError, as with no route."""
        link = _udp(socket.AF_INET if remote.version == 4 else socket.AF_INET6)
        try:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            link.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
            if device is not None:
                link.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
            # Never fragment, and ignore what ICMP claims: the engine measures the MTU itself.
            if remote.version == 4:
                link.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
            else:
                link.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
            _enlarge(link, SO_RCVBUFFORCE, socket.SO_RCVBUF)
            _enlarge(link, SO_SNDBUFFORCE, socket.SO_SNDBUF)
            with self._shared():
                link.bind(("" if local is None else str(local), self.port))
            link.connect((str(remote), port))
        except OSError:
            link.close()
            raise
        return link

    def send(
        self, data: bytes, local: IPAddress | None, remote: IPAddress, port: int, device: str | None
    ) -> None:
        """Send one datagram from a catch-all. Raises OSError."""
        index = socket.if_nametoindex(device) if device else 0
        source = local.packed if local else b""
        if remote.version == 4:
            option = socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("=i4s4x", index, source)
        else:
            option = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, struct.pack("=16si", source, index)
        catch_all = self.catch_alls[0 if remote.version == 4 else -1]
        catch_all.sendmsg([data], [option], 0, (str(remote), port))

    def close(self) -> None:
        """Close the catch-alls. The port is free once the links' sockets are closed too."""
        while self.catch_alls:
            self.catch_alls.pop().close()

    @contextmanager
    def _shared(self) -> Iterator[None]:
        """Meanwhile any local user can bind the port too, and take a link's datagrams."""
        try:
            for catch_all in self.catch_alls:
                catch_all.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            yield
        finally:
            for catch_all in self.catch_alls:
                catch_all.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)

    def _claim(self, family: socket.AddressFamily) -> None:
        catch_all = _udp(family)
        try:
            catch_all.bind(("", self.port))
        except OSError:
            catch_all.close()
            raise
        self.port = catch_all.getsockname()[1]
        self.catch_alls.append(catch_all)


def is_own(address: IPAddress) -> bool:
    """Whether one of this host's interfaces has the address."""
    try:
        with _udp(socket.AF_INET if address.version == 4 else socket.AF_INET6) as udp:
            udp.bind((str(address), 0))
    except OSError:
        return False
    return not address.is_unspecified


def _udp(family: socket.AddressFamily) -> socket.socket:
    udp = socket.socket(family, socket.SOCK_DGRAM)
    udp.setblocking(False)
    if family == socket.AF_INET6:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    return udp


def _enlarge(udp: socket.socket, forced: int, capped: int) -> None:
    try:
        udp.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)
    except PermissionError:
        # In a user namespace, net.core.rmem_max and wmem_max have the last word.
        udp.setsockopt(socket.SOL_SOCKET, capped, BUFFER_BYTES)
