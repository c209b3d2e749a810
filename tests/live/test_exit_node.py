"""The policy rules of `exit_node` come and go, on a client that finds its server by name."""

from types import SimpleNamespace

import pytest
from machine import Machine, findings
from rig import Rig, wait_for

ADDRESSES = ["10.200.0.2/32", "fd00:200::2/128"]
# On the server, where only a default route leads.
BEYOND = "203.0.113.1", "2001:db8::1"
CLIENT = {
    "encrypt": True,
    "addresses": ADDRESSES,
    "link": [{"peer": "server", "remote": "server.example.net"}],
}


@pytest.fixture(scope="module")
def net():
    with Rig() as rig:
        client, server = Machine(rig, "client"), Machine(rig, "server")
        rig.connect(client, "10.0.1.2/24", server, "10.0.1.1/24")
        client.shell("ip route add default via 10.0.1.1")
        for address in BEYOND:
            server.shell(f"ip address add {address} dev lo")
        server.tell_sources()
        plain = rules(client)
        server.start_daemon(
            encrypt=True,
            addresses=["10.200.0.1/32", "fd00:200::1/128"],
            prefixes=["0.0.0.0/0", "::/0"],
            link=[{"peer": "client"}],
        )
        client.start_daemon(**CLIENT)
        for machine in client, server:
            wait_for(machine.links, "the daemon")
        yield SimpleNamespace(client=client, server=server, plain=plain)


def rules(machine):
    return machine.shell("ip -4 rule; ip -6 rule")


def take_exit(net):
    client = net.client
    client.know({"server.example.net": "10.0.1.1"})
    client.configure(**CLIENT, exit_node="server")
    client.call("reload")
    client.wait_for_paths("server")
    for target, own in zip(BEYOND, ADDRESSES, strict=True):
        source = own.partition("/")[0]
        wait_for(lambda t=target, s=source: client.seen_by(t) == s, f"the exit to lead to {target}")
    assert rules(client) != net.plain


def test_a_host_name_is_looked_up_until_it_resolves(net):
    client = net.client
    wait_for(lambda: client.call("status")["counters"]["lookups_failed"], "a failed look-up")
    (link,) = client.links().values()
    assert (link["state"], link["cause"], link["remote"]) == ("down", "unresolved", None)
    assert [link["cause"] for link in net.server.links().values()] == ["waiting"]
    finding = findings(client.start_doctor())["link server"]
    assert finding["level"] == "fault" and "cannot resolve server.example.net" in finding["message"]
    client.know({"server.example.net": "10.0.1.1"})
    client.wait_for_links(1, state="up", remote="10.0.1.1", host="server.example.net")


def test_a_reload_without_the_key_removes_the_rules(net):
    take_exit(net)
    net.client.configure(**CLIENT)
    net.client.call("reload")
    wait_for(lambda: rules(net.client) == net.plain, "the rules to go")
    assert net.client.seen_by(BEYOND[0]) == "10.0.1.2"
    assert net.client.ping("10.200.0.1")


def test_after_sigkill_the_next_start_removes_them_even_without_the_key(net):
    client = net.client
    take_exit(net)
    client.daemon.kill()
    client.daemon.wait()
    assert rules(client) != net.plain
    assert client.seen_by(BEYOND[0]) == "10.0.1.2"
    client.start_daemon(**CLIENT)
    client.wait_for_links(1, state="up")
    assert rules(client) == net.plain


def test_sigterm_removes_the_rules(net):
    take_exit(net)
    net.client.stop_daemon()
    assert rules(net.client) == net.plain
