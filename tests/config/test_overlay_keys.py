"""The node file's keys for encryption, listeners, host names, devices and exits."""

from ipaddress import ip_address
from pathlib import Path

import pytest

from mpathd.config.errors import UserError
from mpathd.config.node import parse_node

LINK = {"peer": "b", "remote": "192.0.2.1"}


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


def test_links_encrypt_unless_they_or_the_node_say_otherwise():
    others = [LINK | {"remote": f"{said}.example", "encrypt": said} for said in (False, True)]
    for keys, expected in ({}, [True, False, True]), ({"encrypt": False}, [False, False, True]):
        config = node(LINK, *others, **keys)
        assert [config.encrypts(link) for link in config.links] == expected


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


def test_the_state_folder_is_the_files_or_the_service_managers(monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    assert node().state_dir == Path("/var/lib/mpathd/a")
    monkeypatch.setenv("STATE_DIRECTORY", "/one:/other")
    assert node().state_dir == Path("/one")
    assert node(state_dir="here").state_dir == Path("here").absolute()
