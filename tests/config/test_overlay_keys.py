"""The node file's keys for encryption, listeners, host names, devices and exits."""

from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest

from mpathd.config.errors import UserError
from mpathd.config.node import parse_node
from mpathd.daemon.routes import build_table

LINK = {"peer": "b", "remote": "192.0.2.1"}
DEFAULT = ip_network("0.0.0.0/0")


def node(*links, **keys):
    base = {"name": "a", "key_file": "k", "addresses": ["10.200.0.1/32"], "link": list(links)}
    return parse_node(base | keys, Path("a.toml"))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        (" VPN.Example.org ", "vpn.example.org"),
        ("server", "server"),
        ("3com.example.", "3com.example."),
        ("bücher.example", "xn--bcher-kva.example"),
        ("fd00::1", ip_address("fd00::1")),
    ],
)
def test_remote_is_an_address_or_a_host_name(text, meant):
    assert node(LINK | {"remote": text}).links[0].remote == meant


@pytest.mark.parametrize(
    "text",
    ["10.0.1", "10.0.1.256", "vpn.example:4745", "udp://vpn", "a b", "a..b", "-a", "", 7, "a" * 64],
)
def test_anything_else_is_refused(text):
    with pytest.raises(UserError, match=r"link\[1\].remote: .* is not an IP address.* host name"):
        node(LINK | {"remote": text})


def test_a_link_overrides_the_nodes_encryption():
    links = LINK, LINK | {"remote": "b.example", "encrypt": False}
    assert [node(*links).encrypts(link) for link in node(*links).links] == [False, False]
    config = node(*links, encrypt=True)
    assert [config.encrypts(link) for link in config.links] == [True, False]


@pytest.mark.parametrize(
    ("links", "keys", "message"),
    [
        ([{"peer": "b"}], {"encrypt": False}, "unless the link is encrypted"),
        ([{"peer": "b", "port": 9}], {}, "port: needs `remote`"),
        ([{"peer": "b"}] * 2, {}, "already accepts every link"),
        ([LINK | {"device": "w1"}, LINK], {}, "cannot be told"),
        ([LINK | {"device": "w1"}] * 2, {}, "cannot be told"),
        ([LINK | {"device": "mp0"}], {"interface": "mp0"}, "own `interface`"),
        ([], {"exit_node": "a"}, "own name"),
        ([], {"exit_node": "b", "prefixes": ["::/0"]}, "announces a default route"),
        ([], {"exit_node": "b", "addresses": []}, "to send from"),
    ],
)
def test_what_cannot_work_is_refused(links, keys, message):
    with pytest.raises(UserError, match=message):
        node(*links, **{"encrypt": True} | keys)


def test_devices_tell_links_apart_and_peers_tell_listeners_apart():
    links = LINK | {"device": "w1"}, LINK | {"device": "w2"}, {"peer": "b"}, {"peer": "c"}
    assert list(node(*links, encrypt=True).named_links()) == ["b", "b#2", "b#3", "c"]


def test_only_the_exit_nodes_default_route_is_taken():
    announced = {"b": ["0.0.0.0/0"], "c": ["0.0.0.0/0"], "d": ["10.200.0.4/32"]}
    neighbours = {ip_address("192.0.2.1"): "b"}
    table = build_table(node(LINK, exit_node="c"), announced, neighbours)
    assert (table.owners[DEFAULT], table.exits, table.warnings) == ("c", {DEFAULT}, [])
    for config, known in (node(LINK), neighbours), (node({"peer": "b"}, encrypt=True), {}):
        assert DEFAULT not in build_table(config, announced, known).owners
    (warning,) = build_table(node(LINK, exit_node="d"), announced, neighbours).warnings
    assert "announces no default route" in warning
