"""The network of docs/guides/overlay.md, and a reader who follows the page on it."""

import re
from pathlib import Path
from typing import NamedTuple

from machine import Machine
from rig import wait_for

PAGE = Path(__file__).resolve().parents[2] / "docs/guides/overlay.md"
UPLINK = 4e6
SERVER, WORLD, OVERLAY = "203.0.113.10", "203.0.113.1", "10.200.0.1"
_PORT_FORWARDING = (
    "table ip nat { chain in { type nat hook prerouting priority dstnat; "
    "iifname wan-router tcp dport 7 dnat to 192.168.1.2; }; }"
)
# No test may reach a package mirror, and there is no sshd.
_APT = "apt-get install -y python3-venv python3-dev gcc nftables"
_SSH = r"ssh server\.example\.net cat (\S+) > (\S+)"


class Block(NamedTuple):
    language: str
    place: str  # from its first line
    text: str


def sections():
    """Each heading's blocks, in order."""
    parts = re.split(r"^## (.*)\n", PAGE.read_text(), flags=re.M)[1:]
    found = {}
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        blocks = re.findall(r"^```(\w+)\n# (.*?)\n(.*?)^```$", text, re.M | re.S)
        assert 2 * len(blocks) == text.count("```"), (
            f"{heading}: a block does not say where it goes"
        )
        found[heading] = [Block(*block) for block in blocks]
    return found


BONDING, EXIT, _, BACKUP = sections()


class Network:
    """As the page draws it. `pc` is on the LAN, and `world` joins the providers and the server."""

    def __init__(self, rig):
        names = "home", "server", "router", "phone", "world", "pc"
        machines = [Machine(rig, name) for name in names]
        self.home, self.server, self.router, self.phone, self.world, self.pc = machines
        self._uplink(rig, self.router, "eth0", "192.168.1", "198.51.100", metric=100)
        self._uplink(rig, self.phone, "usb0", "192.168.42", "192.0.2", metric=200)
        rig.connect(self.server, f"{SERVER}/24", self.world, f"{WORLD}/24", name="eth0")
        rig.connect(self.home, "192.168.7.1/24", self.pc, "192.168.7.2/24", name="lan0")
        self.server.shell(f"ip route add default via {WORLD}")
        self.pc.shell("ip route add default via 192.168.7.1")
        for machine in self.home, self.server:
            machine.sysctl("ipv4/ip_forward", 0)
        self.home.sysctl("ipv4/conf/all/rp_filter", 1)
        self.home.know({"server.example.net": SERVER})
        self.world.sysctl("ipv4/ip_forward", 1)
        for machine in self.world, self.router, self.home:
            machine.tell_sources()
        self.router.run("nft", _PORT_FORWARDING)

    def _uplink(self, rig, nat, device, lan, public, metric):
        rig.connect(self.home, f"{lan}.2/24", nat, f"{lan}.1/24", name=device)
        wan = f"wan-{nat.name}"
        rig.connect(nat, f"{public}.2/24", self.world, f"{public}.1/24", UPLINK, wan)
        self.home.shell(f"ip route add default via {lan}.1 metric {metric}")
        nat.shell(f"ip route add default via {public}.1")
        nat.masquerade(wan)


class Reader:
    """`shells` runs a line of shell on "home" or "server", and returns what it printed."""

    def __init__(self, **shells):
        self._shells = shells
        self._unread = sections()

    def read_through(self, heading):
        while heading in self._unread:
            for block in self._unread.pop(next(iter(self._unread))):
                self._type(block) if block.language == "sh" else self._edit(block)

    def _write(self, name, path, text):
        self._shells[name](f"cat > {path} <<'END'\n{text.rstrip()}\nEND")

    def _edit(self, block):
        name, path, where = re.fullmatch(r"(\w+): ([^,]+)(?:, (.*))?", block.place).groups()
        text = block.text
        if where == "at the top":
            text += self._shells[name](f"cat {path}")
        elif where:
            line = where.replace("in the link", "name =") + "\n"
            before, after = self._shells[name](f"cat {path}").split(line)
            text = before + line + text + after
        self._write(name, path, text)

    def _type(self, block):
        for name in ("server", "home") if block.place == "both" else (block.place,):
            shell = self._shells[name]
            for command in re.sub(r" +#.*", "", block.text).splitlines():
                if copy := re.fullmatch(_SSH, command):
                    self._write(name, copy[2], self._shells["server"](f"cat {copy[1]}"))
                    continue
                if command.startswith("ping"):  # "after a second or two"
                    ready = f"{command} -W1 >/dev/null 2>&1 && mpathd status || :"
                    wait_for(lambda s=shell, ready=ready: "2 of 2 up" in s(ready), "both links")
                printed = shell("nft --version" if command == _APT else command)
                if command.startswith("mpathd doctor"):
                    assert not re.search(r"^warning +(?!offloads)", printed, re.M), printed
