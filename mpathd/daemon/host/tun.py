"""The TUN interface. It lives only as long as its descriptor, and takes its routes with it."""

import errno
import fcntl
import os
import struct
from dataclasses import dataclass
from pathlib import Path

from mpathd.config.errors import RunError
from mpathd.engine.wrapper import TUNSETIFF, TUNSETOFFLOAD

DEVICE = "/dev/net/tun"

_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR, _IFF_TUN_EXCL = 0x1, 0x1000, 0x4000, 0x8000
_CSUM_AND_TSO = 0x1 | 0x2 | 0x4
_USO = 0x20 | 0x40
_CAP_NET_ADMIN = 12
_NEEDS_CAPABILITY = (
    "mpathd needs the capability CAP_NET_ADMIN to make its interface and routes. Run it with "
    "sudo, give its systemd unit AmbientCapabilities=CAP_NET_ADMIN, or give its container "
    "--cap-add NET_ADMIN."
)


@dataclass
class Tun:
    """An open interface, and the segmentation offloads that the kernel granted."""

    fd: int
    name: str
    tso: bool
    uso: bool

    def close(self) -> None:
        """Delete the interface. A second call does nothing."""
        if self.fd >= 0:
            fd, self.fd = self.fd, -1
            os.close(fd)


def require_privileges() -> None:
    """Fail, having changed nothing, if this process could not make an interface."""
    try:
        status = Path("/proc/self/status").read_bytes().splitlines()
    except OSError:
        status = []  # Without /proc, open_tun reports the missing capability.
    for line in status:
        if line.startswith(b"CapEff:") and not int(line.split()[1], 16) >> _CAP_NET_ADMIN & 1:
            raise RunError(_NEEDS_CAPABILITY)
    os.close(_open_device())


def open_tun(name: str | None, offloads: bool) -> Tun:
    """Make a new interface, by default the first free one of mpath0, mpath1 and so on."""
    name = name or "mpath%d"
    flags = _IFF_TUN | _IFF_NO_PI | _IFF_VNET_HDR | _IFF_TUN_EXCL
    fd = _open_device()
    try:
        reply = fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH22x", name.encode(), flags))
    except OSError as error:
        os.close(fd)
        if error.errno == errno.EPERM:
            raise RunError(_NEEDS_CAPABILITY) from None
        if error.errno in (errno.EBUSY, errno.EEXIST):
            raise RunError(
                f"interface: {name} already exists; choose another name, or leave the key out"
            ) from None
        raise RunError(f"cannot make the interface {name}: {error.strerror}") from None
    tso = offloads and _offload(fd, _CSUM_AND_TSO)
    uso = tso and _offload(fd, _CSUM_AND_TSO | _USO)
    return Tun(fd, reply[:16].partition(b"\0")[0].decode(), tso, uso)


def _open_device() -> int:
    try:
        return os.open(DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        remedy = (
            "Give this user read and write access to it"
            if isinstance(error, PermissionError)
            else "Load the module with `modprobe tun`"
        )
        raise RunError(
            f"cannot open {DEVICE}: {error.strerror}. {remedy}, "
            "or give the container --device /dev/net/tun."
        ) from None


def _offload(fd: int, features: int) -> bool:
    """Ask for offloads. A kernel that lacks one refuses the request and keeps the previous set."""
    try:
        fcntl.ioctl(fd, TUNSETOFFLOAD, features)
    except OSError:
        return False
    return True
