import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from rig import wait_for

from mpathd.config.scenario import load_scenario
from mpathd.experiment.batch import Batch
from mpathd.lab.run import run_batch

MPATHD = Path(sys.executable).with_name("mpathd")
PAIR = """
name = "pair"
duration = "{duration}"
link = [{{ends = ["a", "[b] ../x"], capacity = "10Mbit"}}]
flow = [
    {{name = "slow", from = "a", to = "[b] ../x", rate = "1Mbit"}},
    {{name = "bulk", from = "[b] ../x", to = "a", traffic = "tcp", streams = 2}},
]
event = [{{at = "1s", link = ["a", "[b] ../x"], capacity = "5Mbit"}}]
"""
# Both flows can use the link from c to d, and only `wide` has another way.
SHARED = """
name = "shared"
duration = "5s"
defaults = {capacity = "4Mbit", delay = "2ms"}
link = [{ends = ["a", "d"], capacity = "2Mbit"}, {ends = ["a", "c"]}, {ends = ["c", "d"]}]
flow = [{name = "wide", from = "a", to = "d"}, {name = "plain", from = "c", to = "d"}]
"""


class Lab:
    """The command, with a TMPDIR of its own that also marks every process that it starts."""

    def __init__(self, temp, *arguments, prefix=()):
        self.temp = Path(temp)
        self.interfaces = socket.if_nameindex()
        self.process = subprocess.Popen(
            [*prefix, MPATHD, "lab", "run", *arguments],
            env={**os.environ, "TMPDIR": temp},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def reach(self, step):
        lines = []
        for line in self.process.stderr:
            if line.strip().endswith(step):
                return
            lines.append(line)
        pytest.fail("".join(lines))

    def processes(self, module=""):
        found = []
        for entry in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                marked = f"TMPDIR={self.temp}\0".encode() in (entry / "environ").read_bytes()
                if marked and module.encode() in (entry / "cmdline").read_bytes():
                    found.append(int(entry.name))
        return found

    def finish(self):
        out, err = self.process.communicate(timeout=90)
        # The namespaces have no names, so they and their interfaces go with the last process.
        wait_for(lambda: not self.processes(), "the lab's processes to end")
        assert list(self.temp.iterdir()) == []
        assert socket.if_nameindex() == self.interfaces
        assert "Traceback" not in err, err
        return self.process.returncode, out, err


@pytest.fixture
def start():
    labs = []
    with tempfile.TemporaryDirectory() as parent:

        def start(*arguments, **options):
            labs.append(Lab(tempfile.mkdtemp(dir=parent), *arguments, **options))
            return labs[-1]

        yield start
        for lab in labs:
            lab.process.kill()
            lab.process.wait()


def pair(directory, duration):
    path = directory / f"pair-{duration}.toml"
    path.write_text(PAIR.format(duration=duration))
    return str(path)


@pytest.mark.long
def test_a_run_comes_near_its_optimum(start, tmp_path):
    scenario = tmp_path / "shared.toml"
    scenario.write_text(SHARED)
    code, out, err = start(scenario, "--json").finish()
    assert code == 0, err
    (phase,) = json.loads(out)["runs"][0]["phases"]
    assert phase["optimum"]["throughput_bps"] == pytest.approx(6e6, rel=0.01)
    assert 0.8 * 6e6 < phase["throughput_bps"] < 6e6  # headers and probes take nearly a tenth
    for flow in phase["flows"].values():
        assert flow["rate_bps"] == pytest.approx(flow["optimum_bps"], rel=0.25)


@pytest.mark.parametrize(
    ("how", "step"),
    [
        ("SIGINT", "preparing"),
        ("SIGKILL", "making links"),
        ("SIGKILL", "waiting for routes"),
        ("SIGINT", "running"),
    ],
)
def test_an_interrupted_lab_leaves_nothing(start, tmp_path, how, step):
    lab = start(pair(tmp_path, "300s"))
    lab.reach(step)
    os.killpg(lab.process.pid, signal.Signals[how])
    code, out, _ = lab.finish()
    assert code != 0
    assert out == ""


@pytest.mark.parametrize(
    ("module", "message"),
    [("mpathd.daemon", "killed by signal 9. Its log"), ("mpathd.lab.worker", "ended before")],
)
def test_a_process_that_dies_is_reported(start, tmp_path, module, message):
    lab = start(pair(tmp_path, "300s"))
    lab.reach("waiting for routes")
    wait_for(lambda: lab.processes(module), module)
    os.kill(lab.processes(module)[0], signal.SIGKILL)
    code, _, err = lab.finish()
    assert code == 1
    assert message in " ".join(err.split())


def test_two_labs_do_not_interfere(start, tmp_path):
    other = start(pair(tmp_path, "300s"))
    other.reach("running")

    def progress(controller, step, elapsed):
        if elapsed > 0.5:
            os.killpg(other.process.pid, signal.SIGKILL)

    with ThreadPoolExecutor() as threads:
        scenario = load_scenario(pair(tmp_path, "4s"))
        result = threads.submit(
            run_batch, Batch(scenario, ["shortest"], live=True), progress
        ).result()
    assert other.finish()[0] == -signal.SIGKILL
    flows = result["runs"][0]["phases"][-1]["flows"]
    assert flows["slow"]["rate_bps"] > 0 and flows["bulk"]["rate_bps"] > 0


def test_without_privileges_the_lab_uses_a_user_namespace(start, tmp_path):
    prefix = ["setpriv", "--bounding-set=-sys_admin,-net_admin"] if os.geteuid() == 0 else []
    code, out, err = start(pair(tmp_path, "2s"), "--out", tmp_path, prefix=prefix).finish()
    assert code == 0, err
    assert "a-[b] ../x" in out
    code, out, err = start("diamond", "--out", tmp_path).finish()
    assert (code, out) == (2, "") and "--force" in err


def test_forbidden_namespaces_are_explained(start):
    # The limit belongs to the new user namespace; the host's stays as it is.
    forbid = 'echo 0 > /proc/sys/user/max_net_namespaces && exec "$@"'
    code, _, err = start("diamond", prefix=["unshare", "-Ur", "sh", "-c", forbid, "sh"]).finish()
    assert code == 1
    assert "user.max_net_namespaces" in err
