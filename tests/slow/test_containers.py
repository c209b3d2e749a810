"""Three containers of the image, joined in a triangle by veths and with no other network."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from ingredients import (
    DISK_USAGE,
    NODE_BUDGET,
    ROOT,
    copy_sources,
    own_cgroups,
    private_mounts,
    run,
    until,
)
from rig import Rig

from mpathd.config.keys import generate_key
from mpathd.controllers import registry

# Podman's default limits are above those that some machines allow.
LIMITS = "--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024"
CGROUP = f"mpathd-containers-{os.getpid()}"
CONFINED = "--network", "none", "--cgroup-parent", f"/{CGROUP}", *LIMITS
# A build runs in the very group that it is given, and cgroup v1 refuses one that has children.
BUILDING = "--network", "none", "--cgroup-parent", f"/{CGROUP}/build", *LIMITS
NUMBERS = {"a": 1, "b": 2, "c": 3}
LINKS = [("a", "b"), ("b", "c"), ("a", "c")]
PING = "ping", "-c1", "-W1", "10.200.0.3"


def address(node, peer):
    low, high = sorted([NUMBERS[node], NUMBERS[peer]])
    return f"10.{low}.{high}.{NUMBERS[node]}"


def node_file(node):
    text = f'name = "{node}"\nkey_file = "mesh.key"\naddresses = ["10.200.0.{NUMBERS[node]}/32"]\n'
    for peer in sorted(NUMBERS.keys() - {node}):
        text += f'[[link]]\npeer = "{peer}"\ncapacity = "5Mbit"\n'
        text += f'local = "{address(node, peer)}"\nremote = "{address(peer, node)}"\n'
    return text


@pytest.fixture(scope="module")
def store():
    # Podman refuses a run folder with a path as long as pytest's.
    folder = Path(tempfile.mkdtemp(prefix="mpathd-"))
    yield folder
    run("rm", "-rf", "--one-file-system", folder)


@pytest.fixture(scope="module")
def podman(store):
    """Podman with a store of its own, whose mounts are in a namespace that ends with the tests."""
    with Rig() as rig, own_cgroups(CGROUP):
        prefix = (
            *(*private_mounts(rig.node("host")), "podman", "--runtime", "runc"),
            *("--root", store / "root", "--runroot", store / "run", "--tmpdir", store / "tmp"),
            *("--cgroup-manager", "cgroupfs", "--events-backend", "none"),
        )

        def podman(*arguments, **options):
            return run(*prefix, *arguments, **options)

        try:
            yield podman
        finally:
            podman("rm", "--all", "--force", "--time", "0")


@pytest.fixture(scope="module")
def build(podman, base_tree, dependency_wheels, tmp_path_factory):
    """Builds the Containerfile with the options given."""
    with subprocess.Popen(["tar", "-C", base_tree, "-c", "."], stdout=subprocess.PIPE) as tar:
        podman("import", "-", "localhost/base", stdin=tar.stdout)
    context = tmp_path_factory.mktemp("context")
    copy_sources(context)
    recipe = context / "testbed/container"
    shutil.copytree(dependency_wheels, recipe / "wheels", dirs_exist_ok=True)
    for stray in "mesh.key", "mpathd/mesh.key", "notes.txt":
        (context / stray).write_text("private")
    command = (
        *("build", "--format", "docker", "--pull=never", *BUILDING),
        *("--build-arg", "BASE=localhost/base", "-f", recipe / "Containerfile"),
    )
    yield lambda *options: podman(*command, *options, context, timeout=1200)
    shutil.rmtree(context)


@pytest.fixture(scope="module")
def image(build):
    build("--target", "build", "-t", "mpathd-build")
    build("-t", "mpathd")
    return "mpathd"


@pytest.fixture(scope="module")
def triangle(podman, image, tmp_path_factory):
    """The daemons start before their links exist, as they do under containerlab."""
    key, pids = generate_key(), {}
    for node in NUMBERS:
        folder = tmp_path_factory.mktemp(node)
        (folder / "node.toml").write_text(node_file(node))
        (folder / "mesh.key").touch(0o600)
        (folder / "mesh.key").write_text(key)
        podman(
            *("run", "--detach", "--name", node, *CONFINED, "--volume", f"{folder}:/etc/mpathd:ro"),
            *("--cap-drop", "ALL", "--cap-add", "NET_ADMIN", "--device", "/dev/net/tun", image),
        )
        pids[node] = podman("inspect", "--format", "{{.State.Pid}}", node).stdout.strip()
    with Rig() as rig:  # the links last as long as the containers' namespaces
        nodes = {node: rig.node(node, int(pid)) for node, pid in pids.items()}
        for a, b in LINKS:
            rig.connect(nodes[a], f"{address(a, b)}/24", nodes[b], f"{address(b, a)}/24")
    for node in NUMBERS:
        until(lambda node=node: healthy(podman, node), f"{node} to be healthy", 60)
    return pids


def healthy(podman, node):
    return podman("healthcheck", "run", node, check=False).returncode == 0


def ask(podman, node, command):
    return json.loads(podman("exec", node, "mpathd", command, "--json").stdout)[command]


def test_the_build_sees_no_stray_file_and_leaves_no_sources(podman, image):
    seen = podman("run", "--rm", *CONFINED, "mpathd-build", "find", "/src").stdout
    assert "/src/setup.py" in seen and "mesh.key" not in seen and "notes.txt" not in seen
    assert "src" not in podman("run", "--rm", *CONFINED, image, "ls", "/").stdout.split()


def test_the_install_is_small(podman, image):
    size = int(podman("run", "--rm", *CONFINED, image, "sh", "-c", DISK_USAGE).stdout)
    print(f"/opt/mpathd takes {size / 1e6:.0f} MB")
    assert size <= NODE_BUDGET


def test_only_the_full_image_simulates(podman, build, image):
    simulate = "mpathd", "sim", "diamond", "--json"
    done = podman("run", "--rm", *CONFINED, image, *simulate, check=False)
    assert done.returncode == 1 and "--build-arg INSTALL=full" in done.stderr
    build("--build-arg", "INSTALL=full", "-t", "mpathd-full")
    assert json.loads(podman("run", "--rm", *CONFINED, "mpathd-full", *simulate).stdout)["runs"]


def test_without_a_node_file_it_says_so(podman, image):
    done = podman("run", "--rm", *CONFINED, image, check=False)
    assert done.returncode == 2 and "/etc/mpathd/node.toml" in done.stderr


def test_a_running_container_reloads_the_next_export(podman, image, tmp_path):
    export = sys.executable, "-m", "mpathd", "export", "diamond", "--format", "compose"
    run(*export, "--out", tmp_path)
    volume = re.search(r'"\./(\S+:ro)"', (tmp_path / "compose.yaml").read_text())[1]
    podman(
        *("run", "--detach", "--name", "exported", *CONFINED, "--volume", f"{tmp_path}/{volume}"),
        *("--cap-drop", "ALL", "--cap-add", "NET_ADMIN", "--device", "/dev/net/tun", image),
    )
    until(lambda: healthy(podman, "exported"), "the exported node to be healthy", 60)
    (tmp_path / "mesh.key").unlink()
    run(*export, "--out", tmp_path, "--force", "--controller", ROOT / "examples/my_law.py")
    reply = json.loads(podman("exec", "exported", "mpathd", "reload", "--json").stdout)
    assert {"controller", "key_file"} <= set(reply["changed"])


def test_traffic_takes_two_paths(podman, triangle):
    for node in NUMBERS:
        until(
            lambda node=node: [r["installed"] for r in ask(podman, node, "routes")] == [True] * 2,
            f"{node}'s routes",
        )
    podman("exec", "--detach", "c", "iperf3", "--server")
    until(lambda: ":5201" in podman("exec", "c", "ss", "-ltn").stdout, "iperf3 to listen")
    # More is offered than one path can carry.
    client = "iperf3 --client 10.200.0.3 --udp --bitrate 9M --length 1200 --time 5 --json"
    report = json.loads(podman("exec", "a", *client.split()).stdout)
    received = report["end"]["sum_received"]["bytes"]
    arrived = {link["peer"]: link["rx_bytes"] for link in ask(podman, "c", "links")}
    print(f"iperf3 received {received} bytes; by neighbour, c received {arrived}")
    assert min(arrived["a"], arrived["b"]) > received / 10
    assert received > max(arrived.values())


@pytest.mark.parametrize(
    "command, said",
    [
        ("status", "10.200.0.1"),
        ("links", "10.1.2.2"),
        ("flows", "flow"),
        ("paths", "flow"),
        ("routes", "10.200.0.2"),
        ("top", "link"),
        ("set link.b.capacity=6Mbit", "capacity"),
        ("reload", "link"),
        ("check /etc/mpathd/node.toml", "valid node file"),
        ("doctor -c /etc/mpathd/node.toml", "is valid"),
    ],
)
def test_a_nodes_commands_need_no_more_than_the_image_has(podman, triangle, command, said):
    assert said in podman("exec", "a", "mpathd", *command.split()).stdout.lower()


def test_every_built_in_law_runs(podman, triangle):
    try:
        for law in registry.names():
            for node in NUMBERS:  # the node-based laws route only among themselves
                podman("exec", node, "mpathd", "set", f"controller={law}")
            until(lambda: podman("exec", "a", *PING, check=False).returncode == 0, f"{law} to send")
            status = json.loads(podman("exec", "a", "mpathd", "status", "--json").stdout)
            assert (status["controller"], status["failures"]) == (law, [])
    finally:
        for node in NUMBERS:
            podman("exec", node, "mpathd", "reload")


def test_the_health_check_fails_while_the_daemon_is_stuck(podman, triangle):
    podman("kill", "--signal", "STOP", "b")
    try:
        assert not healthy(podman, "b")
    finally:
        podman("kill", "--signal", "CONT", "b")
    assert healthy(podman, "b")


def test_it_stops_cleanly(podman, triangle):
    podman("stop", "a")
    assert podman("inspect", "--format", "{{.State.ExitCode}}", "a").stdout.strip() == "0"
