"""The results of the queries on the control socket. Rates are of outer IP packets."""

import math
import os
from collections import Counter
from collections.abc import Callable
from typing import Any

from mpathd import __version__
from mpathd.daemon import logs
from mpathd.daemon.alarm import clock
from mpathd.daemon.api import reasons
from mpathd.daemon.flows.classes import AUTOMATIC
from mpathd.daemon.flows.flow import Flow
from mpathd.daemon.links.link import Link
from mpathd.daemon.node import Node
from mpathd.engine.samples import FlowSample
from mpathd.engine.wrapper import UNSHAPED
from mpathd.routing.paths import PathKey, path_key
from mpathd.wire import problems

Json = dict[str, Any]

_LEAST_ACTIVE_SHARE = 0.01
_DOWN_PATH: Json = {
    **dict.fromkeys(("slot", "capacity_bps", "queue_delay_s", "rtt_s", "loss", "price")),
    **dict.fromkeys(("share", "allowed_bps", "rate_bps", "sent_bytes", "delivered_bytes"), 0),
    "links": [],
    "found": False,
    "routed": False,
    "state": "down",
}


def status(node: Node) -> Json:
    now, config = clock(), node.settings.config
    node.read_links(now)
    drops = Counter(node.engine.drops())
    drops.update({f"control_{reason}": count for reason, count in node.mesh.drops.items()})
    drops.update({f"vector_{reason}": count for reason, count in node.vector.router.drops.items()})
    drops.update({f"handshake_{reason}": count for reason, count in node.handshakes.drops.items()})
    drops.update(control_backlog=node.channel.drops, dns_relay=node.fib.relay.drops)
    connected = [
        link.sample for link in node.links if link.endpoint.remote and not link.endpoint.error
    ]
    counts = {"price_messages": node.adverts.sent, "handshakes": node.handshakes.completed}
    counts["log_dropped"] = logs.dropped()
    return {
        "name": config.name,
        "version": __version__,
        "pid": os.getpid(),
        "uptime_s": now - node.started,
        "controller": config.controller,
        "mode": node.vector.mode,
        "parameters": node.settings.parameters(config.controller).model_dump(mode="json"),
        "interface": node.tun.name,
        "mtu": config.mtu,
        "addresses": [str(address) for address in config.addresses],
        "exit_node": config.exit_node,
        "exit": node.fib.exit_state(),
        "is_exit": config.is_exit,
        "prefixes": [str(prefix) for prefix in config.prefixes],
        "clear_links": node.mesh.clear_links(),
        "links_up": sum(link.up for link in node.links),
        "links_total": len(node.links.by_tag),
        "nodes": len(node.mesh.nodes()),
        "routes": sum(refusal is None for refusal in node.fib.installed.values()),
        "destinations": len(node.vector.routed) if node.vector.running else None,
        "flows": len(node.flows),
        "flows_routed": node.flows.routed,
        "offloads": {
            "tso": node.tun.tso,
            "uso": node.tun.uso,
            "gso": bool(connected) and all(sample.gso for sample in connected),
            "gro": bool(connected) and all(sample.gro for sample in connected),
        },
        "drops": dict(drops),
        "counters": node.engine.counters() | node.links.counts | counts,
        "warnings": node.warnings(),
        "failures": node.failures(),
        "faults": dict(node.faults.counts),
    }


def links(node: Node) -> Json:
    now = clock()
    node.read_links(now)
    return {"links": [_link(node, link, now) for link in node.links]}


