"""Anonymous network namespaces: each lives only while a descriptor or a process holds it."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpathd.config.errors import RunError
from mpathd.lab.syscalls import CLONE_NEWNET, CLONE_NEWUSER, setns, unshare

# Settings that forbid user namespaces, each with the value that does so.
_RESTRICTIONS = {
    "kernel.unprivileged_userns_clone": "0",
    "kernel.apparmor_restrict_unprivileged_userns": "1",
    "user.max_user_namespaces": "0",
    "user.max_net_namespaces": "0",
}


def isolate() -> None:
    """Leave the host's network for good, through a user namespace if that takes one.

    The kernel allows this only in a process that has a single thread.
    """
    try:
        try:
            unshare(CLONE_NEWNET)
        except PermissionError:
            user, group = os.geteuid(), os.getegid()
            unshare(CLONE_NEWUSER | CLONE_NEWNET)
            Path("/proc/self/setgroups").write_text("deny")
            Path("/proc/self/uid_map").write_text(f"0 {user} 1")
            Path("/proc/self/gid_map").write_text(f"0 {group} 1")
            # AppArmor can grant the namespace and withhold its capabilities.
            unshare(CLONE_NEWNET)
    except OSError as error:
        raise RunError(f"cannot make a network namespace: {_explain(error)}") from None


def _explain(error: OSError) -> str:
    for name, forbidding in _RESTRICTIONS.items():
        setting = Path("/proc/sys", *name.split("."))
        if setting.exists() and setting.read_text().strip() == forbidding:
            return f"the sysctl {name} is {forbidding}. Change it, or run the lab as root."
    if error.errno == errno.ENOSPC:
        return "the sysctl user.max_user_namespaces or user.max_net_namespaces is used up."
    return (
        f"{error.strerror}. The lab needs root or unprivileged user namespaces; "
        "give a container --cap-add SYS_ADMIN --cap-add NET_ADMIN."
    )


def require_tun() -> None:
    try:
        os.close(os.open("/dev/net/tun", os.O_RDWR))
    except OSError as error:
        raise RunError(
            f"cannot open /dev/net/tun: {error.strerror}. The lab needs the tun module and "
            "read and write access to the device; give a container --device /dev/net/tun."
        ) from None


@contextmanager
def _returning() -> Iterator[None]:
    home = _current()
    try:
        yield
    finally:
        setns(home, CLONE_NEWNET)
        os.close(home)


def _current() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


class Namespace:
    """A new namespace, or the one that `process` is in."""

    def __init__(self, process: int | None = None) -> None:
        if process is not None:
            self.descriptor = os.open(f"/proc/{process}/ns/net", os.O_RDONLY)
            return
        with _returning():
            try:
                unshare(CLONE_NEWNET)
            except OSError as error:
                raise RunError(f"cannot make a network namespace: {_explain(error)}") from None
            self.descriptor = _current()

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and processes made in this block belong to the namespace, and stay in it."""
        with _returning():
            setns(self.descriptor, CLONE_NEWNET)
            yield

    def close(self) -> None:
        os.close(self.descriptor)
