"""Prometheus metrics, computed from the daemon's reports at each scrape and never in between."""

import asyncio
import os
from collections.abc import Callable, Iterable, Iterator
from http import HTTPStatus
from typing import TYPE_CHECKING, Any, Self, cast

from mpathd.config.errors import RunError
from mpathd.config.network import split_endpoint
from mpathd.daemon.faults import Faults

if TYPE_CHECKING:
    from prometheus_client import Metric

Json = dict[str, Any]
Rows = Iterable[tuple[dict[str, str], Json]]

MAX_CONNECTIONS = 16
MAX_REQUEST_BYTES = 8192
TIMEOUT = 10.0

# By subject: a report's key, the metric's name and its help. A name in _total is a counter, and
# a key in _bps is turned into bytes per second.
METRICS = {
    "node": [
        ("one", "info", "Always 1; the labels describe the daemon."),
        ("uptime_s", "uptime_seconds", "Time since the daemon started."),
        ("links_total", "links", "Configured links."),
        ("links_up", "links_up", "Links that carry traffic."),
        ("nodes", "nodes", "Reachable nodes."),
        ("routes", "routes", "Prefixes learned from other nodes."),
        ("installed", "routes_installed", "Learned prefixes that have a kernel route."),
        ("flows", "flows", "Flows that enter here."),
        ("warnings", "warnings", "Warnings that `mpathd status` shows."),
        ("failures", "controller_failures", "Controller failures that `mpathd status` shows."),
    ],
    "offload": [("value", "offload_enabled", "1 if the offload is in use.")],
    "drop": [("value", "dropped_packets_total", "Packets dropped, by reason.")],
    "fault": [("value", "faults_total", "Bugs that were contained, by the part that restarted.")],
    "event": [("value", "events_total", "The counters of `mpathd status --json`.")],
    "link": [
        ("up", "link_up", "1 unless the link is down."),
        ("degraded", "link_degraded", "1 if the link is degraded."),
        ("capacity_bps", "link_capacity_bytes_per_second", "Configured capacity, if any."),
        ("discovered_bps", "link_discovered_bytes_per_second", "Discovered capacity, if any."),
        ("shaper_bps", "link_shaper_bytes_per_second", "The rate in force; absent if unshaped."),
        ("load_bps", "link_load_bytes_per_second", "Outbound load."),
        ("utilisation", "link_utilisation_ratio", "Load over the rate in force."),
        ("queue_delay_s", "link_queue_delay_seconds", "Wait in the outbound queue."),
        ("rtt_s", "link_rtt_seconds", "Round-trip time to the neighbour."),
        ("loss", "link_loss_ratio", "Fraction of packets lost."),
        ("mtu", "link_mtu_bytes", "The link's MTU, as in `mpathd links`."),
        ("price", "link_price", "Congestion price, in the controller's unit."),
        ("tx_bytes", "link_sent_bytes_total", "Bytes sent."),
        ("rx_bytes", "link_received_bytes_total", "Bytes received."),
        ("tx_packets", "link_sent_packets_total", "Packets sent."),
        ("rx_packets", "link_received_packets_total", "Packets received."),
        ("drops", "link_dropped_packets_total", "Packets dropped at the link."),
        ("downs", "link_downs_total", "Times that the link went down."),
    ],
    "flow": [
        ("demand_bps", "flow_demand_bytes_per_second", "The rate that the flow asks for."),
        ("allowed_bps", "flow_allowed_bytes_per_second", "The rate that the controller allows."),
        ("rate_bps", "flow_rate_bytes_per_second", "The flow's measured rate."),
        ("backlog_bytes", "flow_backlog_bytes", "Bytes waiting at the ingress."),
        ("offered_bytes", "flow_offered_bytes_total", "Bytes offered at the ingress."),
        ("sent_bytes", "flow_sent_bytes_total", "Bytes sent on all paths."),
        ("drops", "flow_dropped_packets_total", "Packets dropped at the ingress."),
    ],
    "path": [
        ("up", "path_up", "1 unless the path is down."),
        ("active", "path_active", "1 if the path is in use."),
        ("hops", "path_hops", "Links on the path."),
        ("share", "path_share_ratio", "The path's part of its flow."),
        ("allowed_bps", "path_allowed_bytes_per_second", "The rate that the controller allows."),
        ("rate_bps", "path_rate_bytes_per_second", "The path's measured rate."),
        ("capacity_bps", "path_capacity_bytes_per_second", "Capacity of the narrowest link."),
        ("queue_delay_s", "path_queue_delay_seconds", "Wait in the queues along the path."),
        ("rtt_s", "path_rtt_seconds", "Round-trip time to the egress."),
        ("loss", "path_loss_ratio", "Fraction of packets lost."),
        ("price", "path_price", "Congestion price, in the controller's unit."),
        ("sent_bytes", "path_sent_bytes_total", "Bytes sent."),
        ("delivered_bytes", "path_delivered_bytes_total", "Bytes that the egress reported."),
    ],
    "hop": [
        ("share", "next_hop_share_ratio", "The link's part of the traffic to a node."),
        ("price", "next_hop_price", "The price of reaching a node over the link."),
        ("blocked", "next_hop_blocked", "1 if the link is barred for that node."),
    ],
}


