"""The TUN, the UDP port and the routes, each test in a process with a network of its own."""

import asyncio
import functools
import json
import multiprocessing
import os
import select
import socket
import subprocess
from contextlib import asynccontextmanager, closing
from ipaddress import ip_address, ip_interface, ip_network
from pathlib import Path

import pytest
from rig import PATIENCE
from scapy.layers.inet import ICMP, IP, UDP

from mpathd.config.errors import RunError
from mpathd.config.node import NodeConfig
from mpathd.daemon.host import netlink, sysctls
from mpathd.daemon.host import tun as tun_module
from mpathd.daemon.host.kernel import Kernel
from mpathd.daemon.host.netlink import PROTOCOL
from mpathd.daemon.host.placement import Wanted
from mpathd.daemon.host.sockets import UdpPort
from mpathd.daemon.host.tun import open_tun, require_privileges
from mpathd.lab.namespaces import isolate

ADDRESSES = [ip_interface("10.200.0.1/32"), ip_interface("fd00::1/128")]
V4, V6 = ip_network("10.9.0.0/24"), ip_network("fd09::/64")


def isolated(test):
    def child():
        isolate()
        ip("link set lo up")
        for name in "all", "default":
            sysctl(f"ipv4/conf/{name}/rp_filter", 0)
        asyncio.run(asyncio.wait_for(test(), PATIENCE))

    @functools.wraps(test, assigned=("__name__",))
    def parent():
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0, "see the captured standard error"

    return parent


def ip(*commands):
    for command in commands:
        output = subprocess.check_output(["ip", "-j", "-N", *command.split()])
    return json.loads(output or "null")


def sysctl(name, value):
    Path("/proc/sys/net", name).write_text(str(value))


def routes():
    rows = ip(f"-4 route show proto {PROTOCOL}") + ip(f"-6 route show proto {PROTOCOL}")
    return {row["dst"]: row.get("prefsrc") for row in rows}


def addresses():
    return {item["local"] for item in ip("address show mpath0")[0]["addr_info"]}


def add_underlay():
    ip("link add u0 type veth peer u1", "link set u0 up", "link set u1 up")
    ip("address add 10.0.1.1/24 dev u0")


async def until(condition):
    while not condition():
        await asyncio.sleep(0.02)


async def route(kernel, prefixes):
    """Returns the refusals."""
    return (await kernel.set_routes(Wanted(frozenset(prefixes)))).refused


@asynccontextmanager
async def configured():
    with closing(open_tun(None, True)) as tun:
        async with Kernel(tun.name) as kernel:
            await kernel.configure(ADDRESSES, 1420)
            yield kernel


@isolated
async def test_a_tun_is_always_new_and_goes_with_its_descriptor():
    require_privileges()
    first, second = open_tun(None, True), open_tun(None, False)
    assert (first.name, first.tso) == ("mpath0", True)
    assert (second.name, second.tso, second.uso) == ("mpath1", False, False)
    assert not os.get_blocking(first.fd)
    ip("tuntap add kept mode tun")
    for name in "mpath0", "kept", "lo":
        with pytest.raises(RunError, match=f"{name} already exists"):
            open_tun(name, True)
    for tun in first, first, second:
        tun.close()
    assert {link["ifname"] for link in ip("link")} & {"mpath0", "mpath1", "kept"} == {"kept"}


def test_a_missing_device_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(tun_module, "DEVICE", str(tmp_path / "tun"))
    with pytest.raises(RunError, match="modprobe tun"):
        open_tun(None, True)


@isolated
async def test_the_port_is_exclusive_and_links_get_their_own_datagrams():
    port = UdpPort(4745)
    for catch_all, host in zip(port.catch_alls, ["127.0.0.1", "::1"], strict=True):
        peer, stranger = (socket.socket(catch_all.family, socket.SOCK_DGRAM) for _ in range(2))
        peer.bind((host, 5000))
        with port.connect(ip_address(host), ip_address(host), 5000) as link:
            with pytest.raises(RunError, match="UDP port 4745.*in use"):
                UdpPort(4745)
            for sender, receiver in (peer, link), (stranger, catch_all):
                sender.sendto(b"x", (host, 4745))
                assert select.select([link, catch_all], [], [], PATIENCE)[0] == [receiver]
                assert receiver.recv(9) == b"x"
    with pytest.raises(OSError, match="unreachable"):
        port.connect(None, ip_address("10.0.1.2"), 4745)
    port.close()
    UdpPort(4745).close()


@isolated
async def test_differences_are_applied_and_everything_goes_with_the_tun():
    async with configured() as kernel:
        assert await route(kernel, {V4, V6}) == {}
        assert routes() == {str(V4): "10.200.0.1", str(V6): "fd00::1"}
        assert addresses() == {"10.200.0.1", "fd00::1"}
        for _ in range(2):
            await kernel.configure([ip_interface("10.200.0.2/32"), ADDRESSES[1]], 1300)
        assert addresses() == {"10.200.0.2", "fd00::1"}
        assert ip("link show mpath0")[0]["mtu"] == 1300
        assert await route(kernel, {V4}) == {}
        assert routes() == {str(V4): "10.200.0.2"}
    assert routes() == {}


