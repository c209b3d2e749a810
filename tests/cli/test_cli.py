import json
import os
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest
from command import command

from mpathd.cli import locate
from mpathd.config.keys import generate_key
from mpathd.daemon.client import Client

NAME = "[red]b\x1b[2J"
MEASURES = {"capacity_bps": None, "rtt_s": 0.0021, "queue_delay_s": 0, "rate_bps": 38.2e6}
PATH = MEASURES | {"nodes": ["a", NAME], "state": "active", "reason": "", "share": 1}
PATH |= {"routed": False, "found": False}
LINK = MEASURES | {"name": NAME, "remote": "10.0.1.2", "state": "down", "reason": "no reply"}
LINK |= {"discovered_bps": None, "encrypted": True, "backup": False}
FLOW = MEASURES | {"name": NAME, "to": "b", "controller": "pool", "paths": [PATH], "drops": 0}
ROUTE = {"prefix": "10.0.0.0/8", "node": NAME, "installed": False, "reason": "covers a neighbour"}
HOP = {"link": "b", "share": 1, "price": None, "blocked": False}
RESULTS = {
    "status": dict.fromkeys(("pid", "uptime_s", "links_up", "links_total", "nodes", "routes"), 1)
    | {"name": NAME, "version": "1", "controller": "pool", "parameters": {}, "interface": "mp0"}
    | {"mtu": 1420, "addresses": [], "flows": 0, "offloads": {}, "drops": {}, "failures": []}
    | {"warnings": ["forwarding is off"], "faults": {}, "exit": None},
    "links": {"links": [LINK | {"load_bps": 0, "loss": None, "mtu": 1500}]},
    "paths": {"paths": [PATH | {"flow": "y"}]},
    "flows": {"flows": [FLOW | {"demand_bps": 1e9, "allowed_bps": None}]},
    "routes": {"routes": [ROUTE | {"next_hops": [HOP]}]},
}


class MockDaemon(socketserver.StreamRequestHandler):
    def handle(self):
        for request in map(json.loads, self.rfile):
            if request["command"] == "set":
                reply = {"ok": True, "result": {"changed": list(request["settings"].items())}}
            elif request["command"] == "reload":
                reply = {"ok": False, "error": "a.toml: bad", "exit_code": 2}
            else:
                reply = {"ok": True, "result": RESULTS[request["command"]]}
            self.wfile.write(json.dumps(reply).encode() + b"\n")


@pytest.fixture
def new_socket(monkeypatch):
    """Makes socket paths in a private run directory, short enough for sun_path."""
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.setattr(locate, "RUN_DIRECTORY", Path(folder))
        monkeypatch.delenv("MPATHD_SOCKET", raising=False)
        yield lambda: tempfile.mkdtemp(dir=folder) + "/control.sock"


@pytest.fixture
def daemon(new_socket, monkeypatch):
    # The suite runs at the lowest priority, so an answer may take long.
    monkeypatch.setattr(Client.__init__, "__defaults__", (600,))
    with socketserver.UnixStreamServer(new_socket(), MockDaemon) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server.server_address
        server.shutdown()


def cli(*words):
    done = command(*words)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("status", "forwarding is off"),
        ("links", "no reply"),
        ("paths", "38.2"),
        ("flows", "1/1"),
        ("routes", "covers a neighbour"),
    ],
)
def test_tables_keep_names_as_text_and_json_is_whole(daemon, name, expected):
    code, text = cli(name)
    assert code == 0 and expected in text
    assert "[red]b\\x1b[2J" in text and "\x1b[2J" not in text
    assert json.loads(cli(name, "--json", "--socket", daemon)[1]) == RESULTS[name]


def test_set_takes_both_forms_and_refusals_keep_their_status(daemon):
    for words in (["controller=ecmp"], ["controller", "ecmp"]):
        assert json.loads(cli("set", *words, "--json")[1]) == {"changed": [["controller", "ecmp"]]}
    assert cli("set", "controller")[0] == cli("set", "a=1", "a=2")[0] == 2
    assert cli("reload") == (2, "mpathd: a.toml: bad\n")


def test_a_stale_socket_is_passed_over_and_two_live_ones_are_listed(daemon, new_socket):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(path := new_socket())
        assert cli("status")[0] == 0
        other.listen()
        code, text = cli("status")
    assert code == 2 and path in text and daemon in text


def test_a_missing_daemon_names_the_path(new_socket, monkeypatch):
    code, text = cli("status")
    assert code == 1 and str(locate.RUN_DIRECTORY) in text
    monkeypatch.setenv("MPATHD_SOCKET", path := new_socket())
    code, text = cli("status")
    assert code == 1 and path in text


def test_a_node_file_leads_to_its_socket(daemon, tmp_path, monkeypatch, new_socket):
    monkeypatch.setenv("MPATHD_SOCKET", new_socket())
    (tmp_path / "a.toml").write_text(f'name = "a"\nkey_file = "k"\nsocket = "{daemon}"')
    assert cli("links", "-c", tmp_path / "a.toml")[0] == 0


def test_check_covers_keys_controllers_and_scenarios(tmp_path):
    file = tmp_path / "a.toml"
    file.write_text('name = "a"\nkey_file = "k"\n')
    code, text = cli("check", file)
    assert code == 2 and "mpathd keygen" in text
    (tmp_path / "k").write_text(generate_key())
    assert cli("check", file)[0] == cli("check", "abilene")[0] == 0
    file.write_text(file.read_text() + 'controller = "pol"')
    code, text = cli("check", file)
    assert code == 2 and "pool" in text


def test_ctrl_c_exits_130(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr("mpathd.config.keys.generate_key", interrupt)
    assert cli("keygen")[0] == 130


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "mpathd", "keygen"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_start_up_loads_no_heavy_module():
    code = "import sys, mpathd.cli.main; print({'rich', 'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"set()\n"
