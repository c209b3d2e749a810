"""The node's UDP port: a connected socket per link, and catch-alls for everything else."""

import errno
import os
import socket
import struct
from weakref import WeakSet

from mpathd.config.errors import RunError
from mpathd.config.network import IPAddress
from mpathd.daemon.host.netlink import FAMILIES, route_to
from mpathd.engine.wrapper import SO_RCVBUFFORCE, SO_SNDBUFFORCE

BUFFER_BYTES = 4 << 20

_IP_MTU_DISCOVER, _IP_FREEBIND, _IPV6_MTU_DISCOVER = 10, 15, 23
_PMTUDISC_PROBE = 3
_IP_PKTINFO = 8


class UdpPort:
    """Holds the port for this daemon alone. The kernel prefers a link's socket to a catch-all."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.mark = 0
        self.catch_alls: list[socket.socket] = []
        self._links = WeakSet[socket.socket]()
        try:
            self._claim(4)
            try:
                self._claim(6)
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

    def set_mark(self, mark: int) -> None:
        """Of every socket, now and later."""
        if mark != self.mark:
            for udp in *self.catch_alls, *self._links:
                if udp.fileno() >= 0:
                    udp.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
            self.mark = mark

    def connect(
        self,
        local: IPAddress | None,
        remote: IPAddress,
        port: int,
        device: str | None = None,
        spare: bool = False,
    ) -> socket.socket:
        """A socket for one link, which the caller closes. Raises OSError, as with no route.

        With `spare` it has a port of the kernel's choice.
        """
        link = udp_socket(remote.version, device, self.mark)
        try:
            # Never fragment, and ignore what ICMP claims: the engine measures the MTU itself.
            if remote.version == 4:
                link.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
            else:
                link.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
            _enlarge(link, SO_RCVBUFFORCE, socket.SO_RCVBUF)
            _enlarge(link, SO_SNDBUFFORCE, socket.SO_SNDBUF)
            self._bind(link, local, spare)
            link.connect((str(remote), port))
        except OSError:
            link.close()
            raise
        self._links.add(link)
        return link

    def send(
        self, data: bytes, local: IPAddress | None, remote: IPAddress, port: int, device: str | None
    ) -> None:
        """Send one datagram from this port. Raises OSError."""
        if device:
            # IPv6 takes the interface in a packet's options as a hint only.
            with udp_socket(remote.version, device, self.mark) as bound:
                self._bind(bound, local)
                bound.sendto(data, (str(remote), port))
            return
        source = local.packed if local else b""
        if remote.version == 4:
            option = socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("=4x4s4x", source)
        else:
            option = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, struct.pack("=16s4x", source)
        catch_all = self.catch_alls[0 if remote.version == 4 else -1]
        catch_all.sendmsg([data], [option], 0, (str(remote), port))

    def reaches(self, remote: IPAddress, device: str) -> bool:
        return bool(route_to(remote, device, self.mark))

    def is_own(self, address: IPAddress) -> bool:
        """Whether one of this host's interfaces has the address."""
        try:
            with udp_socket(address.version) as udp:
                udp.bind((str(address), 0))
        except OSError:
            return False
        return not address.is_unspecified

    def close(self) -> None:
        """Close the catch-alls. The port is free once the links' sockets are closed too."""
        while self.catch_alls:
            self.catch_alls.pop().close()

    def _bind(self, udp: socket.socket, local: IPAddress | None, spare: bool = False) -> None:
        udp.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
        # While the port is shared any local user can bind it too, and take a link's datagrams.
        shared = [] if spare else [udp, *self.catch_alls]
        try:
            for each in shared:
                each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            udp.bind(("" if local is None else str(local), 0 if spare else self.port))
        finally:
            for catch_all in shared[1:]:
                catch_all.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)

    def _claim(self, version: int) -> None:
        catch_all = udp_socket(version)
        try:
            catch_all.bind(("", self.port))
        except OSError:
            catch_all.close()
            raise
        self.port = catch_all.getsockname()[1]
        self.catch_alls.append(catch_all)


def udp_socket(version: int, device: str | None = None, mark: int = 0) -> socket.socket:
    udp = socket.socket(FAMILIES[version], socket.SOCK_DGRAM)
    try:
        udp.setblocking(False)
        if version == 6:
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if mark:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
        if device:
            bind_to_device(udp, device)
    except OSError:
        udp.close()
        raise
    return udp


def bind_to_device(bound: socket.socket, device: str) -> None:
    try:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
    except PermissionError:
        why = "before Linux 5.7, `device` needs the capability CAP_NET_RAW"
        raise PermissionError(errno.EPERM, why) from None


def explain(error: OSError | int) -> str:
    if isinstance(error, int):
        error = OSError(error, os.strerror(error))
    unrouted = error.errno == errno.ENETUNREACH
    return f"{error.strerror}" + "; this host has no route to it (see `ip route`)" * unrouted


def _enlarge(udp: socket.socket, forced: int, capped: int) -> None:
    try:
        udp.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)
    except PermissionError:
        # In a user namespace, net.core.rmem_max and wmem_max have the last word.
        udp.setsockopt(socket.SOL_SOCKET, capped, BUFFER_BYTES)
