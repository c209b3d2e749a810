"""A mesh of the first release moves to encrypted links as the overlay guide says, under traffic."""

import shutil
import sys
import sysconfig
import tomllib

import pytest
from ingredients import ROOT, run
from machine import Machine
from overlay_guide import add_after, commands, sections, type_in
from rig import MPATHD, Rig, wait_for

FIRST_RELEASE = "65785be"
D = "10.200.0.4"
RECEIVE = """
import hashlib, socket, sys
server, digest = socket.create_server((sys.argv[1], 5000)), hashlib.sha256()
print(flush=True)
connection = server.accept()[0]
with open("received", "wb", buffering=0) as file:
    while data := connection.recv(65536):
        digest.update(data)
        file.truncate(file.seek(len(data), 1))
print(digest.hexdigest())
"""
SEND = """
import hashlib, os, socket, sys, time
connection, digest = socket.create_connection((sys.argv[1], 5000)), hashlib.sha256()
while not os.path.exists("enough"):
    digest.update(data := os.urandom(20000))
    connection.sendall(data)
    time.sleep(0.01)
connection.close()
print(digest.hexdigest())
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """Its source tree, built in place."""
    folder = tmp_path_factory.mktemp("release")
    archive = run("git", "archive", "-o", folder / "tar", FIRST_RELEASE, cwd=ROOT, check=False)
    assert archive.returncode == 0, (
        f"this test needs commit {FIRST_RELEASE}; run it in a clone with the whole history "
        f"(`git fetch --unshallow`)\n{archive.stderr}"
    )
    shutil.unpack_archive(folder / "tar", folder, "tar")
    # Its setup.py needs a newer setuptools than a virtual environment comes with.
    engine, headers = folder / "mpathd/engine", sysconfig.get_path("include")
    flags = "-shared", "-fPIC", "-O2", "-std=gnu11", "-pthread", "-fvisibility=hidden"
    sources = sorted(engine.glob("src/*.c"))
    run("cc", *flags, f"-I{headers}", *sources, "-lm", "-o", engine / "_engine.abi3.so")
    return folder


def start_diamond(rig, release):
    """With the release's own example files."""
    nodes = {name: Machine(rig, name) for name in "abcd"}
    pairs = []
    for name, node in nodes.items():
        shutil.copy(release / "configs" / node.config.name, node.config)
        for link in tomllib.loads(node.config.read_text())["link"]:
            if name < link["peer"]:
                pairs.append((node, nodes[link["peer"]]))
                rig.connect(node, f"{link['local']}/24", pairs[-1][1], f"{link['remote']}/24")
    for node in nodes.values():
        old = "env", f"PYTHONPATH={release}", *MPATHD
        with node.log.open("a") as log:
            node.daemon = node.start(*old, "run", "-c", node.config, stdout=log, stderr=log)
    return nodes, pairs


def follow(node, block):
    for command in commands(block):
        if command == "/opt/mpathd/bin/pip install .":
            continue  # every command from here on is the working tree's
        if command == "systemctl restart mpathd@a":
            node.stop_daemon()
            type_in(node, f"mpathd run -c {node.config.name} &")
            wait_for(node.links, "the control socket, as systemctl does")
        else:
            type_in(node, command.replace("/etc/mpathd/a.toml", node.config.name))


def test_one_tcp_transfer_outlasts_the_move(release):
    upgrade, setting, apply = sections()["Encrypt a running mesh"]
    with Rig() as rig:
        nodes, pairs = start_diamond(rig, release)
        a, d = nodes["a"], nodes["d"]
        a.wait_for_paths("d", 2)
        d.wait_for_paths("a", 2)
        receiver = d.start(sys.executable, "-Sc", RECEIVE, D)
        assert receiver.stdout.readline(), receiver.stderr.read()
        (received := d.home / "received").touch()
        sender = a.start(sys.executable, "-Sc", SEND, D)

        def flows():
            goal = received.stat().st_size + 1_000_000
            wait_for(lambda: received.stat().st_size > goal, "the transfer to go on", 60)

        def settled():
            for node in nodes.values():
                node.wait_for_links(2, state="up")
            a.wait_for_paths("d", 2)
            flows()

        settled()
        for node in nodes.values():
            assert "exit_node" not in node.call("status"), "this is not the first release"
            follow(node, upgrade)
            assert "exit_node" in node.call("status")
            settled()
        for near, far in pairs:
            add_after(near.config, f'peer = "{far.name}"', setting.text)
            follow(near, apply)
            far.wait_for_links(1, name=near.name, state="down", cause="encryption")
            flows()
            add_after(far.config, f'peer = "{near.name}"', setting.text)
            follow(far, apply)
            settled()
        for node in nodes.values():
            node.wait_for_links(2, state="up", encrypted=True)
        (a.home / "enough").touch()
        (sent, errors), (arrived, _) = (x.communicate(timeout=60) for x in (sender, receiver))
        assert sender.returncode == 0, errors
        assert arrived == sent
