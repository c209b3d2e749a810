"""A deployment as a Compose project, a containerlab topology or an Ansible inventory.

Each function returns every file by its path, the format's own file first.
"""

import json
import re
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import Any

from mpathd.experiment.nodefiles import KEY_FILE, LINK_PREFIX, link_name
from mpathd.export.deployment import LAW_FOLDER, Deployment, Underlay, node_path
from mpathd.export.hosts import Hosts
from mpathd.export.write import Files, SameAs

IMAGE = "mpathd"
_FOLDERS = "containers"
_FIRST_BRIDGE = IPv4Address("10.202.0.0")
_BRIDGE_PREFIX = 29  # a bridge keeps an address for itself, so a /30 is too small
_YAML_WORDS = {"y", "n", "yes", "no", "on", "off", "true", "false", "null"}


def compose(deployment: Deployment) -> Files:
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
            "volumes": [f"./{_mount(name)}"],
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
    return {"compose.yaml": _yaml(document), **_container_files(deployment, address)}


def containerlab(deployment: Deployment) -> Files:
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
            "binds": [_mount(name)],
            "exec": commands,
        }
    document = {
        "name": re.sub(r"[^a-z0-9]+", "-", layout.scenario.name.lower())[:24].strip("-") or IMAGE,
        "topology": {"nodes": nodes, "links": [{"endpoints": pair} for pair in ends]},
    }
    return {"mpathd.clab.yml": _yaml(document), **_container_files(deployment, layout.link_address)}


def ansible(deployment: Deployment, hosts: Hosts) -> Files:
    members = {name: {"ansible_host": hosts.login(node)} for node, name in deployment.ids.items()}
    variables = {"mpathd_has_law": deployment.has_law_files}
    document = {"mpathd": {"hosts": members, "vars": variables}}
    return {"inventory.yml": _yaml(document), **deployment.files(hosts.address, own_sockets=True)}


def _mount(name: str) -> str:
    # A folder, because a mounted file stays the old one when another takes its name.
    return f"{_FOLDERS}/{name}:/etc/mpathd:ro"


def _container_files(deployment: Deployment, underlay: Underlay) -> Files:
    """The deployment's files, and a folder for each container with those that it reads."""
    files: dict[str, str | SameAs] = {**deployment.files(underlay)}
    shared = [KEY_FILE, *(path for path in files if path.startswith(f"{LAW_FOLDER}/"))]
    for name in deployment.ids.values():
        files[f"{_FOLDERS}/{name}/node.toml"] = SameAs(node_path(name))
        files.update({f"{_FOLDERS}/{name}/{path}": SameAs(path) for path in shared})
    return files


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
