"""Which announced prefixes are used, held or refused, and how they fit among the host's routes."""

from ipaddress import ip_address, ip_network

import pytest

from mpathd.config.network import default_routes
from mpathd.config.node import NodeConfig
from mpathd.daemon.host.netlink import MAIN_TABLE, UNICAST, Route, prefix_key
from mpathd.daemon.host.placement import Wanted, place
from mpathd.daemon.routes import announcement, build_table, engine_routes
from mpathd.wire.names import name_id

HALVES = ["0.0.0.0/1", "128.0.0.0/1"]


def networks(*texts):
    return frozenset(map(ip_network, texts))


def table(reachable, lost=(), **keys):
    config = NodeConfig(name="a", key_file="k", addresses=["10.200.0.1/32"], **keys)
    both = ({x: announcement([], nodes[x]) for x in nodes} for nodes in (reachable, lost))
    built = build_table(config, *both)
    return built, {str(prefix): egress for prefix, egress in engine_routes(config, built)}


def host_route(text, gateway=None):
    return Route(prefix_key(ip_network(text)), 2, 2, None, UNICAST, 0, MAIN_TABLE, gateway, b"")


@pytest.mark.parametrize(
    ("wide", "beside"),
    [
        (["0.0.0.0/0"], ["10.0.0.0/8", "198.51.100.0/24", "2001:db8::/32"]),
        (HALVES, ["192.168.0.0/16"]),
        ([f"{n}.0.0.0/8" for n in range(12, 100)], ["10.0.0.0/8", "11.0.0.0/8"]),
        (["2000::/3"], ["fc00::/7", "198.51.100.0/24"]),
        ([], ["44.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "100.64.0.0/10"]),
    ],
)
def test_public_prefixes_wider_than_a_site_are_a_default_route(wide, beside):
    assert default_routes(networks(*wide, *beside)) == networks(*wide)


@pytest.mark.parametrize("default", [["0.0.0.0/0"], HALVES])
def test_only_the_exit_nodes_default_route_is_taken(default):
    mesh = {"b": default, "c": default}
    chosen, _ = table(mesh, exit_node="c")
    assert chosen.owners == dict.fromkeys(networks(*default), "c")
    assert (chosen.exits, chosen.warnings) == (networks(*default), [])
    assert table(mesh)[0].owners == table(mesh, encrypt=False)[0].owners == {}


def test_rival_claims_go_to_the_first_name_and_never_to_this_nodes_own():
    built, engine = table({"c": ["192.0.2.0/24", "10.200.0.1/32"], "b": ["192.0.2.0/24"]})
    assert len(built.warnings) == 2
    assert engine == {"192.0.2.0/24": name_id("b"), "10.200.0.1/32": 0}


def test_a_lost_nodes_prefixes_drop_unless_another_announces_them():
    lost = {"b": ["10.1.0.0/24", "10.2.0.0/24", "0.0.0.0/0"]}
    built, engine = table({"c": ["10.0.0.0/8", "10.2.0.0/24"]}, lost)
    assert built.held == {ip_network("10.1.0.0/24"): "b"}
    assert (engine["10.1.0.0/24"], engine["10.2.0.0/24"]) == (0, name_id("c"))


def test_the_lan_wins_over_a_part_of_it_but_not_over_a_nodes_address():
    wanted = networks("192.168.1.0/25", "192.168.1.9/32", "192.168.0.0/16", "10.1.0.0/24")
    routes = [host_route("192.168.1.0/24"), host_route("10.0.0.0/8", gateway=bytes(4))]
    placed = place(Wanted(wanted, nodes=networks("192.168.1.9/32")), routes)
    reason = "it is a part of this host's LAN, 192.168.1.0/24"
    assert placed.refused == {ip_network("192.168.1.0/25"): reason}
    assert ["192.168.1.9 is also in" in text for text in placed.warnings] == [True]


def test_a_prefix_round_a_neighbour_is_routed_but_for_that_address():
    wanted = networks("203.0.113.0/24")
    neighbours = {ip_address("203.0.113.10"): "b", ip_address("203.0.113.200"): "c"}
    pieces = place(Wanted(wanted, neighbours=neighbours), []).pieces(wanted)
    covered = sorted(address for piece in pieces for address in piece)
    assert covered == sorted(set(*wanted) - neighbours.keys())
    beside = place(Wanted(wanted, neighbours=neighbours), [host_route("203.0.113.0/28")])
    assert list(beside.holes.values()) == [[ip_address("203.0.113.200")]]
