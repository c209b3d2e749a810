"""The overlay guide, behind two NATs and without systemd. The tests follow the page's order.

tests/slow/test_guide_reboot.py types the page unchanged into systems that have systemd.
"""

import re
import shlex
from functools import partial

import pytest
from machine import findings
from overlay_guide import BACKUP, BONDING, EXIT, OVERLAY, SERVER, UPLINK, WORLD, Network, Reader
from real_tcp import send_over, wait_until_seen
from rig import MPATHD, Rig, wait_for


def shell(machine, line):
    """What the page keeps in /etc is in the machine's own folder."""
    if line.startswith("systemctl enable --now"):
        machine.launch()
        machine.wait_for_daemon()  # as systemctl does
    if re.match("systemctl enable|systemd/install", line):
        return ""
    line = re.sub(r"/etc/(mpathd/|sysctl\.d/)?", "./", line)
    return machine.shell(f'mpathd() {{ {shlex.join(MPATHD)} "$@"; }}; {line}')


class Guided(Network):
    def __init__(self, rig):
        super().__init__(rig)
        self._reader = Reader(home=partial(shell, self.home), server=partial(shell, self.server))

    def read_through(self, heading):
        self._reader.read_through(heading)
        return self.home, self.server


@pytest.fixture(scope="module")
def reader():
    with Rig() as rig:
        yield Guided(rig)


def cut(nat, broken=True):
    """As when the line fails: the LAN stays up, and nothing says so."""
    drop = "table ip cut { chain gate { type filter hook forward priority 0; policy drop; }; }"
    nat.run("nft", drop if broken else "delete table ip cut")


def remotes(server):
    return {
        link["remote"]: name for name, link in server.links().items() if link["state"] != "down"
    }


def test_one_connection_uses_both_uplinks(reader):
    home, server = reader.read_through(BONDING)
    for machine in home, server:
        machine.wait_for_links(2, state="up", encrypted=True)
    assert remotes(server).keys() == {"198.51.100.2", "192.0.2.2"}
    assert server.links().keys() == {"home/dsl", "home/phone"}
    assert all(link["port"] >= 20000 for link in server.links().values())
    assert len(home.shell("ip rule").splitlines()) == 3
    wait_until_seen(reader.world, "198.51.100.2", "198.51.100.1")
    send_over(["dsl", "phone"], home, server, OVERLAY)


@pytest.mark.long
def test_one_connection_gets_clearly_more_than_one_uplink_carries(reader):
    home, server = reader.read_through(BONDING)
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
    home.wait_for_reply(OVERLAY)
    assert len(server.links()) == 2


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
    home.wait_for_reply(OVERLAY)
    assert len(server.links()) == 2


def test_the_world_is_reached_through_the_exit_and_the_lan_is_not(reader):
    home, server = reader.read_through(EXIT)
    wait_until_seen(home, WORLD, SERVER)
    wait_until_seen(home, "192.168.1.1", "192.168.1.2")
    home.wait_for_links(2, state="up")
    assert "198.51.100.2" in remotes(server)
    wait_until_seen(reader.world, "198.51.100.2", "198.51.100.1")
    wait_until_seen(reader.pc, WORLD, SERVER)


def test_a_backup_idles_takes_over_and_is_left_again(reader):
    home, server = reader.read_through(BACKUP)

    def metered():
        """The bytes on the backup while 100 kB go each way."""
        before = home.links()["phone"]
        home.run("ping", "-q", "-c100", "-i0.005", "-s1000", "-w50", WORLD)
        after = home.links()["phone"]
        return sum(after[key] - before[key] for key in ("tx_bytes", "rx_bytes"))

    def wait_for_standby(standby):
        for machine in home, server:
            machine.wait_for_links(1, state="up", backup=True, standby=standby)

    wait_for_standby(True)
    wait_for(lambda: metered() < 10_000, "the backup to idle")
    cut(reader.router)
    wait_for_standby(False)
    wait_for(lambda: metered() > 200_000, "the backup to take over")
    wait_until_seen(home, WORLD, SERVER)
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


def test_it_fails_closed_until_a_stop(reader):
    home, server = reader.read_through(EXIT)
    server.stop_daemon()
    home.wait_for_links(2, state="down")
    assert home.seen_by(WORLD) == ""
    home.stop_daemon()
    wait_until_seen(home, WORLD, "198.51.100.2")
