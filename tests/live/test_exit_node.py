"""Nothing leaves round the tunnel, on a gateway with a strict filter that finds its exit by name.

pc -- home -- router (NAT, DNS) -- world (DNS) -- server (exit, and a site)
"""

import json
import signal
import sys
from types import SimpleNamespace

import pytest
from machine import Machine, findings
from real_tcp import wait_until_seen
from rig import MPATHD, Rig, wait_for

ROUTER, SERVER, SITE = "192.168.1.1", "10.9.9.9", "10.20.0.1"
WORLD, WORLD6 = "203.0.113.5", "2001:db8:5::5"
HOME = {
    "addresses": ["10.200.0.2/32", "fd00:200::2/128"],
    "prefixes": ["172.16.0.0/24", "2001:db8:7::/64"],
    "link": [{"peer": "server", "remote": "server.example.net", "port": 4745}],
    "exit_node": "server",
    "port": 65535,
}
EXIT = {
    "addresses": ["10.200.0.1/32", "fd00:200::1/128"],
    "prefixes": ["0.0.0.0/0", "10.20.0.0/24"],
    "link": [{"peer": "home"}],
}
CALL_BY_UDP = """
import socket, sys
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.settimeout(60)
udp.bind((sys.argv[1], 0))
udp.sendto(b"x", (sys.argv[2], 40000))
udp.recv(9)
"""
ECHO = """
import socket
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind(("", 40000))
print(flush=True)
while True:
    udp.sendto(*udp.recvfrom(9))
"""
# As systemd-resolved asks the servers that an uplink has named.
ASK_BY_UPLINK = """
import socket, struct, sys, dns.message
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.settimeout(60)
udp.bind(("192.168.1.2", 0))
if sys.argv[2] == "pinned":
    udp.setsockopt(socket.SOL_IP, 50, struct.pack("!I", socket.if_nametoindex("up0")))
udp.connect((sys.argv[1], 53))
udp.send(dns.message.make_query("example.org", "A").to_wire())
print(dns.message.from_wire(udp.recv(512)).answer[0][0])
"""


