"""The overlay guide works as it is written, behind two NATs. The tests follow the page's order."""

import re

import pytest
from machine import Machine, findings
from overlay_guide import add_after, commands, sections, type_in
from rig import Rig, wait_for

UPLINK = 4e6
SERVER, WORLD, OVERLAY = "203.0.113.10", "203.0.113.1", "10.200.0.1"
PORT_FORWARDING = (
    "table ip nat { chain in { type nat hook prerouting priority dstnat; "
    "iifname wan-router tcp dport 7 dnat to 192.168.1.2; }; }"
)
BONDING, EXIT, BACKUP, _ = sections()  # the last is for tests/slow/test_upgrade.py

# Commands that cannot run inside a test, and what runs in their place. Any other runs unchanged.
EQUIVALENTS = {
    r"apt-get install -y python3-venv python3-dev gcc nftables": "nft --version",
    # The package is installed already, or no test would run.
    r"python3 -m venv /opt/mpathd && /opt/mpathd/bin/pip install \.": ":",
    r"ln -s /opt/mpathd/bin/mpathd /usr/local/bin/": ":",
    r"scp -p server\.example\.net:mpathd/(\S+) \.": r"cp -p ../server/\1 .",
}


class Reader:
    """Has two fresh machines, and the networks between them."""

    def __init__(self, rig):
        names = "home", "server", "router", "phone", "world"
        self.home, self.server, self.router, self.phone, self.world = machines = [
            Machine(rig, name) for name in names
        ]
        for machine in machines:
            machine.key.unlink()
        self._unread = sections()
        self._uplink(rig, self.router, "eth0", "192.168.1", "198.51.100", metric=100)
        self._uplink(rig, self.phone, "usb0", "192.168.42", "192.0.2", metric=200)
        rig.connect(self.server, f"{SERVER}/24", self.world, f"{WORLD}/24", name="eth0")
        self.server.shell(f"ip route add default via {WORLD}")
        self.server.sysctl("ipv4/ip_forward", 0)
        self.home.sysctl("ipv4/conf/all/rp_filter", 1)
        self.home.know({"server.example.net": SERVER})
        self.world.sysctl("ipv4/ip_forward", 1)
        self.world.tell_sources()
        self.router.tell_sources()
        self.home.tell_sources()
        self.router.run("nft", PORT_FORWARDING)

    def _uplink(self, rig, nat, device, lan, public, metric):
        rig.connect(self.home, f"{lan}.2/24", nat, f"{lan}.1/24", name=device)
        wan = f"wan-{nat.name}"
        rig.connect(nat, f"{public}.2/24", self.world, f"{public}.1/24", UPLINK, wan)
        self.home.shell(f"ip route add default via {lan}.1 metric {metric}")
        nat.shell(f"ip route add default via {public}.1")
        nat.masquerade(wan)

    def read_through(self, heading):
        while heading in self._unread:
            for block in self._unread.pop(next(iter(self._unread))):
                self._edit(block) if block.language == "toml" else self._type(block)
        return self.home, self.server

    def _edit(self, block):
        name, where = re.fullmatch(r"(\w+)\.toml(?:, (.*))?", block.place).groups()
        file = getattr(self, name).config
        if where is None:
            file.write_text(block.text)
        elif where == "at the top":
            file.write_text(block.text + file.read_text())
        else:
            add_after(file, where.replace("in the link", "name ="), block.text)

    def _type(self, block):
        for name in ("server", "home") if block.place == "both" else (block.place,):
            machine = getattr(self, name)
            for command in commands(block):
                for pattern, equivalent in EQUIVALENTS.items():
                    if match := re.fullmatch(pattern, command):
                        command = match.expand(equivalent)
                if command.startswith("ping"):  # "after a second or two"
                    machine.wait_for_links(2, state="up")
                    machine.wait_for_paths("server")
                    self.server.wait_for_paths("home")
                printed = type_in(machine, command)
                if command.startswith("mpathd doctor"):
                    assert not re.search(r"^warning +(?!offloads)", printed, re.M), printed


@pytest.fixture(scope="module")
def reader():
    with Rig() as rig:
        yield Reader(rig)


