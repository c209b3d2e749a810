"""Which addresses a link calls, and how it says that it cannot."""

import errno
from ipaddress import ip_address
from unittest.mock import Mock

import pytest

from mpathd.daemon.host import resolver
from mpathd.daemon.host.sockets import bind_to_device
from mpathd.daemon.links.endpoint import Endpoint, Ends

DEAD = [f"2001:db8::{n}" for n in range(1, 7)]
GOOD = ip_address("192.0.2.1")


def endpoint(monkeypatch, encrypt):
    found = [(0, 0, 0, "", (address, 0)) for address in (*DEAD, "fe80::1", str(GOOD))]
    monkeypatch.setattr("socket.getaddrinfo", lambda *_: found)
    ends = Ends("b", None, "b.example", 4745, None, encrypt)
    return Endpoint(ends, resolver.resolve(ends.lookup(0)), host=None)


def test_the_first_round_of_handshakes_tries_both_versions_and_the_next_all_the_rest(monkeypatch):
    there = endpoint(monkeypatch, encrypt=True)
    first, second = ({way.remote for way in there.race()} for _ in range(2))
    assert GOOD in first and first | second == {GOOD, *map(ip_address, DEAD)}


def test_a_clear_link_tries_the_other_version_second_and_stays_where_it_is_heard(monkeypatch):
    there = endpoint(monkeypatch, encrypt=False)
    assert there.fall_back(0.0, answered=False) and there.remote == GOOD
    assert not there.fall_back(0.5, answered=False) and not there.fall_back(9.0, answered=True)


def test_an_old_kernels_refusal_of_a_device_names_the_capability():
    old = Mock(**{"setsockopt.side_effect": PermissionError(errno.EPERM, "not permitted")})
    with pytest.raises(OSError, match="Linux 5.7.*CAP_NET_RAW"):
        bind_to_device(old, "eth0")