@pytest.fixture(scope="module")
def net():
    with Rig() as rig:
        names = "pc", "home", "router", "world", "server"
        pc, home, router, world, server = machines = [Machine(rig, name) for name in names]
        for machine in machines:
            machine.shell("sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
            machine.sysctl("ipv6/conf/default/accept_dad", 0)
        for name, inner, outer, four, six, end in (
            ("lan0", pc, home, "172.16.0.", "2001:db8:7::", 2),
            ("up0", home, router, "192.168.1.", "2001:db8:1::", 2),
            ("isp0", router, world, "10.9.1.", "2001:db8:2::", 2),
            ("out0", server, world, "10.9.9.", "2001:db8:9::", 9),
        ):
            rig.connect(inner, f"{four}{end}/24", outer, f"{four}1/24", name=name)
            outer.shell(f"ip address add {six}1/64 dev {name}")
            inner.shell(f"ip address add {six}{end}/64 dev {name}")
            inner.shell(f"ip route add default via {four}1; ip route add default via {six}1")
        world.shell(f"ip address add {WORLD} dev lo; ip address add {WORLD6} dev lo")
        world.shell("ip route add 2001:db8::/32 via 2001:db8:2::2")
        router.shell("ip route add 2001:db8:7::/64 via 2001:db8:1::2")
        server.shell(f"ip address add {SITE} dev lo")
        router.masquerade("isp0")
        router.run(
            "nft",
            "table ip nat { chain in { type nat hook prerouting priority dstnat; "
            "iifname isp0 th dport { 7, 40000 } dnat to 192.168.1.2; }; }",
        )
        server.run(
            "nft",
            "table inet nat { chain out { type nat hook postrouting priority srcnat; "
            "oifname out0 masquerade; }; }",
        )
        home.sysctl("ipv4/conf/all/rp_filter", 1)
        for machine in world, home, server, pc:
            machine.tell_sources()
        queries = router.serve_names({"server.example.net": SERVER, "example.org": "192.0.2.1"})
        world.serve_names({"example.org": "192.0.2.2"})
        for machine, resolver in (pc, ROUTER), (home, ROUTER), (server, WORLD):
            machine.ask_for_names(resolver)
        wait_for(lambda: home.seen_by(WORLD6), "IPv6 to work")
        plain = routing(home)
        server.start_daemon(**EXIT)
        home.start_daemon(**HOME)
        wait_until_seen(home, WORLD, SERVER)
        leaks = router.watch(WORLD, WORLD6, SITE)
        for machine in home, pc:
            machine.keep_sending(WORLD, WORLD6, SITE)
        machines = dict(zip(names, machines, strict=True))
        yield SimpleNamespace(**machines, plain=plain, leaks=leaks, queries=queries)


def routing(machine):
    switches = "net.ipv4.conf.all.src_valid_mark net.ipv4.tcp_fwmark_accept net.ipv6.fwmark_reflect"
    rules = "for v in 4 6; do ip -$v rule; ip -$v route show table all; done"
    return machine.shell(f"{rules}; nft -s list ruleset; sysctl {switches}")


def warnings(machine):
    return "\n".join(machine.call("status")["warnings"])


def cli(machine, *words):
    return machine.run(*MPATHD, *words, check=False)


def settle(net):
    wait_for(lambda: net.pc.seen_by(WORLD) == SERVER and net.pc.seen_by(SITE), "the exit")


def end(machine, how):
    machine.daemon.send_signal(how)
    machine.daemon.wait()


def reload(machine, settings):
    machine.configure(**settings)
    machine.call("reload")


@pytest.fixture
def tight(net):
    """Requires that nothing leaks during the test."""
    settle(net)
    before = net.leaks()
    yield net
    settle(net)
    assert net.leaks() == before


def test_ipv4_takes_the_exit_ipv6_is_refused_and_the_lan_works(tight):
    home = tight.home
    wait_until_seen(home, SITE, "10.200.0.2")
    assert "No route to host" in home.run("ping", "-c1", WORLD6, check=False).stderr
    assert home.ping(ROUTER) and home.ping("2001:db8:1::1") and tight.pc.ping("172.16.0.1")
    assert home.call("status")["exit"] == {"ipv4": "tunnel", "ipv6": "blocked", "dns": "tunnel"}
    assert warnings(home) == ""


def test_ipv6_takes_an_exit_that_offers_it(tight):
    reload(tight.server, EXIT | {"prefixes": [*EXIT["prefixes"], "::/1", "8000::/1"]})
    wait_until_seen(tight.home, WORLD6, "2001:db8:9::9")
    reload(tight.server, EXIT)
    wait_until_seen(tight.home, WORLD6, "")


@pytest.mark.parametrize("resolver", [ROUTER, "2001:db8:1::1"])
@pytest.mark.parametrize("option", ["", "use-vc"], ids=["udp", "tcp"])
def test_names_are_looked_up_at_the_exit(tight, resolver, option):
    for machine in tight.home, tight.pc:
        machine.ask_for_names(resolver, option)
        assert machine.look_up("example.org") == "192.0.2.2"
        machine.ask_for_names(ROUTER)
    assert set(tight.queries()) == {"server.example.net"}


@pytest.mark.parametrize("resolver", [ROUTER, WORLD])
@pytest.mark.parametrize("how", ["pinned", "routed"])
def test_a_resolver_that_asks_from_the_uplink_is_answered_through_the_exit(tight, resolver, how):
    assert (
        tight.home.run(sys.executable, "-c", ASK_BY_UPLINK, resolver, how).stdout == "192.0.2.2\n"
    )


def test_a_forwarded_port_answers_the_way_that_it_was_called(tight):
    wait_until_seen(tight.world, "10.9.1.2", "10.9.1.1")
    for address in "2001:db8:1::2", "2001:db8:7::2":
        wait_until_seen(tight.world, address, "2001:db8:2::1")
    onward = "type nat hook prerouting priority dstnat; iifname up0 tcp dport 7 dnat to 172.16.0.2"
    tight.home.run("nft", f"table ip onward {{ chain in {{ {onward}; }}; }}")
    wait_until_seen(tight.world, "10.9.1.2", "10.9.1.1")
    tight.home.run("nft", "delete table ip onward")
    assert tight.home.start(sys.executable, "-Sc", ECHO).stdout.readline()
    tight.world.run(sys.executable, "-Sc", CALL_BY_UDP, WORLD, "10.9.1.2")


def test_while_the_exit_is_gone_all_is_dropped_and_the_reason_is_given(tight):
    home = tight.home
    tight.server.stop_daemon()
    wait_for(lambda: "no node called 'server' is reachable" in warnings(home), "the warning")
    assert "10.20.0.0/24" in warnings(home)
    wait_for(lambda: "is reachable" in home.log.read_text(), "the log")
    assert findings(home.start_doctor())["exit"]["level"] == "fault"
    assert home.seen_by(WORLD) == home.look_up("example.org") == ""
    assert home.ping(ROUTER)
    wait_until_seen(tight.world, "10.9.1.2", "10.9.1.1")
    tight.server.start_daemon(**EXIT)


def test_a_misspelt_exit_is_named(tight):
    reload(tight.home, HOME | {"exit_node": "sever"})
    wait_for(lambda: "did you mean 'server'" in warnings(tight.home), "the warning")
    wait_until_seen(tight.home, WORLD, "")
    reload(tight.home, HOME)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGUSR2])