@isolated
async def test_a_refused_address_changes_nothing():
    sysctl("ipv6/conf/default/disable_ipv6", 1)
    async with Kernel(open_tun(None, True).name) as kernel:
        await kernel.configure(ADDRESSES[:1], 1420)
        with pytest.raises(RunError, match="fd00::1.*disable_ipv6"):
            await kernel.configure([ip_interface("10.200.0.2/32"), ADDRESSES[1]], 1420)
        assert addresses() == {"10.200.0.1"}
        assert list(await route(kernel, {V4, V6})) == [V6]


@isolated
async def test_the_hosts_own_route_wins_for_as_long_as_it_exists():
    add_underlay()
    async with configured() as kernel:
        for prefix in V4, V6:
            ip(f"route add {prefix} dev u0 metric 2000000")
            assert "its own route" in (await route(kernel, {prefix}))[prefix]
            assert routes() == {}
            ip(f"route del {prefix} dev u0")
            await until(routes)
            assert await route(kernel, {prefix}) == {}
            ip(f"route add {prefix} dev u0")
            await until(lambda: not routes())


@isolated
async def test_routes_and_addresses_return_with_the_interface():
    async with configured() as kernel:
        await route(kernel, {V4, V6})
        before, told = routes(), asyncio.Event()
        kernel.on_change = told.set
        ip("link set mpath0 down")
        await told.wait()
        assert await route(kernel, {V4, V6}) == dict.fromkeys([V4, V6], "mpath0 is down")
        ip("link set mpath0 up")
        await until(lambda: routes() == before)
        assert addresses() == {"10.200.0.1", "fd00::1"}


@isolated
async def test_changes_are_coalesced_and_survive_an_overflow():
    async with configured() as kernel:
        calls = []
        kernel.on_change = lambda: calls.append(1)
        await route(kernel, {V4, V6})
        await asyncio.sleep(0.15)
        assert not calls
        batch(f"route add 10.1.{n // 250}.{n % 250} dev lo table 9" for n in range(1500))
        await until(lambda: calls)
        assert len(calls) < 5
        calls.clear()
        add_underlay()
        await until(lambda: calls)


@isolated
async def test_warnings_name_the_sysctl():
    add_underlay()
    ip("address add 10.0.2.1/24 dev u1")
    links = [{"peer": "b", "local": "10.0.2.1", "remote": "10.0.1.2"}]
    config = NodeConfig(name="a", key_file="k", prefixes=[str(V4)], link=links)
    sysctl("ipv4/ip_forward", 0)
    sysctl("ipv4/conf/all/rp_filter", 1)
    async with configured() as kernel:
        assert Path("/proc/sys/net/ipv4/conf/mpath0/rp_filter").read_text() == "2\n"
        forwarding, strict = sysctls.warnings(kernel.interface, config)
        assert "net.ipv4.ip_forward=1" in forwarding
        assert "link b" in strict and "net.ipv4.conf.all.rp_filter=2" in strict
        sysctl("ipv4/ip_forward", 1)
        sysctl("ipv4/conf/all/rp_filter", 2)
        assert sysctls.warnings(kernel.interface, config) == []


@isolated
async def test_a_cached_path_mtu_is_no_route():
    add_underlay()
    peer = ip_network("10.0.1.9/32")
    ip(f"neigh add {peer[0]} lladdr 02:00:00:00:00:09 dev u0")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.connect((str(peer[0]), 9))
        quoted = IP(src="10.0.1.1", dst=str(peer[0])) / UDP(sport=udp.getsockname()[1], dport=9)
        with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as raw:
            raw.sendto(bytes(ICMP(type=3, code=4, nexthopmtu=1300) / quoted), ("10.0.1.1", 0))
        await until(lambda: ip("route show cache"))
    async with configured() as kernel:
        assert not (await kernel.set_routes(Wanted({peer}, set(), {peer}))).refused
        assert list(routes()) == [str(peer[0])]


def batch(commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


@isolated
async def test_a_flapping_address_among_many_does_not_stop_a_start():
    add_underlay()
    batch(f"address add 10.1.{n // 250}.{n % 250}/32 dev u0" for n in range(1500))
    flap = "while :; do ip address add 10.2.0.1/32 dev u1; ip address del 10.2.0.1/32 dev u1; done"
    with subprocess.Popen(["sh", "-c", flap]) as flapper:
        try:
            for _ in range(5):
                async with configured() as kernel:
                    assert await route(kernel, {V4}) == {}
            assert len(await netlink.addresses(socket.if_nametoindex("u0"))) >= 1501
        finally:
            flapper.kill()


@isolated
async def test_routes_of_other_tables_are_not_read():
    batch(f"route add 10.1.{n // 250}.{n % 250} dev lo table 9" for n in range(2000))
    read, parse = [], netlink.parse_route
    netlink.parse_route = lambda body: read.append(body) or parse(body)
    async with configured() as kernel:
        assert await route(kernel, {V4}) == {}
        told = asyncio.Event()
        kernel.on_change = told.set
        ip("route add 10.3.0.1 dev lo table 9")
        await told.wait()
    assert len(read) < 50


@isolated
async def test_the_tuns_mtu_is_restored():
    async with configured():
        for mtu in 1500, 1000:
            ip(f"link set mpath0 mtu {mtu}")
            await until(lambda: ip("link show mpath0")[0]["mtu"] == 1420)
            await until(lambda: addresses() >= {"10.200.0.1", "fd00::1"})
