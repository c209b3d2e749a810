"""`lab shell` and `top`, through tmux at 80 by 24 and through a pipe."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest
from rig import PATIENCE

MPATHD = Path(sys.executable).with_name("mpathd")
PAIR = """
name = "pair"
duration = "1s"
link = [{ends = ["a", "[b] x"], capacity = "10Mbit"}]
"""


def wait_for(condition, describe=str):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, describe()
        time.sleep(0.03)


class Place:
    """A TMPDIR, which also marks every process that the lab starts."""

    def __init__(self, folder, scenario):
        self.folder, self.scenario = Path(folder), scenario

    def processes(self):
        found = []
        for entry in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if f"TMPDIR={self.folder}\0".encode() in (entry / "environ").read_bytes():
                    found.append(int(entry.name))
        return found

    def empties(self):
        wait_for(lambda: not self.processes(), self.processes)
        assert list(self.folder.iterdir()) == []

    def start(self, *options):
        return subprocess.Popen(
            [MPATHD, "lab", "shell", self.scenario, *options],
            env=os.environ | {"TMPDIR": str(self.folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )


@pytest.fixture
def place(tmp_path):
    (tmp_path / "pair.toml").write_text(PAIR)
    with tempfile.TemporaryDirectory() as folder:
        yield Place(folder, tmp_path / "pair.toml")


class Tmux:
    def __call__(self, *words):
        command = ["tmux", "-L", f"mpathd-test-{os.getpid()}", "-f", "/dev/null", *words]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    def screen(self):
        return self("capture-pane", "-p").rstrip()

    def expect(self, pattern):
        wait_for(lambda: re.search(pattern, self.screen(), re.DOTALL), self.screen)

    def press(self, *keys, then):
        self("send-keys", *keys)
        self.expect(then)


@pytest.fixture
def tmux():
    server = Tmux()
    server("new-session", "-d", "-x", "80", "-y", "24", "sh")
    yield server
    server("kill-server")


def test_the_prompt_and_top(place, tmux):
    prompt = r"mpathd>\Z"
    command = f"TMPDIR={place.folder} {MPATHD} lab shell {place.scenario}"
    tmux.press(command, "Enter", then=prompt)
    tmux.press("a ping -i 0.2 b-", "Tab", "Enter", then="bytes from b-x")
    tmux.press("C-c", then="packets transmitted.*" + prompt)
    tmux.press("Up", then=r"mpathd> a ping -i 0.2 b-x\Z")
    tmux.press("C-u", "a PS1='on-a ' bash --norc", "Enter", then=r"\non-a\Z")
    # Inside a shell of the node's, since the prompt would itself repair the terminal.
    top = "m=$(stty -g); mpathd top --interval 0.1; [ $m = $(stty -g) ] && echo same-$?"
    tmux.press(top, "Enter", then=r"link0 +\[b\] x +up.*Demand.*a > \[b\] x.*q quit")
    tmux("resize-window", "-x", "60", "-y", "15")
    tmux.expect(r"\Aa +pool.*Loss %\n.*q quit")
    tmux("resize-window", "-x", "80", "-y", "24")
    (socket,) = place.folder.glob("*/node0.sock")
    socket.rename(away := socket.with_suffix(".away"))
    tmux.expect("No answer.*link0")
    away.rename(socket)
    wait_for(lambda: "No answer" not in tmux.screen(), tmux.screen)
    tmux.press("q", then=r"same-0\non-a\Z")
    tmux.press("clear", "Enter", top, "Enter", then="q quit")
    tmux.press("C-c", then=r"same-0\non-a\Z")
    tmux.press("exit", "Enter", then=prompt)
    tmux.press("link a c down", "Enter", then="unknown node 'c'.*" + prompt)
    tmux.press("a setsid sleep 100 & echo started-$?", "Enter", then="started-0.*" + prompt)
    tmux("respawn-pane", "-k", "sh")  # hangs the terminal up
    place.empties()


def test_a_script_stops_at_its_first_failure(place):
    process = place.start("--controller", "node-gradient")
    script = """\ufeff# a comment\r
        '[b] x' ping -c 1 a\r
        a cat
        link a b-x 5 Mbit
        links
        a mpathd top
        link a "[b] x" 1 down
        a ! ping -c 1 -W 0.2 b-x
        a exit 7
        a echo not reached
    """
    out, err = process.communicate(script, timeout=60)
    assert process.returncode == 7, err
    assert "line 9" in err and "not reached" not in out and "\x1b" not in out
    assert re.search(r"link0 +a +\[b\] x +(up|degraded) +5\.00", out)
    assert re.search(r"Next hop.*\n\[b\] x +\[b\] x +link0 +active .* 100", out)
    place.empties()


def test_sigkill_of_the_whole_group_leaves_nothing(place):
    with place.start() as process:
        process.stdin.write("a setsid sleep 100 &\na echo ready; sleep 100\n")
        process.stdin.flush()
        assert process.stdout.readline() == "ready\n"
        os.killpg(process.pid, signal.SIGKILL)
        place.empties()