def test_a_crash_or_a_restart_opens_nothing_even_if_the_port_changes(tight, how):
    home = tight.home
    end(home, how)
    assert home.seen_by(WORLD) == "" and home.ping(ROUTER)
    assert "mpathd unblock" in cli(home, "status").stderr
    home.start_daemon(**HOME | {"port": 4800 if how == signal.SIGKILL else HOME["port"]})
    settle(tight)
    assert home.shell("ip route show table all type unreachable").count("default") == 2


def test_what_others_remove_is_restored_and_the_administrators_rules_come_first(net):
    home = net.home
    settle(net)
    before = routing(home)
    for removal in (
        "ip rule del priority 32765",
        "ip -6 rule del priority 32765; ip -6 rule del priority 32765",
        "nft flush ruleset",
        "ip route flush table all proto 77",
    ):
        home.shell(removal)
        wait_for(lambda: routing(home) == before, f"the repair of `{removal}`")
    home.shell(f"ip rule add to {WORLD} prohibit; ip rule add priority 32765 to {SITE} prohibit")
    wait_for(lambda: home.seen_by(WORLD) == home.seen_by(SITE) == "", "the rules to apply")
    home.shell(f"ip rule del to {WORLD} prohibit; ip rule del to {SITE} prohibit")


def test_a_part_of_the_lan_is_not_taken(tight):
    reload(tight.server, EXIT | {"prefixes": [*EXIT["prefixes"], "192.168.1.0/25"]})
    wait_for(lambda: "192.168.1.0/25 is not installed" in warnings(tight.home), "the warning")
    assert tight.home.ping(ROUTER)
    reload(tight.server, EXIT)


@pytest.mark.parametrize(
    ("rules", "check", "said"),
    [
        ("iptables -P FORWARD DROP; iptables -N DOCKER-USER; iptables -A FORWARD -j DOCKER-USER",
         "forward", "Docker"),
        ("nft insert rule inet nat out ip saddr != 10.200.0.0/24 accept",
         "masquerade", "172.16.0.0/24"),
    ],
)  # fmt: skip
def test_doctor_names_what_makes_an_exit_dead(net, rules, check, said):
    settle(net)
    server, saved = net.server, net.server.shell("nft list ruleset")
    server.shell(rules)
    doctor = server.start_doctor()
    assert net.pc.seen_by(WORLD) == ""
    finding = findings(doctor)[check]
    assert finding["level"] != "ok" and said in finding["message"]
    server.run("nft", f"flush ruleset\n{saved}")


def test_doctor_passes_a_working_exit(net):
    assert findings(net.server.start_doctor())["masquerade"]["level"] == "ok"


def test_a_sites_prefix_stays_closed_across_a_crash_until_it_is_withdrawn(net):
    home, server = net.home, net.server
    site = {key: value for key, value in HOME.items() if key != "exit_node"}
    settle(net)
    reload(home, site)
    wait_until_seen(home, WORLD, "10.9.1.2")
    before = net.leaks(SITE)
    end(server, signal.SIGKILL)
    for remembered in True, False:
        end(home, signal.SIGKILL)
        if not remembered:
            (home.state / "home.json").unlink()
        home.start_daemon(**site)
        assert "10.20.0.0/24" in warnings(home)
    server.start_daemon(**EXIT)
    wait_for(lambda: home.seen_by(SITE), "the site")
    assert net.leaks(SITE) == before
    reload(server, EXIT | {"prefixes": []})
    wait_for(lambda: net.leaks(SITE) > before, "the prefix to be let go")
    reload(server, EXIT)
    reload(home, HOME)


def test_fail_open_takes_the_hosts_own_routes_while_the_exit_is_gone(net):
    reload(net.home, HOME | {"fail_open": True})
    settle(net)
    end(net.server, signal.SIGKILL)
    wait_until_seen(net.home, WORLD, "10.9.1.2")
    assert net.home.look_up("example.org") == "192.0.2.1"
    net.server.start_daemon(**EXIT)
    reload(net.home, HOME)


def test_unblock_and_a_stop_each_give_the_host_its_routing_back(net):
    home = net.home
    settle(net)
    assert "a daemon runs" in cli(home, "unblock").stderr
    end(home, signal.SIGKILL)
    assert findings(home.start_doctor())["blocked"]["level"] == "fault"
    assert cli(home, "unblock").returncode == 0
    assert routing(home) == net.plain
    home.start_daemon(**HOME)
    settle(net)
    home.stop_daemon()
    assert routing(home) == net.plain
    assert json.loads((home.state / "home.json").read_text())["nodes"] == {}