def _subjects(report: Json) -> dict[str, Rows]:
    """The labels and values of every series. No label grows with traffic or time."""
    status, routes = report["status"], report["routes"]

    def by(label: str, values: Json) -> Rows:
        return [({label: key}, {"value": value}) for key, value in values.items()]

    def with_state(row: Json) -> Json:
        state = row["state"]
        flags = {"up": state != "down", "degraded": state == "degraded"}
        return row | flags | {"active": state == "active"}

    totals = {key: len(status[key]) for key in ("warnings", "failures")}
    totals |= {"one": 1, "installed": sum(bool(route["installed"]) for route in routes)}
    # All prefixes of a node share its next hops.
    hops = {(route["node"], hop["link"]): hop for route in routes for hop in route["next_hops"]}
    return {
        "node": [({}, status | totals)],
        "offload": by("offload", status["offloads"]),
        "drop": by("reason", status["drops"]),
        "fault": by("part", status["faults"]),
        "event": by("event", status["counters"]),
        "link": [
            ({"link": link["name"], "peer": link["peer"]}, with_state(link))
            for link in report["links"]
        ],
        "flow": [
            ({"flow": flow["name"], "to": flow["to"] or ""}, flow) for flow in report["flows"]
        ],
        "path": [
            (
                {"flow": flow["name"], "to": flow["to"] or "", "slot": str(path["slot"])},
                with_state(path) | {"hops": None if path["routed"] else len(path["nodes"]) - 1},
            )
            for flow in report["flows"]
            for path in flow["paths"]
            if path["slot"] is not None  # A fixed path that is broken holds no slot.
        ],
        "hop": [({"to": node, "link": link}, hop) for (node, link), hop in hops.items()],
    }


class Collector:
    """The metrics of one report. An unknown value has no series."""

    def __init__(self, report: Json) -> None:
        self._subjects = _subjects(report)
        status = report["status"]
        self._identity = {"node": status["name"]} | {
            key: status[key] for key in ("version", "controller")
        }

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client import Metric

        for subject, metrics in METRICS.items():
            for key, name, summary in metrics:
                kind = "counter" if name.endswith("_total") else "gauge"
                family = Metric(f"mpathd_{name.removesuffix('_total')}", summary, kind)
                extra = self._identity if name == "info" else {}
                for labels, row in self._subjects[subject]:
                    if (value := row.get(key)) is not None:
                        value = value / 8 if key.endswith("_bps") else float(value)
                        family.add_sample(f"mpathd_{name}", labels | extra, value)
                yield family


class MetricsServer:
    """Serves /metrics. `warning` says why not, if the default endpoint could not be had."""

    def __init__(
        self,
        endpoint: str,
        explicit: bool,
        source: Callable[[], Json],
        faults: Faults | None = None,
    ) -> None:
        self._faults = faults or Faults()
        self.endpoint = endpoint
        self.warning: str | None = None
        self._explicit = explicit
        self._source = source
        self._server: asyncio.Server | None = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    async def __aenter__(self) -> Self:
        if self.endpoint == "off":
            return self
        host, port = split_endpoint(self.endpoint)
        try:
            self._server = await asyncio.start_server(
                self._accept, host, port, limit=MAX_REQUEST_BYTES
            )
        except (OSError, UnicodeError) as error:
            code = getattr(error, "errno", None) or 0
            message = (
                f"metrics: cannot listen on {self.endpoint}: "
                f"{os.strerror(code) if code > 0 else error}; "
                'set `metrics` to another "host:port", or to "off"'
            )
            if self._explicit:
                raise RunError(message) from None
            self.warning = message
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._server is not None:
            self._server.close()
        for task, writer in self._clients.items():
            writer.transport.abort()
            task.cancel()
        await asyncio.gather(*self._clients, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= MAX_CONNECTIONS:
            # The oldest goes, so that idle connections cannot lock Prometheus out.
            oldest = next(iter(self._clients))
            self._clients.pop(oldest).transport.abort()
            oldest.cancel()
        task = asyncio.create_task(self._serve(reader, writer))
        self._clients[task] = writer
        task.add_done_callback(lambda done: self._clients.pop(done, None))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(TIMEOUT):
                try:
                    writer.write(await self._respond(await reader.readuntil(b"\r\n\r\n")))
                except asyncio.LimitOverrunError:
                    writer.write(_response(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE))
                writer.close()
                await writer.wait_closed()
        except (OSError, EOFError):
            writer.transport.abort()

    async def _respond(self, request: bytes) -> bytes:
        words = request.partition(b"\r\n")[0].split()
        if len(words) != 3:
            return _response(HTTPStatus.BAD_REQUEST)
        method, target, _ = words
        if method not in (b"GET", b"HEAD"):
            return _response(HTTPStatus.NOT_IMPLEMENTED)
        if target.partition(b"?")[0] not in (b"/", b"/metrics"):
            return _response(HTTPStatus.NOT_FOUND)
        try:
            # A large mesh takes longer to format than a control tick lasts.
            body = await asyncio.to_thread(exposition, Collector(self._source()))
        except Exception:
            self._faults.record("request", "metrics")
            return _response(HTTPStatus.INTERNAL_SERVER_ERROR)
        response = _response(HTTPStatus.OK, body)
        return response.removesuffix(body) if method == b"HEAD" else response


def exposition(collector: Collector) -> bytes:
    from prometheus_client import generate_latest

    # Older releases declare a registry, though they too only call `collect`.
    return generate_latest(cast(Any, collector))


def _response(status: HTTPStatus, body: bytes | None = None) -> bytes:
    body = f"{status.phrase}\n".encode() if body is None else body
    return (
        f"HTTP/1.1 {status.value} {status.phrase}\r\n"
        "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    ).encode() + body
