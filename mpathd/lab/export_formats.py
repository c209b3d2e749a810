"""A deployment as a Compose project, a containerlab topology or an Ansible inventory.

Each function returns the text of every file by its path, the format's own file first.
"""

import json
import re
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import Any

from mpathd.lab.export import LAW_FOLDER, Deployment
from mpathd.lab.export_hosts import Hosts
from mpathd.lab.nodefiles import KEY_FILE, LINK_PREFIX, link_name

IMAGE = "mpathd"
_FIRST_BRIDGE = IPv4Address("10.202.0.0")
_BRIDGE_PREFIX = 29  # a bridge keeps an address for itself, so a /30 is too small
_YAML_WORDS = {"y", "n", "yes", "no", "on", "off", "true", "false", "null"}


def compose(deployment: Deployment) -> dict[str, str]:
    links = deployment.layout.scenario.links

    def subnet(number: int) -> IPv4Address:
        return _FIRST_BRIDGE + (number << 32 - _BRIDGE_PREFIX)

    def address(number: int, node: str) -> str:
        return str(subnet(number) + 2 + links[number].ends.index(node))

    services = {
        name: {
            "image": IMAGE,
            "pull_policy": "never",  # a registry's image of that name is somebody else's
            "hostname": name,
            "restart": "unless-stopped",
            "cap_add": ["NET_ADMIN"],
            "devices": ["/dev/net/tun:/dev/net/tun"],
            "volumes": [f"./{mount}" for mount in _mounts(deployment, name)],
            "networks": {
                link_name(way.link): {"ipv4_address": address(way.link, node)}
                for way in deployment.layout.directions[node]
            },
        }
        for node, name in deployment.ids.items()
    }
    networks = {
        link_name(number): {
            "internal": True,
            "ipam": {"config": [{"subnet": f"{subnet(number)}/{_BRIDGE_PREFIX}"}]},
        }
        for number in range(len(links))
    }
    document = {"services": services, "networks": networks}
    return {"compose.yaml": _yaml(document), **deployment.files(address)}


def containerlab(deployment: Deployment) -> dict[str, str]:
    layout = deployment.layout
    nodes = {}
    ends: list[list[str]] = [[] for _ in layout.scenario.links]
    for node, name in deployment.ids.items():
        commands = []
        for port, way in enumerate(layout.directions[node], 1):  # eth0 is for management
            ends[way.link].append(f"{name}:eth{port}")
            address = layout.link_address(way.link, node)
            commands.append(f"ip address add {address}/{LINK_PREFIX} dev eth{port}")
        nodes[name] = {
            "kind": "linux",
            "image": IMAGE,
            "image-pull-policy": "Never",
            "binds": _mounts(deployment, name),
            "exec": commands,
        }
    document = {
        "name": re.sub(r"[^a-z0-9]+", "-", layout.scenario.name.lower())[:24].strip("-") or IMAGE,
        "topology": {"nodes": nodes, "links": [{"endpoints": pair} for pair in ends]},
    }
    return {"mpathd.clab.yml": _yaml(document), **deployment.files(layout.link_address)}


def ansible(deployment: Deployment, hosts: Hosts) -> dict[str, str]:
    members = {name: {"ansible_host": hosts.login(node)} for node, name in deployment.ids.items()}
    variables = {"mpathd_has_law": deployment.law is not None}
    document = {"mpathd": {"hosts": members, "vars": variables}}
    return {"inventory.yml": _yaml(document), **deployment.files(hosts.address, own_sockets=True)}


def _mounts(deployment: Deployment, name: str) -> list[str]:
    targets = {f"nodes/{name}.toml": "node.toml", KEY_FILE: KEY_FILE}
    if deployment.law:
        targets[LAW_FOLDER] = LAW_FOLDER
    return [f"{source}:/etc/mpathd/{target}:ro" for source, target in targets.items()]


def _yaml(document: dict[str, Any]) -> str:
    return "\n".join(["# Written by `mpathd export`.", *_lines(document, ""), ""])


def _lines(table: dict[str, Any], indent: str) -> Iterator[str]:
    """Tables and lists in block style; what they hold as JSON, which is YAML too."""
    for key, value in table.items():
        head = indent + (json.dumps(key) if key in _YAML_WORDS else key) + ":"
        if isinstance(value, dict):
            yield head
            yield from _lines(value, indent + "  ")
        elif isinstance(value, list):
            yield head
            yield from (f"{indent}  - {json.dumps(item)}" for item in value)
        else:
            yield f"{head} {json.dumps(value)}"
