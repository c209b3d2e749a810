"""A daemon's replies as tables that fit 80 columns. `--json` has every field."""

from collections.abc import Callable, Iterable, Sequence

from mpathd.cli.cells import Json, figure, mbit, ms, route_text, state_text
from mpathd.cli.output import console, safe, table
from mpathd.daemon.faults import describe_faults

_NAMED = 3


def _pairs(values: Json) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items()) or "none"


def _notes(notes: Iterable[str], style: str = "yellow") -> None:
    for note in notes:
        console.print(safe(note, style), soft_wrap=True)


def _show(headings: Sequence[str], rows: Sequence[Sequence[object]], empty: str) -> None:
    cells = [["-" if cell is None else cell for cell in row] for row in rows]
    console.print(table(headings, cells) if rows else safe(empty))


def _exit(status: Json) -> str:
    return f"{status['exit_node']}: {_pairs(status['exit'])}"


def _status(status: Json) -> None:
    minutes, seconds = divmod(int(status["uptime_s"]), 60)
    offloads = {name: "on" if on else "off" for name, on in status["offloads"].items()}
    rows = {
        "Node": status["name"],
        "Daemon": f"mpathd {status['version']}, pid {status['pid']}",
        "Uptime": f"{minutes // 60}:{minutes % 60:02}:{seconds:02}",
        "Controller": status["controller"],
        "Parameters": _pairs(status["parameters"]),
        "Interface": f"{status['interface']}, MTU {status['mtu']}",
        "Addresses": ", ".join(status["addresses"]) or "none",
        **({"Exit": _exit(status)} if status["exit"] else {}),
        "Links": f"{status['links_up']} of {status['links_total']} up",
        "Nodes": f"{status['nodes']} reachable",
        "Routes": status["routes"],
        "Flows": status["flows"],
        "Offloads": _pairs(offloads),
        "Drops": _pairs({reason: count for reason, count in status["drops"].items() if count}),
    }
    summary = table(("", ""), [(safe(key, "bold"), value) for key, value in rows.items()])
    summary.show_header = False
    console.print(summary)
    _notes(f"warning: {warning}" for warning in status["warnings"])
    _notes((f"controller failure: {failure}" for failure in status["failures"]), "red")
    _notes(describe_faults(status), "red")


def _links(result: Json) -> None:
    links = result["links"]
    _show(
        ("Link", "Remote", "State", ">Load\nMbit/s", ">Limit\nMbit/s", ">Found\nMbit/s")
        + (">Queue\nms", ">RTT\nms", ">Loss\n%", ">MTU"),
        [
            (
                link["name"],
                link["remote"] or link["host"],
                state_text(link["state"]),
                mbit(link["load_bps"]),
                mbit(link["capacity_bps"]),
                mbit(link["discovered_bps"]),
                ms(link["queue_delay_s"]),
                ms(link["rtt_s"]),
                figure(link["loss"], 100),
                link["mtu"],
            )
            for link in links
        ],
        "No links. Add a [[link]] table to the node file.",
    )
    _notes(f"{link['name']}: {link['reason']}" for link in links if link["reason"])
    if encrypted := [link["name"] for link in links if link["encrypted"]]:
        _notes(
            [f"encrypted: {'all' if len(encrypted) == len(links) else ', '.join(encrypted)}"], ""
        )
    _notes(
        (
            f"{link['name']}: a backup, {'dormant' if link['standby'] else 'needed now'}"
            for link in links
            if link["backup"]
        ),
        "",
    )


def _paths(result: Json) -> None:
    paths = result["paths"]
    _show(
        ("Flow", "Path", "State", ">Share\n%", ">Rate\nMbit/s", ">Limit\nMbit/s", ">Queue\nms")
        + (">RTT\nms",),
        [
            (
                path["flow"],
                route_text(path),
                state_text(path["state"]),
                figure(path["share"], 100),
                mbit(path["rate_bps"]),
                mbit(path["capacity_bps"]),
                ms(path["queue_delay_s"]),
                ms(path["rtt_s"]),
            )
            for path in paths
        ],
        "No paths. They appear with the flows that enter at this node.",
    )
    # An idle mesh has standby paths by the hundred, all for one reason, which is said once.
    standby: dict[str, list[str]] = {}
    for path in paths:
        name = f"{path['flow']}, {route_text(path)}"
        if path["reason"] and path["state"] == "standby":
            standby.setdefault(path["reason"], []).append(name)
        elif path["reason"]:
            _notes([f"{name}: {path['reason']}"])
    for reason, names in standby.items():
        which = "; ".join(names) if len(names) <= _NAMED else f"{len(names)} standby paths"
        _notes([f"{which}: {reason}"], "dim")


def _flows(result: Json) -> None:
    _show(
        ("Flow", "To", "Controller", ">Demand\nMbit/s", ">Allowed\nMbit/s", ">Rate\nMbit/s")
        + (">Active\npaths", ">Drops"),
        [
            (
                flow["name"],
                flow["to"],
                flow["controller"],
                mbit(flow["demand_bps"]),
                mbit(flow["allowed_bps"]),
                mbit(flow["rate_bps"]),
                f"{sum(path['state'] == 'active' for path in flow['paths'])}/{len(flow['paths'])}",
                flow["drops"],
            )
            for flow in result["flows"]
        ],
        "No flows. One appears for each node that this node can send to.",
    )


def _next_hop(hop: Json) -> tuple[object, ...]:
    price = None if hop["price"] is None else f"{hop['price']:.3g}"
    return hop["link"], figure(hop["share"], 100), price, "yes" if hop["blocked"] else "no"


def _routes(result: Json) -> None:
    routes, rows = result["routes"], []
    for route in routes:
        start = route["prefix"], route["node"], "yes" if route["installed"] else "no"
        for hop in list(map(_next_hop, route["next_hops"])) or [(None,) * 4]:
            rows.append(start + hop)
            start = "", "", ""
    _show(
        ("Prefix", "Node", "Installed", "Next hop", ">Split\n%", ">Price", "Blocked"),
        rows,
        "No routes. `mpathd links` shows whether the neighbours answer.",
    )
    _notes(f"{route['prefix']}: {route['reason']}" for route in routes if route["reason"])


VIEWS: dict[str, Callable[[Json], None]] = {
    "status": _status,
    "links": _links,
    "paths": _paths,
    "flows": _flows,
    "routes": _routes,
}
