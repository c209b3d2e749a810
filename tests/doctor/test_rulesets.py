"""What a firewall surely does to a packet, from iptables' listing. Live tests cover nft's."""

from ipaddress import ip_address

import pytest

from mpathd.doctor.rulesets import Packet, dropper, from_iptables, may_translate

DOCKER = """*filter
:FORWARD DROP [0:0]
:DOCKER-USER - [0:0]
-A FORWARD -j DOCKER-USER
-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A FORWARD -i docker0 ! -o docker0 -j ACCEPT
{}
-A DOCKER-USER -j RETURN
*nat
:POSTROUTING ACCEPT [0:0]
-A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE
"""
OUT = Packet("mpath0", "eth0", ip_address("10.200.0.2"), ip_address("192.0.2.1"), "tcp", 443, "new")


@pytest.mark.parametrize(
    ("rule", "dropped"),
    [
        ("-j LOG --log-prefix 'a b'", [True, True]),
        ("-i mpath+ -j ACCEPT", [False, True]),
        ("-m state --state ESTABLISHED -j ACCEPT", [True, False]),
        ("-p tcp -m multiport --dports 22,400:500 -j ACCEPT", [False, True]),
        ("-p udp -j ACCEPT", [True, True]),
        ("! -s 10.200.0.0/24 -j ACCEPT", [True, False]),
        ("-m mark --mark 1 -j ACCEPT", [False, False]),  # unknown, so nothing is sure
        ("-m mark --mark 1 -j DROP", [True, True]),
    ],
)
def test_a_packet_and_its_reply_under_dockers_policy(rule, dropped):
    tables = from_iptables(DOCKER.format(f"-A DOCKER-USER {rule}"), 4)
    assert [bool(dropper(tables, "forward", x)) for x in (OUT, OUT.reply())] == dropped


def test_dockers_masquerade_covers_only_its_containers():
    tables = from_iptables(DOCKER.format(""), 4)
    assert not may_translate(tables, OUT)
    assert may_translate(tables, OUT._replace(saddr=ip_address("172.17.0.2")))