def _link(node: Node, link: Link, now: float) -> Json:
    sample, window, capacity = link.sample, link.window, link.quality.rate
    load = window.rate(now, sample, lambda s: s.arrived_bytes)
    waits = window.growth(sample, lambda s: s.waits)
    waited = window.growth(sample, lambda s: s.waited)
    prices = node.prices.of(link) | node.vector.prices.of(link)
    cause, reason = (None, None) if link.up else link.problem()
    if callers := node.handshakes.namesakes.clashes(now).get(link.ends.peer):
        cause, reason = problems.duplicate(link.ends.peer, callers)
    there = link.endpoint
    return {
        "name": link.name,
        "peer": link.ends.peer,
        "tag": link.tag,
        "local": str(there.local) if there.local else None,
        "remote": str(there.remote) if there.remote else None,
        "port": there.port if there.remote else None,
        "host": link.ends.remote if isinstance(link.ends.remote, str) else None,
        "device": link.ends.device,
        "encrypted": link.ends.encrypt,
        "backup": link.backup,
        "standby": link.dormant,
        "state": "degraded" if link.degraded else "up" if link.up else "down",
        "cause": cause,
        "reason": reason or node.vector.conflict(link) or link.impairment(now),
        "capacity_bps": link.config.capacity,
        "discovered_bps": link.quality.discovered,
        "shaper_bps": capacity,
        "load_bps": load,
        "utilisation": load / capacity if capacity else None,
        "queue_delay_s": waited / waits if waits else sample.queue_delay,
        "rtt_s": sample.rtt if link.up and sample.rtt else None,
        "loss": link.loss if link.up else None,
        "mtu": link.mtu,
        "price": prices.get(node.settings.config.controller),
        "prices": prices,
        "tx_bytes": sample.tx_bytes,
        "rx_bytes": sample.rx_bytes,
        "tx_packets": sample.tx_packets,
        "rx_packets": sample.rx_packets,
        "drops": sample.drops,
        "downs": sample.downs,
    }


def flows(node: Node) -> Json:
    now = clock()
    chosen = sorted(node.flows, key=lambda flow: flow.name)
    samples = node.engine.flows(flow.number for flow in chosen)
    return {"flows": [_flow(node, *pair, now) for pair in zip(chosen, samples, strict=True)]}


def _flow(node: Node, flow: Flow, sample: FlowSample, now: float) -> Json:
    return {
        "name": flow.name,
        "to": flow.to,
        "controller": "shortest" if flow.agent.failure else flow.policy.controller,
        "weight": flow.policy.spec.weight,
        "demand_bps": flow.window.rate(now, sample, lambda s: s.offered_bytes),
        "allowed_bps": sum(flow.agent.rates),
        "rate_bps": flow.window.rate(now, sample, lambda s: s.sent_bytes),
        "offered_bytes": sample.offered_bytes,
        "sent_bytes": sample.sent_bytes,
        "backlog_bytes": sample.backlog_bytes,
        "drops": sample.drops,
        "ecn_marks": sample.ecn_marks,
        "paths": _paths(node, flow, sample, now),
    }


def _paths(node: Node, flow: Flow, sample: FlowSample, now: float) -> list[Json]:
    pairs, allowed = flow.pair(sample), flow.agent.rates
    rates = [path.window.rate(now, latest, lambda s: s.sent_bytes) for path, latest in pairs]
    # An idle flow shows the split that its next packets would get.
    split = rates if any(rates) else allowed
    total, rows = sum(split), []
    found = {path_key(path) for path in flow.search.paths if flow.search.found(path)}
    shares = [part / total if total else 0.0 for part in split]
    for index, (path, latest) in enumerate(pairs):
        share, hops = shares[index], latest.hops()
        state, reason = "active", reasons.impairment(node, path.nodes, path.tags, now)
        if share < _LEAST_ACTIVE_SHARE:
            state, reason = "standby", reason or reasons.standby(flow, index, shares)
        confirmed = path.window.growth(latest, lambda s: s.confirmed_bytes)
        delivered = path.window.growth(latest, lambda s: s.delivered_bytes)
        capacity = flow.specs[index].capacity
        price = sum(hop.price for hop in hops) if hops and flow.policy.law.Link else None
        rows.append(
            {
                "slot": path.slot,
                "nodes": list(path.nodes),
                "links": [] if path.routed else list(path.tags),
                "routed": path.routed,
                "found": PathKey(path.nodes, path.tags) in found,
                "state": state,
                "reason": reason,
                "share": share,
                "allowed_bps": allowed[index],
                "rate_bps": rates[index],
                "capacity_bps": None if capacity >= UNSHAPED else capacity,
                "queue_delay_s": sum(hop.queue_delay for hop in hops) if hops else None,
                "rtt_s": latest.rtt if latest.replies else None,
                "loss": max(0.0, 1 - delivered / confirmed) if confirmed else None,
                "price": node.vector.price(flow.to) if path.routed else price,
                "sent_bytes": latest.sent_bytes,
                "delivered_bytes": latest.delivered_bytes,
            }
        )
    down = _DOWN_PATH | {"routed": node.vector.running}
    rows += [down | {"nodes": list(nodes), "reason": why} for nodes, why in flow.broken]
    rows += [
        down | {"nodes": list(nodes), "links": list(tags), "state": "degraded", "reason": why}
        for (nodes, tags), why in reasons.avoided(node, flow, now)
    ]
    return [{"flow": flow.name, "to": flow.to, **row} for row in rows]


