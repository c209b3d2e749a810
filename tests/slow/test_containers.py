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
from ingredients import ROOT, copy_sources, own_cgroups, private_mounts, run, until
from rig import Rig

from mpathd.config.keys import generate_key

# Podman's default limits are above those that some machines allow.
LIMITS = "--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024"
CGROUP = f"mpathd-containers-{os.getpid()}"
CONFINED = "--network", "none", "--cgroup-parent", f"/{CGROUP}", *LIMITS
NUMBERS = {"a": 1, "b": 2, "c": 3}
LINKS = [("a", "b"), ("b", "c"), ("a", "c")]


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
def image(podman, base_tree, dependency_wheels, tmp_path_factory):
    with subprocess.Popen(["tar", "-C", base_tree, "-c", "."], stdout=subprocess.PIPE) as tar:
        podman("import", "-", "localhost/base", stdin=tar.stdout)
    context = tmp_path_factory.mktemp("context")
    copy_sources(context)
    recipe = context / "testbed/container"
    shutil.copytree(dependency_wheels, recipe / "wheels", dirs_exist_ok=True)
    for stray in "mesh.key", "mpathd/mesh.key", "notes.txt":
        (context / stray).write_text("private")
    build = (
        *("build", "--format", "docker", "--pull=never", *CONFINED),
        *("--build-arg", "BASE=localhost/base", "-f", recipe / "Containerfile"),
    )
    podman(*build, "--target", "build", "-t", "mpathd-build", context, timeout=1200)
    podman(*build, "-t", "mpathd", context, timeout=1200)
    shutil.rmtree(context)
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