def cut(nat, broken=True):
    """As when the line fails: the LAN stays up, and nothing says so."""
    drop = "table ip cut { chain gate { type filter hook forward priority 0; policy drop; }; }"
    nat.run("nft", drop if broken else "delete table ip cut")


def remotes(server):
    return {link["remote"]: name for name, link in server.links().items() if link["state"] == "up"}


def test_one_connection_uses_both_uplinks(reader):
    home, server = reader.read_through(BONDING)
    for machine in home, server:
        machine.wait_for_links(2, state="up", encrypted=True)
    assert remotes(server).keys() == {"198.51.100.2", "192.0.2.2"}
    assert server.links().keys() == {"home", "home#2"}
    assert all(link["port"] >= 20000 for link in server.links().values())
    assert len(home.shell("ip rule").splitlines()) == 3
    assert reader.world.seen_by("198.51.100.2") == "198.51.100.1"
    home.wait_for_paths("server", 2)
    assert home.iperf(server, OVERLAY, 2, "--omit", 1) > 1.3 * UPLINK


def test_a_link_follows_a_new_public_address(reader):
    home, server = reader.read_through(BONDING)
    server.wait_for_links(2, state="up")
    name = remotes(server)["192.0.2.2"]
    reader.phone.shell(
        "ip address flush wan-phone; ip address add 192.0.2.77/24 dev wan-phone;"
        "ip route add default via 192.0.2.1"
    )
    wait_for(lambda: remotes(server).get("192.0.2.77") == name, "the link to move")
    home.wait_for_links(2, state="up")
    assert len(server.links()) == 2 and home.ping(OVERLAY)


def test_a_link_follows_a_new_lan_address(reader):
    home, server = reader.read_through(BONDING)
    moves = server.call("status")["counters"]["link_moves"]
    home.shell(
        "ip address flush usb0; ip address add 192.168.42.9/24 dev usb0;"
        "ip route add default via 192.168.42.1 metric 200"
    )
    home.wait_for_links(1, state="up", local="192.168.42.9")
    wait_for(lambda: server.call("status")["counters"]["link_moves"] > moves, "the link to move")
    server.wait_for_links(2, state="up")
    assert len(server.links()) == 2 and home.ping(OVERLAY)


def test_the_world_is_reached_through_the_exit_and_the_lan_is_not(reader):
    home, server = reader.read_through(EXIT)
    wait_for(lambda: home.seen_by(WORLD) == SERVER, "the exit to be used")
    assert home.seen_by("192.168.1.1") == "192.168.1.2"
    home.wait_for_links(2, state="up")
    assert "198.51.100.2" in remotes(server)
    assert reader.world.seen_by("198.51.100.2") == "", "the guide says that port forwarding breaks"


def test_a_backup_idles_takes_over_and_is_left_again(reader):
    home, server = reader.read_through(BACKUP)

    def metered():
        """The bytes on the backup while 100 kB go each way."""
        before = home.links()["phone"]
        home.run("ping", "-q", "-c100", "-i0.005", "-s1000", "-w10", WORLD)
        after = home.links()["phone"]
        return sum(after[key] - before[key] for key in ("tx_bytes", "rx_bytes"))

    def wait_for_standby(standby):
        for machine in home, server:
            machine.wait_for_links(1, state="up", backup=True, standby=standby)

    wait_for_standby(True)
    assert metered() < 10_000
    cut(reader.router)
    wait_for_standby(False)
    assert metered() > 200_000
    assert home.seen_by(WORLD) == SERVER
    cut(reader.router, False)
    wait_for_standby(True)
    wait_for(lambda: metered() < 10_000, "traffic to leave the backup")


def test_doctor_notices_a_missing_masquerade_rule(reader):
    home, server = reader.read_through(EXIT)
    server.shell("nft flush chain ip mpathd out")
    doctor = server.start_doctor()
    assert home.seen_by(WORLD) == ""
    finding = findings(doctor)["masquerade"]
    assert finding["level"] == "warning" and "no rule" in finding["message"]


def test_it_fails_open(reader):
    home, server = reader.read_through(EXIT)
    server.stop_daemon()
    wait_for(lambda: home.seen_by(WORLD) == "198.51.100.2", "the host's own route to be used")
    assert {link["state"] for link in home.links().values()} == {"down"}
