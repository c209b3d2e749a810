"""Finds a wireguard-go with offloads. Debian 12's has none, but its backport has."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from rig import require

# The first version with offloads on both its TUN and its UDP socket.
_WITH_OFFLOADS = "20231211"
_PACKAGE = "wireguard-go"
_SUITE = "bookworm"
_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
_UNPACKED = Path(__file__).resolve().parents[2] / "build" / _PACKAGE
# The host's own settings still apply, for its proxy. Its hooks would refresh host-wide caches.
_APT_SETTINGS = """
Dir::Etc::SourceList "{0}/sources.list";
Dir::Etc::SourceParts "{0}/none";
Dir::State::Lists "{0}/lists";
Dir::Cache "{0}/cache";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
"""


class Program(NamedTuple):
    path: str
    version: str

    @property
    def recent(self) -> bool:
        date = re.search(r"\d{8}", self.version)
        return date is not None and date[0] >= _WITH_OFFLOADS


def find_wireguard() -> Program:
    """The installed one if it is recent, else the backport, else the installed one after all."""
    installed = _installed()
    if installed and installed.recent:
        return installed
    if not _UNPACKED.is_dir():
        _fetch()
    if _UNPACKED.is_dir():
        return Program(str(_UNPACKED / "usr/bin" / _PACKAGE), (_UNPACKED / "version").read_text())
    require(_PACKAGE)
    return installed or Program(_PACKAGE, "of unknown version")


def _output(*command: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120, cwd=cwd)
    return done.stdout.strip()


def _installed() -> Program | None:
    if (path := shutil.which(_PACKAGE)) is None:
        return None
    try:
        # The package knows better: release 20231211 calls itself 20230223.
        owner = _output("dpkg-query", "--search", Path(path).resolve()).partition(":")[0]
        return Program(path, _output("dpkg-query", "--show", "--showformat=${Version}", owner))
    except (OSError, subprocess.SubprocessError):
        return Program(path, _output(path, "--version").split()[1])


def _fetch() -> None:
    """Unpack the backport from a mirror that the host already uses, or say why not."""
    reason = f"apt has no source of Debian {_SUITE}"
    try:
        mirrors = _output(
            *("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)"),
            *(f"Release: {_SUITE}", "Component: main"),
        )
    except (OSError, subprocess.SubprocessError):
        mirrors = ""
    for mirror in dict.fromkeys(mirrors.split()):
        try:
            return _unpack(mirror)
        except subprocess.CalledProcessError as error:
            reason = error.stderr.strip()
        except (OSError, subprocess.SubprocessError) as error:
            reason = str(error)
    print(f"The backport of {_PACKAGE} cannot be had: {reason}", file=sys.stderr)


def _unpack(mirror: str) -> None:
    _UNPACKED.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_UNPACKED.parent) as name:
        folder, suite = Path(name), f"{_SUITE}-backports"
        for part in "none", "lists", "cache":
            (folder / part).mkdir()
        (folder / "sources.list").write_text(f"deb [signed-by={_KEYRING}] {mirror} {suite} main\n")
        (folder / "apt.conf").write_text(_APT_SETTINGS.format(folder))
        apt = "apt-get", "--config-file", folder / "apt.conf"
        _output(*apt, "update", "--error-on=any")
        _output(*apt, "download", f"{_PACKAGE}/{suite}", cwd=folder)
        [package] = folder.glob("*.deb")
        _output("dpkg-deb", "--extract", package, folder / "tree")
        (folder / "tree/version").write_text(_output("dpkg-deb", "--field", package, "Version"))
        (folder / "tree").rename(_UNPACKED)