def paths(node: Node) -> Json:
    return {"paths": [path for flow in flows(node)["flows"] for path in flow["paths"]]}


def routes(node: Node) -> Json:
    vector, rows = node.vector, []
    next_hops = _splits(node) if vector.running else _next_hops(node)
    for prefix, owner, excluded in node.fib.table.routes:
        reason = excluded or node.fib.installed.get(prefix, "being installed")
        unrouted = vector.running and owner not in vector.routed
        rows.append(
            {
                "prefix": str(prefix),
                "node": owner,
                "installed": reason is None,
                "reason": reason or (vector.why_unrouted(owner) if unrouted else None),
                "price": vector.price(owner) if vector.running and not excluded else None,
                "next_hops": [] if excluded else next_hops.get(owner, []),
            }
        )
    return {"routes": rows}


def _splits(node: Node) -> dict[str, list[Json]]:
    """By destination: the next hops of a law that routes node by node."""
    return {
        to: [
            {
                "link": link.name,
                "share": hop.share,
                "price": hop.price if math.isfinite(hop.price) else None,
                "blocked": hop.blocked,
            }
            for link, hop in node.vector.next_hops(to)
        ]
        for to in sorted(node.vector.routed)
    }


def _next_hops(node: Node) -> dict[str, list[Json]]:
    """By egress: how its automatic flow leaves this node, or else the shortest path's link."""
    now, config = clock(), node.settings.config
    shares: dict[str, dict[int, Any]] = {
        to: {edges[0].tag: None} for to, edges in node.mesh.graph().next_hops(config.name).items()
    }
    chosen = [flow for flow in node.flows if flow.class_id == AUTOMATIC and flow.paths]
    for flow, sample in zip(chosen, node.engine.flows(f.number for f in chosen), strict=True):
        split = shares[flow.to] = {}
        for path in _paths(node, flow, sample, now):
            if path["slot"] is None:
                continue
            split[path["links"][0]] = split.get(path["links"][0], 0.0) + path["share"]
    return {
        to: [
            {
                "link": link.name,
                "share": share,
                "price": node.prices.of(link).get(config.controller),
                "blocked": False,
            }
            for tag, share in split.items()
            if (link := node.links.by_tag.get(tag))
        ]
        for to, split in shares.items()
    }


def _split_rows(node: Node) -> list[Json]:
    price = node.vector.price
    return [{"to": to, "price": price(to), "next_hops": x} for to, x in _splits(node).items()]


def sample(node: Node) -> Json:
    return links(node) | flows(node) | {"routes": _split_rows(node)}


def readings(node: Node) -> Json:
    """The part of `sample` that the lab records. The rest costs many times as much."""
    chosen = [flow for flow in node.flows if flow.class_id != AUTOMATIC]
    rows = [
        {"name": flow.name, "to": flow.to, "paths": _path_readings(flow, latest)}
        for flow, latest in zip(chosen, node.engine.flows(f.number for f in chosen), strict=True)
    ]
    return links(node) | {"flows": rows, "routes": _split_rows(node)}


def _path_readings(flow: Flow, sample: FlowSample) -> list[Json]:
    if flow.policy.law.mode != "paths":
        return []
    priced = flow.policy.law.Link is not None
    rows: list[Json] = [
        {
            "nodes": path.nodes,
            "links": path.tags,
            "routed": False,
            "sent_bytes": latest.sent_bytes,
            "delivered_bytes": latest.delivered_bytes,
            "rtt_s": latest.rtt if latest.replies else None,
            "price": sum([h.price for h in latest.hops()]) if priced and latest.records else None,
        }
        for path, latest in flow.pair(sample)
    ]
    return rows + [_DOWN_PATH | {"nodes": nodes} for nodes, _ in flow.broken]


def snapshot(node: Node) -> Json:
    """Everything, for the metrics."""
    return {"status": status(node)} | links(node) | flows(node) | routes(node)


QUERIES: dict[str, Callable[[Node], Json]] = {
    view.__name__: view for view in (status, links, flows, paths, routes, sample, readings)
}
