import asyncio
import socket
import threading
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mpathd.config.errors import RunError
from mpathd.daemon.api.metrics import MAX_CONNECTIONS, MAX_REQUEST_BYTES, METRICS, MetricsServer

ODD = 'b"} 1\n\\ é'
GET = b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n"


def report():
    assert threading.current_thread() is threading.main_thread()
    status = {"name": "a", "version": "1", "controller": "pool", "warnings": ["w"], "failures": []}
    status |= {"offloads": {"tso": True}, "drops": {"malformed": 3}, "counters": {}}
    status |= {"faults": {"link": 2}}
    link = {"name": ODD, "peer": "b", "state": "degraded", "capacity_bps": 8e6, "rtt_s": None}
    path = {"slot": 2, "nodes": ["a", "b", "c"], "state": "standby", "sent_bytes": 7}
    path["routed"] = False
    hop = {"link": "b", "share": 0.5, "price": None, "blocked": False}
    return {
        "status": status,
        "links": [link | {"queue_delay_s": 0.002, "discovered_bps": 4e6, "shaper_bps": 2e6}],
        "flows": [{"name": "f", "to": "c", "paths": [path, path | {"slot": None}]}],
        "routes": [{"node": "c", "installed": flag, "next_hops": [hop]} for flag in (True, False)],
    }


def ask(request, idle=0, source=report):
    async def main():
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        async with MetricsServer(f"127.0.0.1:{port}", True, source):
            clients = [await asyncio.open_connection("127.0.0.1", port) for _ in range(idle + 1)]
            reader, writer = clients[-1]
            writer.write(request)
            reply = await reader.read()
            if idle >= MAX_CONNECTIONS:
                assert await clients[0][0].read() == b""
        for _, writer in clients:
            writer.close()
        head, _, body = reply.decode().partition("\r\n\r\n")
        return int(head.split()[1]), body

    return asyncio.run(asyncio.wait_for(main(), 5))


def test_a_scrape_has_base_units_and_no_unknown_or_repeated_series():
    code, body = ask(GET)
    rows = [row for family in text_string_to_metric_families(body) for row in family.samples]
    samples = {row.name.removeprefix("mpathd_"): (row.labels, row.value) for row in rows}
    assert code == 200 and len(rows) == len(samples)
    link, path = {"link": ODD, "peer": "b"}, {"flow": "f", "to": "c", "slot": "2"}
    assert samples["link_capacity_bytes_per_second"] == (link, 1e6)
    assert samples["link_discovered_bytes_per_second"] == (link, 5e5)
    assert samples["link_shaper_bytes_per_second"] == (link, 2.5e5)
    assert samples["link_queue_delay_seconds"] == (link, 0.002)
    assert samples["link_up"] == samples["link_degraded"] == (link, 1)
    assert samples["path_sent_bytes_total"] == (path, 7)
    assert (samples["path_hops"], samples["path_active"]) == ((path, 2), (path, 0))
    assert samples["dropped_packets_total"] == ({"reason": "malformed"}, 3)
    assert samples["routes_installed"] == samples["warnings"] == ({}, 1)
    assert "link_rtt_seconds" not in samples


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        (b"nonsense\r\n\r\n", 400),
        (b"GET /other HTTP/1.1\r\n\r\n", 404),
        (b"PUT /metrics HTTP/1.1\r\n\r\n", 501),
        (b"x" * 2 * MAX_REQUEST_BYTES, 431),
    ],
    ids=["nonsense", "path", "method", "long"],
)
def test_other_requests_are_refused(request_, code):
    assert ask(request_)[0] == code


def test_a_broken_report_is_an_error_reply():
    assert ask(GET, source=dict)[0] == 500


def test_idle_connections_do_not_lock_a_scrape_out():
    assert ask(GET, idle=MAX_CONNECTIONS + 4)[0] == 200


def test_a_taken_port_is_an_error_only_if_it_was_asked_for():
    async def start(endpoint, explicit):
        async with MetricsServer(endpoint, explicit, report) as server:
            return server.warning

    with socket.create_server(("127.0.0.1", 0)) as taken:
        endpoint = f"127.0.0.1:{taken.getsockname()[1]}"
        assert endpoint in asyncio.run(start(endpoint, False))
        with pytest.raises(RunError, match="already in use"):
            asyncio.run(start(endpoint, True))
    assert asyncio.run(start("off", True)) is None


def test_every_metric_is_documented():
    manual = (Path(__file__).parents[2] / "docs/reference/metrics.md").read_text()
    names = [name for metrics in METRICS.values() for _, name, _ in metrics]
    assert [name for name in names if f"`mpathd_{name}`" not in manual] == []
